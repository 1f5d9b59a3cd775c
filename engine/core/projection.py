"""Choosing a CRS whose metres are true, and laying a grid over an area."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pyproj
from affine import Affine

from lossmap.core.errors import InputError
from lossmap.core.grid import Grid, Window

SCALE_TOLERANCE = 0.005
MOST_CELLS = 10**10
DEGREES = pyproj.CRS("EPSG:4326").to_wkt()

Bounds = tuple[float, float, float, float]

_EARTH = pyproj.Geod(ellps="WGS84")


def parse_crs(value: Any, name: str) -> str:
    """WKT of the horizontal part of a CRS that places things on Earth."""
    try:
        crs = pyproj.CRS.from_user_input(value).to_2d()
        transformer(crs.to_wkt(), DEGREES)
    except pyproj.exceptions.ProjError:
        crs = None
    if crs is None or not (crs.is_projected or crs.is_geographic):
        raise InputError(f"{name}: {str(value)[:60]!r} is no CRS on Earth; write one like EPSG:32635")
    return crs.to_wkt()


@cache
def crs_of(wkt: str) -> pyproj.CRS:
    return pyproj.CRS.from_wkt(wkt)


@cache
def transformer(source: str, target: str) -> pyproj.Transformer:
    """The conversion between two CRSs given as WKT, easting or longitude first."""
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def crs_label(wkt: str) -> str:
    """The name of a CRS, with its code if it has one."""
    code = crs_of(wkt).to_authority()
    return crs_of(wkt).name + (f" ({':'.join(code)})" if code else "")


def mapped(transform: Affine, x: Any, y: Any) -> tuple[Any, Any]:
    """Points through a transform; the operator for this differs between versions of ``affine``."""
    return transform.a * x + transform.b * y + transform.c, transform.d * x + transform.e * y + transform.f


def wrap(lon: Any, centre: float = 0.0) -> Any:
    """Longitudes turned by whole circles to within 180 degrees of ``centre``."""
    return lon - 360.0 * np.round((lon - centre) / 360.0)


class Area(NamedTuple):
    """A box in some CRS. In degrees, one that crosses the antimeridian has ``east`` beyond 180."""

    west: float
    south: float
    east: float
    north: float
    wkt: str = DEGREES

    @classmethod
    def of_cells(cls, window: Window, transform: Affine, wkt: str) -> "Area":
        """The box around a window of a raster."""
        x, y = mapped(transform, *np.meshgrid(window[2:], window[:2]))
        return cls(float(x.min()), float(y.min()), float(x.max()), float(y.max()), wkt)

    @property
    def bounds(self) -> Bounds:
        return self.west, self.south, self.east, self.north

    @property
    def centre(self) -> tuple[float, float]:
        return (self.west + self.east) / 2, (self.south + self.north) / 2

    def to(self, wkt: str) -> "Area":
        """The box in another CRS that holds this one."""
        if wkt == self.wkt:
            return self
        bounds = self.bounds
        if crs_of(self.wkt).is_geographic:  # Cells centred on a pole reach beyond it.
            bounds = self.west, max(self.south, -90.0), self.east, min(self.north, 90.0)
        west, south, east, north = transformer(self.wkt, wkt).transform_bounds(*bounds, densify_pts=41)
        if crs_of(wkt).is_geographic and east < west:
            east += 360.0
        return Area(west, south, east, north, wkt)

    def on_earth(self, name: str) -> "Area":
        """This box, once its coordinates are known to fit its CRS."""
        if crs_of(self.wkt).is_geographic:
            fits = max(abs(self.south), abs(self.north)) <= 91 and max(abs(self.west), abs(self.east)) <= 361
        else:
            fits = bool(np.isfinite(transformer(self.wkt, DEGREES).transform(*self.centre)).all())
        if not fits:
            where = ", ".join(f"{edge:.8g}" for edge in self.bounds)
            raise InputError(
                f"{name}: coordinates ({where}) do not fit {crs_label(self.wkt)}; correct the CRS"
            )
        return self

    def beside(self, other: "Area") -> "Area":
        """This box in the CRS of another, and on its side of the antimeridian."""
        moved = self.to(other.wkt)
        if not crs_of(other.wkt).is_geographic:
            return moved
        if moved.east - moved.west >= 359.999 and other.east - other.west < 359.999:
            return moved._replace(west=other.centre[0] - 180, east=other.centre[0] + 180)
        turn = round(float(wrap(moved.centre[0], other.centre[0]) - moved.centre[0]))
        return moved._replace(west=moved.west + turn, east=moved.east + turn)

    def overlaps(self, other: "Area") -> bool:
        mine = self.to(DEGREES)
        west, south, east, north = other.beside(mine).bounds
        return west < mine.east and east > mine.west and south < mine.north and north > mine.south

    def union(self, other: "Area") -> "Area":
        return self._combine(other, min, max)

    def intersection(self, other: "Area") -> "Area":
        return self._combine(other, max, min)

    def _combine(self, other: "Area", low: Any, high: Any) -> "Area":
        a = self if self.wkt == other.wkt else self.to(DEGREES)
        b = other.beside(a)
        edges = low(a.west, b.west), low(a.south, b.south), high(a.east, b.east), high(a.north, b.north)
        return Area(*edges, a.wkt)

    def __str__(self) -> str:
        west, south, east, north = self.to(DEGREES).bounds
        return f"longitude {wrap(west):.5f} to {wrap(east):.5f}, latitude {south:.5f} to {north:.5f}"


def _ground_steps(wkt: str, x: Any, y: Any, dx: float, dy: float) -> tuple[Any, Any]:
    """Azimuth and length in metres, on the ground, of a step from each position."""
    lift = transformer(wkt, DEGREES).transform
    azimuth, _, length = _EARTH.inv(*lift(x, y), *lift(x + dx, y + dy))
    return azimuth, length


def cell_size_m(area: Area, transform: Affine) -> float:
    """The shorter side of a raster's cells, to two digits unless it is in true metres already."""
    sides = (transform.a, transform.d), (transform.b, transform.e)
    if is_true(area.wkt, area) and math.isclose(math.hypot(*sides[0]), math.hypot(*sides[1]), rel_tol=1e-6):
        return math.hypot(*sides[0])
    across, down = (_ground_steps(area.wkt, *area.centre, *side)[1] for side in sides)
    # Columns of degrees narrow to nothing towards the poles.
    return float(f"{max(min(across, down), max(across, down) / 4):.2g}")


