"""``lossmap coverage``."""

import argparse
import json
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from lossmap.cli.options import add_model, add_output, names, numbers, pairs
from lossmap.cli.running import add_running, running
from lossmap.cli.table_options import add_table_options, load_sites
from lossmap.errors import InputError, finite

if TYPE_CHECKING:
    from lossmap.network.job import Job
    from lossmap.storage.stores import Draft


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


def _claim(args: argparse.Namespace, as_tiff: bool) -> "Draft":
    """The store to fill. A GeoTIFF is made from one beside it, so that it can be resumed too."""
    from lossmap.storage.stores import Draft

    if not as_tiff and not args.output.rstrip("/").lower().endswith(".zarr"):
        raise InputError(
            f"{args.output}: end the name with .zarr or .tif; 'lossmap export' makes other formats"
        )
    if as_tiff:
        from lossmap.export.geotiff import check_geotiff

        started = args.resume and Draft.at(f"{args.output}.zarr").started
        check_geotiff(args.output, args.overwrite or started)
    draft = Draft.claim(
        f"{args.output}.zarr" if as_tiff else args.output, "result", args.overwrite or args.resume
    )
    if draft.started and not (args.resume or args.overwrite):
        raise InputError(f"{draft.url} holds an unfinished run; pass --resume to finish it, or --overwrite")
    return draft


def _fill(
    job: "Job", attrs: dict[str, Any], draft: "Draft", resume: bool, compute: Callable[..., Any]
) -> None:
    from lossmap.network.graph import cells_in_range
    from lossmap.network.store import fill_draft

    advice = "the finished chunks are kept: run the command again with --resume"
    started = time.perf_counter()
    try:
        computed, total = fill_draft(job, attrs, draft, resume, compute)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(advice) from None
    except OSError as error:
        raise OSError(f"cannot write {draft.url}: {error.strerror or error}; {advice}") from None
    seconds = time.perf_counter() - started
    speed = f", {cells_in_range(job) / seconds / 1e6:,.1f} million cells/s" if computed == total else ""
    print(f"Computed {computed} of {total} chunks in {seconds:.1f} s{speed}")


def run(args: argparse.Namespace) -> None:
    from lossmap.cli.summary import summarise
    from lossmap.network.maps import plan_coverage
    from lossmap.network.store import check_same_inputs, inputs_of
    from lossmap.results.store import open_result
    from lossmap.scene.store import open_scene
    from lossmap.storage.stores import kind_of

    as_tiff = args.output.lower().endswith((".tif", ".tiff"))
    draft = _claim(args, as_tiff)
    for limit in args.thresholds or ():
        finite("a threshold", limit)
    if args.thresholds and args.layers and "rx_power_dbm" not in args.layers:
        raise InputError("--thresholds are levels of rx_power_dbm; add it to --layers")
    scene, sites = open_scene(args.scene), load_sites(args, args.sites)
    with running(args.threads, args.scheduler) as compute:
        options = args.radius, args.rx_height, args.layers, args.chunk, args.bandwidth, args.noise_figure
        job, attrs = plan_coverage(scene, sites, args.model, pairs(args.param, "--param"), *options)
        if args.resume and not draft.started and kind_of(draft.target):
            before = json.loads(open_result(draft.target).attrs.get("inputs", "{}"))
            check_same_inputs(args.output, before, inputs_of(job, attrs))
            print("Nothing was left to compute")
        else:
            _fill(job, attrs, draft, args.resume, compute)
            draft.publish()
        result = open_result(draft.target)
        print(summarise(result, args.thresholds))
    if as_tiff:
        from lossmap.export.geotiff import write_geotiff

        write_geotiff(result, args.output, overwrite=True)
        draft.withdraw()
    print(f"Wrote {args.output}")
