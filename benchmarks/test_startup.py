"""What a command costs before it computes: compiling on its first run, and imports on every one."""

import compileall
import os
import sys

import numpy as np
from measure import run_lossmap, run_measured
from report import ROOT, block, table

import lossmap
from lossmap.datasets.sample import FOLDER, helsinki

IMPORTS = "import numba, xarray, dask.array, zarr, rasterio, pyproj"
RUNS = {
    "help": "`lossmap --help`",
    "imports": f"`{IMPORTS}`",
    "later": "`lossmap coverage` of the Helsinki sample, to a GeoTIFF",
    "first": "The same on its first run, with an empty cache of kernels",
}


def test_first_and_later_runs(record, target, tmp_path):
    scene, output, cache = (tmp_path / name for name in ("scene.zarr", "out.tif", "cache"))
    lossmap.write_scene(helsinki(), scene)

    def cover():
        settings = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
        return run_lossmap("coverage", scene, FOLDER / "sites.csv", "-o", output, "--overwrite", env=settings)

    for folder in ("engine", "kernels"):  # As pip does for an ordinary install, and did for the libraries.
        compileall.compile_dir(ROOT / folder, quiet=1)
    run_measured(sys.executable, "-c", IMPORTS)  # The first run should not pay for a cold disk too.
    first = cover().seconds
    assert any(cache.rglob("*.nbc"))
    turns = [(cover(), run_measured(sys.executable, "-c", IMPORTS), run_lossmap("--help")) for _ in range(4)]
    later, imports, asking = (min(costs).seconds for costs in zip(*turns, strict=True))
    assert np.isfinite(lossmap.open_result(output)["rx_power_dbm"].values).any()
    record("start", {"first": first, "later": later, "imports": imports, "help": asking})
    target("Helsinki to a GeoTIFF: time against importing the libraries", later / imports, at_most=1.4)
    target("Helsinki to a GeoTIFF: the first run, compiling", first, at_most=8.5, unit="s")


@block("docs/performance.md")
def commands(figures):
    return table(
        ("Command", "Seconds"), [(title, f"{figures['start'][name]:.2f}") for name, title in RUNS.items()]
    )
