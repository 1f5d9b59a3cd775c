"""Time and peak memory of ``lossmap scene`` on real data, each in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from lossmap import open_scene
from lossmap.scene.classes import Cover
from lossmap.scene.grid import Grid

# The high-water mark of the child alone: ru_maxrss would start from that of the test process.
_MEASURED = """
import sys
from lossmap.cli import main
code = main(sys.argv[1:])
print(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1])
sys.exit(code)
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")


def build(benchmark, folder: Path, *arguments):
    """Run the command on two threads; returns the scene and the peak memory in MiB."""
    output = folder / "scene.zarr"
    command = [sys.executable, "-c", _MEASURED, "scene", *map(str, arguments), "-o", str(output)]
    options = {"env": {**os.environ, "DASK_NUM_WORKERS": "2"}, "check": True, "stdout": subprocess.PIPE}
    run = benchmark.pedantic(subprocess.run, (command,), options, rounds=1)
    scene, peak_mib = open_scene(output), int(run.stdout.split()[-1]) / 1024
    benchmark.group = "scene"
    benchmark.extra_info.update(cells=scene["landcover"].size, peak_mib=round(peak_mib), threads=2)
    return scene, peak_mib


def test_sao_tome_at_10_m(benchmark, data, tmp_path):
    cover, ground = (next(data.glob(f"sao_tome/{name}*.tif")) for name in ("ESA", "Copernicus"))
    layers = "--landcover", cover, "--legend", "worldcover", "--terrain", ground
    scene, peak_mib = build(benchmark, tmp_path, *layers, "--bounds", 6.44, 0, 6.78, 0.43, "--resolution", 10)
    assert peak_mib < 1536
    assert 1900 < scene["terrain_m"].max() < 2030


def test_new_york_at_1_m(benchmark, data, tmp_path):
    scene, peak_mib = build(benchmark, tmp_path, "--buildings", data / "new_york/buildings.gpkg.zip")
    assert peak_mib < scene.nbytes / 2**20
    assert scene["height_m"].max() > 400


def test_geneva_at_1_m(benchmark, data, tmp_path):
    scene, _ = build(benchmark, tmp_path, "--osm", data / "geneva/geneva.osm.pbf")
    x, y = Grid.of(scene).project(6.156, 46.215)
    assert scene["landcover"].sel(x=x, y=y, method="nearest") == Cover.WATER


def test_bilbao(benchmark, data, tmp_path):
    roofs, canopy, ground = (data / f"bilbao/{name}.tif" for name in ("BDSM", "CDSM", "DEM"))
    layers = "--building-height", roofs, "--canopy-height", canopy, "--terrain", ground
    scene, _ = build(benchmark, tmp_path, *layers)
    assert scene["terrain_m"].notnull().all()
