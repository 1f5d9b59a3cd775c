"""Raster files, read by window as classes, heights or elevations."""

import math
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyproj
import rasterio
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError

from lossmap.core.errors import InputError, warn
from lossmap.core.grid import Window
from lossmap.core.heights import HIGHEST_GROUND_M, LOWEST_GROUND_M, TALLEST_M
from lossmap.core.projection import cell_size_m
from lossmap.inputs.geodata.files import METRES_PER, Fallbacks, members
from lossmap.inputs.geodata.voids import fill_small_voids
from lossmap.inputs.scene.resample import Frame, sample

_SUFFIXES = (".tif", ".tiff", ".hgt", ".asc", ".img", ".bil", ".flt", ".dem", ".dt1", ".dt2", ".jp2")
_UNITS = {
    r"m|met(er|re)s?": 1.0,
    r"dm|decimet(er|re)s?": 0.1,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"(us.*)?(ft|foot|feet)(.?us)?": METRES_PER["ft"],
}
_MARKS = (-32768, -32767, -9999, 9999, 32767, 65535)
"""Values that stand for no data also in files that do not declare them."""


@dataclass(frozen=True)
class Raster:
    """The first band of one file."""

    name: str
    address: str
    frame: Frame
    scale: float
    offset: float
    tags: dict[str, str]

    @property
    def cell_m(self) -> float:
        return cell_size_m(self.frame.area, self.frame.transform)

    def read(self, window: Window) -> np.ndarray:
        # Opened for each read: a GDAL dataset serves one thread, and closing it frees its cache.
        try:
            with rasterio.open(self.address) as file:
                stored = file.read(1, window=(window[:2], window[2:]), masked=True)
        except RasterioIOError as error:
            raise InputError(f"{self.name} is damaged ({error.__cause__ or error}); fetch it again") from None
        with np.errstate(over="ignore"):
            values = (stored.data * np.float64(self.scale) + self.offset).astype(np.float32)
        values[np.ma.getmaskarray(stored) | ~(np.abs(values) < 1e30)] = np.nan
        return values

    def is_mark(self, values: np.ndarray) -> np.ndarray:
        return np.isin(values, (np.array(_MARKS) * self.scale + self.offset).astype(np.float32))


def open_rasters(path: str | Path, fallbacks: Fallbacks, heights: bool) -> list[Raster]:
    """The raster in a file, or those in a zip archive; ``heights`` are converted to metres."""
    return [_open(name, address, fallbacks, heights) for name, address in members(path, _SUFFIXES)]


def _open(name: str, address: str, fallbacks: Fallbacks, heights: bool) -> Raster:
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            file = rasterio.open(address)
    except RasterioIOError:
        hgt = name.lower().endswith(".hgt")
        hint = (
            "an SRTM tile must be whole and keep its name, such as N60E024.hgt" if hgt else "check the file"
        )
        raise InputError(f"{name} is damaged or is no raster that GDAL reads; {hint}") from None
    with file:
        if not file.count:
            raise InputError(f"{name} holds several datasets; extract one with gdal_translate")
        if file.transform.is_identity or file.transform.is_degenerate:
            raise InputError(f"{name} has no position on Earth; georeference it, or give it a world file")
        if ColorInterp.green in file.colorinterp:
            raise InputError(
                f"{name} is a colour picture; give the data, or classify it with `lossmap.classify_image`"
            )
        if sum(kind != ColorInterp.alpha for kind in file.colorinterp) > 1:
            warn(f"{name} has {file.count} bands; only the first is read")
        stated = file.crs.to_wkt() if file.crs else None
        wkt = fallbacks.place(name, stated, Frame(file.shape, file.transform, "").area).wkt
        unit = 1.0
        if heights:
            unit = _stated_unit(name, file.units[0], stated) or fallbacks.metres_per_unit(name, wkt)
        frame = Frame(file.shape, file.transform, wkt)
        return Raster(name, address, frame, file.scales[0] * unit, file.offsets[0] * unit, file.tags())


def _stated_unit(name: str, unit: str | None, crs: str | None) -> float | None:
    for spelling, metres in _UNITS.items():
        if re.fullmatch(spelling, (unit or "").strip(), re.IGNORECASE):
            return metres
    if unit:
        warn(f"{name} gives its unit as {unit!r}, which is no known length and is ignored")
    axes = pyproj.CRS(crs).axis_info if crs else []
    return next((axis.unit_conversion_factor for axis in axes if axis.direction == "up"), None)


def _at_most(raster: Raster, values: np.ndarray, limit_m: float, advice: str) -> np.ndarray:
    values[(values < LOWEST_GROUND_M) | (raster.is_mark(values) & ((values < 0) | (values > limit_m)))] = (
        np.nan
    )
    if (values > limit_m).any():
        raise InputError(f"{raster.name} holds {np.nanmax(values):g} m, above {limit_m:g} m; {advice}")
    return values


class Heights:
    """Heights above ground."""

    def __init__(self, raster: Raster) -> None:
        self.raster, self.frame = raster, raster.frame

    def read(self, window: Window) -> np.ndarray:
        advice = (
            'heights must be above ground: give elevations as `surface`, and feet with `height_unit="ft"`'
        )
        return _at_most(self.raster, self.raster.read(window), TALLEST_M, advice)


class Elevations:
    """Heights above sea level, with small voids filled."""

    def __init__(self, raster: Raster) -> None:
        self.raster, self.frame = raster, raster.frame
        self.small = min(max(12, math.ceil(50 / raster.cell_m)), 128)
        self.filled: dict[tuple[int, int], int] = {}
        """Size in cells of each void filled so far, by its first cell."""

    def read(self, window: Window) -> np.ndarray:
        values = self._unfilled(window)
        if not np.isnan(values).any():
            return values
        # A rim wider than any small void shows whole each one that reaches into the window.
        rim, (rows, cols) = self.small + 1, self.frame.shape
        top, left = max(window.top - rim, 0), max(window.left - rim, 0)
        values = self._unfilled(
            Window(top, min(window.bottom + rim, rows), left, min(window.right + rim, cols))
        )
        inner = Window(window.top - top, window.bottom - top, window.left - left, window.right - left)
        for row, col, size in fill_small_voids(values, inner, self.small):
            self.filled[top + row, left + col] = size
        return values[inner.slices]

    def _unfilled(self, window: Window) -> np.ndarray:
        advice = 'declare its nodata value, or pass `height_unit="ft"`'
        return _at_most(self.raster, self.raster.read(window), HIGHEST_GROUND_M, advice)


@dataclass
class AboveGround:
    """A surface model less the terrain, on the surface's own cells, so that slopes leave no steps."""

    surface: Elevations
    terrain: list[Elevations]
    frame: Frame = field(init=False)

    def __post_init__(self) -> None:
        self.frame = self.surface.frame

    def read(self, window: Window) -> np.ndarray:
        heights = self.surface.read(window) - sample(self.terrain, self.frame, window, smooth=True).values
        advice = "that is its height over `terrain`: check that both have one unit and one datum"
        return _at_most(self.surface.raster, heights, TALLEST_M, advice)
