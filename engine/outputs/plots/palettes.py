"""The colours of each layer: the same in plots, in QGIS and in Google Earth."""

import colorsys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import Colormap, Normalize, to_hex, to_rgba_array
from matplotlib.ticker import MaxNLocator

from lossmap.core.classes import COLOURS, Cover
from lossmap.network.results.selection import is_categorical, is_loss, long_name

LEVELS = colormaps["viridis"]
_QUIET = "#e3d3ae"  # for "none" and "no": calm, yet unlike the grey of cells that no site reaches
_DISTINCT = (
    *("#4e79a7", "#f28e2b", "#59a14f", "#e15759", "#76b7b2", "#edc948", "#b07aa1", "#9c755f"),
    *("#ff9da7", "#2f4b7c", "#b6d957", "#a11d5b", "#a0cbe8", "#1b7f79", "#ffbe7d", "#7b52ce"),
)


@dataclass(frozen=True)
class Ramp:
    """A perceptually uniform scale; values beyond its ends take the end colours."""

    title: str
    units: str
    colours: Colormap
    low: float
    high: float

    def paint(self, values: np.ndarray) -> np.ndarray:
        """RGBA bytes, transparent where there is no value."""
        return self.colours(Normalize(self.low, self.high)(values), bytes=True)


@dataclass(frozen=True)
class Classes:
    """A label and a colour for each code."""

    title: str
    entries: dict[int, tuple[str, str]]

    def paint(self, values: np.ndarray) -> np.ndarray:
        """RGBA bytes, transparent for any other value."""
        codes = np.array([*sorted(self.entries), np.inf])
        colours = [self.entries[code][1] for code in sorted(self.entries)]
        table = np.round(to_rgba_array([*colours, "none"]) * 255).astype(np.uint8)
        index = np.minimum(np.searchsorted(codes, values), len(colours))
        return table[np.where(codes[index] == values, index, len(colours))]


Palette = Ramp | Classes


def distinct_colour(index: int) -> str:
    """A colour unlike those of nearby indices, for any number of sites."""
    if index < len(_DISTINCT):
        return _DISTINCT[index]
    hue = index * 0.6180339887 % 1.0
    return to_hex(colorsys.hls_to_rgb(hue, (0.42, 0.56, 0.7)[index % 3], (0.55, 0.75)[index % 2]))


def palette_for(layer: xr.DataArray, values: np.ndarray, sites: Sequence[dict[str, Any]]) -> Palette:
    """The palette of a layer; a scale is fitted to ``values``, a sample of it."""
    if layer.name == "best_server":
        names = [site["name"] for site in sites] or range(int(np.nanmax(values, initial=-1)) + 1)
        entries = {row: (str(name), distinct_colour(row)) for row, name in enumerate(names)}
        return Classes("best server", entries)
    if is_categorical(layer):
        return Classes(long_name(layer), _classes(layer))
    # Bright is always the strong signal.
    colours = LEVELS.reversed() if is_loss(layer) else LEVELS
    return Ramp(long_name(layer), layer.attrs.get("units", ""), colours, *_limits(values))


def difference_palette(layer: xr.DataArray, values: np.ndarray) -> Ramp:
    """A scale that is white at zero."""
    high = _limits(np.abs(values))[1]
    units = layer.attrs.get("units", "")
    return Ramp("difference", "dB" if units == "dBm" else units, colormaps["RdBu_r"], -high, high)


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Round limits that the few extreme cells next to a mast do not stretch."""
    known = values[np.isfinite(values)]
    if not known.size:
        return 0.0, 1.0
    low, high = np.percentile(known, [1, 99.5])
    if low == high:
        low, high = known.min(), known.max()
    if low == high:
        high = low + 1
    ticks = MaxNLocator(20, steps=[1, 2, 5, 10]).tick_values(float(low), float(high))
    return float(ticks[0]), float(ticks[-1])


def _classes(layer: xr.DataArray) -> dict[int, tuple[str, str]]:
    if layer.name == "landcover":
        return {int(cover): (cover.label, COLOURS[cover]) for cover in Cover}
    meanings = [word.replace("_", " ") for word in layer.attrs.get("flag_meanings", "").split()]
    if "flag_masks" in layer.attrs:
        labels = {0: ""}
        for mask, meaning in zip(layer.attrs["flag_masks"], meanings, strict=True):
            labels |= {code | int(mask): f"{label} + {meaning}" for code, label in labels.items()}
        labels = {code: label.removeprefix(" + ") or "none" for code, label in labels.items()}
    elif "flag_values" in layer.attrs:
        codes = [int(code) for code in layer.attrs["flag_values"]]
        labels = dict(zip(codes, meanings or map(str, codes), strict=True))
    else:
        labels = {0: "no", 1: "yes"}
    return {
        code: (label, distinct_colour(index - 1) if index else _QUIET)
        for index, (code, label) in enumerate(labels.items())
    }
