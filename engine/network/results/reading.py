"""A result from either of the forms that ``lossmap coverage`` writes."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import rasterio
import xarray as xr
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError

from lossmap.core.errors import InputError, existing_file
from lossmap.core.grid import Grid
from lossmap.core.layers import DEFAULT_LAYERS, sites_of
from lossmap.network.results.store import open_result

_CHUNK = 1024
_NUMBERS = ("rx_height_m", "radius_m", "bandwidth_mhz", "noise_figure_db")


@dataclass(frozen=True)
class _BandReader:
    """One band of a file, as a source for ``dask.array.from_array``."""

    path: Path
    band: int
    shape: tuple[int, int]
    dtype: np.dtype
    ndim: int = 2

    def __getitem__(self, where: tuple[slice, slice]) -> np.ndarray:
        rows, cols = where
        window = rows.indices(self.shape[0])[:2], cols.indices(self.shape[1])[:2]
        try:
            with rasterio.open(self.path) as file:
                return file.read(self.band, window=window)[:: rows.step, :: cols.step].astype(self.dtype)
        except RasterioIOError:
            raise InputError(f"{self.path} is damaged; copy or compute it again") from None


def _described(path: Path, file: Any) -> xr.Dataset:
    tags = file.tags()
    if not ("lossmap_version" in tags and "sites" in tags and file.crs and all(file.descriptions)):
        raise InputError(f"{path} is not a lossmap result; make one with 'lossmap coverage'")
    grid = Grid(
        file.height, file.width, file.transform.c, file.transform.f, file.transform.a, file.crs.to_wkt()
    )
    attrs = {name: float(text) if name in _NUMBERS else text for name, text in tags.items()}
    result = grid.dataset({}, attrs)
    placed = [site for site in sites_of(result) if site["x"] is not None]
    if any(
        np.hypot(*np.subtract(grid.project(s["lon"], s["lat"]), (s["x"], s["y"]))) > 1 for s in placed[:1]
    ):
        raise InputError(f"{path} has been reprojected; give the file that 'lossmap coverage' wrote")
    bands: dict[str, list[int]] = {}
    for band, description in enumerate(file.descriptions, 1):
        bands.setdefault(description.partition(":")[0], []).append(band)
    for name, numbers in bands.items():
        known = DEFAULT_LAYERS.get(name)
        dtype = np.dtype(known.dtype if known else file.dtypes[0])
        readers = (_BandReader(path, band, grid.shape, dtype) for band in numbers)
        planes = [
            da.from_array(each, _CHUNK, name=False, fancy=False, meta=np.empty((0, 0), dtype))
            for each in readers
        ]
        described = {**(known.attrs if known else file.tags(numbers[0])), "grid_mapping": "spatial_ref"}
        if ":" in file.descriptions[numbers[0] - 1]:
            result[name] = ("site", "y", "x"), da.stack(planes), described
        else:
            result[name] = ("y", "x"), planes[0], described
    return result


def read_result(path: str | Path) -> xr.Dataset:
    """Open a result lazily, from a Zarr store or from a GeoTIFF that lossmap wrote."""
    if Path(path).suffix.lower() not in (".tif", ".tiff"):
        return open_result(path)
    try:
        with (
            warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
            rasterio.open(existing_file(path)) as file,
        ):
            return _described(Path(path), file)
    except RasterioIOError:
        raise InputError(f"{path} is damaged or is no GeoTIFF; copy or compute it again") from None
