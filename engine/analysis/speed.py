"""Timing the models on a scene."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import xarray as xr

from lossmap.core.errors import InputWarning
from lossmap.core.grid import Grid
from lossmap.core.site import Site
from lossmap.network.maps import coverage
from lossmap.propagation.models.scattering import tabulate_integral

# A model without defaults needs something to compute; its speed does not depend on the values.
_PLACEHOLDERS = {"perez_vega": {"coefficients": [3.0] + [0.0] * 24}}


def best_seconds(work: Callable[[], Any], repeats: int) -> float:
    """The shortest of several runs, after one that loads or compiles the kernels."""
    seconds = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return min(seconds[1:])


def central_site(scene: xr.Dataset) -> Site:
    """A mast in the middle of a scene: 30 m high, or 5 m above what stands there."""
    grid = Grid.of(scene)
    cell = scene.isel(y=grid.rows // 2, x=grid.cols // 2)
    height_m = max(30.0, float(cell["height_m"]) + 5.0)
    return Site(name="centre", x=float(cell["x"]), y=float(cell["y"]), height_m=height_m, frequency_mhz=1800)


def map_loss(scene: xr.Dataset, site: Site, model: str, chunk: int = 1024) -> xr.Dataset:
    """The work that is timed: one site's loss over the whole scene, with any table built anew."""
    tabulate_integral.cache_clear()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return coverage(
            scene, site, model, _PLACEHOLDERS.get(model), layers=["path_loss_db"], chunk=chunk
        ).compute()
