import re

import numpy as np
import pytest
import shapely
from cli.terminal import on_terminal
from inputs.scenes.geofiles import at, corner, footprints, raster

from lossmap import open_scene
from lossmap.core.grid import Grid
from lossmap.datasets.sample import FOLDER, helsinki, helsinki_sites


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    footprints(
        tmp_path / "b.gpkg", [shapely.box(0, 0, 10, 10), shapely.box(20, 0, 50, 10)], height=[25, None]
    )
    footprints(tmp_path / "points.gpkg", [shapely.Point(0, 0), shapely.Point(5, 5)], height=[5, 5])
    ground = np.random.default_rng(0).uniform(40, 41, (100, 100)).astype(np.float32)
    raster(tmp_path / "g.tif", ground, corner(2, -50, 150))
    raster(tmp_path / "far.tif", ground, corner(1, 50_000))
    raster(tmp_path / "alps.tif", ground + 3000)
    raster(tmp_path / "bare.tif", ground, crs=None)
    (tmp_path / "cut.tif").write_bytes((tmp_path / "g.tif").read_bytes()[:9000])
    for name in "text.gpkg", "text.tif", "text.zip", "text.osm.pbf":
        (tmp_path / name).write_text("Not found")
    return tmp_path


def test_scene_and_summary(cli, folder):
    command = "scene --buildings b.gpkg --terrain g.tif --default-height building=12 --credit City -o s.zarr"
    run = cli(*command.split())
    assert (run.code, run.err) == (0, "")
    for fact in (
        "52 x 12 cells of 1 m",
        "EPSG:32635",
        "building 64.1%",
        "50% assumed",
        "12 m for 75.0%",
        "latitude 60.1",
    ):
        assert fact in run.out
    scene = open_scene("s.zarr")
    assert (at(scene, 5, 5), at(scene, 30, 5), scene.attrs["credit"]) == ((1, 25), (1, 12), "City")
    assert "--overwrite" in cli(*command.split()).err
    assert cli(*command.split(), "--overwrite").code == 0


def test_advice_on_units_works_as_typed(cli, folder):
    command = ["scene", "--buildings", "b.gpkg", "--terrain", "g.tif", "--overwrite", "-o", "s.zarr"]
    advice = re.search(r"as in (--height-unit \S+)", cli(*command, "--height-unit", "ft").err)[1]
    assert cli(*command, *advice.split(), "--nodata", "terrain=-5,0", "--height-unit", "terrain=m").err == ""
    scene = open_scene("s.zarr").compute()
    assert (at(scene, 5, 5), int(scene["terrain_m"].min())) == ((1, 7.62), 40)


def test_elevations_given_as_building_heights_are_noticed(cli, folder):
    assert "--surface" in cli("scene", "--building-height", "g.tif", "-o", "s.zarr").err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "nothing to build"),
        ("--osm missing.osm", "missing.osm: no such file"),
        ("--osm text.osm.pbf", "text.osm.pbf is damaged"),
        ("--buildings text.gpkg", "text.gpkg is damaged"),
        ("--buildings text.zip", "text.zip is damaged"),
        ("--buildings points.gpkg", "no polygons"),
        ("--terrain text.tif", "text.tif is damaged"),
        ("--terrain cut.tif", "cut.tif is damaged"),
        ("--terrain bare.tif", "bare.tif has no CRS.*--input-crs"),
        ("--surface g.tif", "needs --terrain"),
        ("--building-height alps.tif", "alps.tif holds 304.*--surface"),
        ("--landcover g.tif --legend worldcovr", "did you mean worldcover"),
        (
            "--buildings b.gpkg --terrain far.tif",
            r"far.tif \(longitude 25.8.*b.gpkg \(longitude 24.9.*do not overlap",
        ),
        ("--buildings b.gpkg --bounds 60.1 24.9 60.2 25", "do not overlap"),
        ("--buildings b.gpkg --bounds 385000 6672000 386000 6673000", "in degrees"),
        ("--buildings b.gpkg --bounds 25 60.1 24.9 60.2", "no box"),
        ("--buildings b.gpkg --bounds 22 60 28 65 --resolution 0.01", "billion cells.*GiB.*limit"),
        ("--buildings b.gpkg --bounds -180 -90 180 90", "no flat map"),
        ("--buildings b.gpkg --resolution 0", "must be positive"),
        ("--buildings b.gpkg --crs EPSG:3857", "not in metres true"),
        ("--buildings b.gpkg --default-height road=3", "building, tree, airy"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(cli, folder, arguments, message):
    before = set(folder.iterdir())
    run = cli("scene", *arguments.split(), "-o", "s.zarr")
    assert run.code == 1
    assert re.fullmatch(f"lossmap: error: .*{message}.*\n", run.err)
    assert set(folder.iterdir()) == before


def test_the_helsinki_sample():
    scene, grid = helsinki(), Grid.of(helsinki())

    def cell(lat, lon):
        x, y = grid.project(lon, lat)
        return scene.sel(x=x, y=y, method="nearest", tolerance=1)

    assert np.unique(scene["landcover"]).tolist() == [1, 2, 3, 4, 5, 6]
    cathedral, bay = cell(60.1704, 24.9522), cell(60.1770, 24.9450)
    assert (cathedral["landcover"], bay["landcover"]) == (1, 5)
    assert "ODbL" in scene.attrs["credit"]
    assert sum(file.stat().st_size for file in FOLDER.iterdir()) < 2e6
    roofs = [(cell(site.lat, site.lon), site.height_m) for site in helsinki_sites()]
    assert [(int(roof["landcover"]), round(mast_m - float(roof["height_m"]))) for roof, mast_m in roofs] == [
        (1, 5)
    ] * 3


def test_a_terminal_shows_progress(folder):
    run = on_terminal(["scene", "--terrain", "g.tif", "-o", "s.zarr"])
    assert run.code == 0
    assert "100% Completed" in run.err
