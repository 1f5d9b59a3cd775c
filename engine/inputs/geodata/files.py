"""What raster and vector inputs share: archives, a missing CRS and the unit of heights."""

import zipfile
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from lossmap.core.errors import InputError, existing_file, some, warn
from lossmap.core.projection import Area, crs_label, crs_of, parse_crs

METRES_PER = {"m": 1.0, "ft": 0.3048}


def members(path: str | Path, suffixes: Collection[str]) -> list[tuple[str, str]]:
    """Name for messages and address for GDAL of a file, or of each dataset in a zip archive."""
    file = existing_file(path).absolute()
    if file.suffix.lower() != ".zip":
        return [(str(path), str(file))]
    try:
        with zipfile.ZipFile(file) as archive:
            names = [name for name in archive.namelist() if not Path(name).name.startswith(".")]
    except zipfile.BadZipFile:
        raise InputError(f"{path} is damaged or is no zip archive; download it again") from None
    found = sorted(name for name in names if Path(name).suffix.lower() in suffixes)
    if not found:
        raise InputError(f"{path} holds no {some(suffixes, 12)} file; unpack it and give the file itself")
    return [(f"{path}/{name}", f"/vsizip/{{{file}}}/{name}") for name in found]


@dataclass(frozen=True)
class Fallbacks:
    """What the user says about files that do not say it themselves."""

    input_crs: str | None = None
    scene_crs: str | None = None
    height_unit: str | None = None

    def place(self, name: str, stated: str | None, area: Area) -> Area:
        """The area of a file in its CRS: the one that it states, if its coordinates can be in that."""
        if stated and not stated.startswith(("LOCAL_CS", "ENGCRS")) and "Undefined" not in stated[:40]:
            try:
                return area._replace(wkt=parse_crs(stated, name)).on_earth(name)
            except InputError as error:
                if not self.input_crs:
                    raise InputError(f"{error} with `input_crs`") from None
        if self.input_crs:
            return area._replace(wkt=self.input_crs).on_earth(name)
        if not self.scene_crs:
            raise InputError(f"{name} has no CRS; say which it is in with `input_crs`, such as EPSG:32635")
        warn(f"{name} has no CRS and is taken to be in that of `crs`; if it is not, pass `input_crs`")
        return area._replace(wkt=self.scene_crs).on_earth(name)

    def metres_per_unit(self, name: str, wkt: str) -> float:
        """The unit of heights in a file that names none."""
        if (
            self.height_unit is None
            and crs_of(wkt).is_projected
            and "f" in crs_of(wkt).axis_info[0].unit_name
        ):
            warn(
                f"{name} is in {crs_label(wkt)}, but names no unit for its heights, which are read as "
                'metres; pass `height_unit="ft"` or `height_unit="m"`'
            )
        return METRES_PER[self.height_unit or "m"]
