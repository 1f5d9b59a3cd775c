"""The positions of a table's rows."""

from typing import Any, NamedTuple

import numpy as np

from lossmap.errors import InputError, warn
from lossmap.tables.headers import missing_column
from lossmap.tables.reader import Reader


class Coordinates(NamedTuple):
    """WGS 84 degrees, and x and y in the scene's CRS; NaN where a pair is absent."""

    lat: np.ndarray
    lon: np.ndarray
    x: np.ndarray
    y: np.ndarray

    @property
    def absent(self) -> np.ndarray:
        return np.isnan(self.lat) & np.isnan(self.x)


def has_coordinates(reader: Reader) -> bool:
    """Whether the table has any column of positions."""
    return bool(reader.table.geometry or {"lat", "lon", "x", "y"} & set(reader.columns))


def position_place(reader: Reader, row: int) -> str:
    """Where a row's position stands in its file, for a message."""
    in_degrees = "lat" in reader.columns and reader.table.cells[row, reader.columns["lat"].index].strip()
    return reader.place(row, *(("lat", "lon") if in_degrees else ("x", "y")))


def _pair(reader: Reader, first: str, second: str) -> tuple[np.ndarray, np.ndarray]:
    if first in reader.columns or second in reader.columns:
        reader.require(first)
        reader.require(second)
    one, other = reader.numbers(first), reader.numbers(second)
    reader.refuse(np.isnan(one) != np.isnan(other), "are half a position; give both", first, second)
    return one, other


def _to_degrees(reader: Reader, x: np.ndarray, y: np.ndarray, crs: Any) -> tuple[np.ndarray, np.ndarray]:
    import pyproj

    try:
        source = pyproj.CRS.from_user_input(crs)
        transformer = pyproj.Transformer.from_crs(source, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"{reader.table.source}: {crs!r} is not a usable CRS; give one like EPSG:3067"
        ) from None
    if source.is_projected and "x" in reader.columns:
        # Columns that name a unit have been converted to metres, which the CRS may not use.
        metres = source.axis_info[0].unit_conversion_factor
        named = reader.columns["x"].unit
        scale = named.scale if named and np.isclose(named.scale, metres, rtol=1e-5) else metres
        x, y = (np.where(reader.assumed[name], each, each / scale) for name, each in (("x", x), ("y", y)))
        reader.assumed["x"][:] = reader.assumed["y"][:] = False
    lon, lat = (np.asarray(each) for each in transformer.transform(x.tolist(), y.tolist()))
    lost = ~np.isnan(x) & ~(np.isfinite(lon) & np.isfinite(lat))
    reader.refuse(lost, f"cannot be placed in {source.name}; check the CRS", "x", "y")
    reader.notes.append(f"positions from {source.name}")
    return np.where(np.isnan(x), np.nan, lat), np.where(np.isnan(x), np.nan, lon)


def read_coordinates(reader: Reader, crs: Any) -> Coordinates:
    """The positions. x and y in a known CRS, the layer's own or else ``crs``, become degrees."""
    if not has_coordinates(reader):
        raise missing_column(reader.table, "lat and lon, or x and y,", "lat")
    reader.prefer_chosen(*(("lat", "x") if not {"lat", "x"} - set(reader.columns) else ()))
    for first, second in (("lat", "lon"), ("x", "y")):
        other_pair = {"x", "y"} if first == "lat" else {"lat", "lon"}
        if other_pair <= set(reader.columns) and not {first, second} <= set(reader.columns):
            reader.columns.pop(first, None)
            reader.columns.pop(second, None)
    lat, lon = _pair(reader, "lat", "lon")
    x, y = _pair(reader, "x", "y")
    if reader.table.geometry and not {"lat", "x"} & set(reader.columns):
        x, y, own = reader.table.geometry
        crs = own or crs
        if crs is None:
            raise InputError(f"{reader.table.source} has no CRS; give it with --table-crs, such as EPSG:3067")
    needed = np.isnan(lat) & ~np.isnan(x)
    if crs is not None:
        if needed.any():
            found_lat, found_lon = _to_degrees(reader, np.where(needed, x, np.nan), y, crs)
            lat, lon = np.where(needed, found_lat, lat), np.where(needed, found_lon, lon)
        x, y = np.full_like(x, np.nan), np.full_like(y, np.nan)
    elif needed.any() and np.nanmax(np.abs([x, y])) <= 180 and np.nanmax(np.abs([x, y]) * 100 % 1) > 1e-6:
        warn(
            f"{reader.place(None, 'x', 'y')}: read as metres in the scene's CRS, but they look like degrees; "
            "if they are, pass --table-crs EPSG:4326"
        )
    columns = ("lat", "lon") if "lat" in reader.columns else ("x", "y")
    swapped = (np.abs(lat) > 90) & (np.abs(lat) <= 180) & (np.abs(lon) <= 90)
    reader.refuse(swapped, "cannot be: latitude and longitude look swapped; exchange the headers", *columns)
    reader.refuse(
        (np.abs(lat) > 90) | (lon < -180) | (lon > 360),
        "cannot be degrees; check the decimal mark, or for projected coordinates use x, y and --table-crs",
        *columns,
    )
    return Coordinates(lat, lon, x, y)
