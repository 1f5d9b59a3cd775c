"""Coverage and path features as lazy datasets."""

import json
import math
import uuid
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from lossmap import __version__
from lossmap.core.errors import finite, positive, unknown
from lossmap.core.layers import PER_SITE_LAYERS
from lossmap.core.positions import project_positions
from lossmap.core.site import Site
from lossmap.core.storage.layout import storable
from lossmap.network.canvas import CANVAS, Canvas, WholeArray
from lossmap.network.graph import build_graph
from lossmap.network.job import Job, Network, choose_layers, choose_tile
from lossmap.network.results.ground import holding, scene_attributes
from lossmap.network.results.names import with_site_names
from lossmap.network.tile import compute_tile, empty_tile
from lossmap.propagation.models.choose import choose_model
from lossmap.propagation.paths.catalogue import FEATURES
from lossmap.propagation.paths.masts import positions_of, site_list
from lossmap.propagation.paths.relay import Fans, Tile

_THERMAL_DBM_PER_MHZ = -114.0


def plan_coverage(
    scene: xr.Dataset,
    sites: Site | Sequence[Site],
    model: str | Path = "auto",
    params: Mapping[str, Any] | None = None,
    radius_m: float | None = None,
    rx_height_m: float = 1.5,
    layers: Sequence[str] | None = None,
    chunk: int = 1024,
    bandwidth_mhz: float = 20.0,
    noise_figure_db: float = 7.0,
    exact: bool = False,
) -> tuple[Job, dict[str, Any]]:
    """Check everything, and return the job with the attributes of its result."""
    setup = choose_model(model, params)
    chosen, listed = choose_layers(setup, layers), site_list(sites)
    size = choose_tile(scene, chunk, chosen, len(listed))
    noise_dbm = _THERMAL_DBM_PER_MHZ + 10 * math.log10(positive("bandwidth_mhz", bandwidth_mhz))
    noise_dbm += finite("noise_figure_db", noise_figure_db)
    job = Job(Network.of(scene, listed, setup, radius_m, rx_height_m), chosen, size, noise_dbm, exact)
    attrs = {
        "model": setup.model.name,
        "params": json.dumps({name: value for name, value in setup.params.items() if value is not None}),
        "model_digest": setup.model.digest or None,
        "lossmap_version": __version__,
        "rx_height_m": float(rx_height_m),
        "radius_m": None if radius_m is None else float(radius_m),
        "bandwidth_mhz": float(bandwidth_mhz),
        "noise_figure_db": float(noise_figure_db),
        "sites": _site_table(job),
        "credit": scene.attrs.get("credit"),
        **scene_attributes(scene),
    }
    return job, {name: value for name, value in attrs.items() if value is not None}


def _site_table(job: Job) -> str:
    grid, sites = job.network.reader.grid, job.network.sites
    xs, ys = project_positions(grid, *positions_of(sites))
    lons, lats = grid.unproject(xs.tolist(), ys.tolist())
    records = []
    for site, *place in zip(sites, xs.tolist(), ys.tolist(), lons, lats, strict=True):
        known = {
            key: value
            for key, value in zip(("x", "y", "lon", "lat"), place, strict=True)
            if math.isfinite(value)
        }
        given = {key: value for key, value in vars(site).items() if key != "origin"}
        records.append(given | (known if site.lat is None else {"x": known.get("x"), "y": known.get("y")}))
    return json.dumps(records)


