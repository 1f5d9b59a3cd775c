"""Filling small holes in an elevation model."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from lossmap.core.grid import Window


def fill_small_voids(values: np.ndarray, window: Window, small: int) -> list[tuple[int, int, int]]:
    """Fill, in place, the voids that reach into a window and are at most ``small`` cells across.

    Each cell becomes the mean of its four neighbours, like a membrane over the hole: a slope is
    restored exactly and no new peak appears. Returns each void's first row and column, and size.
    """
    labels, count = ndimage.label(np.isnan(values))
    chosen = np.zeros(count + 1, bool)
    chosen[labels[window.slices]] = True
    chosen[0] = False
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        chosen[label] &= max(side.stop - side.start for side in box) <= small
    cells = np.flatnonzero(chosen[labels])
    if cells.size in (0, values.size):
        return []
    rows, cols = np.unravel_index(cells, values.shape)
    neighbours, known = np.zeros(cells.size), np.zeros(cells.size)
    links = []
    for down, across in (0, 1), (1, 0), (0, -1), (-1, 0):
        row, col = rows + down, cols + across
        has = np.flatnonzero((row >= 0) & (row < values.shape[0]) & (col >= 0) & (col < values.shape[1]))
        beside = values[row[has], col[has]]
        neighbours[has] += 1
        known[has] += np.nan_to_num(beside)
        void = has[np.isnan(beside)]
        links.append([void, np.searchsorted(cells, row[void] * values.shape[1] + col[void])])
    own, other = np.concatenate(links, axis=1)
    coupling = sparse.csr_array((np.ones(own.size), (own, other)), shape=(cells.size, cells.size))
    values[rows, cols] = spsolve((sparse.diags_array(neighbours) - coupling).tocsc(), known)
    _, first, sizes = np.unique(labels[rows, cols], return_index=True, return_counts=True)
    return list(zip(rows[first].tolist(), cols[first].tolist(), sizes.tolist(), strict=True))
