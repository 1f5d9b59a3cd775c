"""``lossmap demo``."""

import argparse
import time
from pathlib import Path

from lossmap.cli.running import running
from lossmap.errors import InputError

_FILES = ("helsinki.zarr", "sites.csv", "coverage.zarr", "coverage.tif", "coverage.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", default="demo", metavar="DIR", help="folder to write in (default: demo)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the files of an earlier demo")


def run(args: argparse.Namespace) -> None:
    scene_path, sites_path, zarr_path, tiff_path, picture_path = paths = [
        Path(args.output, name) for name in _FILES
    ]
    if not args.overwrite and (taken := next((path for path in paths if path.exists()), None)):
        raise InputError(f"{taken} exists; pass --overwrite to replace it, or choose another folder with -o")

    from lossmap import coverage, open_result, open_scene, write_scene
    from lossmap.cli.summary import summarise
    from lossmap.datasets.sample import FOLDER, helsinki, helsinki_sites
    from lossmap.export.geotiff import write_geotiff
    from lossmap.network.graph import cells_in_range
    from lossmap.network.maps import plan_coverage
    from lossmap.network.store import fill_draft
    from lossmap.plot.maps import plot_map
    from lossmap.storage.stores import Draft

    Path(args.output).mkdir(parents=True, exist_ok=True)
    draft = Draft.claim(zarr_path, "result", args.overwrite)
    write_scene(helsinki(), scene_path, overwrite=args.overwrite)
    sites_path.write_bytes((FOLDER / "sites.csv").read_bytes())
    scene, sites = open_scene(scene_path), helsinki_sites()
    print(
        "Central Helsinki from OpenStreetMap, with made-up sites. A first run compiles the kernels.",
        flush=True,
    )
    coverage(scene, sites, radius_m=10.0).compute()
    with running(None, None) as compute:
        started = time.perf_counter()
        job, attrs = plan_coverage(scene, sites, chunk=512)
        fill_draft(job, attrs, draft, False, compute)
        draft.publish()
        seconds = time.perf_counter() - started
    result, cells = open_result(zarr_path), cells_in_range(job)
    print(summarise(result, (-60, -70, -80)))
    print(
        f"{cells / 1e6:.1f} million paths in {seconds:.2f} s, Zarr to Zarr: {cells / seconds / 1e6:.1f} million cells/s"
    )
    write_geotiff(result, tiff_path, overwrite=args.overwrite)
    plot_map(result, picture_path, scene=scene, title="Central Helsinki", overwrite=args.overwrite)
    print(f"Wrote {', '.join(_FILES)} in {args.output}")
