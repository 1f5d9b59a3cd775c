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
    store_first,
)
from lossmap.kernels.simd.packets import Packet, add, get, put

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
    count: float  # Of the sectors whose level meets the threshold.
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
        add(tally, INTERFERENCE, reached & (get(tally, CHANNEL) == total), milliwatts * sector[BUSY])
        put(tally, INTERFERENCE, wins, get(tally, total))
        put(tally, CHANNEL, wins, total)
        add(tally, total, reached, milliwatts * sector[BUSY])
        if plan.heard:
            add(tally, total + int(plan.heard), reached, milliwatts * sector[HEARD])
    if plan.count:
        add(tally, int(plan.count), reached & (sector[SERVES] > 0.0) & (level >= plan.threshold), 1.0)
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
) -> None:
    """Let the sectors of one mast compete in a tile.

    From its ``SOURCE`` on, a sector has the planes that it carries. Rows of ``planes`` and ``tally`` have
    room to overrun. ``powers``, unless empty, gets each sector's own received power.
    """
    spans = np.empty((sectors.shape[0], 2), np.intp)
    pointing = sectors[:, 1].any() or sectors[:, 3].any() or (sectors[:, 4] >= 0.0).any()
    for row in range(tally.shape[1]):
        down = row - mast[0] - link.row_offset
        first, stop = tally.shape[2], 0
        for index in range(sectors.shape[0]):
            low, high = in_circle(sectors[index, RADIUS], down, link.col_offset)
            spans[index, 0], spans[index, 1] = max(low + mast[1], 0), min(high + mast[1] + 1, tally.shape[2])
            if spans[index, 0] < spans[index, 1]:
                first, stop = min(first, spans[index, 0]), max(stop, spans[index, 1])
        grounds = advance(pointer_to(terrain), (row + 1) * (terrain.strides[0] >> 2) + 1)
        up_m = splat(-down * link.cell_m)
        for col in range(first & -LANES, stop, LANES):
            cols = counting() + col
            drop_m = splat(link.tx_height_m - link.rx_height_m)
            if terrain.size:
                ground = load_first(grounds, col, stop - col)
                drop_m += where(ground == ground, link.ground_m - ground, 0.0)
            right_m = (cols - mast[1] - link.col_offset) * link.cell_m
            to = direction_to(right_m, up_m, drop_m) if pointing else Direction(up_m, up_m, up_m, up_m, up_m)
            here = Packet(
                advance(pointer_to(tally), row * (tally.strides[1] >> 2) + col), tally.strides[0] >> 2
            )
            for plane in range(tally.shape[0]):
                prefetch(here.start, plane * here.stride + (tally.strides[1] >> 2))
            for index in range(sectors.shape[0]):
                sector = advance(pointer_to(sectors), index * sectors.shape[1])
                offset = (int(sector[SOURCE]) * planes.strides[0] + row * planes.strides[1] >> 2) + col
                sources = Packet(advance(pointer_to(planes), offset), planes.strides[0] >> 2)
                power = sector[EIRP] - get(sources, 0)
                if pointing:
                    beam = Beam(sector[0], sector[1], sector[2], sector[3], sector[4])
                    power -= attenuation_db(beam, to, advance(pointer_to(patterns), int(beam.pattern)))
                reached = (cols >= spans[index, 0]) & (cols < spans[index, 1])
                compete(here, plan, sector, reached, reached & (sector[SERVES] > 0.0), power, sources)
                if powers.size:
                    store_first(
                        pointer_to(powers[index, row]), col, where(reached, power, np.nan), stop - col
                    )
