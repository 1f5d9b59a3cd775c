"""Covered area as a CSV table: in all, and by site, land-cover class and zone."""

import csv
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import rasterio.features
import shapely
import xarray as xr

from lossmap.analysis.statistics.thresholds import Thresholds
from lossmap.analysis.statistics.zones import Zones, read_zones
from lossmap.core.classes import Cover
from lossmap.core.grid import Grid, Window
from lossmap.core.storage.csv_text import as_text
from lossmap.core.storage.files import atomic_file
from lossmap.network.results.ground import scene_under
from lossmap.network.results.selection import listed_sites, read_window, single_layer

COLUMNS = ("group", "name", "layer", "threshold", "area_m2", "covered_m2", "covered_percent")
_TILE = 1024


def write_statistics(
    result: xr.Dataset,
    path: str | Path,
    *,
    layer: str | None = None,
    site: str | None = None,
    thresholds: Sequence[float] | None = None,
    scene: xr.Dataset | str | Path | None = None,
    zones: str | Path | None = None,
    zone_field: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write a row for each threshold and each of: the map, a site's area, a land-cover class, a zone.

    A site's area is where it is the best server. A cell belongs to every zone that holds its centre.
    """
    level, grid = single_layer(result, layer, site), Grid.of(result)
    limits = Thresholds.on(level, thresholds)
    with atomic_file(path, overwrite) as draft:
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
        # The byte-order mark makes Excel read the names as UTF-8.
        with draft.open("w", encoding="utf-8-sig", newline="") as file:
            csv.writer(file).writerows([COLUMNS, *_rows(names, counts, limits, grid.cell_m**2)])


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
        columns = limits.bands(read_window(level, window)) + 1
        counts["all"][0] += np.bincount(columns.ravel(), minlength=width)
        for group, raster in rasters.items():
            members = read_window(raster, window).astype(int)
            pairs = (members * width + columns)[members >= 0]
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
) -> Iterator[list[str]]:
    for group, members in names.items():
        for name, cells in zip(members, counts[group], strict=True):
            if group == "landcover" and not cells.any():
                continue
            for limit, covered in zip(limits.limits, cells[1:].cumsum(), strict=True):
                areas = [f"{count * cell_m2:.15g}" for count in (cells.sum(), covered)]
                share = f"{100 * covered / cells.sum():.3f}" if cells.any() else ""
                yield [group, as_text(name), limits.layer, f"{limit:.15g}", *areas, share]
