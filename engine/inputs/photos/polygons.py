"""Polygons that carry a class: training areas and corrections."""

from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pyogrio
import shapely
from affine import Affine
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio.features import rasterize

from lossmap.core.classes import Cover
from lossmap.core.errors import InputError, existing_file, some, unknown, warn
from lossmap.core.grid import mapped
from lossmap.core.projection import parse_crs
from lossmap.inputs.geodata import vectors
from lossmap.inputs.geodata.shapes import project, repaired
from lossmap.inputs.photos.legend import Legend, key_of
from lossmap.inputs.photos.photo import Photo

UNTOUCHED = 255


def holds_vectors(path: str | Path) -> bool:
    """Whether the file has layers of features."""
    try:
        return len(pyogrio.list_layers(existing_file(path))) > 0
    except (DataSourceError, DataLayerError):
        return False


def _read(path: str | Path, legend: Legend) -> tuple[np.ndarray, np.ndarray, str | None]:
    """Shapes, the values of their class field, and their CRS."""
    if not holds_vectors(path):
        raise InputError(
            f"{path}: not a polygon file that GDAL reads; give a GeoPackage, GeoJSON or shapefile"
        )
    layers = [name for name, geometry in pyogrio.list_layers(path) if geometry]
    if legend.layer is None and len(layers) != 1:
        raise InputError(
            f"{path} has the layers {some(layers) or 'none'}; choose one of polygons with `layer`"
        )
    if legend.layer is not None and legend.layer not in layers:
        raise InputError(f"{path}: {unknown('layer', legend.layer, layers)}")
    layer = legend.layer or layers[0]
    with vectors.reading(str(path)):
        crs = pyogrio.read_info(path, layer=layer)["crs"]
    shapes, fields = vectors.read(str(path), path, layer=layer)
    if legend.field not in fields:
        raise InputError(
            f"{path} has no field {legend.field!r}; name the one that holds the class with `field` "
            f"(it has: {some(fields, 20) or 'none'})"
        )
    return shapes, fields[legend.field], crs


def _in_pixels(path: str | Path, shapes: np.ndarray, crs: str | None, photo: Photo) -> np.ndarray:
    """Shapes in columns and rows. Unless both sides know their CRS, it is taken to be the same."""
    place = photo.place
    if place.transform is None:
        # QGIS lays a plain picture below the x axis.
        return shapely.transform(shapes, lambda xy: xy * (1, -1 if np.mean(xy[:, 1]) < 0 else 1))
    if crs and place.wkt:
        shapes = project(shapes, parse_crs(crs, str(path)), place.wkt)
    return shapely.transform(shapes, partial(mapped, ~place.transform), interleaved=False)


class Polygons:
    """Classed polygons on a photograph's pixels. Where they overlap, the later one counts."""

    def __init__(self, path: str | Path, photo: Photo, legend: Legend) -> None:
        shapes, values, crs = _read(path, legend)
        areas = shapely.get_dimensions(shapes) == 2
        areas &= ~shapely.is_empty(shapes)
        if not areas.any():
            raise InputError(f"{path} holds no polygons; draw areas, or buffer its points and lines")
        if not areas.all():
            warn(f"{path}: left out {np.sum(~areas)} features that are not polygons")
        keys = ["null" if value is None or value != value else key_of(value) for value in values[areas]]
        legend.report(path, Counter(key for key in keys if legend.cover(key) is None), "polygons")
        self._codes = np.array([legend.cover(key) or Cover.NODATA for key in keys], np.uint8)
        self._shapes = _in_pixels(path, repaired(shapes[areas]), crs, photo)
        self._tree = shapely.STRtree(self._shapes)
        self._width = photo.shape[1]
        inside = self._tree.query(shapely.box(0, 0, *photo.shape[::-1]))
        self.on_image = bool(shapely.area(self._shapes[inside]).sum() >= 0.5)

    def burn(self, top: int, height: int) -> np.ndarray:
        """Codes of some rows of the image; ``UNTOUCHED`` where a pixel's centre is in no polygon."""
        codes = np.full((height, self._width), UNTOUCHED, np.uint8)
        near = np.sort(self._tree.query(shapely.box(0, top, self._width, top + height)))
        if near.size:
            shapes = zip(self._shapes[near], self._codes[near].tolist(), strict=True)
            rasterize(shapes, out=codes, transform=Affine.translation(0, top))
        return codes


def missed(path: object, photo: Photo) -> str:
    """The message for labels that lie elsewhere."""
    if photo.place.transform is None:
        hint = "the image is not georeferenced, so draw them in its columns and rows"
    elif photo.place.wkt is None:
        hint = "the image names no CRS, so give them in the coordinates of its world file"
    else:
        hint = "check that they belong together, and the CRS of both"
    return f"{path}: no polygon lies on {photo.path}; {hint}"
