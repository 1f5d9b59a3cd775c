"""Clocks and yardsticks: commands in their own process, and GDAL's viewshed."""

import gc
import subprocess
import sys
import tempfile
import time
import timeit
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

SYSTEM_PYTHON = Path("/usr/bin/python3")

# A child's peak memory starts from its parent's, so a small process stands between pytest and the command.
_WATCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


class Cost(NamedTuple):
    seconds: float
    peak_mib: float


def run_measured(*command, **options) -> Cost:
    """Wall time and peak resident memory of a command, start-up included."""
    started = time.perf_counter()
    watched = [sys.executable, "-c", _WATCHER, *map(str, command)]
    done = subprocess.run(watched, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return Cost(time.perf_counter() - started, int(done.stdout) / 2**20)


def run_lossmap(*arguments, **options) -> Cost:
    return run_measured(sys.executable, "-m", "lossmap", *arguments, **options)


def seconds_of(work):
    """A clock: a function that does the work once, and returns the seconds that it took."""
    return lambda: timeit.timeit(work, "gc.enable()", number=1, globals={"gc": gc})


def need_viewshed():
    probe = [SYSTEM_PYTHON, "-c", "import osgeo.gdal_array"]
    if not SYSTEM_PYTHON.exists() or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip(f"needs GDAL's Python bindings under {SYSTEM_PYTHON} (Debian: python3-gdal)")


@contextmanager
def viewshed(scene, site):
    """The clock of GDAL's in-memory viewshed from the site over the scene's surface, on one thread."""
    need_viewshed()
    surface = (scene["height_m"] + scene.get("terrain_m", 0)).values.astype(np.float32)
    row, col = abs(scene.y.values - site.y).argmin(), abs(scene.x.values - site.x).argmin()
    above_m = site.height_m - float(scene["height_m"][row, col])
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/surface.npy", surface)
        script = Path(__file__).with_name("gdal_viewshed.py")
        command = [SYSTEM_PYTHON, script, f"{folder}/surface.npy", *map(str, (row, col, above_m))]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as gdal:

            def clock():
                print(file=gdal.stdin, flush=True)
                return float(gdal.stdout.readline())

            yield clock
