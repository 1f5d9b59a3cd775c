"""Checking the arguments of ``build_scene``."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lossmap.core.classes import Cover
from lossmap.core.errors import InputError, finite, positive, unknown
from lossmap.core.heights import DEFAULT_HEIGHTS_M, TALLEST_M
from lossmap.core.projection import parse_crs
from lossmap.inputs.geodata.stated import METRES_PER, Stated

Files = str | Path | Sequence[str | Path] | None

RASTERS = ("landcover", "building_height", "canopy_height", "surface", "terrain")
WITH_HEIGHTS = ("buildings", *RASTERS[1:])


def listed_paths(layer: str, files: Files) -> list[Any]:
    listed = [] if files is None else [files] if isinstance(files, str | PathLike) else files
    paths = list(listed) if isinstance(listed, Iterable) and not hasattr(listed, "shape") else [listed]
    if not all(isinstance(path, str | PathLike) for path in paths):
        raise InputError(f"`{layer}` must be a path or a list of paths; for arrays, use `lossmap.make_scene`")
    return paths


def check_needs(layers: Mapping[str, list[Any]], needed: str, **options: Any) -> None:
    for name, value in options.items():
        if value and not layers[needed]:
            raise InputError(f"`{name}` needs `{needed}`; add that or leave it out")


def _by_layer(name: str, given: Any, layers: Sequence[str], paths: Mapping[str, list[Any]]) -> dict[str, Any]:
    """The values of an argument by layer, from a mapping or "LAYER=VALUE"; a bare one is under ""."""
    pairs = list(given.items()) if isinstance(given, Mapping) else []
    if given is not None and not isinstance(given, Mapping):
        items = re.split(r"[\s,]+(?=[a-z])", str(given).strip())
        pairs = [item.rpartition("=")[::2] for item in items]
    found: dict[str, Any] = {}
    for key, value in pairs:
        layer = key.replace("-", "_")
        if layer and layer not in layers:
            raise InputError(f"`{name}`: {unknown('layer', key, layers)}")
        if layer and not (paths[layer] or (layer == "terrain" and paths["surface"])):
            raise InputError(f"`{name}` names {layer}, but `{layer}` is not given; add that or leave it out")
        if found.setdefault(layer, value) is not value and found[layer] != value:
            raise InputError(f"`{name}` is given twice{f' for {layer}' * bool(layer)}; keep one")
    return found


def stated_by_layer(
    paths: Mapping[str, list[Any]], height_unit: Any, nodata: Any, input_crs: Any, wkt: str | None
) -> dict[str, Stated]:
    """What the user says about each layer."""
    units = _by_layer("height_unit", height_unit, WITH_HEIGHTS, paths)
    for unit in units.values():
        if unit not in METRES_PER:
            raise unknown("height unit", unit, METRES_PER)
    marks = {}
    for layer, values in _by_layer("nodata", nodata, RASTERS, paths).items():
        if not layer:
            raise InputError('say which layer the values are for, as in `nodata="terrain=-9999"`')
        listed = values.split(",") if isinstance(values, str) else np.ravel(values)
        marks[layer] = tuple(finite("`nodata`", value) for value in listed)
    assumed = None if input_crs is None else parse_crs(input_crs, "`input_crs`")
    shared = Stated(layer="", input_crs=assumed, scene_crs=wkt, unit_if_unnamed=units.get(""))
    if sum(bool(paths[layer]) for layer in WITH_HEIGHTS) == 1:
        shared = replace(shared, only_heights=True)
    return {
        layer: replace(shared, layer=layer, unit=units.get(layer), nodata=marks.get(layer)) for layer in paths
    }


def chosen_heights(given: Mapping[str, Any]) -> dict[Cover, float]:
    classes = {cover.label: cover for cover in DEFAULT_HEIGHTS_M}
    heights_m = {}
    for label, value in given.items():
        if label not in classes:
            raise unknown("class with a height", label, classes)
        heights_m[classes[label]] = positive(f"the default height of {label}", value)
        if heights_m[classes[label]] > TALLEST_M:
            raise InputError(f"the default height of {label} must be at most {TALLEST_M:g} m, got {value}")
    if Cover.BUILDING in heights_m:  # A district is made of buildings.
        heights_m.setdefault(Cover.DISTRICT, heights_m[Cover.BUILDING])
    return heights_m
