"""``lossmap coverage``."""

import argparse
import json
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lossmap.cli.options import add_model, add_output, names, numbers, pairs
from lossmap.cli.running import add_running, running
from lossmap.cli.table_options import add_table_options, load_sites
from lossmap.core.errors import InputError, finite

if TYPE_CHECKING:
    import xarray as xr

    from lossmap.core.storage.stores import Draft
    from lossmap.network.job import Job


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scene", metavar="SCENE", help="a store made by 'lossmap scene'")
    parser.add_argument("sites", metavar="SITES", help="the site table, one row per sector")
    add_output(parser, "OUT.zarr|OUT.tif")
    add_model(parser)
    parser.add_argument(
        "--radius", type=float, metavar="M", help="range of each site (default: the whole scene)"
    )
    parser.add_argument(
        "--layers",
        type=names,
        metavar="A,B",
        help="default: path_loss_db,rx_power_dbm,best_server,sinr_db,flags; also site_path_loss_db, "
        "site_rx_power_dbm and any path feature",
    )
    parser.add_argument(
        "--thresholds", type=numbers, metavar="A,B", help="dBm at which to report the covered area"
    )
    parser.add_argument("--bandwidth", type=float, default=20.0, metavar="MHZ", help="for SINR (default: 20)")
    parser.add_argument("--noise-figure", type=float, default=7.0, metavar="DB", help="for SINR (default: 7)")
    parser.add_argument(
        "--chunk", type=int, default=1024, metavar="N", help="cells on a chunk's side (default: 1024)"
    )
    parser.add_argument("--resume", action="store_true", help="compute only what an interrupted run left out")
    add_running(parser)
    add_table_options(parser)


def _is_tiff(output: str) -> bool:
    return output.lower().endswith((".tif", ".tiff"))


def _claim(args: argparse.Namespace) -> "Draft":
    """The store to fill. A GeoTIFF is made from one that is never published, so it can be resumed too."""
    from lossmap.core.storage.stores import Draft

    if args.scheduler and any(path.startswith("memory://") for path in (args.scene, args.output)):
        raise InputError("workers cannot reach memory://; use a path or URL that every machine can reach")
    if _is_tiff(args.output):
        from lossmap.outputs.gis.geotiff import check_geotiff

        if "://" in args.output:
            raise InputError(f"{args.output}: a GeoTIFF needs a plain path; only .zarr can go to a URL")
        check_geotiff(args.output, args.overwrite or (args.resume and Path(args.output).exists()))
        draft = Draft.beside(args.output, "result")
    elif args.output.rstrip("/").lower().endswith(".zarr"):
        draft = Draft.claim(args.output, "result", args.overwrite or args.resume)
    else:
        raise InputError(
            f"{args.output}: end the name with .zarr or .tif; 'lossmap export' makes other formats"
        )
    if draft.started and not (args.resume or args.overwrite):
        raise InputError(f"{draft.url} holds an unfinished run; pass --resume to finish it, or --overwrite")
    return draft


def _recorded_inputs(output: str) -> dict[str, Any]:
    """What a finished output says that it was made from."""
    import rasterio

    from lossmap.network.results.store import open_result

    try:
        if not _is_tiff(output):
            return json.loads(open_result(output).attrs["inputs"])
        with warnings.catch_warnings(action="ignore"), rasterio.open(output) as file:
            return json.loads(file.tags()["inputs"])
    except (OSError, KeyError, ValueError):
        return {}


def _is_finished(args: argparse.Namespace, job: "Job", attrs: dict[str, Any], draft: "Draft") -> bool:
    """Whether the run to resume has ended already. ``--resume`` alone replaces no other output."""
    from lossmap.core.storage.files import check_free
    from lossmap.core.storage.places import exists
    from lossmap.network.store import check_same_inputs, inputs_of

    if not exists(args.output) or (draft.started and (args.overwrite or draft.state["replacing"])):
        return False
    before, now = _recorded_inputs(args.output), inputs_of(job, attrs)
    if not args.overwrite:
        check_free(args.output, not before, False)
        check_same_inputs(args.output, before, now)
    if before == now == draft.state.get("inputs", now):
        draft.discard()
    return before == now


@contextmanager
def _advising_to_resume(output: str) -> Iterator[None]:
    from rasterio._err import CPLE_BaseError

    advice = "the finished chunks are kept: run the command again with --resume"
    try:
        yield
    except KeyboardInterrupt:
        raise KeyboardInterrupt(advice) from None
    except (OSError, CPLE_BaseError) as error:
        raise OSError(f"cannot finish {output}: {error.__cause__ or error}; {advice}") from None


def _fill(
    job: "Job", attrs: dict[str, Any], draft: "Draft", resume: bool, compute: Callable[..., Any]
) -> None:
    from lossmap.kernels.jit import Kernel
    from lossmap.network.graph import cells_in_range
    from lossmap.network.store import fill_draft

    started, loaded = time.perf_counter(), Kernel.loading_s
    computed, total = fill_draft(job, attrs, draft, resume, compute)
    loading = Kernel.loading_s - loaded
    seconds = time.perf_counter() - started - loading
    speed = f", {cells_in_range(job) / seconds / 1e6:,.1f} million cells/s" if computed == total else ""
    compiling = f", after {loading:.0f} s of compiling that later runs skip" if loading > 3 else ""
    print(f"Computed {computed} of {total} chunks in {seconds:.1f} s{speed}{compiling}")


def _publish_as_tiff(result: "xr.Dataset", draft: "Draft") -> None:
    """The file is made inside the draft, so that even a kill leaves no scratch files elsewhere."""
    from lossmap.core.storage.files import remove_stale_sidecars
    from lossmap.outputs.gis.geotiff import write_geotiff

    target = Path(draft.target)
    made = Path(draft.url, target.name)
    write_geotiff(result, made, overwrite=True)
    made.replace(target)
    remove_stale_sidecars(target)
    made.with_suffix(".qml").replace(target.with_suffix(".qml"))
    draft.discard()


def run(args: argparse.Namespace) -> None:
    from lossmap.cli.summary import summarise
    from lossmap.inputs.scene.store import open_scene
    from lossmap.network.maps import plan_coverage
    from lossmap.network.results.store import open_result

    for limit in args.thresholds or ():
        finite("a threshold", limit)
    if args.thresholds and args.layers and "rx_power_dbm" not in args.layers:
        raise InputError("--thresholds are levels of rx_power_dbm; add it to --layers")
    draft = _claim(args)
    scene, sites = open_scene(args.scene), load_sites(args, args.sites)
    with running(args.threads, args.scheduler) as compute:
        options = args.radius, args.rx_height, args.layers, args.chunk, args.bandwidth, args.noise_figure
        job, attrs = plan_coverage(scene, sites, args.model, pairs(args.param, "--param"), *options)
        if args.resume and _is_finished(args, job, attrs, draft):
            print(f"Nothing was left to compute: {args.output} is finished")
            return
        with _advising_to_resume(args.output):
            _fill(job, attrs, draft, args.resume, compute)
            result = open_result(draft.seal())
            summary = summarise(result, args.thresholds)
            if _is_tiff(args.output):
                _publish_as_tiff(result, draft)
            else:
                draft.publish()
    print(f"{summary}\nWrote {args.output}")
