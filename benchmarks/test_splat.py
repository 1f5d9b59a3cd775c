"""SPLAT! beside lossmap, on the same terrain and area. It runs another model: ITWOM, without land cover."""

import shutil
import subprocess

import numpy as np
import pytest
import rasterio
from affine import Affine
from measure import run_lossmap, run_measured
from rasterio.warp import Resampling, reproject

import lossmap

LAT, LON, HEIGHT_M, RADIUS_KM = 0.25, 6.62, 50, 20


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


def test_beside_splat(record, data, tmp_path):
    if not shutil.which("splat-hd"):
        pytest.skip("needs splat-hd (Debian: splat)")
    tile = srtm_tile(data, tmp_path)
    subprocess.run(
        ["srtm2sdf-hd", "-d", "/dev/null", tile.name], cwd=tmp_path, check=True, capture_output=True
    )
    (tmp_path / "mast.qth").write_text(f"mast\n{LAT}\n{360 - LON}\n{HEIGHT_M} meters\n")
    # Ground permittivity and conductivity, refractivity, MHz, climate, polarisation, and the medians.
    (tmp_path / "mast.lrp").write_text("15\n0.005\n301\n900\n1\n1\n0.5\n0.5\n")
    splat = "splat-hd", "-t", "mast.qth", "-L", 1.5, "-R", RADIUS_KM, "-metric", "-N", "-o", "map.ppm"
    theirs = run_measured(*splat, cwd=tmp_path)
    assert (tmp_path / "map.ppm").stat().st_size > 3600**2

    (tmp_path / "mast.csv").write_text(
        f"name,lat,lon,height_m,frequency_mhz\nmast,{LAT},{LON},{HEIGHT_M},900\n"
    )
    bounds = np.add([LON, LAT] * 2, np.array([-1, -1, 1, 1]) * RADIUS_KM / 110)
    run_lossmap(
        "scene", "--terrain", tile, "--resolution", 30, "--bounds", *bounds, "-o", "s.zarr", cwd=tmp_path
    )
    options = "--radius", RADIUS_KM * 1000, "--layers", "path_loss_db", "--threads", 1, "--overwrite"
    ours = min(
        run_lossmap("coverage", "s.zarr", "mast.csv", *options, "-o", "map.tif", cwd=tmp_path)
        for _ in range(3)
    )
    with rasterio.open(tmp_path / "map.tif") as written:
        cells = np.isfinite(written.read(1)).sum()
    assert cells == pytest.approx(np.pi * (RADIUS_KM * 1000 / 30) ** 2, rel=0.01)
    assert lossmap.open_scene(tmp_path / "s.zarr")["terrain_m"].max() > 1900
    record("splat", {"theirs": theirs.seconds, "ours": ours.seconds, "cells": int(cells)})
