"""Finding where two buildings touch at a corner only, so that rays cannot slip between them."""

import numpy as np
from numba import types

from lossmap.kernels.jit import fills, inline, kernel, reads
from lossmap.kernels.rows import is_built
from lossmap.kernels.simd.memory import Pointer, advance, pointer_to


@inline
def _mark(upper: Pointer, lower: Pointer, marks: Pointer, count: int) -> None:
    """Squares with buildings on one diagonal only. LLVM turns this into vectors of bytes."""
    for col in range(count):
        a, b = is_built(upper[col]), is_built(upper[col + 1])
        marks[col] = (a ^ b) & (a ^ is_built(lower[col])) & (b ^ is_built(lower[col + 1]))


@inline
def _roof(height: np.ndarray, row: int, col: int) -> float:
    return height[row, col] if 0 <= row < height.shape[0] and 0 <= col < height.shape[1] else -1.0


@kernel(
    reads(types.uint8, 2, "A"), reads(types.float32, 2, "A"), types.intp, types.intp, fills(types.float32, 2)
)
def find_pinches(cover: np.ndarray, height: np.ndarray, top: int, left: int, found: np.ndarray) -> int:
    """Fill ``found`` as ``PINCHES`` for the window of ``height``, which starts at ``top, left`` in ``cover``.

    A roof outside the window is given as -1. Returns their number, which may be more than ``found`` holds.
    """
    width, size = cover.shape[1] - 1, 0
    words = np.zeros(width // 8 + 1, np.uint64)
    marks = words.view(np.uint8)
    for y in range(cover.shape[0] - 1):
        upper = advance(pointer_to(cover), y * cover.strides[0])
        _mark(upper, advance(upper, cover.strides[0]), pointer_to(marks), width)
        for word in range(words.size):
            if not words[word]:
                continue
            for x in range(8 * word, 8 * word + 8):
                for k in range(2 * marks[x]):
                    beside = int(is_built(upper[x]) != k)
                    row, col, down, right = y + k - top, x + beside - left, 1 - 2 * k, 1 - 2 * beside
                    if 0 <= row < height.shape[0] and 0 <= col < height.shape[1]:
                        if size < found.shape[0]:
                            found[size, 0], found[size, 1], found[size, 2], found[size, 3] = (
                                row,
                                col,
                                down,
                                right,
                            )
                            found[size, 4] = min(
                                _roof(height, row + down, col), _roof(height, row, col + right)
                            )
                        size += 1
    return size
