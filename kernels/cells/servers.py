"""Adding masts to the best server and the interference, one after another.

``compete`` also runs under NumPy, on the columns of a table of points.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from lossmap.kernels.cells.antennas import Beam, Direction, attenuation_db, direction_to
from lossmap.kernels.cells.program import in_circle
from lossmap.kernels.jit import fills, inline, kernel, reads
from lossmap.kernels.models.basic import ratio_of
from lossmap.kernels.rows import CELL, LINK, Link
from lossmap.kernels.simd.functions import anywhere, where
from lossmap.kernels.simd.lanes import LANES, Real, Truth
from lossmap.kernels.simd.memory import (
    advance,
    counting,
    load_first,
    pointer_to,
    prefetch,
    splat,
    store,
    store_first,
)
from lossmap.kernels.simd.packets import Packet, add, get, put, write

# Planes of a tally. What the best server carries comes next, and then those that a ``Plan`` names.
LEVEL, SERVER, CHANNEL, INTERFERENCE, CARRIED = range(5)

# Columns of the table of sectors, after the fields of ``Beam``. ``RANK`` turns received power into the level
# by which sectors compete. ``BUSY`` and ``HEARD`` are the shares of that power which interfere with data,
# and which count in the RSSI. ``TOTAL`` is its channel's plane in the tally, or 0 to leave out interference.
EIRP, NUMBER, RANK, BUSY, HEARD, TOTAL, RADIUS, SOURCE, SERVES = range(5, 14)

# A sector whose model has no value loses to any other, but brings its flags to a cell that has no other.
NO_VALUE = -1e30


class Plan(NamedTuple):
    """Where a tally's further planes are; 0 for those that nobody asked for."""

    carried: float  # How many planes the best server carries, of which the first is its loss.
    second: float  # The runner-up's level, and then its number.
    counted: float  # The sectors whose level meets the threshold.
    threshold: float
    totals: float  # The power that interferes in each channel,
    channels: float
    heard: float  # and how many planes further on its RSSI lies.


PLAN = types.NamedUniTuple(types.float64, len(Plan._fields), Plan)


@inline
def _beats(tally: Any, plane: int, level: Real, number: float) -> Truth:
    return (level > get(tally, plane)) | ((level == get(tally, plane)) & (get(tally, plane + 1) > number))


@inline
def compete(
    tally: Any, plan: Plan, sector: Any, reached: Truth, serves: Truth, power: Real, sources: Any
) -> None:
    """Add one sector. On a tie the lower number wins."""
    power, number = where(power == power, power, NO_VALUE), sector[NUMBER]
    level = power + sector[RANK]
    wins = serves & _beats(tally, LEVEL, level, number)
    if sector[TOTAL] > 0.0:
        # Kept apart from the best server's power, which would swamp it in a float32 total.
        total, milliwatts = int(sector[TOTAL]), ratio_of(power)
        others = get(tally, INTERFERENCE) + where(
            reached & (get(tally, CHANNEL) == total), milliwatts * sector[BUSY], 0.0
        )
        write(tally, INTERFERENCE, where(wins, get(tally, total), others))
        put(tally, CHANNEL, wins, total)
        add(tally, total, reached, milliwatts * sector[BUSY])
        if plan.heard:
            add(tally, total + int(plan.heard), reached, milliwatts * sector[HEARD])
    if plan.counted:
        add(tally, int(plan.counted), reached & (sector[SERVES] > 0.0) & (level >= plan.threshold), 1.0)
    if plan.second:
        second, rival = int(plan.second), where(wins, get(tally, LEVEL), level)
        follows = wins | (reached & (sector[SERVES] > 0.0) & _beats(tally, second, level, number))
        follows = follows & (rival > NO_VALUE)
        put(tally, second, follows, rival)
        put(tally, second + 1, follows, where(wins, get(tally, SERVER), number))
    if anywhere(wins):
        put(tally, LEVEL, wins, level)
        put(tally, SERVER, wins, number)
        for plane in range(int(plan.carried)):
            put(tally, CARRIED + plane, wins, get(sources, plane))


