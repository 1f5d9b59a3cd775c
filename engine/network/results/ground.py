"""The scene under a result."""

from pathlib import Path

import xarray as xr

from lossmap.core.errors import InputError, warn
from lossmap.core.grid import Grid, Window
from lossmap.inputs.scene.store import open_scene


def window_of(part: Grid, whole: Grid) -> Window | None:
    """Where ``part`` lies in ``whole``, if it is made of the very same cells."""
    row, col = whole.locate(part.west + whole.cell_m / 2, part.north - whole.cell_m / 2)
    window = Window(round(row), round(row) + part.rows, round(col), round(col) + part.cols)
    pairs = zip(whole.crop(window).bounds, part.bounds, strict=True)
    aligned = all(abs(one - other) < 1e-3 * whole.cell_m for one, other in pairs)
    inside = min(window) >= 0 and window.bottom <= whole.rows and window.right <= whole.cols
    return window if aligned and inside and part.crs.equals(whole.crs, ignore_axis_order=True) else None


def scene_under(result: xr.Dataset, scene: xr.Dataset | str | Path | None = None) -> xr.Dataset | None:
    """The scene, cut to the cells of ``result``.

    A scene that is given must fit. Otherwise the one that the result names is tried, and its loss
    is only a warning: results outlive their scenes.
    """
    if scene is None:
        if "landcover" in result:
            return result
        if not result.attrs.get("scene"):
            return None
        try:
            return scene_under(result, result.attrs["scene"])
        except (InputError, OSError):
            warn(f"the result's scene is no longer at {result.attrs['scene']}; give it with --scene")
            return None
    opened = scene if isinstance(scene, xr.Dataset) else open_scene(scene)
    window = window_of(Grid.of(result), Grid.of(opened))
    if window is None:
        which = "the scene" if opened is scene else scene
        raise InputError(f"{which} is not on the result's grid; give the scene that it was computed on")
    return opened.isel(y=window.slices[0], x=window.slices[1])