def is_true(wkt: str, area: Area) -> bool:
    """Whether a CRS shows the area unmirrored, in metres that are true in every direction."""
    crs = crs_of(wkt)
    if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1.0:
        return False
    x, y = np.meshgrid(np.linspace(area.west, area.east, 5), np.linspace(area.south, area.north, 5))
    if crs_of(area.wkt).is_geographic:
        y = np.clip(y, -90, 90)
    x, y = transformer(area.wkt, wkt).transform(x, y)
    steps = [_ground_steps(wkt, x, y, dx, dy) for dx, dy in [(0, 10), (10, 0), (6, 8), (6, -8)]]
    if not np.isfinite(steps).all():
        return False
    mirrored = np.sin(np.radians(steps[1][0] - steps[0][0])) <= 0
    return not mirrored.any() and all(np.abs(metres / 10 - 1).max() <= SCALE_TOLERANCE for _, metres in steps)


def choose_crs(area: Area, wanted: str | None = None, native: str | None = None) -> str:
    """``wanted``, else the inputs' own CRS if it is true, else local UTM, else a local stereographic."""
    if wanted:
        if not is_true(wanted, area):
            raise InputError(
                f"{crs_label(wanted)} is not in metres true to {SCALE_TOLERANCE:.1%} at {area}; "
                "leave the scene's CRS out to get the local UTM zone"
            )
        return wanted
    if native and is_true(native, area):
        return native
    lon, lat = transformer(area.wkt, DEGREES).transform(*area.centre)
    zone = int((lon + 180) // 6) % 60 + 1
    utm = pyproj.CRS.from_epsg((32600 if lat >= 0 else 32700) + zone).to_wkt()
    if -80 <= lat <= 84 and is_true(utm, area):
        return utm
    # The polar companions of UTM are 0.6% short at the poles.
    origin = math.copysign(90, lat) if abs(lat) > 86 else round(lat, 2)
    local = pyproj.CRS(proj="stere", lat_0=origin, lon_0=round(float(wrap(lon)), 2), datum="WGS84")
    wkt = pyproj.CRS.from_json_dict({**local.to_json_dict(), "name": "WGS 84 / local stereographic"}).to_wkt()
    if not is_true(wkt, area):
        raise InputError(
            f"no flat map of {area} is true to {SCALE_TOLERANCE:.1%}; "
            "keep a scene within about 1,200 km, with `bounds` or by cropping"
        )
    return wkt


def lay_grid(area: Area, wkt: str, cell_m: float, corner: tuple[float, float] | None = None) -> Grid:
    """A grid that covers the area, or, in step with a raster's ``corner``, the cells centred inside it."""
    west, south, east, north = area.to(wkt).bounds
    cells = (east - west) / cell_m * (north - south) / cell_m
    if cells > MOST_CELLS:
        raise InputError(
            f"{(east - west) / 1000:,.1f} x {(north - south) / 1000:,.1f} km at {cell_m:g} m is "
            f"{cells / 1e9:,.0f} billion cells, {cells * 5 / 2**30:,.0f} GiB or more; the limit is "
            f"{MOST_CELLS / 1e9:.0f} billion: use a coarser `resolution_m` or smaller `bounds`"
        )
    x0, y0 = corner or (0.0, 0.0)
    down, up = (round, round) if corner else (math.floor, math.ceil)
    left, right = down((west - x0) / cell_m), up((east - x0) / cell_m)
    bottom, top = down((south - y0) / cell_m), up((north - y0) / cell_m)
    return Grid(
        max(top - bottom, 1), max(right - left, 1), x0 + left * cell_m, y0 + top * cell_m, cell_m, wkt
    )
