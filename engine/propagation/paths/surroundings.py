"""What lies in a square around each cell: the inputs of the learned models."""

import numpy as np

from lossmap.core.grid import Window
from lossmap.kernels.cells.boxes import describe_surroundings
from lossmap.propagation.paths.reader import SceneReader

_NOTHING = np.empty((0, 0, 0), np.float32)


def surroundings(reader: SceneReader, window: Window, side_m: float) -> np.ndarray:
    """Percent of building, road, tree, plain and water among the known cells, and their mean height."""
    if not side_m:
        return _NOTHING
    half = max(round(side_m / reader.grid.cell_m / 2), 1)
    block = reader.read(
        Window(window.top - half, window.bottom + half, window.left - half, window.right + half)
    )
    planes = np.empty((6, *window.shape), np.float32)
    describe_surroundings(block.cover, block.height, half, planes)
    return planes
