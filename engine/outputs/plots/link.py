"""The picture of one link."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lossmap.core.classes import COLOURS, Cover
from lossmap.kernels.models.basic import fresnel_radius_m
from lossmap.network.profile import Profile
from lossmap.outputs.plots.figure import INK, MUTED, new_figure, plain, save, style_chart

_RAY = "#d6304a"
_STANDING = (Cover.BUILDING, Cover.AIRY, Cover.TREE)


def _draw_path(axes: Axes, link: Profile) -> None:
    ground, distance_m = link.ground_m, link.edges_m[-1]
    ends = ground[0] + link.site.height_m, ground[-1] + link.rx_height_m
    along = distance_m * (1 - np.cos(np.linspace(0, np.pi, 200))) / 2
    ray = np.interp(along, (0, distance_m), ends)
    zone = fresnel_radius_m(along, distance_m - along, link.site.frequency_mhz)
    tops = ground + np.where(np.isin(link.cover, _STANDING), link.height_m, 0.0)
    low, high = ground.min(), max(tops.max(), (ray + zone).max())
    band = 0.025 * (high - low)
    for cover in Cover:
        if (here := link.cover == cover).any():
            metres = np.diff(link.edges_m)[here].sum()
            colour = "#d9a6d9" if cover == Cover.NODATA else COLOURS[cover]
            look: dict[str, Any] = {
                "fill": True,
                "color": colour,
                "linewidth": 0,
                "label": f"{cover.label}, {metres:,.0f} m",
            }
            axes.stairs(np.where(here, tops, ground - band), link.edges_m, baseline=ground - band, **look)
    axes.stairs(ground - band, link.edges_m, baseline=low - 3 * band, fill=True, color="#c9bfae", linewidth=0)
    axes.fill_between(
        along, ray - zone, ray + zone, color=_RAY, alpha=0.18, linewidth=0, label="first Fresnel zone"
    )
    axes.plot(along, ray, color=_RAY, linewidth=1.2)
    axes.vlines((0, distance_m), (ground[0], ground[-1]), ends, color=INK, linewidth=2)
    axes.set(xlabel="distance from the site (m)", ylabel="height, with the earth's bulge (m)")
    axes.set(xlim=(-0.01 * distance_m, 1.01 * distance_m), ylim=(low - 3 * band, high + 3 * band))
    axes.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=8, frameon=False, fontsize=9, columnspacing=1.2
    )


def _draw_terms(axes: Axes, link: Profile) -> None:
    values = np.array(list(link.terms_db.values()))
    names = [*link.terms_db, "path loss"]
    starts = [*(np.cumsum(values) - values), 0.0]
    bars = axes.barh(
        names, [*values, link.loss_db], left=starts, color=[MUTED] * len(values) + [_RAY], height=0.6
    )
    axes.bar_label(bars, fmt="%.1f dB", padding=4, fontsize=9)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.set_xlabel("loss (dB)")


def plot_link(link: Profile, path: str | Path, credit: str | None = None, overwrite: bool = False) -> None:
    """Ground, roofs, canopy, the ray and its Fresnel zone, above the loss term by term."""
    figure = new_figure(10, 6.4)
    above, below = figure.subplots(2, height_ratios=(5, 2))
    for axes in (above, below):
        style_chart(axes)
    _draw_path(above, link)
    _draw_terms(below, link)
    site = link.site
    title = f"{site.name}: {site.frequency_mhz:g} MHz over {link.edges_m[-1]:,.0f} m, model {link.model}"
    figure.suptitle(plain(title), x=0.01, ha="left", color=INK)
    if credit:
        figure.supxlabel(plain(credit), x=0.01, ha="left", color=MUTED, fontsize=8)
    save(figure, path, overwrite)
