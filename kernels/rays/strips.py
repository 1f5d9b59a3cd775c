"""Moving a few rows of a cone between a tile and a buffer that stays in cache.

In the east and west cones, a row of the cone is a column of the tile. Turning it on the way in and
out lets one loop march all four cones.
"""

import numpy as np

from lossmap.kernels.jit import inline
from lossmap.kernels.rays.step import pack
from lossmap.kernels.simd.lanes import LANES, Real
from lossmap.kernels.simd.memory import (
    Pointer,
    advance,
    load,
    load_first,
    pointer_to,
    prefetch,
    store,
    store_first,
    transpose,
)

STRIP = 32
MARGIN = (
    2 * LANES
)  # Columns before a strip's first: a packet may begin with rays that are not in the tile yet.

Span = tuple[int, int]


@inline
def _fetch(values: np.ndarray, cover: np.ndarray, row: int, col: int, count: int, ahead: int) -> Real:
    prefetch(pointer_to(values), (row + ahead) * (values.strides[0] >> 2) + col)
    prefetch(pointer_to(cover), (row + ahead) * cover.strides[0] + col)
    found = load_first(pointer_to(values), row * (values.strides[0] >> 2) + col, count)
    if cover.size:
        return pack(load_first(pointer_to(cover), row * cover.strides[0] + col, count), found)
    return found


@inline
def take(
    values: np.ndarray,
    cover: np.ndarray,
    turned: bool,
    along: Span,
    across: Span,
    strip: Pointer,
    stride: int,
    square: Pointer,
) -> None:
    """Copy part of a raster to a strip, after its margin, packed with the cover unless that is empty."""
    target = advance(strip, MARGIN)
    if turned:
        for row in range(across[0], across[1], LANES):
            for col in range(along[0], along[1], LANES):
                for lane in range(min(LANES, across[1] - row)):
                    store(square, lane * LANES, _fetch(values, cover, row + lane, col, along[1] - col, LANES))
                transpose(square, LANES, advance(target, (col - along[0]) * stride + row - across[0]), stride)
    else:
        for row in range(along[0], along[1]):
            for col in range(across[0], across[1], LANES):
                found = _fetch(values, cover, row, col, across[1] - col, 2)
                store(target, (row - along[0]) * stride + col - across[0], found)


@inline
def blank(strip: Pointer, stride: int, height: int, width: int) -> None:
    """Fill a strip with NaN."""
    for row in range(height):
        for col in range(0, width, LANES):
            store(strip, row * stride + col, np.nan)


@inline
def give_turned(
    strip: Pointer, stride: int, along: Span, across: Span, plane: np.ndarray, square: Pointer
) -> None:
    """Copy a strip to the columns of a plane."""
    target, plane_stride = pointer_to(plane), plane.strides[0] >> 2
    for row in range(across[0], across[1], LANES):
        for col in range(along[0], along[1], LANES):
            transpose(advance(strip, (col - along[0]) * stride + row - across[0]), stride, square, LANES)
            for lane in range(min(LANES, across[1] - row)):
                prefetch(target, (row + lane + LANES) * plane_stride + col)
                store_first(
                    target, (row + lane) * plane_stride + col, load(square, lane * LANES), along[1] - col
                )
