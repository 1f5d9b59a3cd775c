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
from lossmap.kernels.jit import allocating, fills, inline, kernel
from lossmap.kernels.rays import state
from lossmap.kernels.rays.describe import describe
from lossmap.kernels.rays.state import FAN, LAYOUT, Fan, Layout, density_at, inherit, new_fan, relative
from lossmap.kernels.rays.step import (
    SAMPLE_ROWS,
    Row,
    cast_shadow,
    has_met_trees,
    pass_canopy,
    pass_ground,
    row_of,
    step,
    unpack,
)
from lossmap.kernels.rays.strips import MARGIN, STRIP, Span, blank, give_turned, take
from lossmap.kernels.rows import LINK, RASTERS, Link
from lossmap.kernels.simd.functions import minimum, rint, sqrt, where
from lossmap.kernels.simd.lanes import LANES, Real
from lossmap.kernels.simd.memory import (
    Pointer,
    advance,
    counting,
    gather,
    gather_alternate,
    gather_dense,
    load,
    pointer_to,
    prefetch,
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

_GROUP = 256  # Rays whose samples wait for the costlier loops.


class Buffers(NamedTuple):
    """A cone's scratch memory. The strips share one stride."""

    cells: Pointer
    grounds: Pointer
    stride: int
    table: Packet
    small: Pointer  # In turn a square to transpose, a group's samples, and one packet of the state.


class Rays(NamedTuple):
    """A fan by its address, which unlike an array needs no counting of references."""

    start: Pointer
    stride: int
    first: int
    size: int
    density: int


class Line(NamedTuple):
    """One row of the strips, each addressed at the cone's column 0."""

    cells: Pointer
    grounds: Pointer


class Output(NamedTuple):
    """Where a strip's results go: its first row's column 0, and the steps to the next row and plane."""

    start: Pointer
    row_stride: int
    plane_stride: int


@inline
def _ground_under(grounds: Pointer, cols: Any, aside: Real) -> tuple[Real, Real]:
    """Ground between a ray's cell and its neighbour on the ray's side, and its rise per cell sideways."""
    here = gather_dense(grounds, cols)
    left, right = (
        here - gather_dense(advance(grounds, -1), cols),
        gather_dense(advance(grounds, 1), cols) - here,
    )
    left, right = where(left == left, left, right), where(right == right, right, left)  # At an edge, go on.
    known = left == left
    rise = where(aside > 0.0, right, left) * aside
    return where(known, here + rise, here), where(known, 0.5 * (left + right), 0.0)


@inline
def _step_packet(
    rays: Rays, index: int, row: Row, link: Link, across: float, cols: Span, line: Line, sample: Packet
) -> None:
    ray = counting() + (rays.first + index)
    position = ray * (row.t / rays.density) + across
    col = rint(position)
    active, ground, lean = (col >= cols[0]) & (col <= cols[1]), splat(link.ground_m), splat(0.0)
    if row.needs & rows.HILLS:
        ground, lean = _ground_under(line.grounds, to_integers(col), position - col)
    squared_metres = ray * ray * (link.cell_m / rays.density) ** 2 + link.cell_m**2
    cell = gather_dense(line.cells, to_integers(col))
    step(_packet(rays, index), active, row, link, cell, ground, lean, squared_metres, sample)


@inline
def _packet(rays: Rays, index: int) -> Packet:
    return Packet(advance(rays.start, index), rays.stride)


@inline
def _sample(samples: Pointer, index: int) -> Packet:
    return Packet(advance(samples, index * SAMPLE_ROWS), LANES)


@inline
def _march_row(
    rays: Rays, row: Row, link: Link, across: float, cols: Span, line: Line, samples: Pointer
) -> None:
    """Step the rays that are within ``cols``."""
    spacing = row.t / rays.density
    low = max(math.floor((cols[0] - 0.6 - across) / spacing) - rays.first, 0)
    end = min(math.ceil((cols[1] + 0.6 - across) / spacing) - rays.first + 1, rays.size)
    for first in range(low & -LANES, end, _GROUP):
        group = range(0, min(_GROUP, end - first), LANES)
        for k in group:
            _step_packet(rays, first + k, row, link, across, cols, line, _sample(samples, k))
        if row.needs & rows.SHADOW:
            for k in group:
                cast_shadow(_packet(rays, first + k), row, _sample(samples, k))
        if row.needs & rows.TERRAIN:
            for k in group:
                pass_ground(_packet(rays, first + k), row, _sample(samples, k))
        if row.needs & rows.CANOPY:
            for k in group:
                if has_met_trees(_packet(rays, first + k)):
                    pass_canopy(_packet(rays, first + k), row, _sample(samples, k))


@inline
def _read_row(
    rays: Rays,
    row: Row,
    link: Link,
    read: Any,
    across: float,
    cols: Span,
    line: Line,
    buffers: Buffers,
    results: Pointer,
) -> None:
    """Fill the table with the features of the cells in ``cols``."""
    start, stride, picked = rays.start, rays.stride, buffers.small
    for col in range(cols[0], cols[1] + 1, LANES):
        aside = minimum(counting() + col, cols[1]) - across
        prefetch(results, col)
        ray = to_integers(rint(aside * (rays.density / row.t))) - rays.first
        if rays.density / row.t < 2.06:  # Then a register's rays lie within two registers of memory.
            for quantity in read:
                store(picked, quantity * LANES, gather_alternate(advance(start, quantity * stride), ray))
        else:
            for quantity in read:
                store(picked, quantity * LANES, gather(advance(start, quantity * stride), ray))
        out = Packet(advance(buffers.table.start, col - cols[0]), buffers.table.stride)
        cover, height = unpack(load(line.cells, col))
        ground = load(line.grounds, col) if row.needs & rows.HILLS else splat(link.ground_m)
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


@allocating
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


@inline
def _sweep_strip(
    fan: Fan,
    link: Link,
    cone: Cone,
    layout: Layout,
    program: Program,
    span: Span,
    cols: Span,
    buffers: Buffers,
    out: Output,
) -> None:
    """March the rays through the rows of ``span``, and run the program on the cells."""
    rays = Rays(pointer_to(fan.state), fan.state.shape[1], fan.first, fan.rays, fan.density)
    for index in range(span[0], span[1]):
        row = row_of(index, cone.along, link.cell_m, layout)
        within = index - span[0] if cone.sign > 0.0 else span[1] - 1 - index
        zero = within * buffers.stride + MARGIN - cols[0]
        line = Line(advance(buffers.cells, zero), advance(buffers.grounds, zero + 1))
        low, high = _columns_crossed(cone, link.radius_cells, row.t, row.t)
        if max(low, cols[0]) <= min(high, cols[1]):
            _march_row(
                rays, row, link, cone.across, (max(low, cols[0]), min(high, cols[1])), line, buffers.small
            )
        low, high = _columns_owned(cone, link.radius_cells, row.t)
        if program.sources.size and low <= high:
            results = advance(out.start, within * out.row_stride)
            _read_row(rays, row, link, layout.read, cone.across, (low, high), line, buffers, results)
            run(program, buffers.table, high + 1 - low, advance(results, low), out.plane_stride)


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
    turned, outputs, hills = cone.turned > 0.0, program.sources.shape[0], layout.needs & rows.HILLS > 0
    first_col, width = int(cone.first_col), int(cone.last_col - cone.first_col) + 1
    strips = scratch(STRIP * (1 + hills + outputs * turned), width + MARGIN)
    table = scratch(rows.ROW_COUNT + 1, max(width, _GROUP * SAMPLE_ROWS))
    stride, square = strips.shape[1], pointer_to(table[rows.ROW_COUNT])
    cells, grounds = pointer_to(strips), advance(pointer_to(strips), STRIP * stride * hills)
    results = advance(grounds, STRIP * stride)
    buffers = Buffers(cells, grounds, stride, Packet(pointer_to(table), table.shape[1]), square)
    fan, start = Fan(scratch(0, 0), 0, 0, 0), int(cone.first_row)
    while start <= cone.last_row:
        if fan.density != density_at(start):
            fan = _fan_at(start, cone, layout, upstream, fan)
        stop = min(start + STRIP, int(cone.last_row) + 1, state.rows_below(fan.density))
        cols = _columns_crossed(cone, link.radius_cells, start - cone.along, stop - cone.along)
        if cols[0] <= cols[1]:
            top = int(cone.origin) + (start if cone.sign > 0.0 else 1 - stop)
            along, across = (top, top + stop - start), (cols[0] - first_col, cols[1] + 1 - first_col)
            take(height, cover, turned, along, across, cells, stride, square)
            if hills:
                bordered = (top + 1, along[1] + 1), (across[0], across[1] + 2)
                take(terrain, cover[:0], turned, *bordered, grounds, stride, square)
            if turned:
                blank(results, stride, STRIP * outputs, across[1] - across[0])
                out = Output(advance(results, -cols[0]), stride, STRIP * stride)
            else:
                corner = advance(pointer_to(planes), top * (planes.strides[1] >> 2) - first_col)
                out = Output(corner, planes.strides[1] >> 2, planes.strides[0] >> 2)
            _sweep_strip(fan, link, cone, layout, program, (start, stop), cols, buffers, out)
            for plane in range(outputs * turned):
                give_turned(
                    advance(results, plane * STRIP * stride), stride, along, across, planes[plane], square
                )
        start = stop
    strips[0, 0] = table[0, 0] = 0.0  # Keeps them alive for as long as their pointers are in use.
    return fan
