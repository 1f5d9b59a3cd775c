"""Tables of sites, one row for each sector."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np

from lossmap.core.errors import InputError, MissingFileError, warn
from lossmap.core.pattern import DIPOLE_DBI
from lossmap.core.site import Site
from lossmap.inputs.antennas.pattern_files import SUFFIXES, read_pattern
from lossmap.inputs.tables.coordinates import position_columns, read_coordinates
from lossmap.inputs.tables.fields import SITE_FIELDS
from lossmap.inputs.tables.frames import is_frame
from lossmap.inputs.tables.headers import NO_COLUMN
from lossmap.inputs.tables.numbers import BLANKS
from lossmap.inputs.tables.reader import Reader, Report, Source

MOST_SITES = 1_000_000
_POWERS = ("power_dbm", "eirp_dbm", "erp_dbm")
_TILTS = ("tilt_deg", "electrical_tilt_deg", "mechanical_tilt_deg")


def _names(reader: Reader) -> list[str]:
    names, sectors = reader.names("name"), reader.names("sector")
    if names is None:
        names, sectors = sectors, None
    if names is None:
        reader.notes.append("sectors named by their row number, from 1")
        return [str(row + 1) for row in range(len(reader.table))]
    reader.refuse(names == "", "is no name; give every sector one", "name", "sector")
    if sectors is not None and len(set(names)) < len(names):
        names = np.where(sectors == "", names, names + "-" + sectors)
        reader.notes.append("names joined as NAME-SECTOR")
    first: dict[str, int] = {}
    for row, name in enumerate(names):
        if first.setdefault(name, row) != row:
            raise InputError(
                f"{reader.place(row, 'name', 'sector')}: duplicate name {name!r}, also in "
                f"{reader.table.row_word} {reader.table.lines[first[name]]}; give every sector its own, "
                "or choose another column with --column name=HEADER"
            )
    return list(names)


def _required(reader: Reader, field: str) -> np.ndarray:
    reader.require(field)
    values = reader.numbers(field)
    reader.refuse(~(values > 0), f"will not do: every sector needs a positive {field}", field)
    return values


def _heights(reader: Reader) -> np.ndarray:
    heights = _required(reader, "height_m")
    if (heights > 1000).any():
        place = reader.place(int(np.argmax(heights > 1000)), "height_m")
        warn(f"{place}: over 1000 m; heights are above ground, not above sea level")
    return heights


def _frequencies(reader: Reader) -> np.ndarray:
    mhz = _required(reader, "frequency_mhz")
    way_out = "name the right unit in the header, or pass --column 'frequency_{}=" + "{}'"
    title = reader.title("frequency_mhz")
    # Without a unit, 39 or 60 may be a VHF channel or a millimetre-wave band.
    low = mhz < np.where(reader.assumed["frequency_mhz"], 72, 30)
    reader.refuse(low, f"looks like GHz, not MHz; {way_out.format('ghz', title)}", "frequency_mhz")
    reader.refuse(mhz >= 3e7, f"looks like Hz; {way_out.format('hz', title)}", "frequency_mhz")
    reader.refuse(mhz > 1e5, f"is above 100 GHz; {way_out.format('khz', title)}", "frequency_mhz")
    return mhz


def _in_any_case(path: Path) -> Path | None:
    """What Windows, where most site tables are written, would find at a path."""
    if path.exists():
        return path
    folder = _in_any_case(path.parent) if path.parent != path else None
    entries = folder.iterdir() if folder and folder.is_dir() else ()
    found = [entry for entry in entries if entry.name.casefold() == path.name.casefold()]
    return found[0] if len(found) == 1 else None


def _pattern_file(stem: Path) -> str | None:
    tries = (_in_any_case(Path(f"{stem}{suffix}")) for suffix in ("", *SUFFIXES))
    return next((str(file) for file in tries if file and file.is_file()), None)


def folder_of(table: Source) -> Path:
    """The folder from which a table's pattern files count."""
    return Path(table).absolute().parent if isinstance(table, str | os.PathLike) else Path.cwd()


def _antennas(reader: Reader, folder: Path) -> list[str | None]:
    names = reader.table.text(reader.columns["antenna"].index) if "antenna" in reader.columns else None
    if names is None:
        return [None] * len(reader.table)
    files: dict[str, str | None] = {}
    for row, name in enumerate(names):
        if name in files or name.casefold() in BLANKS:
            continue
        stem = folder / name.replace("\\", "/")
        files[name] = _pattern_file(stem) if len(name) < 250 else None
        if files[name] is None:
            raise MissingFileError(
                f"{reader.place(row, 'antenna')}: no pattern file {stem}; paths count from the table's "
                f"folder. To use beamwidths instead, pass --column antenna={NO_COLUMN}"
            )
    return [files.get(name) for name in names]


def _powers(reader: Reader, gains: np.ndarray, antennas: list[str | None]) -> np.ndarray:
    """Power into the antenna, from whichever of power, EIRP and ERP a row gives."""
    reader.prefer_chosen(*_POWERS)
    power, eirp, erp = (reader.numbers(field) for field in _POWERS)
    peak = np.nan_to_num(gains)
    file_gain = cache(lambda file: read_pattern(file).gain_dbi or 0.0)
    for row in np.flatnonzero((peak == 0) & ~(np.isnan(eirp) & np.isnan(erp))):
        if antennas[row]:
            peak[row] = file_gain(antennas[row])
    stated = np.array([power, eirp - peak, erp + DIPOLE_DBI - peak])
    reader.refuse(
        np.fmax.reduce(stated) - np.fmin.reduce(stated) > 0.1,
        "disagree, given the gain; remove one, or choose with --column power_dbm=HEADER or eirp_dbm=HEADER",
        *_POWERS,
    )
    return np.where(np.isnan(power), np.fmax.reduce(stated), power)


