"""One tile of a scene, painted layer over layer."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from lossmap.core.classes import Cover
from lossmap.core.grid import Grid, Window
from lossmap.inputs.geodata.legends import Classes
from lossmap.inputs.geodata.rasters import AboveGround, Elevations, Heights
from lossmap.inputs.geodata.shapes import Shapes, burn
from lossmap.inputs.scene.resample import Frame, Sample, Source, sample

LOWEST_OBJECT_M = 1.0
"""Below this, a raster of building or canopy heights says that nothing stands there."""
LOWEST_SURFACE_M = 2.0
"""The same for a surface model, whose difference from the terrain holds the errors of both."""


class _Canvas:
    """Classes and heights; a height is NaN until some input has measured it."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.cover = np.zeros(shape, np.uint8)
        self.height_m = np.full(shape, np.nan, np.float32)
        self.legend_m = self.height_m.copy()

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
        """Polygons in which single buildings are known."""
        self.building_height: list[Heights] = []
        self.canopy_height: list[Heights] = []
        self.surface: list[AboveGround] = []
        self.terrain: list[Elevations] = []
        self.counts: dict[Window, Counter[Any]] = {}
        """For each tile painted: cells by class, by ("assumed", class), and with "no ground"."""

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(
            [("landcover", "u1"), ("height_m", "f4")] + [("terrain_m", "f4")] * bool(self.terrain)
        )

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
        meanings = np.array([*(legend.meanings[code] for code in sorted(legend.meanings)), (0, np.nan)])
        rows = np.nan_to_num(self._sample(self.landcover, window).values, nan=-1).astype(np.intp)
        canvas.cover[:], canvas.legend_m[:] = meanings[rows, 0], meanings[rows, 1]
        if legend.districts and self.surveyed:
            canvas.put(canvas.has(Cover.BUILDING) & self._within(self.surveyed, window), Cover.PLAIN)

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
            unmeasured = np.isnan(canvas.height_m)
            canvas.put((metres < LOWEST_OBJECT_M) & canvas.has(Cover.BUILDING) & unmeasured, Cover.PLAIN)
            kind = np.where(canvas.has(Cover.AIRY), Cover.AIRY, Cover.BUILDING)
            canvas.put(metres >= LOWEST_OBJECT_M, kind, metres)
        if self.canopy_height:
            metres = measured(self.canopy_height)
            canvas.put((metres < LOWEST_OBJECT_M) & canvas.has(Cover.TREE), Cover.PLAIN)
            canvas.put(
                (metres >= LOWEST_OBJECT_M) & ~canvas.has(Cover.BUILDING, Cover.AIRY), Cover.TREE, metres
            )
        if self.surface:
            metres = measured(self.surface)
            raised = metres >= LOWEST_SURFACE_M
            if self.surface_cover:
                canvas.put(raised & canvas.has(Cover.PLAIN), self.surface_cover)
            canvas.put(raised, canvas.cover, metres)
