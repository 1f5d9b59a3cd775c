"""Central Helsinki, from OpenStreetMap."""

from pathlib import Path

import rasterio
import xarray as xr

from lossmap.core.site import Site
from lossmap.inputs.scene.make import make_scene
from lossmap.inputs.tables.sites import read_sites

FOLDER = Path(__file__).parent / "helsinki"
LAYERS = ("landcover", "height_m")


def helsinki() -> xr.Dataset:
    """Central Helsinki as a flat scene of 0.95 x 1.56 km at 1 m. © OpenStreetMap contributors, ODbL."""
    layers = {}
    for name in LAYERS:
        with rasterio.open(FOLDER / f"{name}.tif") as file:
            layers[name] = file.read(1)
            transform, crs, credit = file.transform, file.crs, file.tags()["credit"]
    return make_scene(**layers, transform=transform, crs=crs, credit=credit)


def helsinki_sites() -> list[Site]:
    """Made-up omnidirectional sites on the roofs of the Helsinki scene."""
    return read_sites(FOLDER / "sites.csv")