def labelled(job: Job, arrays: Mapping[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
    """The job's layers as a dataset on the scene's grid."""
    flat = {name: (array, job.layers[name].attrs) for name, array in arrays.items() if array.ndim == 2}
    result = job.network.reader.grid.dataset(flat, attrs)
    for name in arrays.keys() - flat.keys():
        result[name] = (
            ("site", "y", "x"),
            arrays[name],
            {**job.layers[name].attrs, "grid_mapping": "spatial_ref"},
        )
        result.coords["site"] = (
            "site",
            np.arange(len(job.network.sites)),
            {"long_name": "row in the site table"},
        )
    return with_site_names(result[list(arrays)])


def shape_of(job: Job, name: str) -> tuple[int, ...]:
    """The shape of a layer."""
    return (len(job.network.sites),) * (name in PER_SITE_LAYERS) + job.network.reader.grid.shape


def _collect(
    canvas: Canvas, job: Job, tile: Tile, masts: Sequence[int], relayed: dict[int, Sequence[Fans]]
) -> tuple[Any, Fans]:
    grid, into = job.network.reader.grid, empty_tile(job, tile)
    for name, values in into.items():
        if (whole := canvas.array(name, grid.shape, values.dtype.name)) is not None:
            into[name] = whole[grid.tile(*tile, job.size).slices]
    found: dict[tuple[str, int | None], np.ndarray] = {(name, None): values for name, values in into.items()}

    def keep(name: str, site: int, values: np.ndarray) -> None:
        found[name, site] = values

    return found, compute_tile(job, tile, masts, relayed, into, keep)


def _pick(
    found: dict[tuple[str, int | None], np.ndarray], name: str, site: int | None, shape: tuple[int, int]
) -> Any:
    if site is None:
        return found[name, None]
    return found[name, site][None] if (name, site) in found else np.full((1, *shape), np.nan, np.float32)


def lazy_result(job: Job, attrs: dict[str, Any], chunk: int) -> xr.Dataset:
    """The job as a Dask-backed dataset."""
    windows = job.network.reader.grid.tiles(job.size)
    canvas = CANVAS, uuid.uuid4().hex
    tiles, shared = build_graph(job, _collect, TaskRef(canvas), windows)
    shared[canvas] = DataNode(canvas, Canvas())
    arrays = {}
    for name, layer in job.layers.items():
        label, shape = f"{name}-{canvas[1]}", shape_of(job, name)
        picks = {}
        for site, (tile, window) in product(range(shape[0]) if len(shape) == 3 else [None], windows.items()):
            key = (label, *tile) if site is None else (label, site, *tile)
            picks[key] = Task(key, _pick, TaskRef((tiles, *tile)), name, site, window.shape)
        graph = HighLevelGraph({tiles: shared, label: picks}, {tiles: set(), label: {tiles}})
        lead = (1,) * (len(shape) - 2)
        array = WholeArray(
            graph,
            label,
            (*lead, job.size, job.size),
            meta=np.empty((0,) * len(shape), layer.dtype),
            shape=shape,
        )
        arrays[name] = array.rechunk((*lead, int(chunk), int(chunk))) if chunk < job.size else array
    return labelled(job, arrays, attrs)


def coverage(
    scene: xr.Dataset,
    sites: Site | Sequence[Site],
    model: str | Path = "auto",
    params: Mapping[str, Any] | None = None,
    radius_m: float | None = None,
    rx_height_m: float = 1.5,
    layers: Sequence[str] | None = None,
    chunk: int = 1024,
    *,
    bandwidth_mhz: float = 20.0,
    noise_figure_db: float = 7.0,
) -> xr.Dataset:
    """The coverage of one or more sites, as a lazy dataset on the scene's grid.

    Parameters
    ----------
    model, params
        A name from ``lossmap models`` or the path of a fitted model, and its parameters.
    radius_m
        How far to compute each site that has no radius of its own; None is the whole scene.
    layers
        By default ``path_loss_db``, ``rx_power_dbm``, ``best_server``, ``sinr_db`` and ``flags``. Also
        ``site_path_loss_db`` and ``site_rx_power_dbm``, and any path feature of the best server.
    chunk
        Side of a chunk in cells. It changes no value.
    bandwidth_mhz, noise_figure_db
        Set the noise in ``sinr_db``.
    """
    options = radius_m, rx_height_m, layers, chunk, bandwidth_mhz, noise_figure_db
    result = lazy_result(*plan_coverage(scene, sites, model, params, *options), chunk)
    return holding(storable(result, "result"), scene)


def path_features(
    scene: xr.Dataset,
    site: Site,
    method: str = "sweep",
    *,
    radius_m: float | None = None,
    rx_height_m: float = 1.5,
    chunk: int = 1024,
) -> xr.Dataset:
    """What lies on the path from a site to each cell, as a lazy dataset of rasters.

    ``method`` is ``sweep``, which costs about the same for every cell, or ``exact``, which walks each
    cell's own path.
    """
    if method not in ("sweep", "exact"):
        raise unknown("method", method, ("sweep", "exact"))
    options = radius_m, rx_height_m, list(FEATURES), chunk, 1.0, 0.0, method == "exact"
    job, attrs = plan_coverage(scene, [site], "free_space", None, *options)
    kept: dict[str, Any] = {
        name: attrs[name] for name in ("lossmap_version", "rx_height_m", "sites", "credit") if name in attrs
    }
    return lazy_result(job, {"method": method, **kept}, chunk)
