"""The sweep: all rays of a 90 degree cone advance through a tile together, row by row.

Rays double in number before they are a cell apart, and each cell reads the ray nearest its centre.
They depend on the mast alone, and pass their state from tile to tile, so any tiling gives the same
bits and marches each ray once.

Inside a cone, rows and columns are counted from the mast's cell, and rows run outward.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from lossmap.kernels import rows
from lossmap.kernels.cells.program import PROGRAM, Program, describe_cell, in_circle, run
from lossmap.kernels.jit import fills, inline, kernel
from lossmap.kernels.rays import ladders, state
from lossmap.kernels.rays.state import FAN, LAYOUT, Fan, Layout, density_at, inherit, new_fan, relative
from lossmap.kernels.rays.step import Row, describe, step, unpack
from lossmap.kernels.rays.strips import MARGIN, STRIP, Span, give_turned, take
from lossmap.kernels.rows import LINK, RASTERS, Link
from lossmap.kernels.simd.functions import minimum, rint, sqrt, where
from lossmap.kernels.simd.lanes import LANES, Real
from lossmap.kernels.simd.memory import (
    Pointer,
    advance,
    counting,
    first_lane,
    gather,
    load,
    permute,
    pointer_to,
    scratch,
    splat,
    store,
    to_integers,
)
from lossmap.kernels.simd.packets import Packet


class Cone(NamedTuple):
    """A tile as one cone sees it."""

    turned: float  # 1 east and west, where the cone's rows are the tile's columns.
    sign: float  # 1 south and east, where they run the tile's way.
    origin: float  # The tile's row (if turned, column) that holds the mast; it may be outside the tile.
    along: float  # The mast's offset from the centre of its cell, outward
    across: float  # and sideways.
    first_row: float
    last_row: float
    first_col: float
    last_col: float
    least_slope: float  # Of the rays to march.
    most_slope: float


CONE = types.NamedUniTuple(types.float64, len(Cone._fields), Cone)


class Line(NamedTuple):
    """One row of the strips, each addressed at the cone's column 0."""

    cells: Pointer
    grounds: Pointer
    flat: bool


@inline
def _ground_under(grounds: Pointer, base: int, lanes: Any, aside: Real) -> tuple[Real, Real]:
    """Ground between a ray's cell and its neighbour on the ray's side, and its rise per cell sideways."""
    here = permute(load(grounds, base), lanes)
    left, right = (
        here - permute(load(grounds, base - 1), lanes),
        permute(load(grounds, base + 1), lanes) - here,
    )
    left, right = where(left == left, left, right), where(right == right, right, left)  # At an edge, go on.
    known = left == left
    rise = where(aside > 0.0, right, left) * aside
    return where(known, here + rise, here), where(known, 0.5 * (left + right), 0.0)


@inline
def _march_row(fan: Fan, row: Row, link: Link, across: float, cols: Span, line: Line) -> None:
    """Step the rays that are within ``cols``."""
    spacing = row.t / fan.density
    low = max(math.floor((cols[0] - 0.6 - across) / spacing) - fan.first, 0)
    high = min(math.ceil((cols[1] + 0.6 - across) / spacing) - fan.first, fan.rays - 1)
    start, stride = pointer_to(fan.state), fan.state.shape[1]
    for index in range(low & -LANES, high + 1, LANES):
        ray = counting() + (fan.first + index)
        position = ray * spacing + across
        col = rint(position)
        active = (col >= cols[0]) & (col <= cols[1])
        base = first_lane(to_integers(col))
        lanes = to_integers(col) - base
        ground, lean = splat(link.ground_m), splat(0.0)
        if not line.flat:
            ground, lean = _ground_under(line.grounds, base, lanes, position - col)
        slope = ray * (1.0 / fan.density)
        squared_metres = (slope * slope + 1.0) * (link.cell_m * link.cell_m)
        cell = permute(load(line.cells, base), lanes)
        step(Packet(advance(start, index), stride), active, row, link, cell, ground, lean, squared_metres)


@inline
def _read_row(
    fan: Fan,
    row: Row,
    link: Link,
    read: np.ndarray,
    across: float,
    cols: Span,
    line: Line,
    table: Any,
    picked: Pointer,
) -> None:
    """Fill the table with the features of the cells in ``cols``."""
    start, stride, per_cell = pointer_to(fan.state), fan.state.shape[1], fan.density / row.t
    for col in range(cols[0], cols[1] + 1, LANES):
        aside = minimum(counting() + col, cols[1]) - across
        ray = to_integers(rint(aside * per_cell)) - fan.first
        if per_cell < 2.06:  # Then a packet's rays lie in two vectors.
            base = first_lane(ray)
            lanes = ray - base
            for quantity in read:
                near, far = (
                    load(start, quantity * stride + base),
                    load(start, quantity * stride + base + LANES),
                )
                store(
                    picked, quantity * LANES, where(lanes < LANES, permute(near, lanes), permute(far, lanes))
                )
        else:
            for quantity in read:
                store(picked, quantity * LANES, gather(advance(start, quantity * stride), ray))
        out = Packet(advance(pointer_to(table), col - cols[0]), table.shape[1])
        cover, height = unpack(load(line.cells, col))
        ground = splat(link.ground_m) if line.flat else load(line.grounds, col)
        distance = sqrt(aside * aside + row.t * row.t) * link.cell_m
        describe_cell(out, link, cover, height, ground, distance)
        describe(Packet(picked, LANES), out, row, link, cover, distance)


