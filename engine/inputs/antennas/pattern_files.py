"""Antenna pattern files: MSI/Planet, Radio Mobile and SPLAT!."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lossmap.core.errors import InputError, existing_file, warn
from lossmap.core.pattern import DIPOLE_DBI, Pattern, resample_cut
from lossmap.core.storage.text import read_text

SUFFIXES = (".msi", ".pln", ".ant", ".az", ".el")
MOST_MIB = 4
_DEEPEST_DB = 1000.0
# What a field of zero, which has no logarithm, counts as.
_NULL_DB = 100.0
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d{1,2})?")
_CUT = re.compile(r"(HORIZONTAL|VERTICAL)(?:[\s:=]+(\d{1,6}))?", re.IGNORECASE)
_GAIN = re.compile(r"GAIN(?![A-Z_])[\s:=]*(.*)", re.IGNORECASE)


class _Line(NamedTuple):
    path: Path
    number: int
    text: str

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {problem}")

    def numbers(self, count: int, what: str) -> list[float]:
        words = re.split(r",?\s+|\s*;\s*", self.text)
        if len(words) < count:
            words = self.text.split(",")
        if len(words) != count or not all(len(word) < 40 and _NUMBER.fullmatch(word) for word in words):
            raise self.error(f"expected {what}, got {self.text[:40]!r}; correct the line")
        return [float(word.replace(",", ".")) for word in words]


def _lines(path: Path) -> list[_Line]:
    """The lines that hold more than a comment."""
    text = read_text(path, MOST_MIB)[0].replace("\u2212", "-")
    numbered = enumerate(re.split(r"\r*\n|\r", text), 1)
    lines = [_Line(path, number, line.partition("#")[0].strip()) for number, line in numbered]
    lines = [line for line in lines if line.text and not line.text.startswith((";", "//"))]
    if not lines:
        raise InputError(f"{path}, line 1: the file is empty; export the pattern again")
    return lines


def _samples(lines: list[_Line], what: str, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Rising angles, and a value between the limits for each."""
    pairs: list[list[float]] = []
    for line in lines:
        angle, value = line.numbers(2, f"an angle and {what}")
        if abs(angle) > 360 or (pairs and not pairs[-1][0] < angle <= pairs[0][0] + 360):
            raise line.error(f"angle {angle:g} is out of order; angles rise through at most 360 degrees")
        if not low <= value <= high:
            raise line.error(f"{what} must be between {low:g} and {high:g}, got {value:g}")
        pairs.append([angle, value])
    angles, values = np.array(pairs).reshape(-1, 2).T
    return angles, values


def _check_circle(angles: np.ndarray, last: _Line) -> None:
    """Refuse a cut that leaves a wider gap at its end than anywhere else."""
    if len(angles) < 2 or angles[0] + 360 - angles[-1] > np.diff(angles).max() + 1e-6:
        raise last.error("the cut ends before it has gone round the circle; the file looks truncated")


def _msi_gain(line: _Line, text: str) -> float | None:
    unit = re.search(r"[(\[]?dB([id]?)[)\]]?", text, re.IGNORECASE)
    number = text.replace(unit[0], "").strip(" \t:=") if unit else text
    if not number:
        return None
    (gain,) = line._replace(text=number).numbers(1, "a gain in dBd or dBi")
    if abs(gain) > 90:
        raise line.error(f"a gain of {gain:g} dB is not possible; correct it")
    return gain if unit and unit[1].lower() == "i" else gain + DIPOLE_DBI


def _msi_cut(title: _Line, count: str | None, lines: list[_Line]) -> np.ndarray:
    angles, values = _samples(lines, "an attenuation in dB", -_DEEPEST_DB, _DEEPEST_DB)
    last = lines[-1] if lines else title
    closed = len(angles) > 1 and angles[-1] - angles[0] == 360
    if count is not None and int(count) not in (len(angles), len(angles) - closed):
        raise last.error(
            f"the cut has {len(angles)} values, but line {title.number} announces {count}; "
            "the file looks truncated or edited, so export it again"
        )
    _check_circle(angles, last)
    # Rounding leaves some peaks a little on the wrong side of zero.
    if values.min() < -0.5:
        lowest = lines[int(values.argmin())]
        if values.max() > 0.5:
            raise lowest.error("values of both signs; give attenuation below the peak, without a sign")
        values = -values
    return resample_cut(angles[: len(angles) - closed], values[: len(angles) - closed])


def _read_msi(lines: list[_Line]) -> Pattern:
    sections: dict[str, tuple[_Line, str | None, list[_Line]]] = {}
    body: list[_Line] | None = None
    gains = []
    for line in lines:
        if title := _CUT.fullmatch(line.text):
            if title[1].upper() in sections:
                raise line.error(f"a second {title[1].upper()} cut; keep one pattern in each file")
            body = []
            sections[title[1].upper()] = line, title[2], body
        elif gain := _GAIN.match(line.text):
            gains.append(_msi_gain(line, gain[1]))
            if gains[0] != gains[-1]:
                raise line.error("a second GAIN; keep one pattern in each file")
        elif body is not None and not line.text.upper().startswith("COMMENT"):
            body.append(line)
    cuts = {name: _msi_cut(*section) for name, section in sections.items()}
    for name in ("HORIZONTAL", "VERTICAL"):
        if name not in cuts:
            raise lines[-1].error(f"the file ends without a {name} cut; it is truncated or not MSI/Planet")
    return Pattern(cuts["HORIZONTAL"], cuts["VERTICAL"], gains[0] if gains else None)


