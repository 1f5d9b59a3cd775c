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
from lossmap.kernels.cells.program import PROGRAM, Program, in_circle, run
from lossmap.kernels.jit import allocating, call_at, fills, inline, kernel
from lossmap.kernels.rays import state
from lossmap.kernels.rays.march import SMALL, Line, Rays
from lossmap.kernels.rays.state import FAN, LAYOUT, Fan, Layout, density_at, inherit, new_fan, relative
from lossmap.kernels.rays.strips import MARGIN, STRIP, Span, blank, give_turned, take
from lossmap.kernels.rows import LINK, PINCHES, RASTERS, Link
from lossmap.kernels.simd.memory import Pointer, advance, pointer_to, scratch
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


class Buffers(NamedTuple):
    """A cone's scratch memory. The strips share one stride."""

    cells: Pointer
    grounds: Pointer
    stride: int
    table: Packet
    small: Pointer  # In turn a square to transpose, a group's samples, and one packet of the state.


class Output(NamedTuple):
    """Where a strip's results go: its first row's column 0, and the steps to the next row and plane."""

    start: Pointer
    row_stride: int
    plane_stride: int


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
    march: int,
    program: Program,
    span: Span,
    cols: Span,
    buffers: Buffers,
    out: Output,
) -> None:
    """March the rays through the rows of ``span``, and run the program on the cells."""
    rays = Rays(pointer_to(fan.state), fan.state.shape[1], fan.first, fan.rays, fan.density)
    for index in range(span[0], span[1]):
        within, t = index - span[0] if cone.sign > 0.0 else span[1] - 1 - index, index - cone.along
        zero = within * buffers.stride + MARGIN - cols[0]
        line = Line(advance(buffers.cells, zero), advance(buffers.grounds, zero + 1), index, t, cone.across)
        low, high = _columns_crossed(cone, link.radius_cells, t, t)
        crossed = max(low, cols[0]), min(high, cols[1])
        low, high = _columns_owned(cone, link.radius_cells, t) if program.sources.size else (1, 0)
        results = advance(out.start, within * out.row_stride)
        call_at(
            march,
            (rays, line, link, layout.needs, crossed, (low, high), buffers.table, buffers.small, results),
        )
        if low <= high:
            run(program, buffers.table, high + 1 - low, advance(results, low), out.plane_stride)


@inline
def _seal(pinches: np.ndarray, cone: Cone, along: Span, across: Span, cells: Pointer, stride: int) -> None:
    """Give a roof to each open cell from which rays would slip on between two corners.

    Where that cell is the mast's own, the one behind the corners gets it.
    """
    turned = int(cone.turned)
    for index in range(pinches.shape[0]):
        row, col = int(pinches[index, turned]), int(pinches[index, 1 - turned])
        if along[0] <= row < along[1] and across[0] <= col < across[1]:
            onward, aside = pinches[index, 2 + turned] * cone.sign, pinches[index, 3 - turned]
            beside_mast = (row - cone.origin) * cone.sign == 1.0 and col + cone.first_col == -aside
            if (onward > 0.0 and aside * (col + cone.first_col) >= 0.0) or (onward < 0.0 and beside_mast):
                cell = advance(cells, (row - along[0]) * stride + MARGIN + col - across[0])
                bits = (
                    np.float32(-pinches[index, 4]).view(np.int32) & -8
                    | np.float32(cell[0]).view(np.int32) & 7
                )
                cell[0] = np.int32(bits).view(np.float32)


@kernel(
    *RASTERS,
    PINCHES,
    LINK,
    CONE,
    LAYOUT,
    types.intp,
    types.UniTuple(FAN, 3),
    PROGRAM,
    fills(types.float32, 3, "A"),
)
def sweep(
    cover: np.ndarray,
    height: np.ndarray,
    terrain: np.ndarray,
    pinches: np.ndarray,
    link: Link,
    cone: Cone,
    layout: Layout,
    march: int,
    upstream: tuple[Fan, Fan, Fan],
    program: Program,
    planes: np.ndarray,
) -> Fan:
    """March one cone through one tile, run the program on its cells, and return the rays as they leave.

    ``march`` is the address of the layout's ``march_kernel``.
    ``upstream`` are the fans of the neighbours toward the mast. A turned cone also writes NaN to some
    cells that are not its own, so those two cones go first.
    """
    turned, outputs, hills = cone.turned > 0.0, program.sources.shape[0], layout.needs & rows.HILLS > 0
    first_col, width = int(cone.first_col), int(cone.last_col - cone.first_col) + 1
    strips = scratch(STRIP * (1 + hills + outputs * turned), width + MARGIN)
    table, small = scratch(rows.ROW_COUNT, width), scratch(1, SMALL)
    stride, square = strips.shape[1], pointer_to(small)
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
            _seal(pinches, cone, along, across, cells, stride)
            if hills:
                bordered = (top + 1, along[1] + 1), (across[0], across[1] + 2)
                take(terrain, cover[:0], turned, *bordered, grounds, stride, square)
            if turned:
                blank(results, stride, STRIP * outputs, across[1] - across[0])
                out = Output(advance(results, -cols[0]), stride, STRIP * stride)
            else:
                corner = advance(pointer_to(planes), top * (planes.strides[1] >> 2) - first_col)
                out = Output(corner, planes.strides[1] >> 2, planes.strides[0] >> 2)
            _sweep_strip(fan, link, cone, layout, march, program, (start, stop), cols, buffers, out)
            for plane in range(outputs * turned):
                give_turned(
                    advance(results, plane * STRIP * stride), stride, along, across, planes[plane], square
                )
        start = stop
    strips[0, 0] = table[0, 0] = small[0, 0] = (
        0.0  # Keeps them alive for as long as their pointers are in use.
    )
    return fan