@inline
def _span(radius: float, down: float, link: Link, mast_col: int, width: int) -> tuple[int, int]:
    low, high = in_circle(radius, down, link.col_offset)
    first, stop = max(low + mast_col, 0), min(high + mast_col + 1, width)
    return (first, stop) if first < stop else (0, 0)


@inline
def _right_m(col: int, mast_col: int, link: Link) -> Real:
    return (counting() + (col - mast_col) - link.col_offset) * link.cell_m


@inline
def _in_registers(s: Any) -> Any:
    """A sector's columns as a tuple. From memory they would be read again after every store."""
    return s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9], s[10], s[11], s[12], s[13]


@kernel(
    reads(types.float32, 3, "A"),
    reads(types.float32, 2, "A"),
    CELL,
    LINK,
    reads(types.float64, 2),
    reads(types.float32, 1),
    PLAN,
    fills(types.float32, 3, "A"),
    fills(types.float32, 3),
    fills(types.float32, 2),
)
def serve(
    planes: np.ndarray,
    terrain: np.ndarray,
    mast: tuple[int, int],
    link: Link,
    sectors: np.ndarray,
    patterns: np.ndarray,
    plan: Plan,
    tally: np.ndarray,
    powers: np.ndarray,
    bearings: np.ndarray,
) -> None:
    """Let the sectors of one mast compete in a tile.

    From its ``SOURCE`` on, a sector has the planes that it carries. Rows of ``planes`` and ``tally`` have
    room to overrun. ``powers``, unless empty, gets each sector's own received power. ``bearings`` is
    ``scratch`` of three rows, for the directions that all sectors share.
    """
    pointing = False
    for index in range(sectors.shape[0]):
        pointing |= sectors[index, 1] != 0.0 or sectors[index, 3] != 0.0 or sectors[index, 4] >= 0.0
    for row in range(tally.shape[1]):
        down = row - mast[0] - link.row_offset
        first, stop = _span(link.radius_cells, down, link, mast[1], tally.shape[2])
        seen, line = (
            Packet(pointer_to(bearings), bearings.shape[1]),
            advance(pointer_to(tally), row * (tally.strides[1] >> 2)),
        )
        grounds, up_m = (
            advance(pointer_to(terrain), (row + 1) * (terrain.strides[0] >> 2) + 1),
            splat(-down * link.cell_m),
        )
        for col in range(first & -LANES, stop, LANES):
            for plane in range(tally.shape[0]):
                prefetch(line, plane * (tally.strides[0] >> 2) + col)
            if pointing:
                drop_m = splat(link.tx_height_m - link.rx_height_m)
                if terrain.size:
                    ground = load_first(grounds, col, stop - col)
                    drop_m += where(ground == ground, link.ground_m - ground, 0.0)
                to = direction_to(_right_m(col, mast[1], link), up_m, drop_m)
                for place, value in enumerate((to.drop_m, to.bearing_deg, to.depression_deg)):
                    store(seen.start, place * seen.stride + col, value)
        for index in range(sectors.shape[0]):
            sector = _in_registers(advance(pointer_to(sectors), index * sectors.shape[1]))
            beam = Beam(*sector[:EIRP])
            first, stop = _span(sector[RADIUS], down, link, mast[1], tally.shape[2])
            losses = advance(
                pointer_to(planes), int(sector[SOURCE]) * planes.strides[0] + row * planes.strides[1] >> 2
            )
            for col in range(first & -LANES, stop, LANES):
                sources = Packet(advance(losses, col), planes.strides[0] >> 2)
                power, cols = sector[EIRP] - get(sources, 0), counting() + col
                if pointing:
                    at = Packet(advance(seen.start, col), seen.stride)
                    to = Direction(_right_m(col, mast[1], link), up_m, get(at, 0), get(at, 1), get(at, 2))
                    power -= attenuation_db(beam, to, advance(pointer_to(patterns), int(beam.pattern)))
                reached, here = (
                    (cols >= first) & (cols < stop),
                    Packet(advance(line, col), tally.strides[0] >> 2),
                )
                compete(here, plan, sector, reached, reached & (sector[SERVES] > 0.0), power, sources)
                if powers.size:
                    offset = (index * powers.shape[1] + row) * powers.shape[2] + col
                    store_first(pointer_to(powers), offset, where(reached, power, np.nan), stop - col)