def _read_radio_mobile(lines: list[_Line]) -> Pattern:
    gains = []
    for line in lines:
        (gain,) = line.numbers(1, "one gain in dB")
        if not -_DEEPEST_DB <= gain <= 90:
            raise line.error(f"a gain of {gain:g} dB is not possible; correct it")
        gains.append(gain)
    if len(gains) not in (360, 720):
        raise lines[min(len(lines) - 1, 720)].error(
            f"the file has {len(gains)} values, not 360 or 720; it looks truncated, so export it again"
        )
    degrees, attenuation = np.arange(360), -np.array(gains)
    if len(gains) == 360:
        warn(f"{lines[-1].path} ends at line {lines[-1].number} without a vertical cut; none is applied")
    # The vertical cut starts straight up and goes down the front.
    vertical = resample_cut(degrees - 90, attenuation[360:] if len(gains) == 720 else np.zeros(360))
    return Pattern(resample_cut(degrees, attenuation[:360]), vertical)


def _splat_cut(lines: list[_Line]) -> tuple[np.ndarray, np.ndarray]:
    angles, fields = _samples(lines[1:], "a relative field", 0, 1.001)
    if not fields.any():
        raise lines[-1].error("the file ends without any field above 0; export it again")
    return angles, -20 * np.log10(np.maximum(fields, 10 ** (-_NULL_DB / 20)))


def _splat_elevation(lines: list[_Line], rotation: float | None) -> tuple[np.ndarray, float, float | None]:
    """The vertical cut, the mechanical tilt and the boresight."""
    tilt, direction = lines[0].numbers(2, "the mechanical tilt and its direction")
    if abs(tilt) > 90 or abs(direction) > 360:
        raise lines[0].error("the first line must give the mechanical tilt and its direction, in degrees")
    if tilt and rotation is None:
        rotation = direction % 360
    elif tilt and rotation is not None and abs((direction - rotation + 180) % 360 - 180) > 0.05:
        raise lines[0].error(
            f"the tilt is towards {direction:g} degrees, but the .az file points at {rotation:g}; "
            "only tilt along the boresight is modelled, so make the two equal or the tilt 0"
        )
    angles, attenuation = _splat_cut(lines)
    if not -90 <= angles[0] <= -10:
        raise lines[1].error(f"elevations must start between -90 and -10, got {angles[0]:g}")
    if angles[-1] != 90:
        raise lines[-1].error(f"elevations must end at 90, got {angles[-1]:g}; the file looks truncated")
    mirrored = np.concatenate([angles, 180 - angles]), np.concatenate([attenuation, attenuation])
    return resample_cut(*mirrored), tilt, rotation


def _read_splat(path: Path) -> Pattern:
    def sibling(suffix: str) -> Path | None:
        tries = (path, path.with_suffix(suffix), path.with_suffix(suffix.upper()))
        return next((file for file in tries if file.suffix.lower() == suffix and file.exists()), None)

    horizontal, vertical = resample_cut([0], [0]), resample_cut([0], [0])
    rotation = tilt = None
    if azimuth_file := sibling(".az"):
        lines = _lines(azimuth_file)
        (rotation,) = lines[0].numbers(1, "the rotation in degrees")
        if abs(rotation) > 360:
            raise lines[0].error(f"the rotation must be within 360 degrees, got {rotation:g}")
        angles, attenuation = _splat_cut(lines)
        _check_circle(angles, lines[-1])
        once = angles < angles[0] + 360
        horizontal = resample_cut(angles[once], attenuation[once])
    if elevation_file := sibling(".el"):
        vertical, tilt, rotation = _splat_elevation(_lines(elevation_file), rotation)
    return Pattern(horizontal, vertical, None, rotation, tilt)


def read_pattern(path: str | Path) -> Pattern:
    """Read an MSI/Planet, Radio Mobile or SPLAT! pattern. Either file of a SPLAT! pair finds the other."""
    file = existing_file(path)
    suffix = file.suffix.lower()
    if suffix in (".az", ".el"):
        return _read_splat(file)
    lines = _lines(file)
    # Vendors also ship the MSI layout as .txt, .ant or under the number of the tilt.
    if suffix in (".msi", ".pln") or any(_CUT.fullmatch(line.text) for line in lines):
        return _read_msi(lines)
    if suffix == ".ant":
        return _read_radio_mobile(lines)
    raise InputError(f"{path} is not a known kind of antenna pattern; give one of {', '.join(SUFFIXES)}")
