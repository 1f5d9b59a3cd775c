"""Time and peak memory of ``lossmap scene`` on real data, each in a process of its own."""

import os

import pytest
from measure import run_lossmap
from report import block, table

from lossmap import open_scene
from lossmap.core.classes import Cover
from lossmap.core.grid import Grid

INPUTS = {
    "Bilbao, 2.5 m": "LiDAR heights and terrain",
    "São Tomé, 10 m": "whole tiles of ESA WorldCover and Copernicus GLO-30",
    "Geneva, 1 m": "an OpenStreetMap extract",
    "New York, 1 m": "footprints with heights",
}


@pytest.fixture
def build(record, tmp_path):
    """Run the command on two threads; returns the scene and the peak memory in MiB."""

    def run(name, *arguments):
        output, threads = tmp_path / "scene.zarr", {**os.environ, "DASK_NUM_WORKERS": "2"}
        cost = run_lossmap("scene", *arguments, "-o", output, env=threads)
        scene = open_scene(output)
        record(f"scene {name}", {"cells": scene["landcover"].size, **cost._asdict()})
        return scene, cost.peak_mib

    return run


def test_sao_tome_at_10_m(build, data):
    cover, ground = (next(data.glob(f"sao_tome/{name}*.tif")) for name in ("ESA", "Copernicus"))
    layers = "--landcover", cover, "--legend", "worldcover", "--terrain", ground
    scene, peak_mib = build("São Tomé, 10 m", *layers, "--bounds", 6.44, 0, 6.78, 0.43, "--resolution", 10)
    assert peak_mib < 1536
    assert 1900 < scene["terrain_m"].max() < 2030


def test_new_york_at_1_m(build, data):
    footprints = data / "new_york/buildings.gpkg.zip"
    scene, peak_mib = build("New York, 1 m", "--buildings", footprints, "--resolution", 1)
    assert peak_mib < scene.nbytes / 2**20
    assert scene["height_m"].max() > 400


def test_geneva_at_1_m(build, data):
    scene, _ = build("Geneva, 1 m", "--osm", data / "geneva/geneva.osm.pbf")
    x, y = Grid.of(scene).project(6.156, 46.215)
    assert scene["landcover"].sel(x=x, y=y, method="nearest") == Cover.WATER


def test_bilbao(build, data):
    roofs, canopy, ground = (data / f"bilbao/{name}.tif" for name in ("BDSM", "CDSM", "DEM"))
    layers = "--building-height", roofs, "--canopy-height", canopy, "--terrain", ground
    scene, _ = build("Bilbao, 2.5 m", *layers)
    assert scene["terrain_m"].notnull().all()


@block("docs/scenes.md")
def building_costs(figures):
    found = {name: figures[f"scene {name}"] for name in INPUTS}
    rows = [
        (
            name,
            INPUTS[name],
            f"{each['cells'] / 1e6:,.1f}",
            f"{each['seconds']:.1f}",
            f"{each['peak_mib']:,.0f}",
        )
        for name, each in found.items()
    ]
    return table(("Scene", "Input", "Million cells", "Seconds", "Peak MiB"), rows)
