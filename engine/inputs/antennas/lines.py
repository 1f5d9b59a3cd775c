"""The lines and cuts of a pattern file, with errors that name the line."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lossmap.core.errors import InputError
from lossmap.core.storage.text import read_text

MOST_MIB = 4
DEEPEST_DB = 1000.0
# What a field of zero, which has no logarithm, counts as.
NULL_DB = 100.0
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d{1,2})?")


class Line(NamedTuple):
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


def read_lines(path: Path) -> list[Line]:
    """The lines that hold more than a comment."""
    text = read_text(path, MOST_MIB)[0].replace("\u2212", "-")
    numbered = enumerate(re.split(r"\r*\n|\r", text), 1)
    lines = [Line(path, number, line.partition("#")[0].strip()) for number, line in numbered]
    lines = [line for line in lines if line.text and not line.text.startswith((";", "//"))]
    if not lines:
        raise InputError(f"{path}, line 1: the file is empty; export the pattern again")
    return lines


def samples(lines: list[Line], what: str, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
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


def check_circle(angles: np.ndarray, last: Line) -> None:
    """Refuse a cut that leaves a wider gap at its end than anywhere else."""
    if len(angles) < 2 or angles[0] + 360 - angles[-1] > np.diff(angles).max() + 1e-6:
        raise last.error("the cut ends before it has gone round the circle; the file looks truncated")
