"""The files of a Zarr store, as bytes. Format 2, since GDAL cannot read format 3."""

from typing import Any

import numcodecs
import numpy as np
import xarray as xr
import zarr

from lossmap import __version__
from lossmap.core.grid import Grid

FORMAT_VERSIONS = {"scene": 1, "result": 1}
# Without these, no reader takes a folder for a dataset.
GROUP_FILES = (".zattrs", ".zgroup", ".zmetadata")

_CODEC = numcodecs.Blosc("lz4", clevel=3, shuffle=numcodecs.Blosc.SHUFFLE)


def encode_chunk(values: np.ndarray, array: dict[str, Any]) -> bytes:
    """One chunk of the layer whose ``.zarray`` is ``array``. Chunks at the edge are stored whole."""
    shape = tuple(array["chunks"])[-2:]
    if values.shape != shape:
        values = np.pad(values, [(0, full - part) for full, part in zip(shape, values.shape, strict=True)])
    return _CODEC.encode(np.ascontiguousarray(values, array["dtype"]))


def storable(dataset: xr.Dataset, kind: str) -> xr.Dataset:
    """The dataset, marked so that what xarray's own ``to_zarr`` makes of it is one of our stores too."""
    marked = dataset.copy().assign_attrs(
        lossmap_format=kind, lossmap_format_version=FORMAT_VERSIONS[kind], lossmap_version=__version__
    )
    for layer in marked.data_vars.values():
        layer.encoding["write_empty_chunks"] = True
    return marked


def metadata(template: xr.Dataset, kind: str, chunk: int) -> dict[str, bytes]:
    """Every file of a store but the chunks of its layers."""
    grid = Grid.of(template)
    labelled = storable(template, kind).drop_encoding()
    placement = " ".join(repr(float(value)) for value in grid.transform.to_gdal())
    labelled["spatial_ref"] = labelled["spatial_ref"].assign_attrs(GeoTransform=placement)
    encoding: dict[Any, Any] = {name: {"_FillValue": None, "compressors": None} for name in labelled.coords}
    for name, layer in labelled.data_vars.items():
        chunks = (1,) * (layer.ndim - 2) + (min(chunk, grid.rows), min(chunk, grid.cols))
        lazy = layer.chunk(dict(zip(layer.dims, chunks, strict=True)))
        labelled[name] = lazy.assign_attrs(_CRS={"wkt": grid.wkt})
        encoding[name] = {"chunks": chunks, "compressors": [_CODEC]}
    files: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(files)
    labelled.to_zarr(store, zarr_format=2, consolidated=True, compute=False, encoding=encoding)
    return {name: content.to_bytes() for name, content in files.items()}
