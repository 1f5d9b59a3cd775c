"""The files of a Zarr store, as bytes. Format 2, since GDAL cannot read format 3."""

from typing import Any

import xarray as xr

from lossmap import __version__
from lossmap.core.grid import Grid
from lossmap.core.storage.chunks import CODEC

FORMAT_VERSIONS = {"scene": 2, "result": 2}
# Without these, no reader takes a folder for a dataset.
GROUP_FILES = (".zattrs", ".zgroup", ".zmetadata")
FORMAT_3 = "zarr.json"
# The file that marks a folder as an unfinished store of ours.
MARKER = ".lossmap-draft"
# The attribute in which a stored scene keeps the digest of its values.
FINGERPRINT = "lossmap_fingerprint"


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
    import zarr

    grid = Grid.of(template)
    labelled = storable(template, kind).drop_encoding()
    placement = " ".join(repr(float(value)) for value in grid.transform.to_gdal())
    labelled["spatial_ref"] = labelled["spatial_ref"].assign_attrs(GeoTransform=placement)
    encoding: dict[Any, Any] = {
        name: {"_FillValue": None, "compressors": [CODEC]} for name in labelled.coords
    }
    for name, layer in labelled.data_vars.items():
        chunks = (1,) * (layer.ndim - 2) + (min(chunk, grid.rows), min(chunk, grid.cols))
        lazy = layer.chunk(dict(zip(layer.dims, chunks, strict=True)))
        labelled[name] = lazy.assign_attrs(_CRS={"wkt": grid.wkt})
        encoding[name] = {"chunks": chunks, "compressors": [CODEC]}
    files: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(files)
    labelled.to_zarr(store, zarr_format=2, consolidated=True, compute=False, encoding=encoding)
    return {name: content.to_bytes() for name, content in files.items()}
