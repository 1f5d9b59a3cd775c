"""Scenes on disk."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from lossmap.core.storage.stores import Draft, open_store
from lossmap.core.storage.writers import run_writers

CHUNK = 1024


def open_scene(path: str | Path) -> xr.Dataset:
    """Open a scene lazily, from a Zarr store on disk or at an fsspec URL."""
    return open_store(path, "scene")


def write_scene(scene: xr.Dataset, path: str | Path, *, overwrite: bool = False) -> None:
    """Store a scene chunk by chunk. An older scene is replaced only once the new one is whole."""
    store_scene(scene, path, overwrite, run_writers)


def store_scene(scene: xr.Dataset, path: str | Path, overwrite: bool, compute: Callable[[Any], Any]) -> None:
    """``write_scene``, with the function that runs its tasks."""
    draft = Draft.claim(path, "scene", overwrite)
    try:
        draft.start(scene, "scene", CHUNK)
        blocks = {name: layer.chunk(CHUNK).data.to_delayed(False) for name, layer in scene.data_vars.items()}
        write = dask.delayed(draft.write)
        compute([write(name, at, each[at]) for name, each in blocks.items() for at in np.ndindex(each.shape)])
    except BaseException:
        draft.discard()
        raise
    draft.publish()
