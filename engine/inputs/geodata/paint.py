"""One tile of a scene, painted layer over layer."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from lossmap.core.classes import Cover
from lossmap.core.grid import Grid, Window
from lossmap.core.heights import DEFAULT_DENSITY
from lossmap.inputs.geodata.legends import Classes
from lossmap.inputs.geodata.rasters import AboveGround, Elevations, Heights
from lossmap.inputs.geodata.shapes import SURVEY_REACH_M, Shapes, burn
from lossmap.inputs.scene.resample import Frame, Sample, Source, sample

LOWEST_OBJECT_M = 1.0
"""Below this, a raster of building or canopy heights says that nothing stands there."""
LOWEST_SURFACE_M = 2.0
"""The same for a surface model, whose difference from the terrain holds the errors of both."""
COARSE_ROOFS_M = 50.0
"""Building heights in cells of this size or more are those of districts."""
FINE_SURFACE_M = 5.0
"""A surface model in cells up to this size shows single buildings."""


class _Canvas:
    """Classes and heights; a height is NaN until some input has measured it."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.cover = np.zeros(shape, np.uint8)
        self.height_m = np.full(shape, np.nan, np.float32)
        self.legend_m = self.height_m.copy()
        self.density = self.height_m.copy()

    def has(self, *covers: Cover) -> np.ndarray:
        return np.isin(np.arange(len(Cover)), covers)[self.cover]

    def put(self, where: np.ndarray, cover: Any, height_m: Any = np.nan) -> None:
        self.legend_m[where & (self.cover != cover)] = np.nan
        np.copyto(self.cover, cover, where=where, casting="unsafe")
        np.copyto(self.height_m, height_m, where=where)


