"""Scratch memory that a thread uses again, since fresh memory costs as much as a simple model."""

import threading

import numpy as np

from lossmap.kernels.simd.memory import scratch

_NOTHING = np.empty((0, 0), np.float32)


class Workspace(threading.local):
    """Tables by name, apart for each thread. Each is good until its name is asked for again."""

    def __init__(self) -> None:
        self._tables: dict[str, tuple[np.ndarray, int]] = {}

    def table(self, name: str, height: int, width: int, zeroed: bool = False) -> np.ndarray:
        """Like ``scratch``, but perhaps wider. One that is ``zeroed`` holds zeros or what it was given."""
        table, room = self._tables.get(name, (_NOTHING, 0))
        if height > len(table) or width > room:
            table, room = self._tables[name] = (
                scratch(max(height, len(table)), max(width, room)),
                max(width, room),
            )
            if zeroed:
                table[:] = 0.0
        return table[:height]
