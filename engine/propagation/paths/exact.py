"""Path features of single receivers, by the exact walk."""

import numpy as np

from lossmap.core.grid import Window
from lossmap.kernels import rows
from lossmap.kernels.profiles.exact import walk_summaries
from lossmap.kernels.rays import trace, walk
from lossmap.propagation.paths.masts import Mast
from lossmap.propagation.paths.reader import Block, SceneReader


def read_between(reader: SceneReader, mast: Mast, ys: np.ndarray, xs: np.ndarray) -> tuple[Block, Window]:
    """The part of the scene that holds a mast and receivers at these fractional rows and columns."""
    edges = []
    for start, ends, size in zip((mast.row, mast.col), (ys, xs), reader.grid.shape, strict=True):
        low = int(np.clip(min(start, ends.min()) - 1, 0, size - 1))
        edges += [low, int(np.clip(max(start, ends.max()) + 3, low + 1, size))]
    return reader.read(Window(*edges)), Window(*edges)


def walk_to(
    mast: Mast, block: Block, window: Window, ys: np.ndarray, xs: np.ndarray, summary: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The feature table of the receivers, and the profile of the last. Beyond the window all is unknown."""
    receivers = np.column_stack([ys - mast.row, xs - mast.col]).astype(float)
    profile = np.empty((trace.PROFILE_ROWS, int(np.abs(receivers).max()) + 4))
    features = np.zeros((len(receivers), rows.LOSS if summary else rows.PATH_ROWS))
    size = walk.walk(*block, mast.cell_in(window), mast.link, receivers, profile, features)
    if summary:
        walk_summaries(summary, *block, mast.cell_in(window), mast.link, receivers, profile, features)
    return features.T, profile[:, :size]
