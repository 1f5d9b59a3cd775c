"""The CRS of an exported file."""

from typing import Any

import numpy as np
import pyproj

from lossmap.core.errors import InputError
from lossmap.core.grid import Grid

WGS84 = pyproj.CRS.from_epsg(4326)


def target_crs(grid: Grid, crs: Any) -> pyproj.CRS:
    """``crs`` once it is known to hold the grid; by default the grid's own."""
    if crs is None:
        return grid.crs
    try:
        target = pyproj.CRS.from_user_input(crs)
        transformer = pyproj.Transformer.from_crs(grid.crs, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"`crs` {crs}: not a known CRS; give a code such as EPSG:3857") from None
    west, south, east, north = grid.bounds
    corners = transformer.transform([west, west, east, east], [south, north, south, north])
    if not (target.is_projected or target.is_geographic) or not np.isfinite(corners).all():
        raise InputError(f"`crs` {crs} cannot hold this map; choose a map projection for its area")
    if target.is_geographic and np.ptp(corners[0]) > 180:
        raise InputError(
            "the map crosses the 180th meridian or a pole, where degrees would tear it; export one side "
            "with `bounds`, or write a .tif or .gpkg in a projected CRS"
        )
    return target
