"""Covered area as a table: in all, and by site, land-cover class and zone."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import rasterio.features
import shapely
import xarray as xr

from lossmap.analysis.statistics.thresholds import Thresholds
from lossmap.analysis.statistics.zones import Zones, read_zones
from lossmap.core.classes import Cover
from lossmap.core.errors import InputError
from lossmap.core.grid import Grid, Window
from lossmap.network.results.ground import scene_under
from lossmap.network.results.selection import clip, listed_sites, single_layer
from lossmap.network.results.store import as_result

COLUMNS = ("group", "name", "layer", "threshold", "area_m2", "covered_m2", "covered_percent")
_TILE = 1024


def coverage_statistics(
    result: xr.Dataset | str | Path,
    thresholds: Sequence[float] | None = None,
    zones: str | Path | None = None,
    *,
    layer: str | None = None,
    site: str | None = None,
    scene: xr.Dataset | str | Path | None = None,
    zone_field: str | None = None,
    bounds: Sequence[float] | None = None,
) -> pd.DataFrame:
    """The covered area: in all, and by site, land-cover class and zone. It is counted a tile at a time.

    Parameters
    ----------
    result
        A dataset from ``coverage`` or ``open_result``, or the path of a stored one.
    thresholds
        What counts as covered, in the layer's unit: a level at or above it, a loss at or below. For
        received power the default is -80, -95 and -110 dBm.
    zones
        A file of polygons. A cell belongs to every zone that holds its centre.
    layer
        By default received power, else path loss.
    site
        The name of the site to take from a per-site layer.
    scene
        The scene that the result was computed on, if the result can no longer find it.
    zone_field
        The field that names a zone; by default ``name``, else zones are numbered.
    bounds
        Count only this box: west, south, east and north, in degrees.

    Returns
    -------
    pandas.DataFrame
        A row for each ``threshold`` and each ``name`` in a ``group``: ``all``, ``site`` (where it is the
        best server), ``landcover`` or ``zone``. The other columns are ``layer``, ``area_m2``,
        ``covered_m2`` and ``covered_percent``.

    Examples
    --------
    >>> import lossmap
    >>> scene = lossmap.datasets.synthetic_city(64)
    >>> result = lossmap.coverage(scene, lossmap.datasets.synthetic_sites(scene, 1), "free_space")
    >>> table = lossmap.coverage_statistics(result, thresholds=[-90])
    >>> table.query("group == 'all'")["covered_percent"].item()
    100.0
    """
    if zone_field is not None and zones is None:
        raise InputError("`zone_field` needs `zones`; give the file of polygons")
    result = clip(as_result(result), bounds)
    level, grid = single_layer(result, layer, site), Grid.of(result)
    limits = Thresholds.on(level, thresholds)
    districts = Zones([], np.empty(0, object)) if zones is None else read_zones(zones, zone_field, grid)
    names, rasters = {"all": ["all"]}, {}
    if "best_server" in result:
        names["site"] = [each["name"] for each in listed_sites(result)]
        rasters["site"] = result["best_server"]
    if (ground := scene_under(result, scene)) is not None:
        names["landcover"] = [cover.label for cover in Cover]
        rasters["landcover"] = ground["landcover"]
    names["zone"] = districts.names
    counts = {group: np.zeros((len(each), len(limits.limits) + 1), int) for group, each in names.items()}
    _count(counts, level, limits, rasters, districts, grid)
    if not counts["all"][0, 1:].any():
        limits.warn_unmet()
    return pd.DataFrame(_rows(names, counts, limits, grid.cell_m**2), columns=COLUMNS)


def _count(
    counts: dict[str, np.ndarray],
    level: xr.DataArray,
    limits: Thresholds,
    rasters: dict[str, xr.DataArray],
    zones: Zones,
    grid: Grid,
) -> None:
    """Add up the cells of each member of each group: those not covered, then those of each band."""
    width = len(limits.limits) + 1
    index = shapely.STRtree(zones.shapes)
    for window in grid.tiles(_TILE).values():
        # Together, so that a lazy result computes the tile once.
        values, *codes = dask.compute(*(each[window.slices].data for each in (level, *rasters.values())))
        columns = limits.bands(values) + 1
        counts["all"][0] += np.bincount(columns.ravel(), minlength=width)
        for group, members in zip(rasters, codes, strict=True):
            pairs = (members.astype(int) * width + columns)[members >= 0]
            counts[group] += np.bincount(pairs, minlength=counts[group].size).reshape(-1, width)
        tile = grid.crop(window)
        for zone in index.query(shapely.box(*tile.bounds), predicate="intersects"):
            counts["zone"][zone] += np.bincount(_within(columns, tile, zones.shapes[zone]), minlength=width)


def _within(values: np.ndarray, grid: Grid, shape: shapely.Geometry) -> np.ndarray:
    """The values of the cells whose centre is in ``shape``."""
    west, south, east, north = shape.bounds
    (top, left), (bottom, right) = grid.locate(west, north), grid.locate(east, south)
    rows = max(math.floor(top), 0), min(math.ceil(bottom) + 1, grid.rows)
    window = Window(*rows, max(math.floor(left), 0), min(math.ceil(right) + 1, grid.cols))
    inside = rasterio.features.geometry_mask([shape], window.shape, grid.crop(window).transform, invert=True)
    return values[window.slices][inside]


def _rows(
    names: dict[str, list[str]], counts: dict[str, np.ndarray], limits: Thresholds, cell_m2: float
) -> Iterator[tuple[Any, ...]]:
    for group, members in names.items():
        for name, cells in zip(members, counts[group], strict=True):
            if group == "landcover" and not cells.any():
                continue
            for limit, covered in zip(limits.limits, cells[1:].cumsum(), strict=True):
                share = 100 * covered / cells.sum() if cells.any() else math.nan
                yield group, name, limits.layer, limit, cells.sum() * cell_m2, covered * cell_m2, share
