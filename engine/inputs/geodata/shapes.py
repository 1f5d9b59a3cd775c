"""Vector features on their way into a scene: kept on disk, indexed, and drawn tile by tile."""

import math
import shutil
import tempfile
import threading
import weakref
from collections import Counter
from enum import IntEnum
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyogrio.raw
import shapely
from rasterio.features import rasterize
from scipy.spatial import KDTree

from lossmap.core.classes import Cover
from lossmap.core.errors import some, warn
from lossmap.core.grid import Grid
from lossmap.core.heights import TALLEST_M
from lossmap.core.projection import Area, transformer
from lossmap.inputs.geodata.lengths import STOREY_M, is_blank, length_m

# rasterize edits the warning filters, which all threads share.
_RASTERIZING = threading.Lock()

SURVEY_REACH_M = 200.0
"""Built-up land further than this from every known building is taken not to have been surveyed."""
_BLOCK_M = 25.0


class Rank(IntEnum):
    """Where shapes overlap, the higher rank is drawn, and within a rank the taller shape."""

    WOOD = 1
    WATER = 2
    ROAD = 3
    TREE = 4
    AIRY = 5
    UNMEASURED = 6
    OUTLINE = 7
    PART = 8


class Look(NamedTuple):
    """How a feature is drawn. A line or point is widened by ``radius_m``."""

    cover: Cover
    rank: int
    height_m: float = math.nan
    radius_m: float = 0.0


class Census:
    """Where the heights of one file's buildings come from."""

    def __init__(self, name: str, unit_m: float = 1.0, precedence: int = 0) -> None:
        self.name, self.unit_m, self.precedence = name, unit_m, precedence
        self.counts: Counter[str] = Counter()
        self.unreadable: dict[str, None] = {}

    def building(self, height: Any, levels: Any, *, part: bool = False, airy: bool = False) -> Look:
        """Count a building and give its look: its height, else that of its levels, else none."""
        metres, origin = length_m(height, self.unit_m), "height"
        if math.isnan(metres):
            metres, origin = length_m(levels) * STOREY_M, "levels"
            if not metres <= TALLEST_M:
                metres, origin = math.nan, "default"
            refused = [
                each for each in (height, levels if origin == "default" else None) if not is_blank(each)
            ]
            self.counts["unreadable"] += bool(refused)
            if refused and len(self.unreadable) < 5:
                self.unreadable[repr(str(refused[0]))] = None
        self.counts[origin] += 1
        if airy:
            return Look(Cover.AIRY, Rank.AIRY, metres)
        if origin == "default":
            return Look(Cover.BUILDING, Rank.UNMEASURED)
        # An outline carries the height of its tallest part, so parts replace it even where lower.
        return Look(Cover.BUILDING, (Rank.PART if part else Rank.OUTLINE) + 2 * self.precedence, metres)

    def report(self) -> str:
        """Warn of values that were no height, and return a line for the summary."""
        if self.unreadable:
            warn(
                f"{self.name}: {self.counts['unreadable']:,} heights or levels are unreadable or impossible "
                f"and were not used, such as {some(self.unreadable)}"
            )
        stated, levels, assumed = (self.counts[origin] for origin in ("height", "levels", "default"))
        total = stated + levels + assumed
        if not total:
            return f"{self.name}: no buildings in the scene"
        return (
            f"{self.name}: {total:,} buildings; heights {stated / total:.0%} stated, "
            f"{levels / total:.0%} from levels of {STOREY_M:g} m, {assumed / total:.0%} assumed"
        )


