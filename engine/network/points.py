"""Predictions at points."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lossmap.core.errors import InputError, some, unknown, warn
from lossmap.core.grid import Grid
from lossmap.core.layers import DEFAULT_LAYERS
from lossmap.core.positions import distance_from_scene_m, look_swapped, project_positions
from lossmap.core.site import Site
from lossmap.kernels.rays.state import MOST_ROWS
from lossmap.network.job import Network
from lossmap.network.links import links_of, walk_from
from lossmap.propagation.models.choose import choose_model
from lossmap.propagation.models.record import POSITIVE, Param

# Says where a row came from, for messages.
Origin = Callable[[int], str]

_LAYERS = ("path_loss_db", "rx_power_dbm", "best_server", "flags")


def _numbered(row: int) -> str:
    return f"point {row}"


def locate_points(
    grid: Grid, positions: Sequence[Any], origin: Origin = _numbered
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, y and whether each is in the scene, from latitude, longitude, x and y. At least one must be."""
    x, y = project_positions(grid, *positions)
    with np.errstate(invalid="ignore"):
        inside = grid.distance_outside_m(x, y) == 0
    if x.size and not inside.any():
        if look_swapped(grid, *positions):
            raise InputError(f"{origin(0)}: the coordinates look swapped: exchanged, they lie at the scene")
        away_km = np.nanmin([*distance_from_scene_m(grid, *positions), np.inf]) / 1000
        which = "no point is in the scene; the nearest" if x.size > 1 else "the point"
        raise InputError(f"{origin(0)}: {which} is {away_km:,.2f} km outside the scene; check the position")
    return x, y, inside


def sector_numbers(sites: Sequence[Site], names: Any, origin: Origin = _numbered) -> np.ndarray:
    """The row in the site table of each name; -1 for an empty one."""
    known: dict[str, int] = {}
    for index, site in enumerate(sites):
        known[site.name] = -2 if site.name in known else index
    distinct, first, which = np.unique(
        np.where(pd.isna(names), "", names).astype(str), return_index=True, return_inverse=True
    )
    for name, row in zip(distinct.tolist(), first.tolist(), strict=True):
        if name and name not in known:
            raise InputError(f"{origin(row)}: {unknown('site', name, [some(known, 12)])}")
        if known.get(name) == -2:
            raise InputError(f"{origin(row)}: several sites are named {name}; give each its own name")
    return np.array([known.get(name, -1) for name in distinct.tolist()], int)[which]


def predict_points(
    network: Network, positions: Sequence[Any], names: Any, rx_height_m: Any, origin: Origin = _numbered
) -> dict[str, np.ndarray]:
    """Layers at points: for the named sector, or where there is no name for the best server."""
    grid = network.reader.grid
    x, y, inside = locate_points(grid, positions, origin)
    if not inside.all():
        warn(
            f"{np.sum(~inside):,} of {x.size:,} points are outside the scene and get no value; "
            f"first: {origin(int(inside.argmin()))}"
        )
    wanted = np.broadcast_to(
        -1 if names is None else sector_numbers(network.sites, np.ravel(names), origin), x.shape
    )
    heights = np.broadcast_to(rx_height_m, x.shape)
    found = {
        name: np.full(
            x.size, DEFAULT_LAYERS[name].empty, float if "_db" in name else DEFAULT_LAYERS[name].dtype
        )
        for name in _LAYERS
    }
    ys, xs = grid.locate(x, y)
    for mast in network.masts:
        cells = np.hypot(ys - mast.row - mast.link.row_offset, xs - mast.col - mast.link.col_offset)
        free = (wanted < 0) & (cells <= min(mast.link.radius_cells, 4 * MOST_ROWS))
        if not (own := np.flatnonzero(inside & (free | np.isin(wanted, mast.sectors)))).size:
            continue
        table = walk_from(network, mast, ys[own], xs[own], heights[own])
        for sector, radius in zip(mast.sectors, mast.radii_cells, strict=True):
            chosen = (wanted[own] == sector) | ((wanted[own] < 0) & (cells[own] <= radius))
            at = own[chosen]
            links = links_of(
                network,
                mast,
                sector,
                ys[at],
                xs[at],
                heights[at],
                table if chosen.all() else table[:, chosen],
            )
            result = links.evaluate(network.setup)
            power, best = (
                links.eirp_dbm - result.loss_db,
                np.nan_to_num(found["rx_power_dbm"][at], nan=-np.inf),
            )
            wins = (power > best) | ((power == best) & (sector < found["best_server"][at]))
            unvalued = np.isnan(power) & np.isinf(best)  # The flags say why the model has no value.
            found["flags"][at[unvalued]] = np.broadcast_to(result.flags, at.shape)[unvalued]
            layers: Any = result.loss_db, power, sector, result.flags
            for name, values in zip(_LAYERS, layers, strict=True):
                found[name][at[wins]] = np.broadcast_to(values, at.shape)[wins]
    return found


def predict(
    scene: xr.Dataset,
    sites: Site | Sequence[Site],
    *,
    lat: Any = None,
    lon: Any = None,
    x: Any = None,
    y: Any = None,
    site: Any = None,
    model: str | Path = "auto",
    params: Mapping[str, Any] | None = None,
    radius_m: float | None = None,
    rx_height_m: Any = 1.5,
) -> xr.Dataset:
    """``path_loss_db``, ``rx_power_dbm``, ``best_server`` and ``flags`` at points, by the exact walk.

    Give one-dimensional ``lat`` and ``lon``, or ``x`` and ``y``. ``site`` names the sector for all points
    or for each; without it, each gets the best server within the radius. Points outside the scene get NaN.
    """
    if (lat is None or lon is None) and (x is None or y is None):
        raise InputError("give the points as lat and lon, or as x and y")
    shapes = {np.shape(each) for each in (lat, lon, x, y, site, rx_height_m)} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise InputError(
            f"the points' arrays must be one-dimensional and equally long, got shapes {some(shapes)}"
        )
    given = {"lat": lat, "lon": lon, "x": x, "y": y}
    positions = [
        each if each is None else Param(name, 0.0, "").parse(each, True) for name, each in given.items()
    ]
    heights = Param("rx_height_m", 0.0, "", POSITIVE).parse(rx_height_m, True)
    network = Network.of(scene, sites, choose_model(model, params), radius_m, np.max(heights, initial=1e-6))
    found = predict_points(network, positions, site, heights)
    return xr.Dataset({name: ("point", values, DEFAULT_LAYERS[name].attrs) for name, values in found.items()})
