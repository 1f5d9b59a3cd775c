"""Running a job into a Zarr store. Tasks write their own chunks, so an interrupted run can resume."""

import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from lossmap.core.errors import InputError
from lossmap.core.layers import PER_SITE_LAYERS
from lossmap.core.storage.stores import Draft
from lossmap.core.storage.writers import run_writer
from lossmap.network.graph import build_graph
from lossmap.network.job import Job
from lossmap.network.maps import labelled, shape_of
from lossmap.network.tile import compute_tile, empty_tile
from lossmap.propagation.paths.relay import Fans, Tile


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=lambda array: array.tolist()).encode()).hexdigest()[:16]


def inputs_of(job: Job, attrs: dict[str, Any]) -> dict[str, Any]:
    """What decides a result's values, under the names that users know, as JSON values."""
    network = job.network
    settings = (
        "rx_height_m",
        "radius_m",
        "bandwidth_mhz",
        "noise_figure_db",
        "lossmap_version",
        "model",
        "model_digest",
        "params",
    )
    return {
        "scene": attrs.get("scene_fingerprint") or dask.base.tokenize(network.reader),
        "sites": _digest([(site.name, *network.sectors.get(k, ())) for k, site in enumerate(network.sites)]),
        "site positions": _digest(
            [(mast.sectors, mast.row, mast.col, mast.link[:4], mast.radii_cells) for mast in network.masts]
        ),
        "antenna patterns": _digest(network.patterns),
        "layers": list(job.layers),
        "chunk": job.size,
        **{name: attrs.get(name) for name in settings},
    }


def _write_tile(
    draft: Draft, job: Job, tile: Tile, masts: Sequence[int], relayed: dict[int, Sequence[Fans]]
) -> tuple[None, Fans]:
    def write(name: str, site: int, values: np.ndarray) -> None:
        draft.write(name, (site, *tile), values)

    layers = empty_tile(job, tile)
    fans = compute_tile(job, tile, masts, relayed, layers, write)
    for name, values in layers.items():
        draft.write(name, tile, values)
    if per_site := set(PER_SITE_LAYERS) & set(job.layers):
        present = {index for mast in masts for index in job.network.masts[mast].sectors}
        nothing = np.full(job.network.reader.grid.tile(*tile, job.size).shape, np.nan, np.float32)
        for site in set(range(len(job.network.sites))) - present:
            for name in per_site:
                write(name, site, nothing)
    draft.mark_done(_name_of(tile))  # Last, so that a marked tile is whole.
    return None, fans


def _name_of(tile: Tile) -> str:
    return "tile-{}-{}".format(*tile)


def fill_draft(
    job: Job, attrs: dict[str, Any], draft: Draft, resume: bool, compute: Callable[..., Any] = run_writer
) -> tuple[int, int]:
    """Compute the tiles that the draft lacks. Returns how many those were, and how many there are."""
    inputs, tiles = inputs_of(job, attrs), job.network.reader.grid.tiles(job.size)
    done = set()
    if resuming := resume and draft.started:
        check_same_inputs(draft.url, draft.state["inputs"], inputs)
        done = draft.parts_done()
    missing = [tile for tile in tiles if _name_of(tile) not in done]
    name, graph = build_graph(job, _write_tile, draft, missing)
    if not resuming:
        empty = {
            key: da.empty(shape_of(job, key), dtype=layer.dtype, chunks=-1)
            for key, layer in job.layers.items()
        }
        draft.start(labelled(job, empty, {**attrs, "inputs": json.dumps(inputs)}), "result", job.size, inputs)
    if missing:
        graph[name] = (len, [(name, *tile) for tile in missing])
        compute(Delayed(name, graph))
    return len(missing), len(tiles)


def check_same_inputs(path: str | Path, before: dict[str, Any], now: dict[str, Any]) -> None:
    """Refuse to resume a run that was given something else."""
    if changed := [name for name in now if before.get(name) != now[name]]:
        raise InputError(
            f"cannot resume {path}: {' and '.join(changed)} changed since it was started; "
            "restore that, or start again with --overwrite and without --resume"
        )
