"""SPLAT! beside lossmap, both with Longley-Rice, on the same terrain and area."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from affine import Affine
from measure import run_lossmap, run_measured
from rasterio.warp import Resampling, reproject, transform
from report import block, table

import lossmap

LAT, LON, HEIGHT_M, RADIUS_KM, REPEATS = 0.25, 6.62, 50, 20, 2
COMPARED_KM = 10  # SPLAT! lists its losses as text, which takes long, so the maps are compared this far.

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")


def srtm_tile(data, folder):
    """São Tomé's elevation as a one-second SRTM tile, which both programs read."""
    heights = np.zeros((3601, 3601), np.float32)
    grid = {
        "dst_transform": Affine(1 / 3600, 0, 6 - 1 / 7200, 0, -1 / 3600, 1 + 1 / 7200),
        "dst_crs": "EPSG:4326",
    }
    with rasterio.open(next(data.glob("sao_tome/Copernicus*.tif"))) as source:
        reproject(rasterio.band(source, 1), heights, resampling=Resampling.bilinear, **grid)
    np.rint(heights).astype(">i2").tofile(folder / "N00E006.hgt")
    return folder / "N00E006.hgt"


@pytest.fixture(scope="module")
def folder(data, tmp_path_factory):
    """The inputs of both programs."""
    if not shutil.which("splat-hd"):
        pytest.skip("needs splat-hd (Debian: splat)")
    folder = tmp_path_factory.mktemp("splat")
    tile = srtm_tile(data, folder)
    subprocess.run(["srtm2sdf-hd", "-d", "/dev/null", tile.name], cwd=folder, check=True, capture_output=True)
    (folder / "mast.qth").write_text(f"mast\n{LAT}\n{360 - LON}\n{HEIGHT_M} meters\n")
    # Ground permittivity and conductivity, refractivity, MHz, climate, polarisation, and the medians.
    (folder / "mast.lrp").write_text("15\n0.005\n301\n900\n1\n1\n0.5\n0.5\n")
    (folder / "mast.csv").write_text(
        f"name,lat,lon,height_m,frequency_mhz\nmast,{LAT},{LON},{HEIGHT_M},900\n"
    )
    bounds = np.add([LON, LAT] * 2, np.array([-1, -1, 1, 1]) * RADIUS_KM / 110)
    run_lossmap(
        "scene", "--terrain", tile, "--resolution", 30, "--bounds", *bounds, "-o", "s.zarr", cwd=folder
    )
    assert lossmap.open_scene(folder / "s.zarr")["terrain_m"].max() > 1900
    return folder


def run_splat(folder, radius_km, *outputs):
    options = "-t", "mast.qth", "-L", 1.5, "-R", radius_km, "-metric", "-olditm", "-N"
    return run_measured("splat-hd", *options, *outputs, cwd=folder).seconds


def run_ours(folder):
    model = "--model", "itm", "--param", "climate=1", "--radius", RADIUS_KM * 1000
    output = "--layers", "path_loss_db", "--threads", 1, "--overwrite", "-o", "map.tif"
    return run_lossmap("coverage", "s.zarr", "mast.csv", *model, *output, cwd=folder).seconds


def test_beside_splat(record, folder):
    run_ours(folder)  # Compiles the kernels, if need be.
    runs = [(run_splat(folder, RADIUS_KM, "-o", "map.ppm"), run_ours(folder)) for _ in range(REPEATS)]
    assert (folder / "map.ppm").stat().st_size > 3600**2
    with rasterio.open(folder / "map.tif") as written:
        cells = np.isfinite(written.read(1)).sum()
    assert cells == pytest.approx(np.pi * (RADIUS_KM * 1000 / 30) ** 2, rel=0.01)
    theirs, ours = np.min(runs, axis=0)
    record("splat", {"theirs": theirs, "ours": ours, "cells": int(cells)})


def test_difference_from_splat(record, folder):
    run_splat(folder, COMPARED_KM, "-ano", "losses.txt", "-o", "near.ppm")
    listed = pd.read_csv(folder / "losses.txt", skiprows=2, names=["lat", "west", "azimuth", "angle", "loss"])
    listed = listed.sample(20_000, random_state=0)
    theirs = listed.loss.astype(str).str.rstrip(" *").astype(float).values
    scene = lossmap.open_scene(folder / "s.zarr").compute()
    result = lossmap.coverage(scene, folder / "mast.csv", "itm", {"climate": 1}, layers=["path_loss_db"])
    x, y = transform("EPSG:4326", scene["spatial_ref"].crs_wkt, 360 - listed.west.values, listed.lat.values)
    ours = (
        result["path_loss_db"]
        .compute()
        .sel(x=xr.Variable("point", x), y=xr.Variable("point", y), method="nearest")
        .values
    )
    assert np.corrcoef(ours, theirs)[0, 1] > 0.8
    sizes = np.percentile(abs(ours - theirs), [50, 75, 95])
    record("splat difference", {"median_db": np.median(ours - theirs), "sizes_db": sizes.tolist()})


def splat(figures):
    found = figures["splat"]
    return (
        f"For Longley-Rice over {RADIUS_KM} km around a mast on São Tomé, `splat-hd -olditm` takes "
        f"{found['theirs']:.1f} s. `lossmap coverage` with `itm` takes {found['ours']:.1f} s on one thread, "
        f"which is {found['theirs'] / found['ours']:.1f} times as fast. Each is the best of {REPEATS} runs, "
        "with start-up and the writing of the map."
    )


@block("docs/standards.md")
def beside_splat(figures):
    found = figures["splat difference"]
    header = "Median of ours less SPLAT!'s, dB", "Median size", "75%", "95%"
    row = f"{found['median_db']:+.1f}", *(f"{db:.1f}" for db in found["sizes_db"])
    return f"{splat(figures)} Within {COMPARED_KM} km, the two maps differ so:\n\n{table(header, [row])}"
