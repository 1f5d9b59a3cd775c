"""Finding where two buildings touch at a corner only, so that rays cannot slip between them."""

import numpy as np
from numba import types

from lossmap.kernels.jit import fills, inline, kernel, reads
from lossmap.kernels.rows import is_built
from lossmap.kernels.simd.functions import anywhere
from lossmap.kernels.simd.lanes import LANES, Truth
from lossmap.kernels.simd.memory import Pointer, load_first, pointer_to


@inline
def _built(cover: Pointer, at: int, count: int) -> Truth:
    return is_built(load_first(cover, at, count))


@kernel(reads(types.uint8, 2, "A"), fills(types.intp, 2))
def find_pinches(cover: np.ndarray, found: np.ndarray) -> int:
    """Squares with buildings on one diagonal only: their first row and column, and 1 if on the main one.

    Returns their number, which may be more than ``found`` holds.
    """
    cells, stride, size = pointer_to(cover), cover.strides[0], 0
    for row in range(cover.shape[0] - 1):
        for first in range(0, cover.shape[1] - 1, LANES):
            at, count = row * stride + first, cover.shape[1] - 1 - first
            a, b = _built(cells, at, count), _built(cells, at + 1, count)
            c, d = _built(cells, at + stride, count), _built(cells, at + stride + 1, count)
            if anywhere(a & d & ~(b | c) | b & c & ~(a | d)):
                for col in range(first, first + min(count, LANES)):
                    main, other = is_built(cover[row, col]), is_built(cover[row, col + 1])
                    if main == is_built(cover[row + 1, col + 1]) != other == is_built(cover[row + 1, col]):
                        if size < found.shape[0]:
                            found[size, 0], found[size, 1], found[size, 2] = row, col, main
                        size += 1
    return size