class Scratch:
    """A temporary folder that lasts as long as anything refers to this object."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="lossmap-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def project(geometries: Any, source: str, target: str) -> Any:
    """Geometries in another CRS; None for those that have no place in it."""
    if source == target:
        return geometries
    convert = transformer(source, target).transform
    points, owner = shapely.get_coordinates(geometries, return_index=True)
    moved = np.column_stack(convert(points[:, 0], points[:, 1]))
    lost = ~np.isfinite(moved).all(axis=1)
    moved[lost] = 0.0
    result = shapely.set_coordinates(shapely.force_2d(geometries), moved)
    result[owner[lost]] = None
    return result


def outline(area: Area, wkt: str) -> Any:
    """A box as the polygon that it is in another CRS."""
    edge = shapely.box(*area.bounds)
    return project(np.array([edge.segmentize(edge.length / 200)]), area.wkt, wkt)[0]


def repaired(polygons: np.ndarray) -> np.ndarray:
    """Valid polygons: both halves of a bow tie, overlapping members united, courtyards kept."""
    broken = ~shapely.is_valid(polygons)
    result = polygons.copy()
    result[broken] = shapely.make_valid(polygons[broken], method="structure", keep_collapsed=False)
    return result


class Presence:
    """Roughly where some geometries are: the blocks of ground that their outlines touch."""

    def __init__(self) -> None:
        self.blocks: list[np.ndarray] = []

    def add(self, geometries: np.ndarray) -> None:
        x, y = np.floor(shapely.get_coordinates(shapely.segmentize(geometries, 4 * _BLOCK_M)) / _BLOCK_M).T
        self.blocks.append(np.unique(x + 1j * y))

    @cached_property
    def _tree(self) -> KDTree:
        blocks = np.unique(np.concatenate([[], *self.blocks]))
        return KDTree(np.column_stack([blocks.real, blocks.imag]))

    def near(self, tile: Grid, reach_m: float) -> np.ndarray:
        """Which cells are within reach of a geometry. Ask only once all have been added."""
        x = tile.west + (np.arange(tile.cols) + 0.5) * tile.cell_m
        y = tile.north - (np.arange(tile.rows) + 0.5) * tile.cell_m
        (x, cols), (y, rows) = (np.unique(np.floor(each / _BLOCK_M), return_inverse=True) for each in (x, y))
        away, _ = self._tree.query(np.dstack(np.meshgrid(x, y)), distance_upper_bound=reach_m / _BLOCK_M)
        return np.isfinite(away)[np.ix_(rows, cols)]


class Shapes:
    """Every shape of a scene, in its CRS, in a GeoPackage with a spatial index."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.box = shapely.box(*grid.bounds)
        self.scratch = Scratch()
        self.file = self.scratch.path / "shapes.gpkg"
        self.buildings = Presence()

    def reaches(self, geometries: np.ndarray, margin_m: float = 0.0) -> np.ndarray:
        """Which geometries have bounds that come this near to the scene."""
        west, south, east, north = self.grid.bounds
        edges = shapely.bounds(geometries)
        after, before = edges[:, 2:] + margin_m >= (west, south), edges[:, :2] - margin_m <= (east, north)
        return (after & before).all(axis=1)

    def add(self, geometries: Any, looks: list[Look]) -> None:
        """Keep polygons, and points and lines that have a radius."""
        if not looks:
            return
        cover, rank, height_m, radius_m = np.array(looks, float).T
        areas = np.array(geometries, object)
        wide = radius_m > 0
        areas[wide] = shapely.buffer(areas[wide], radius_m[wide], quad_segs=4)
        areas = repaired(areas)
        kept = shapely.area(areas) > 0
        built = areas[kept & np.isin(cover, (Cover.BUILDING, Cover.AIRY))]
        self.buildings.add(shapely.clip_by_rect(built, *self.box.buffer(SURVEY_REACH_M).bounds))
        pyogrio.raw.write(
            self.file,
            shapely.to_wkb(areas[kept], output_dimension=2),
            [cover[kept], rank[kept], height_m[kept]],
            ["cover", "rank", "height_m"],
            driver="GPKG",
            geometry_type="Unknown",
            crs=self.grid.wkt,
            append=self.file.exists(),
        )

    def draw(self, tile: Grid) -> tuple[np.ndarray, np.ndarray]:
        """Class and height of the top shape at each cell centre; 0 and NaN where there is none."""
        if self.file.exists():
            _, _, wkb, (cover, rank, height_m) = pyogrio.raw.read(self.file, bbox=tile.bounds)
            if len(wkb):
                order = np.lexsort((np.nan_to_num(height_m), rank))
                numbered = zip(shapely.from_wkb(wkb[order]), (order + 1).tolist(), strict=True)
                top = burn(list(numbered), tile)
                return np.r_[0, cover].astype(np.uint8)[top], np.r_[np.nan, height_m].astype(np.float32)[top]
        return np.zeros(tile.shape, np.uint8), np.full(tile.shape, np.nan, np.float32)


def burn(numbered: list[tuple[Any, int]], tile: Grid) -> np.ndarray:
    """The number of the last polygon that holds each cell centre, or 0."""
    with _RASTERIZING:
        return rasterize(numbered, tile.shape, transform=tile.transform, dtype="int32")
