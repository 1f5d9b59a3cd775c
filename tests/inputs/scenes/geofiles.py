"""Small geodata files, written around a place by position in metres."""

from xml.sax.saxutils import quoteattr

import numpy as np
import pyogrio.raw
import pyproj
import rasterio
import shapely
from affine import Affine

from lossmap.core.grid import Grid

UTM = "EPSG:32635"
X0, Y0 = 385_000.0, 6_672_000.0
EARTH = pyproj.Geod(ellps="WGS84")


def corner(cell=1.0, east=0.0, north=100.0):
    """Transform of a raster whose top left corner is so far from the origin."""
    return Affine(cell, 0, X0 + east, 0, -cell, Y0 + north)


def raster(path, values, transform=None, crs=UTM, tags=None, band=None, **profile):
    values = np.asarray(values)
    profile = {"driver": "GTiff", "transform": transform or corner(), "crs": crs, **profile}
    with rasterio.open(
        path, "w", height=len(values), width=values.shape[1], count=1, dtype=values.dtype, **profile
    ) as file:
        file.write(values, 1)
        file.update_tags(**tags or {})
        for name, value in (band or {}).items():
            setattr(file, name, [value])
    return path


def placed(shape, crs=UTM):
    """A shape given in metres from the origin, in a CRS."""
    move = pyproj.Transformer.from_crs(UTM, crs, always_xy=True).transform
    return shapely.transform(shape, lambda x, y: move(x + X0, y + Y0), interleaved=False)


def vectors(path, shapes, crs=UTM, layer=None, **fields):
    columns = [
        np.array(values, object if any(isinstance(v, str) for v in values) else float)
        for values in fields.values()
    ]
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), columns, list(fields), crs=crs, layer=layer, geometry_type="Unknown"
    )
    return path


def footprints(path, shapes, crs=UTM, **fields):
    return vectors(path, [placed(shape, crs) for shape in shapes], crs, **fields)


def at(scene, east, north):
    """Class and height of the cell so far from the origin."""
    cell = scene.sel(x=X0 + east + 0.01, y=Y0 + north + 0.01, method="nearest")
    return int(cell["landcover"]), round(float(cell["height_m"]), 2)


def lon_lat(scene):
    """Longitude and latitude of every cell centre."""
    back = pyproj.Transformer.from_crs(Grid.of(scene).crs, "EPSG:4326", always_xy=True)
    return back.transform(*np.meshgrid(scene["x"], scene["y"]))


def ring(west, south, east, north):
    return [(west, south), (east, south), (east, north), (west, north), (west, south)]


class Osm:
    """An .osm file in the making. Numbers count down from -1 with ``step=-1``, as editors write them."""

    _degrees = pyproj.Transformer.from_crs(UTM, "EPSG:4326", always_xy=True).transform

    def __init__(self, step=1):
        self.step, self.points, self.nodes, self.ways, self.relations = step, {}, [], [], []

    def node(self, point, **tags):
        if point not in self.points:
            self.points[point] = self.step * (len(self.points) + 1)
            lon, lat = self._degrees(X0 + point[0], Y0 + point[1])
            self.nodes.append(
                f'<node id="{self.points[point]}" lat="{lat:.7f}" lon="{lon:.7f}">{_tags(tags)}</node>'
            )
        return self.points[point]

    def way(self, points, **tags):
        number = self.step * (len(self.ways) + 1)
        references = "".join(f'<nd ref="{self.node(point)}"/>' for point in points)
        self.ways.append(f'<way id="{number}">{references}{_tags(tags)}</way>')
        return number

    def relation(self, outer, inner=(), **tags):
        roles = [(way, "outer") for way in outer] + [(way, "inner") for way in inner]
        members = "".join(f'<member type="way" ref="{way}" role="{role}"/>' for way, role in roles)
        tagged = _tags({"type": "multipolygon", **tags})
        self.relations.append(f'<relation id="{len(self.relations) + 1}">{members}{tagged}</relation>')

    def write(self, path, size=None):
        """Save it, declaring a square of ``size`` metres from the origin if one is given."""
        lines = ['<?xml version="1.0" encoding="UTF-8"?>', '<osm version="0.6">']
        if size:
            (west, east), (south, north) = self._degrees([X0, X0 + size], [Y0, Y0 + size])
            lines.append(f'<bounds minlat="{south}" minlon="{west}" maxlat="{north}" maxlon="{east}"/>')
        path.write_text("\n".join([*lines, *self.nodes, *self.ways, *self.relations, "</osm>"]))
        return path


def _tags(tags):
    return "".join(
        f'<tag k="{key.replace("__", ":")}" v={quoteattr(str(value))}/>' for key, value in tags.items()
    )