def _settle_bare_tilt(reader: Reader) -> None:
    """Beside one part of the tilt, a column headed just Tilt is the total or the other part."""
    present = [field for field in _TILTS if field in reader.columns]
    if len(present) != 2 or present[0] != "tilt_deg" or reader.columns["tilt_deg"].chosen:
        return
    title = reader.title("tilt_deg")
    tilt, part = map(reader.numbers, present)
    matters = ~np.isnan(tilt) & (np.nan_to_num(part) != 0)
    if title.casefold() == "tilt_deg" or "total" in title.casefold() or not matters.any():
        return
    other = (set(_TILTS) - set(present)).pop()
    place = reader.place(None, *present)
    ways = f"pass --column 'tilt_deg={title}' or --column '{other}={title}'"
    if (tilt < part)[matters].mean() <= 0.5:
        raise InputError(f"{place}: {title} could be the total or the other part; {ways}")
    warn(f"{place}: {title} is mostly the smaller, so it was read as {other} and not as the total; {ways}")
    reader.columns[other] = reader.columns.pop("tilt_deg")


def _tilts(reader: Reader) -> tuple[np.ndarray, np.ndarray]:
    """Total and electrical tilt."""
    _settle_bare_tilt(reader)
    total, electrical, mechanical = (reader.numbers(field) for field in _TILTS)
    wrong = np.abs(total - electrical - mechanical) > 0.05
    reader.refuse(wrong, "do not add up: the total tilt is electrical plus mechanical", *_TILTS)
    electrical = np.where(np.isnan(electrical), total - mechanical, electrical)
    parts = np.where(np.isnan(electrical), mechanical, electrical + np.nan_to_num(mechanical))
    return np.where(np.isnan(total), parts, total), electrical


def _radii(reader: Reader) -> np.ndarray:
    radii = reader.numbers("radius_m")
    small = reader.assumed["radius_m"] & (radii > 0) & (radii <= 100)
    reader.refuse(small, "looks like km; put (m) or (km) in the header", "radius_m")
    return radii


def _warn_of_losses(reader: Reader) -> None:
    for index in reader.unread():
        if "loss" in reader.table.header[index].casefold() and "power_dbm" in reader.columns:
            warn(f"{reader.table.place(None, index)}: not used; subtract feeder losses from the power")


def _site(reader: Reader, row: int, values: dict[str, Any]) -> Site:
    try:
        return Site(**values, origin=reader.table.place(row, *position_columns(reader)))
    except InputError as error:
        problem = str(error).removeprefix(f"site {values['name']}: ")
        field = problem.split()[0]
        fields = {"power_dbm": _POWERS, "tilt_deg": _TILTS}.get(field, (field,))
        raise InputError(f"{reader.place(row, *fields)}: {problem}; check the value and its unit") from None


def read_sites(
    path: Source,
    *,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    crs: Any = None,
    report: Report | None = None,
) -> list[Site]:
    """Read the sectors of a CSV, TSV, xlsx or point layer, in the table's order.

    Parameters
    ----------
    columns
        Headers by field, for those that are not recognised. The field may end in another unit, as in
        ``{"height_ft": "Mast"}``, and the header ``"none"`` leaves a field unread.
    encoding
        Of a text file that is not Unicode; Windows-1252 is assumed, with a warning.
    sheet
        The sheet or layer, where a file has several tables.
    crs
        Of ``x`` and ``y`` columns, which otherwise are in the scene's CRS, or of a layer without one.
    report
        Called with a line or two that say how each column was read; ``print`` will do.
    """
    reader = Reader(path, SITE_FIELDS, columns, encoding, sheet, MOST_SITES)
    coordinates = read_coordinates(reader, crs, in_every_row=True)
    numbers = coordinates._asdict() | {"height_m": _heights(reader), "frequency_mhz": _frequencies(reader)}
    for field in ("gain_dbi", "azimuth_deg", "beamwidth_deg", "vertical_beamwidth_deg"):
        numbers[field] = reader.numbers(field)
    names, antennas = _names(reader), _antennas(reader, folder_of(path))
    numbers["power_dbm"] = _powers(reader, numbers["gain_dbi"], antennas)
    numbers["tilt_deg"], numbers["electrical_tilt_deg"] = _tilts(reader)
    numbers["radius_m"] = _radii(reader)
    sites = []
    for row, values in enumerate(np.column_stack(list(numbers.values())).tolist()):
        given = {field: value for field, value in zip(numbers, values, strict=True) if value == value}
        sites.append(_site(reader, row, {"name": names[row], "antenna": antennas[row], **given}))
    if set(_POWERS) & set(reader.columns):
        reader.warn_rows(np.isnan(numbers["power_dbm"]), f"no power, so {Site.power_dbm:g} dBm is used")
    _warn_of_losses(reader)
    reader.finish(report)
    return sites


def as_sites(sites: "Source | Site | Sequence[Site]") -> list[Site]:
    """The sectors of a path, a DataFrame, one Site or several, as a list that is not empty."""
    if isinstance(sites, str | os.PathLike) or is_frame(sites):
        return read_sites(cast("Source", sites))
    found: list[Any] = list(sites) if isinstance(sites, Iterable) else [sites]
    if not found or not all(isinstance(site, Site) for site in found):
        raise InputError("`sites` must be one or more lossmap.Site, the path of a site table, or a DataFrame")
    return found
