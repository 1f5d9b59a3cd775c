"""A result as a file, in the format that the file's name asks for."""

from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lossmap.analysis.statistics import changes
from lossmap.analysis.statistics.summary import summarise
from lossmap.core.errors import InputError
from lossmap.core.storage.files import check_output
from lossmap.network.results.ground import attributes_for_file, fingerprinted, scene_under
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
    ".csv": _Format(
        "spreadsheet",
        "write_statistics",
        (*_BANDS, "scene", "zones", "zone_field", "population", "population_field"),
    ),
}


def export(
    result: xr.Dataset | str | Path | Sequence[xr.Dataset | str | Path],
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
    population: str | Path | None = None,
    population_field: str | None = None,
    difference: bool = False,
    overwrite: bool = False,
    report: Callable[[str], object] | None = None,
) -> None:
    """Write a result as a file for a GIS, Google Earth or a spreadsheet, whole or not at all.

    Parameters
    ----------
    result
        A dataset from ``coverage``, ``open_result`` or ``difference``, or the path of a stored one.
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
    scene, zones, zone_field, population, population_field
        For a ``.csv``, as in ``coverage_statistics``.
    difference
        ``result`` is two results, before and after: write their ``difference`` in ``layer``. Only a ``.csv``
        takes more than one threshold.
    overwrite
        Replace an existing file, unless it is one of the inputs.
    report
        Takes lines of text, as ``print`` does: the shares gained and lost in a difference.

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
    given |= {"population": population, "population_field": population_field}
    listed: Any = result if isinstance(result, list | tuple) else [result]
    results = [as_result(each) for each in listed]
    if len(results) != 1 + difference:
        raise InputError("give one result, or two, before and after, with `difference=True`")
    result = _difference(results, given, suffix) if difference else results[0]
    for name, value in given.items():
        if value is not None and name not in chosen.options:
            takers = ", ".join(ending for ending, each in _FORMATS.items() if name in each.options)
            raise InputError(f"`{name}` is for {takers}, not {suffix}; leave it out")
    check_output(path, overwrite, [results, scene, zones, population, result.attrs.get("scene")])
    result = clip(result, bounds)
    if chosen is _GEOTIFF:
        result = fingerprinted(result)
        result = result.assign_attrs(attributes_for_file(result.attrs, path))
    write = getattr(import_module(f"lossmap.outputs.gis.{chosen.module}"), chosen.writer)
    write(result, path, overwrite=overwrite, **{name: given[name] for name in chosen.options})
    if report and "difference_of" in result.attrs:
        report(summarise(result, scene=scene_under(result, scene)))


def _difference(results: Sequence[xr.Dataset], given: dict[str, Any], suffix: str) -> xr.Dataset:
    """The difference of two results. The options that this uses up are cleared in ``given``."""
    limits = [None] if given["thresholds"] is None else np.ravel(given["thresholds"]).tolist()
    if not limits or (len(limits) > 1 and suffix != ".csv"):
        raise InputError(f"a {suffix} shows the change at one level; give one in `thresholds`")
    found = changes.difference(results[0], results[1], limits[0], layer=given["layer"], site=given["site"])
    given.update(layer=None, site=None, thresholds=given["thresholds"] if suffix == ".csv" else None)
    return found