@inline
def _columns_crossed(cone: Cone, radius: float, near: float, far: float) -> Span:
    """The tile's columns that rays may cross between two distances."""
    half = math.sqrt(max((radius + 3.0) ** 2 - near * near, 0.0))
    low = max(min(cone.least_slope * near, cone.least_slope * far), -half) + cone.across
    high = min(max(cone.most_slope * near, cone.most_slope * far), half) + cone.across
    return max(math.floor(low) - 3, int(cone.first_col)), min(math.ceil(high) + 3, int(cone.last_col))


@inline
def _columns_owned(cone: Cone, radius: float, t: float) -> Span:
    """The tile's cells in a row that are in range and in this cone; diagonals go north and south."""
    low, high = in_circle(radius, t, cone.across)
    reach = t - (2.0**-24 if cone.turned else 0.0)
    low, high = max(low, math.ceil(cone.across - reach)), min(high, math.floor(cone.across + reach))
    return max(low, int(cone.first_col)), min(high, int(cone.last_col))


@inline
def _fan_at(row: int, cone: Cone, layout: Layout, upstream: Any, sparser: Fan) -> Fan:
    """The rays for rows of this density, each in the state in which it comes to them."""
    density, final = density_at(row), density_at(int(cone.last_row))
    low, high = math.floor(cone.least_slope * final) - 1, math.ceil(cone.most_slope * final) + 1
    fan = new_fan(relative(low, final, density), relative(high, final, density), density, layout)
    newest = np.zeros(fan.rays, np.float32)
    for source in (*upstream, sparser):
        fan.state[state.VISITED] = 0.0  # Only the last source's visits were to this tile.
        if source.rays:
            inherit(fan, source, newest, layout)
    return fan


@kernel(*RASTERS, LINK, CONE, LAYOUT, types.UniTuple(FAN, 3), PROGRAM, fills(types.float32, 3, "A"))
def sweep(
    cover: np.ndarray,
    height: np.ndarray,
    terrain: np.ndarray,
    link: Link,
    cone: Cone,
    layout: Layout,
    upstream: tuple[Fan, Fan, Fan],
    program: Program,
    planes: np.ndarray,
) -> Fan:
    """March one cone through one tile, run the program on its cells, and return the rays as they leave.

    ``upstream`` are the fans of the neighbours toward the mast. A turned cone also writes NaN to some
    cells that are not its own, so those two cones go first.
    """
    turned, flat, outputs = cone.turned > 0.0, terrain.size == 0, program.sources.shape[0]
    first_col, width = int(cone.first_col), int(cone.last_col - cone.first_col) + 1
    cells, grounds = scratch(STRIP, width + MARGIN), scratch(0 if flat else STRIP, width + MARGIN)
    results, table = scratch(STRIP * outputs * turned, width), scratch(rows.ROW_COUNT, width)
    small = scratch(1, LANES * (LANES + state.LADDERS))
    square, picked = pointer_to(small), advance(pointer_to(small), LANES * LANES)
    fan = Fan(scratch(0, 0), 0, 0, 0)
    start = int(cone.first_row)
    while start <= cone.last_row:
        if fan.density != density_at(start):
            fan = _fan_at(start, cone, layout, upstream, fan)
        stop = min(start + STRIP, int(cone.last_row) + 1, state.rows_below(fan.density))
        cols = _columns_crossed(cone, link.radius_cells, start - cone.along, stop - cone.along)
        if cols[0] <= cols[1]:
            top = int(cone.origin) + (start if cone.sign > 0.0 else 1 - stop)
            along, across = (top, top + stop - start), (cols[0] - first_col, cols[1] + 1 - first_col)
            take(height, cover, turned, along, across, cells, square)
            if not flat:
                take(
                    terrain,
                    cover[:0],
                    turned,
                    (top + 1, along[1] + 1),
                    (across[0], across[1] + 2),
                    grounds,
                    square,
                )
            for index in range(start, stop):
                line = index - start if cone.sign > 0.0 else stop - 1 - index
                row = Row(index, index - cone.along, layout.needs, layout.canopy, *ladders.schedule(index))
                zero = line * cells.shape[1] + MARGIN - cols[0]
                here = Line(advance(pointer_to(cells), zero), advance(pointer_to(grounds), zero + 1), flat)
                crossed = _columns_crossed(cone, link.radius_cells, row.t, row.t)
                crossed = max(crossed[0], cols[0]), min(crossed[1], cols[1])
                if crossed[0] <= crossed[1]:
                    _march_row(fan, row, link, cone.across, crossed, here)
                if not outputs:
                    continue
                own = _columns_owned(cone, link.radius_cells, row.t)
                if turned:
                    out, plane_stride = (
                        advance(pointer_to(results), line * results.shape[1] - cols[0]),
                        STRIP * results.shape[1],
                    )
                    for plane in range(outputs):
                        results[plane * STRIP + line, : max(own[0] - cols[0], 0)] = np.nan
                        results[
                            plane * STRIP + line, max(own[1] + 1 - cols[0], 0) : cols[1] + 1 - cols[0]
                        ] = np.nan
                else:
                    out = advance(pointer_to(planes), (top + line) * (planes.strides[1] >> 2) - first_col)
                    plane_stride = planes.strides[0] >> 2
                if own[0] <= own[1]:
                    _read_row(fan, row, link, layout.read, cone.across, own, here, table, picked)
                    run(program, table, own[1] + 1 - own[0], advance(out, own[0]), plane_stride)
            for plane in range(outputs * turned):
                give_turned(
                    pointer_to(results[plane * STRIP]), results.shape[1], along, across, planes[plane], square
                )
        start = stop
    small[0, 0] = 0.0  # Keeps the buffer alive for as long as its pointers are in use.
    return fan
