"""The positions of a table's rows."""

from typing import Any, NamedTuple

import numpy as np

from lossmap.core.errors import InputError, warn
from lossmap.inputs.tables.headers import missing_column
from lossmap.inputs.tables.reader import Reader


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


def _position_fields(reader: Reader) -> tuple[str, str]:
    return ("lat", "lon") if "lat" in reader.columns else ("x", "y")


def position_columns(reader: Reader) -> tuple[int, ...]:
    """The columns that positions come from, for messages; none for a point layer."""
    return tuple(reader.columns[name].index for name in _position_fields(reader) if name in reader.columns)


def _pair(reader: Reader, first: str, second: str, strict: bool) -> tuple[np.ndarray, np.ndarray]:
    if first in reader.columns or second in reader.columns:
        reader.require(first)
        reader.require(second)
    one, other = reader.numbers(first), reader.numbers(second)
    half = np.isnan(one) != np.isnan(other)
    reader.refuse(half & strict, "is half a position; give both coordinates", first, second)
    one[half] = other[half] = np.nan
    return one, other


def _signed(reader: Reader, field: str, degrees: np.ndarray, sides: str) -> np.ndarray:
    """Apply the hemispheres in the next column, where registers and GPS receivers keep them."""
    if field not in reader.columns or (index := reader.columns[field].index + 1) not in reader.unread():
        return degrees
    found = {cell.strip().upper() for cell in set(reader.table.cells[:, index])} - {""}
    if not found or not found <= set(sides):
        return degrees
    letters = np.char.upper(reader.table.text(index).astype(str))
    title = reader.table.title(index)
    reader.refuse((letters == sides[0]) & (degrees < 0), f"contradicts the column {title}; keep one", field)
    reader.notes.append(f"hemisphere of {field} from {title}")
    return np.where(letters == sides[1], -np.abs(degrees), degrees)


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


def _look_like_degrees(values: np.ndarray) -> bool:
    """Small numbers with more decimals than anyone gives to metres."""
    return bool(np.abs(values).max() <= 180 and (np.round(values, 2) != values).any())


def _drop_strays(reader: Reader) -> None:
    """Beside a whole pair, half of the other is some other column, and a chosen pair is the only one."""
    pairs = ({"lat", "lon"}, {"x", "y"})
    for kept, other in (pairs, pairs[::-1]):
        present = set(reader.columns)
        chosen = {name for name in present if reader.columns[name].chosen}
        if kept <= present and not other & chosen and (kept & chosen or not other <= present):
            for name in other & present:
                del reader.columns[name]


def read_coordinates(reader: Reader, crs: Any, in_every_row: bool) -> Coordinates:
    """The positions. x and y in a known CRS, the layer's own or else ``crs``, become degrees."""
    if not has_coordinates(reader):
        raise missing_column(reader.table, "lat and lon, or x and y,", "lat")
    _drop_strays(reader)
    lat, lon = _pair(reader, "lat", "lon", in_every_row)
    lat, lon = _signed(reader, "lat", lat, "NS"), _signed(reader, "lon", lon, "EW")
    x, y = _pair(reader, "x", "y", in_every_row)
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
    elif needed.any() and _look_like_degrees(np.array([x[needed], y[needed]])):
        warn(
            f"{reader.place(None, 'x', 'y')}: read as metres in the scene's CRS, but they look like degrees; "
            "if they are, pass --table-crs EPSG:4326"
        )
    columns = _position_fields(reader)
    swapped = (np.abs(lat) > 90) & (np.abs(lat) <= 180) & (np.abs(lon) <= 90)
    reader.refuse(swapped, "cannot be: latitude and longitude look swapped; exchange the headers", *columns)
    reader.refuse(
        (np.abs(lat) > 90) | (lon < -180) | (lon > 360),
        "cannot be degrees; check the decimal mark, or for projected coordinates use x, y and --table-crs",
        *columns,
    )
    coordinates = Coordinates(lat, lon, x, y)
    if in_every_row:
        reader.refuse(coordinates.absent, "gives no position; add one, or remove the row", *columns)
    return coordinates
