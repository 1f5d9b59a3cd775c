"""What a command costs before it computes: compiling on its first run, and imports on every one."""

import os

from measure import run_lossmap

from lossmap import write_scene
from lossmap.datasets.sample import FOLDER, helsinki


def test_first_and_later_runs(record, tmp_path):
    write_scene(helsinki(), tmp_path / "scene.zarr")
    command = (
        "coverage",
        tmp_path / "scene.zarr",
        FOLDER / "sites.csv",
        "-o",
        tmp_path / "out.zarr",
        "--overwrite",
    )
    cache = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, *later = (run_lossmap(*command, env=cache).seconds for _ in range(4))
    record(
        "start",
        {"first": first, "later": min(later), "help": min(run_lossmap("--help").seconds for _ in range(3))},
    )
    assert min(later) < first / 2
