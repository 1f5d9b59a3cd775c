"""Results on disk."""

from pathlib import Path

import xarray as xr

from lossmap.core.storage.opening import open_store
from lossmap.network.results.names import with_site_names


def open_result(path: str | Path) -> xr.Dataset:
    """Open a finished result lazily, from a Zarr store on disk or at an fsspec URL."""
    return with_site_names(open_store(path, "result"))