class Painter:
    """The inputs of a scene. Tiles may be painted in any order, from any thread."""

    def __init__(self, grid: Grid, defaults_m: dict[Cover, float]) -> None:
        self.grid = grid
        self.defaults_m = defaults_m
        self.landcover: list[Classes] = []
        self.shapes: Shapes | None = None
        self.mapped: list[Any] = []
        """Polygons in which the ground between shapes is plain."""
        self.surveyed: list[Any] = []
        """Polygons beyond which no single buildings are known."""
        self.building_height: list[Heights] = []
        self.canopy_height: list[Heights] = []
        self.surface: list[AboveGround] = []
        self.terrain: list[Elevations] = []
        self.counts: dict[Window, Counter[Any]] = {}
        """For each tile painted: cells by class, by ("assumed", class), and with "no ground"."""

    @property
    def dtype(self) -> np.dtype:
        layers = [("landcover", "u1"), ("height_m", "f4")] + [("terrain_m", "f4")] * bool(self.terrain)
        if self.landcover and self.landcover[0].legend.has_densities:
            layers.append(("density", "f4"))
        return np.dtype(layers)

    @property
    def surface_cover(self) -> Cover | None:
        """What stands on plain ground where the surface model rises above it."""
        if self.landcover:
            return None
        return Cover.TREE if self.shapes or self.building_height else Cover.BUILDING

    def paint(self, window: Window) -> np.ndarray:
        """The layers of a window, as the fields of one array."""
        canvas, tile, counts = _Canvas(window.shape), np.empty(window.shape, self.dtype), Counter[Any]()
        if self.landcover:
            self._paint_landcover(canvas, window)
        if self.shapes:
            self._paint_shapes(canvas, self.shapes, window)
        self._paint_heights(canvas, window)
        if self.terrain:
            ground = self._sample(self.terrain, window, smooth=True)
            tile["terrain_m"] = ground.values
            counts["no ground"] = int(np.isnan(ground.values).sum())
            if not (
                self.landcover or self.shapes or self.building_height or self.canopy_height or self.surface
            ):
                canvas.put(ground.inside, Cover.PLAIN)

        defaults_m = np.array([self.defaults_m.get(cover, 0) for cover in Cover], np.float32)[canvas.cover]
        standing = canvas.has(*self.defaults_m)
        assumed = standing & np.isnan(canvas.height_m)
        defaults_m = np.where(np.isnan(canvas.legend_m), defaults_m, canvas.legend_m)
        tile["landcover"] = canvas.cover
        tile["height_m"] = np.where(assumed, defaults_m, np.where(standing, canvas.height_m, 0))
        if "density" in (self.dtype.names or ()):
            density = np.nan_to_num(canvas.density, nan=DEFAULT_DENSITY)
            tile["density"] = np.where(canvas.has(Cover.DISTRICT), density, 0)
        for cover in Cover:
            cells = canvas.cover == cover
            counts[cover], counts["assumed", cover] = int(cells.sum()), int((cells & assumed).sum())
        self.counts[window] = counts
        return tile

    def _sample(self, sources: Sequence[Source], window: Window, smooth: bool = False) -> Sample:
        return sample(sources, Frame.of(self.grid), window, smooth)

    def _within(self, polygons: list[Any], window: Window) -> np.ndarray:
        return burn([(polygon, 1) for polygon in polygons], self.grid.crop(window)) > 0

    def _paint_landcover(self, canvas: _Canvas, window: Window) -> None:
        legend = self.landcover[0].legend
        meanings = np.array(
            [*(legend.meanings[code] for code in sorted(legend.meanings)), (0, np.nan, np.nan)]
        )
        rows = np.nan_to_num(self._sample(self.landcover, window).values, nan=-1).astype(np.intp)
        canvas.cover[:], canvas.legend_m[:], canvas.density[:] = (column[rows] for column in meanings.T)
        districts = canvas.has(Cover.DISTRICT)
        if self.shapes and districts.any():
            near = self.shapes.buildings.near(self.grid.crop(window), SURVEY_REACH_M)
            canvas.put(districts & near & self._within(self.surveyed, window), Cover.PLAIN)

    def _near_roofs(self, window: Window) -> np.ndarray:
        """Cells of the building heights that are near a roof: many such files mark open ground as no data."""
        rim = math.ceil(SURVEY_REACH_M / self.grid.cell_m)
        wider = Window(window.top - rim, window.bottom + rim, window.left - rim, window.right + rim)
        found = self._sample(self.building_height, wider)
        near = ndimage.maximum_filter(found.values >= LOWEST_OBJECT_M, 2 * rim + 1)
        return (near & found.inside)[rim:-rim, rim:-rim]

    def _paint_shapes(self, canvas: _Canvas, shapes: Shapes, window: Window) -> None:
        if not self.landcover:
            canvas.put(self._within(self.mapped, window), Cover.PLAIN)
        cover, height_m = shapes.draw(self.grid.crop(window))
        canvas.put(cover > 0, cover, height_m)

    def _paint_heights(self, canvas: _Canvas, window: Window) -> None:
        def measured(sources: Sequence[Source]) -> np.ndarray:
            found = self._sample(sources, window)
            if not self.landcover:
                canvas.put(found.inside & canvas.has(Cover.NODATA), Cover.PLAIN)
            return found.values

        if self.building_height:
            metres = measured(self.building_height)
            unmeasured = canvas.has(Cover.BUILDING, Cover.DISTRICT) & np.isnan(canvas.height_m)
            canvas.put((metres < LOWEST_OBJECT_M) & unmeasured, Cover.PLAIN)
            if min(each.raster.cell_m for each in self.building_height) < COARSE_ROOFS_M:
                if canvas.has(Cover.DISTRICT).any() and np.isnan(metres).any():
                    canvas.put(canvas.has(Cover.DISTRICT) & self._near_roofs(window), Cover.PLAIN)
                kind = np.where(canvas.has(Cover.AIRY), Cover.AIRY, Cover.BUILDING)
                canvas.put(metres >= LOWEST_OBJECT_M, kind, metres)
            elif self.landcover or self.shapes:
                canvas.put((metres >= LOWEST_OBJECT_M) & unmeasured, canvas.cover, metres)
            else:
                canvas.put(metres >= LOWEST_OBJECT_M, Cover.DISTRICT, metres)
        if self.canopy_height:
            metres = measured(self.canopy_height)
            canvas.put((metres < LOWEST_OBJECT_M) & canvas.has(Cover.TREE), Cover.PLAIN)
            built = canvas.has(Cover.BUILDING, Cover.AIRY, Cover.DISTRICT)
            canvas.put((metres >= LOWEST_OBJECT_M) & ~built, Cover.TREE, metres)
        if self.surface:
            metres = measured(self.surface)
            raised = metres >= LOWEST_SURFACE_M
            districts = canvas.has(Cover.DISTRICT)
            if min(each.surface.raster.cell_m for each in self.surface) <= FINE_SURFACE_M:
                canvas.put(districts & ~np.isnan(metres), np.where(raised, Cover.BUILDING, Cover.PLAIN))
            else:  # A coarse cell averages roofs with streets, so it can only show that roofs are higher.
                raised &= ~districts | (metres > np.nan_to_num(canvas.legend_m))
            if self.surface_cover:
                canvas.put(raised & canvas.has(Cover.PLAIN), self.surface_cover)
            canvas.put(raised, canvas.cover, metres)
