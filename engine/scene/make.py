"""Scenes from arrays."""

from typing import Any

import numpy as np
import pyproj
import xarray as xr

from lossmap.scene.classes import Cover
from lossmap.scene.grid import Grid

LAYERS: dict[str, dict[str, Any]] = {
    "landcover": {
        "long_name": "land cover",
        "flag_values": [int(cover) for cover in Cover],
        "flag_meanings": " ".join(cover.label for cover in Cover),
    },
    "height_m": {"long_name": "roof or canopy above ground", "units": "m"},
    "terrain_m": {"long_name": "ground above sea level", "units": "m"},
}


def assemble(grid: Grid, layers: dict[str, Any], attrs: dict[str, Any] | None = None) -> xr.Dataset:
    """A scene from NumPy or Dask layers that are known to be sound."""
    return grid.dataset({name: (values, LAYERS[name]) for name, values in layers.items()}, attrs or {})


def make_scene(
    landcover: Any, height_m: Any = None, terrain_m: Any = None, *, transform: Any = None, crs: Any = None
) -> xr.Dataset:
    """A scene from arrays on one grid."""
    grid = Grid(*landcover.shape, transform.c, transform.f, transform.a, pyproj.CRS(crs).to_wkt())
    layers = {"landcover": landcover.astype(np.uint8), "height_m": height_m.astype(np.float32)}
    if terrain_m is not None:
        layers["terrain_m"] = terrain_m.astype(np.float32)
    return assemble(grid, layers)
