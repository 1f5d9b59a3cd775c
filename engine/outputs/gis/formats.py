"""A result as a file, in the format that the file's name asks for."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from lossmap.core.errors import InputError
from lossmap.core.storage.files import check_output
from lossmap.network.results.ground import attributes_for_file, fingerprinted
from lossmap.network.results.selection import clip
from lossmap.network.results.store import as_result


class _Format(NamedTuple):
    module: str
    writer: str
    options: tuple[str, ...]


_BANDS = ("layer", "site", "thresholds")
_GEOTIFF = _Format("geotiff", "write_geotiff", ("layer", "layers", "crs"))
_FORMATS = {
    ".tif": _GEOTIFF,
    ".tiff": _GEOTIFF,
    ".gpkg": _Format("vectors", "write_geopackage", (*_BANDS, "crs")),
    ".geojson": _Format("vectors", "write_geojson", _BANDS),
    ".kmz": _Format("kmz", "write_kmz", _BANDS),
    ".csv": _Format("spreadsheet", "write_statistics", (*_BANDS, "scene", "zones", "zone_field")),
}


def export(
    result: xr.Dataset | str | Path,
    path: str | Path,
    *,
    layer: str | None = None,
    layers: Sequence[str] | None = None,
    site: str | None = None,
    thresholds: Sequence[float] | None = None,
    bounds: Sequence[float] | None = None,
    crs: Any = None,
    scene: xr.Dataset | str | Path | None = None,
    zones: str | Path | None = None,
    zone_field: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write a result as a file for a GIS, Google Earth or a spreadsheet, whole or not at all.

    Parameters
    ----------
    result
        A dataset from ``coverage`` or ``open_result``, or the path of a stored one.
    path
        Its ending picks the format: ``.tif`` (Cloud-Optimised, with a QGIS style beside it), ``.gpkg``,
        ``.geojson``, ``.kmz``, or ``.csv`` for the table of ``coverage_statistics``.
    layer
        The layer to style, draw or threshold; by default received power, else path loss.
    layers
        The bands of a ``.tif``, in this order; by default all.
    site
        The name of the site to take from a per-site layer. Not for a ``.tif``, which has a band for each.
    thresholds
        What counts as covered, in the layer's unit. Not for a ``.tif``.
    bounds
        Keep only this box: west, south, east and north, in degrees.
    crs
        Reproject a ``.tif`` or ``.gpkg``.
    scene, zones, zone_field
        For a ``.csv``, as in ``coverage_statistics``.
    overwrite
        Replace an existing file, unless it is one of the inputs.

    Examples
    --------
    >>> import lossmap
    >>> scene = lossmap.datasets.synthetic_city(64)
    >>> result = lossmap.coverage(scene, lossmap.datasets.synthetic_sites(scene, 1), "free_space")
    >>> lossmap.export(result, "areas.gpkg", thresholds=[-30, -40], overwrite=True)
    """
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(f"{path}: cannot export this kind of file; end it with {', '.join(_FORMATS)}")
    chosen = _FORMATS[suffix]
    given = {"layer": layer, "layers": layers, "site": site, "thresholds": thresholds, "crs": crs}
    given |= {"scene": scene, "zones": zones, "zone_field": zone_field}
    for name, value in given.items():
        if value is not None and name not in chosen.options:
            takers = ", ".join(ending for ending, each in _FORMATS.items() if name in each.options)
            raise InputError(f"`{name}` is for {takers}, not {suffix}; leave it out")
    result = as_result(result)
    check_output(path, overwrite, [result, scene, zones, result.attrs.get("scene")])
    result = clip(result, bounds)
    if chosen is _GEOTIFF:
        result = fingerprinted(result)
        result = result.assign_attrs(attributes_for_file(result.attrs, path))
    write = getattr(import_module(f"lossmap.outputs.gis.{chosen.module}"), chosen.writer)
    write(result, path, overwrite=overwrite, **{name: given[name] for name in chosen.options})
