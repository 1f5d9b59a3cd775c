"""A scene from files."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import shapely
import xarray as xr

from lossmap.core.classes import Cover
from lossmap.core.errors import InputError, positive, unknown, warn
from lossmap.core.heights import DEFAULT_HEIGHTS_M, TALLEST_M
from lossmap.core.projection import parse_crs
from lossmap.core.storage.stores import Draft
from lossmap.inputs.geodata import osm as openstreetmap
from lossmap.inputs.geodata.files import METRES_PER, Fallbacks
from lossmap.inputs.geodata.footprints import open_footprints
from lossmap.inputs.geodata.inputs import Inputs
from lossmap.inputs.geodata.legends import Classes, choose_legend
from lossmap.inputs.geodata.paint import Painter
from lossmap.inputs.geodata.rasters import AboveGround, Elevations, Heights, open_rasters
from lossmap.inputs.geodata.shapes import Shapes
from lossmap.inputs.geodata.summary import summarise
from lossmap.inputs.scene.make import assemble
from lossmap.inputs.scene.store import open_scene, write_scene

Files = str | Path | Sequence[str | Path] | None

_TILE = 512
_MOST_IN_MEMORY = 50_000_000
"""Cells of the largest scene that is returned in memory."""


def build_scene(
    *,
    osm: Files = None,
    buildings: Files = None,
    landcover: Files = None,
    building_height: Files = None,
    canopy_height: Files = None,
    surface: Files = None,
    terrain: Files = None,
    legend: str | Path | None = None,
    buildings_layer: str | None = None,
    height_field: str | None = None,
    height_unit: str | None = None,
    default_heights: Mapping[str, Any] | None = None,
    resolution_m: float | None = None,
    bounds: Sequence[float] | None = None,
    crs: Any = None,
    input_crs: Any = None,
    credit: str | None = None,
    output: str | Path | None = None,
    overwrite: bool = False,
    report: Callable[[str], object] | None = None,
) -> xr.Dataset:
    """Build a scene from OpenStreetMap, footprints and rasters."""
    if output is not None:
        Draft.claim(output, "scene", overwrite)
    if not (osm or buildings or landcover or building_height or canopy_height or surface or terrain):
        raise InputError("there is nothing to build from; give `osm`, `buildings`, `landcover` or `terrain`")
    if surface and not terrain:
        raise InputError("`surface` needs `terrain` to stand on; if it is all you have, give it as `terrain`")
    if legend and not landcover:
        raise InputError("`legend` needs `landcover`; add that or leave it out")
    if (height_field or buildings_layer) and not buildings:
        raise InputError("`height_field` and `buildings_layer` need `buildings`; add that or leave them out")
    if height_unit not in (None, *METRES_PER):
        raise unknown("height unit", height_unit, METRES_PER)
    chosen_m = _default_heights(default_heights or {})
    cell_m = None if resolution_m is None else positive("`resolution_m`", resolution_m)
    wkt = None if crs is None else parse_crs(crs, "`crs`")
    fallbacks = Fallbacks(
        None if input_crs is None else parse_crs(input_crs, "`input_crs`"), wkt, height_unit
    )

    layers = {
        "landcover": landcover,
        "building_height": building_height,
        "canopy_height": canopy_height,
        "surface": surface,
        "terrain": terrain,
    }
    rasters = {
        layer: [
            each for path in _paths(files) for each in open_rasters(path, fallbacks, layer != "landcover")
        ]
        for layer, files in layers.items()
    }
    inputs = Inputs(
        [openstreetmap.Extract(path) for path in _paths(osm)],
        [open_footprints(path, buildings_layer, height_field, fallbacks) for path in _paths(buildings)],
        rasters,
    )
    painter = Painter(inputs.grid(bounds, wkt, cell_m), DEFAULT_HEIGHTS_M | chosen_m)
    credits = [credit, openstreetmap.CREDIT if osm else None]
    if landcover:
        meanings = choose_legend(legend, rasters["landcover"], chosen_m)
        painter.landcover = [Classes(each, meanings) for each in rasters["landcover"]]
        credits.append(meanings.credit)
    painter.building_height = [Heights(each) for each in rasters["building_height"]]
    painter.canopy_height = [Heights(each) for each in rasters["canopy_height"]]
    painter.terrain = [Elevations(each) for each in rasters["terrain"]]
    painter.surface = [AboveGround(Elevations(each), painter.terrain) for each in rasters["surface"]]
    notes = _stage(inputs, painter) if osm or buildings else []
    credited = "; ".join(dict.fromkeys(filter(None, credits)))
    scene = assemble(painter.grid, _lazy_layers(painter), {"credit": credited} if credited else {})
    cells = painter.grid.rows * painter.grid.cols
    size = f"{painter.grid.cols:,} x {painter.grid.rows:,} cells, {scene.nbytes / 2**30:.1f} GiB"
    if output is not None:
        if report and cells > _MOST_IN_MEMORY:
            report(f"Building {size} before compression")
        write_scene(scene, output, overwrite=overwrite)
        scene = open_scene(output)
    elif cells <= _MOST_IN_MEMORY:
        scene = scene.compute(scheduler="threads")
    else:
        warn(f"the scene has {size}, so it stays lazy and unchecked; give `output` to build it once")
        return scene
    summary = summarise(painter, notes, credited)
    if report:
        report(summary if output is None else f"Wrote {output}\n{summary}")
    return scene


def _paths(files: Files) -> Sequence[str | Path]:
    return [files] if isinstance(files, str | Path) else list(files or ())


def _default_heights(given: Mapping[str, Any]) -> dict[Cover, float]:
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


def _stage(inputs: Inputs, painter: Painter) -> list[str]:
    """Index the vector files for the painter; returns a line about each."""
    shapes = painter.shapes = Shapes(painter.grid)
    files: list[Any] = [*inputs.extracts, *inputs.footprints]
    notes = [each.stage(shapes) for each in files]
    boxes = {each: shapely.box(*each.area.to(painter.grid.wkt).bounds) for each in files if painter.landcover}
    painter.surveyed = [getattr(each, "known", None) or box for each, box in boxes.items()]
    painter.mapped = [each.known or shapes.box for each in inputs.extracts] or [shapes.box]
    return notes


def _lazy_layers(painter: Painter) -> dict[str, da.Array]:
    grid = painter.grid

    def paint(block_id: tuple[int, int]) -> np.ndarray:
        return painter.paint(grid.tile(*block_id, _TILE))

    tiles = da.map_blocks(
        paint,
        name=f"scene-{uuid.uuid4().hex}",
        chunks=da.core.normalize_chunks(_TILE, grid.shape),
        meta=np.empty((0, 0), painter.dtype),
    )
    return {name: tiles[name] for name in painter.dtype.names or ()}
