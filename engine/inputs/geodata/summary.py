"""What a built scene holds, and what was assumed to build it."""

from collections import Counter
from typing import Any

from lossmap.core.classes import Cover
from lossmap.core.errors import warn
from lossmap.core.projection import crs_label
from lossmap.inputs.geodata.paint import LOWEST_SURFACE_M, Painter
from lossmap.inputs.scene.resample import Frame


def _share(part: int, whole: int) -> str:
    """A percentage that does not round a few cells to none, nor most to all."""
    text = f"{part / whole:.1%}"
    return "<0.1%" if part and text == "0.0%" else ">99.9%" if part < whole and text == "100.0%" else text


def summarise(painter: Painter, notes: list[str], credit: str | None) -> str:
    """A few lines on a scene whose tiles have all been painted; warns of missing ground."""
    grid, counts = painter.grid, sum(painter.counts.values(), Counter[Any]())
    cells = grid.rows * grid.cols
    size = f"{grid.cols * grid.cell_m / 1000:.2f} x {grid.rows * grid.cell_m / 1000:.2f} km"
    lines = [
        ("grid", f"{grid.cols:,} x {grid.rows:,} cells of {grid.cell_m:g} m, {size}"),
        ("extent", str(Frame.of(grid).area)),
        ("CRS", crs_label(grid.wkt)),
        (
            "classes",
            ", ".join(f"{each.label} {_share(counts[each], cells)}" for each in Cover if counts[each]),
        ),
        *(("read", note) for note in notes),
    ]
    legend = painter.landcover[0].legend if painter.landcover else None
    if legend:
        lines.append(("legend", legend.name))
    for cover, metres in painter.defaults_m.items():
        if counts["assumed", cover]:
            listed = (
                [each.height_m for each in legend.meanings.values() if each.cover == cover] if legend else []
            )
            heights = {each if each == each else metres for each in listed}
            heights |= {metres} if painter.shapes or not heights else set()
            share = _share(counts["assumed", cover], counts[cover])
            stated = " or ".join(f"{each:g}" for each in sorted(heights))
            lines.append(("assumed", f"a height of {stated} m for {share} of {cover.label} cells"))
    if painter.surface and painter.surface_cover:
        what = painter.surface_cover.label
        lines.append(
            ("assumed", f"a {what} where the surface is {LOWEST_SURFACE_M:g} m or more above plain ground")
        )
    for model in [*painter.terrain, *(each.surface for each in painter.surface)]:
        if model.filled:
            voids = f"{len(model.filled):,} small void{'s' * (len(model.filled) > 1)}"
            lines.append(("filled", f"{voids} ({sum(model.filled.values()):,} cells) in {model.raster.name}"))
    if not painter.terrain:
        lines.append(("assumed", "flat ground"))
    elif counts["no ground"]:
        share = _share(counts["no ground"], cells)
        lines.append(("terrain", f"missing in {share} of the cells"))
        warn(
            f"the terrain is missing in {share} of the scene, and paths across that ground will be flagged; "
            "add tiles to `terrain`, or narrow `bounds`"
        )
    if painter.building_height and counts[Cover.BUILDING] > 0.95 * (cells - counts[Cover.NODATA]):
        warn(
            "`building_height` puts a building on nearly every cell; if its heights are above sea level, "
            "give it as `surface`, with `terrain`"
        )
    if credit:
        lines.append(("credit", credit))
    return "\n".join(f"  {label:8} {text}" for label, text in lines)
