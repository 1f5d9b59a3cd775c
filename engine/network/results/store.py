"""Results on disk."""

from pathlib import Path

import xarray as xr

from lossmap.core.storage.stores import open_store


def open_result(path: str | Path) -> xr.Dataset:
    """Open a finished result lazily, from a Zarr store on disk or at an fsspec URL."""
    return open_store(path, "result")
