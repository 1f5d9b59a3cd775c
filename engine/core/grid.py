"""Shape, placement and CRS of a raster, as one value."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pyproj
import xarray as xr
from affine import Affine

from lossmap.core.errors import InputError


class Window(NamedTuple):
    """Rows ``top:bottom`` and columns ``left:right`` of a grid."""

    top: int
    bottom: int
    left: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)


@cache
def _parse_crs(wkt: str) -> pyproj.CRS:
    return pyproj.CRS.from_wkt(wkt)


@cache
def _from_degrees(wkt: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs("EPSG:4326", wkt, always_xy=True)


@cache
def _cf_attributes(wkt: str) -> dict[str, Any]:
    return _parse_crs(wkt).to_cf()


@dataclass(frozen=True)
class Grid:
    """A north-up grid of square cells; ``west`` and ``north`` are its outer edges."""

    rows: int
    cols: int
    west: float
    north: float
    cell_m: float
    wkt: str

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Grid":
        """The grid of a scene or result, also after it has been cropped with ``isel`` or ``sel``."""
        if not {"x", "y", "spatial_ref"} <= set(dataset.variables):
            raise InputError("the dataset lacks x, y or spatial_ref; build it with lossmap.make_scene")
        found = dataset.variables
        x, y, reference = found["x"].values, found["y"].values, found["spatial_ref"].attrs
        if x.ndim != 1 or y.ndim != 1 or not x.size or not y.size:
            raise InputError("the dataset has no rows or no columns; crop it with slices, north to south")
        steps = np.concatenate([np.diff(x), -np.diff(y)])
        cell_m = float(reference.get("GeoTransform", "0 0").split()[1])
        if steps.size and not np.isclose(steps[0], cell_m, rtol=1e-6):
            cell_m = float(steps[0])
        if cell_m <= 0 or not np.allclose(steps, cell_m, rtol=1e-4):
            raise InputError("the dataset is not north up with square cells; pass it through make_scene")
        west, north = float(x[0]) - cell_m / 2, float(y[0]) + cell_m / 2
        return cls(y.size, x.size, west, north, cell_m, reference["crs_wkt"])

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.cols

    @property
    def crs(self) -> pyproj.CRS:
        return _parse_crs(self.wkt)

    @property
    def transform(self) -> Affine:
        return Affine(self.cell_m, 0.0, self.west, 0.0, -self.cell_m, self.north)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north edges."""
        south, east = self.north - self.rows * self.cell_m, self.west + self.cols * self.cell_m
        return self.west, south, east, self.north

    def crop(self, window: Window) -> "Grid":
        """The grid of a window, which may reach beyond this one."""
        west, north = self.west + window.left * self.cell_m, self.north - window.top * self.cell_m
        return Grid(*window.shape, west, north, self.cell_m, self.wkt)

    def tile(self, row: int, col: int, size: int) -> Window:
        """One tile of the division into squares of ``size`` cells."""
        top, left = row * size, col * size
        return Window(top, min(top + size, self.rows), left, min(left + size, self.cols))

    def tiles(self, size: int) -> dict[tuple[int, int], Window]:
        """Every tile by its row and column."""
        counts = -(-self.rows // size), -(-self.cols // size)
        return {(row, col): self.tile(row, col, size) for row, col in np.ndindex(counts)}

    def project(self, lon: Any, lat: Any) -> tuple[Any, Any]:
        """x and y of WGS 84 positions."""
        return _from_degrees(self.wkt).transform(lon, lat)

    def unproject(self, x: Any, y: Any) -> tuple[Any, Any]:
        """WGS 84 longitude and latitude of positions."""
        return _from_degrees(self.wkt).transform(x, y, direction="INVERSE")

    def locate(self, x: Any, y: Any) -> tuple[Any, Any]:
        """Fractional row and column of positions; whole numbers are cell centres."""
        return (self.north - y) / self.cell_m - 0.5, (x - self.west) / self.cell_m - 0.5

    def distance_outside_m(self, x: Any, y: Any) -> Any:
        """How far positions lie outside the grid; 0 inside."""
        west, south, east, north = self.bounds
        return np.hypot(x - np.clip(x, west, east), y - np.clip(y, south, north))

    def true_north_deg(self, x: float, y: float) -> float:
        """Direction of true north, clockwise from the grid's up: add it to a true azimuth."""
        lon, lat = self.unproject(x, y)
        x0, y0 = self.project(lon, max(lat - 1e-4, -90.0))
        x1, y1 = self.project(lon, min(lat + 1e-4, 90.0))
        return float(np.degrees(np.arctan2(x1 - x0, y1 - y0)))

    def dataset(self, layers: dict[str, tuple[Any, dict[str, Any]]], attrs: dict[str, Any]) -> xr.Dataset:
        """A CF dataset of layers, each an array on this grid with its attributes."""
        placement = " ".join(repr(float(value)) for value in self.transform.to_gdal())
        reference = {**_cf_attributes(self.wkt), "crs_wkt": self.wkt, "GeoTransform": placement}
        coords: dict[str, Any] = {"spatial_ref": ((), np.int32(0), reference)}
        centres = {
            "y": self.north - (np.arange(self.rows) + 0.5) * self.cell_m,
            "x": self.west + (np.arange(self.cols) + 0.5) * self.cell_m,
        }
        for axis, values in centres.items():
            described = {"standard_name": f"projection_{axis}_coordinate", "units": "m", "axis": axis.upper()}
            coords[axis] = (axis, values, described)
        variables = {
            name: (("y", "x"), values, {**described, "grid_mapping": "spatial_ref"})
            for name, (values, described) in layers.items()
        }
        return xr.Dataset(variables, coords, {"Conventions": "CF-1.10", **attrs})
