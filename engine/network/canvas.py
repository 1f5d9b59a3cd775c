"""Computing a whole layer in memory without holding it twice.

Dask gathers a result by copying each chunk into a new array, and fresh memory costs as much as a
simple model. When a layer itself is computed, and not something derived from it, its tiles are
therefore written straight into that array.
"""

import threading
from collections.abc import Collection, Mapping
from typing import Any

import dask.array as da
import numpy as np
from dask.optimization import cull
from dask.task_spec import DataNode

from lossmap.core.dask_names import ensure_dict, flatten

CANVAS = "canvas"


class Canvas:
    """The whole arrays of one computation, each made when its first tile is."""

    def __init__(self, names: Collection[str] = ()) -> None:
        self._names, self._lock = names, threading.Lock()
        self._arrays: dict[str, np.ndarray] = {}

    def array(self, name: str, shape: tuple[int, int], dtype: str) -> np.ndarray | None:
        """The array of a layer, if that is being computed whole."""
        with self._lock:
            if name in self._names and name not in self._arrays:
                self._arrays[name] = np.empty(shape, dtype)
            return self._arrays.get(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Canvas, ()  # Other processes cannot share it.


def _with_canvas(graph: Mapping[Any, Any], keys: Any, **_options: Any) -> Any:
    tasks = cull(ensure_dict(graph), keys)[0]
    gathering = [tasks[key] for key in flatten(keys) if getattr(tasks[key], "func", None) is _whole]
    labels = {chunk[0] for task in gathering for chunk in task.dependencies}
    for key in [key for key in tasks if key[0] == CANVAS]:
        tasks[key] = DataNode(key, Canvas({label.removesuffix(f"-{key[1]}") for label in labels}))
    return tasks


def _whole(chunks: Any, shape: tuple[int, ...], gather: Any) -> np.ndarray:
    first, *others = (chunk.base for chunk in flatten(chunks))
    shared = isinstance(first, np.ndarray) and first.shape == shape and all(base is first for base in others)
    return first if shared else gather(chunks)


class WholeArray(da.Array):
    """A layer named ``NAME-token``, whose tiles take the value ``(CANVAS, token)`` of the graph.

    What is derived from it is a plain Dask array.
    """

    __dask_optimize__ = staticmethod(_with_canvas)

    def __dask_postcompute__(self) -> tuple[Any, ...]:
        return _whole, (self.shape, super().__dask_postcompute__()[0])
