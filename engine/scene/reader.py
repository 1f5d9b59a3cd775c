"""Reading windows of a scene from inside a task."""

import threading
from collections import OrderedDict
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lossmap.errors import InputError
from lossmap.scene.grid import Grid, Window

_KEPT_BYTES = 192 << 20
_FLAT = np.empty((0, 0), np.float32)


class Block(NamedTuple):
    """A window as kernels take it. Terrain has a border of one cell, or is empty if the scene is flat."""

    cover: np.ndarray
    height: np.ndarray
    terrain: np.ndarray


class SceneReader:
    """A scene as one opaque value of a graph, so that tasks fetch what they need when they need it.

    Were its chunks tasks of the graph, a scheduler could read far ahead of the rays and fill memory.
    """

    def __init__(self, scene: xr.Dataset) -> None:
        if not isinstance(scene, xr.Dataset) or not {"landcover", "height_m"} <= set(scene.data_vars):
            raise InputError("the scene must be a dataset from lossmap.make_scene or lossmap.open_scene")
        self.grid = Grid.of(scene)
        names = [name for name in ("landcover", "height_m", "terrain_m") if name in scene]
        self._layers = {name: scene[name].transpose("y", "x").data for name in names}
        self._source = scene.encoding.get("source")
        self._forget()

    @property
    def flat(self) -> bool:
        return "terrain_m" not in self._layers

    def read(self, window: Window) -> Block:
        """A window, which may reach beyond the scene."""
        border = Window(window.top - 1, window.bottom + 1, window.left - 1, window.right + 1)
        return Block(
            self._cut("landcover", window, np.uint8, 0),
            self._cut("height_m", window, np.float32, 0.0),
            _FLAT if self.flat else self._cut("terrain_m", border, np.float32, np.nan),
        )

    def read_shared(self, window: Window) -> Block:
        """Like ``read``, keeping the latest windows for neighbouring tasks."""
        with self._lock:
            if window in self._kept:
                self._kept.move_to_end(window)
                return self._kept[window]
        block = self.read(window)
        with self._lock:
            self._kept[window] = block
            while len(self._kept) > max(_KEPT_BYTES // sum(layer.nbytes for layer in block), 4):
                self._kept.popitem(last=False)
        return block

    def _cut(self, name: str, window: Window, dtype: Any, outside: float) -> np.ndarray:
        sizes = self.grid.rows, self.grid.rows, self.grid.cols, self.grid.cols
        inside = Window(*(min(max(edge, 0), size) for edge, size in zip(window, sizes, strict=True)))
        values = self._layers[name][inside.slices]
        if hasattr(values, "compute"):
            try:
                values = values.compute(scheduler="synchronous")
            except (RuntimeError, ValueError) as error:
                if self._source is None:
                    raise
                place = f"{name}, rows {inside.top} to {inside.bottom}: {error}"
                raise InputError(f"{self._source} is damaged ({place}); copy or build it again") from None
        values = np.asarray(values, dtype)
        if inside == window:
            return values if values.strides[1] == values.itemsize else values.copy()
        top, left = inside.top - window.top, inside.left - window.left
        if not values.size:
            return np.full(window.shape, outside, dtype)
        margins = (top, window.bottom - inside.bottom), (left, window.right - inside.right)
        return np.pad(
            np.ascontiguousarray(values) if values.flags.fnc else values, margins, constant_values=outside
        )

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._kept: OrderedDict[Window, Block] = OrderedDict()

    def __getstate__(self) -> tuple[Any, ...]:
        return self.grid, self._layers, self._source

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.grid, self._layers, self._source = state
        self._forget()
