"""The user's zones: districts, parcels, any named polygons."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyogrio
import pyogrio.errors
import pyogrio.raw
import pyproj
import rasterio.features
import shapely

from lossmap.core.errors import InputError, existing_file, some, unknown, warn
from lossmap.core.grid import Grid, Window

_POLYGONS = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)


class Zones(NamedTuple):
    """Names, and valid polygons in the CRS of a grid."""

    names: list[str]
    shapes: np.ndarray


def read_zones(path: str | Path, field: str | None, grid: Grid) -> Zones:
    """Zones named by ``field``: by default the field ``name``, or failing that their number from 1."""
    zones = read_polygons(path, field, grid)[0]
    beyond = ~shapely.covers(shapely.box(*grid.bounds).buffer(grid.cell_m / 2), zones.shapes)
    if beyond.any():
        names = some(zones.names[at] for at in np.flatnonzero(beyond))
        warn(f"{path}: only the part on the map is counted of zone {names}")
    return zones


def read_polygons(path: str | Path, field: str | None, grid: Grid) -> tuple[Zones, dict[str, np.ndarray]]:
    """The polygons of a file, of which some must lie on the grid, and all their fields."""
    try:
        meta, _, geometries, columns = pyogrio.raw.read(path, _polygon_layer(path), force_2d=True)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError):
        raise InputError(f"{path} is not a vector file; give a GeoPackage, GeoJSON or shapefile") from None
    fields = dict(zip(meta["fields"], columns, strict=True))
    if field is not None and field not in fields:
        raise InputError(f"{path}: {unknown('field', field, fields)}")
    field = field or next((name for name in fields if name.lower() == "name"), None)
    given = fields[field] if field else [None] * len(geometries)
    names = [str(number if name is None else name) for number, name in enumerate(given, 1)]

    shapes = shapely.from_wkb(geometries, on_invalid="ignore")
    others = np.flatnonzero(~np.isin(shapely.get_type_id(shapes), _POLYGONS))
    if others.size:
        raise InputError(f"{path}: zone {some(names[at] for at in others)} is no polygon; remove it")
    if meta["crs"] is None:
        raise InputError(f"{path} has no CRS; assign one, for example with ogr2ogr -a_srs")
    shapes = _place(shapes, pyproj.CRS(meta["crs"]), grid)
    if not shapely.intersects(shapely.box(*grid.bounds), shapes).any():
        raise InputError(f"{path}: no zone lies on the map; check the file's CRS and its order of axes")
    return Zones(names, shapes), fields


def cells_within(
    shapes: shapely.STRtree, grid: Grid
) -> Iterator[tuple[int, tuple[slice, slice], np.ndarray]]:
    """For each shape on the grid: its number, its box of cells, and those whose centre is in it."""
    for index in shapes.query(shapely.box(*grid.bounds), predicate="intersects"):
        shape = shapes.geometries[index]
        west, south, east, north = shape.bounds
        (top, left), (bottom, right) = grid.locate(west, north), grid.locate(east, south)
        rows = max(math.floor(top), 0), min(math.ceil(bottom) + 1, grid.rows)
        box = Window(*rows, max(math.floor(left), 0), min(math.ceil(right) + 1, grid.cols))
        inside = rasterio.features.geometry_mask([shape], box.shape, grid.crop(box).transform, invert=True)
        yield index, box.slices, inside


def _polygon_layer(path: str | Path) -> str:
    layers = pyogrio.list_layers(existing_file(path))
    names = [name for name, kind in layers if kind and ("Polygon" in kind or kind == "Unknown")]
    if len(names) != 1:
        found = f"several layers of polygons ({some(names)})" if names else "no polygons"
        raise InputError(f"{path} has {found}; give a file with one layer of zones")
    return names[0]


def _place(shapes: np.ndarray, crs: pyproj.CRS, grid: Grid) -> np.ndarray:
    shapes = _mend(shapes)
    if crs == grid.crs:
        return shapes
    # An edge that is straight in the file's CRS is curved in the grid's.
    shapes = shapely.segmentize(shapes, np.maximum(shapely.length(shapes), 1e-9) / 256)
    transformer = pyproj.Transformer.from_crs(crs, grid.crs, always_xy=True)
    shapes = shapely.transform(shapes, transformer.transform, interleaved=False)
    shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = shapely.Polygon()
    return _mend(shapes)


def _mend(shapes: np.ndarray) -> np.ndarray:
    return shapely.make_valid(shapes, method="structure", keep_collapsed=False)
