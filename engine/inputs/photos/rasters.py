"""Opening rasters, and where they lie."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window

from lossmap.core.errors import InputError, finite, positive
from lossmap.core.grid import DEGREES, Area, Frame, crs_label, crs_of, transformer
from lossmap.core.projection import cell_size_m, choose_crs, parse_crs
from lossmap.core.storage import rasters

_PIECE_ROWS = 256
_CACHE_BYTES = 64 * 2**20


@contextmanager
def open_raster(path: str | Path) -> Iterator[Any]:
    """An open image, with GDAL's cache capped meanwhile."""
    with (
        rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES),
        rasters.open_raster(path, way_out="give a GeoTIFF, JPEG or PNG") as source,
    ):
        yield source


def read(source: Any, bands: list[int], **part: Any) -> tuple[np.ndarray, np.ndarray]:
    """Values of some bands, and where they hold data by the file's nodata value and mask."""
    with rasters.reading(source.name):
        values = source.read(bands, **part)
        flags = source.mask_flag_enums[bands[0] - 1]
        masked = flags == [MaskFlags.per_dataset]
        valid = source.read_masks(bands[0], **part) > 0 if masked else np.ones(values.shape[1:], bool)
    if MaskFlags.nodata in flags and source.nodata is not None:
        # A deep shadow may reach the nodata value in one band; only all together mean a gap.
        valid &= (values != source.nodata).any(axis=0)
    if values.dtype.kind == "f":
        valid &= np.isfinite(values).all(axis=0)
    return values, valid


def pieces(source: Any) -> Iterator[Window]:
    """Full-width windows from top to bottom."""
    for top in range(0, source.height, _PIECE_ROWS):
        yield Window(0, top, source.width, min(_PIECE_ROWS, source.height - top))


def reduced_shape(source: Any, side: int) -> tuple[int, int]:
    """The raster's shape, divided so that it is no larger than ``side``."""
    step = -(-max(source.shape) // side)
    return -(-source.height // step), -(-source.width // step)


def palette(source: Any) -> np.ndarray | None:
    """Red, green, blue and alpha of every index, if the raster has a colour table."""
    if source.colorinterp[0] != ColorInterp.palette:
        return None
    table = np.zeros((np.iinfo(source.dtypes[0]).max + 1, 4), np.uint8)
    for index, colour in source.colormap(1).items():
        table[index] = colour
    return table


@dataclass(frozen=True)
class Place:
    """Where a raster lies. A plain picture has neither part, and a world file gives no CRS."""

    transform: Affine | None
    wkt: str | None

    @classmethod
    def of(cls, source: Any) -> "Place":
        if source.transform.is_identity:
            return cls(None, None)
        if source.crs and (source.crs.is_projected or source.crs.is_geographic):
            return cls(source.transform, parse_crs(source.crs.to_wkt(), source.name))
        beside = Path(source.name).with_suffix(".prj")
        wkt = parse_crs(beside.read_text(errors="replace"), str(beside)) if beside.exists() else None
        return cls(source.transform, wkt)

    def completed(
        self, path: object, corner: tuple[float, float] | None, resolution_m: float | None, crs: str | None
    ) -> "Place":
        """This place, with what the user supplies for a file that lacks it."""
        if (corner is None) != (resolution_m is None):
            raise InputError("`corner` and `resolution_m` go together; give both")
        if crs and self.transform is None:
            raise InputError(f"{path} has no world file; place it with `corner`, and not `input_crs`")
        if corner is not None:
            if self.transform is not None:
                raise InputError(f"{path} is georeferenced already; leave out `corner` and `resolution_m`")
            if len(corner) != 2:
                raise InputError(f"`corner` is a longitude and a latitude, got {corner}")
            return _from_corner(*corner, positive("`resolution_m`", resolution_m))
        if not crs:
            return self
        wkt = parse_crs(crs, "`input_crs`")
        if self.wkt and not crs_of(self.wkt).equals(crs_of(wkt), ignore_axis_order=True):
            raise InputError(f"{path} says that it is in {crs_label(self.wkt)}; leave out `input_crs`")
        return Place(self.transform, wkt)

    def pixel_m(self, path: object, shape: tuple[int, int]) -> float | None:
        """The side of a pixel on the ground, if that is known."""
        if self.transform is None or self.wkt is None:
            return None
        return cell_size_m(Frame(shape, self.transform, self.wkt).area.on_earth(str(path)), self.transform)


def _from_corner(lon: float, lat: float, cell_m: float) -> Place:
    if abs(finite("`corner`", lon)) > 180 or abs(finite("`corner`", lat)) > 90:
        raise InputError(f"`corner` {lon:g} {lat:g}: give longitude and then latitude, in degrees")
    wkt = choose_crs(Area(lon, lat, lon, lat))
    west, north = transformer(DEGREES, wkt).transform(lon, lat)
    return Place(Affine(cell_m, 0, west, 0, -cell_m, north), wkt)
