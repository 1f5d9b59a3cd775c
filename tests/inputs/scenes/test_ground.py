"""Water, voids, surface models and units. All terrain here is made up."""

import warnings
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.scenes.geofiles import at, corner, footprints, raster
from shapely import box

from lossmap import InputError, InputWarning, build_scene
from lossmap.inputs.geodata import build, ground
from lossmap.inputs.geodata.voids import bridge_voids

pytestmark = pytest.mark.filterwarnings("error::lossmap.InputWarning")

ROWS, COLS = np.indices((80, 120))
FROM_MIDDLE = np.hypot(ROWS - 40, COLS - 60)
SEA, LAKE, RIVER = COLS >= 30, FROM_MIDDLE < 25, abs(ROWS - 40) <= 1
SHELF, BOWL = (COLS - 29) * 8.0, (25 - FROM_MIDDLE) * 4


def with_water(tmp_path, water, land_m, under_water_m, **options):
    cover = raster(tmp_path / "c.tif", np.where(water, 80, 30).astype(np.uint8), corner(50))
    terrain = raster(tmp_path / "g.tif", np.where(water, under_water_m, land_m).astype("f4"), corner(50))
    return build_scene(landcover=cover, legend="worldcover", terrain=terrain, **options)


WATERS = {
    "sea floor": (SEA, 20, -SHELF, 0),
    "flat sea floor": (SEA, 5, -60, 0),
    "sea floor under cliffs": (SEA, 120, -SHELF / 2, 0),
    "sea as no data": (SEA, 20, np.nan, 0),
    "sea as no data, with a reef": (
        SEA,
        20,
        np.where((ROWS == 9) & (COLS < 40), 4, np.nan),
        np.where((ROWS == 9) & (COLS < 40), 4, 0),
    ),
    "lagoon": (LAKE, 3, -BOWL, 0),
    "lake floor": (LAKE, 372, 372 - BOWL, 372),
    "lake floor below sea level": (LAKE, 65, 65 - BOWL * 3, 65),
    "lake as no data": (LAKE, 372, np.nan, 372),
    "great lake as no data": (SEA, 372, np.nan, 372),
    "lake under high banks": (LAKE, 400, 372, 372),
    "Dead Sea": (SEA, -400, -430, -430),
    "Dead Sea's floor": (SEA, -430, -430 - SHELF, -430),
    "polder lake": (LAKE, -3, -5, -5),
    "polder lake inside a dike": (SEA, 2, -4, -4),
    "polder lake as no data": (SEA, -4, np.nan, -4),
    "river in a gorge": (RIVER, 300 - COLS, 270 - COLS, 270 - COLS),
    "wide river in a gorge": (abs(ROWS - 40) <= 8, 300 - COLS, 200 - COLS, 200 - COLS),
    "river as no data": (RIVER, 300 - COLS, np.nan, 300 - COLS),
}


@pytest.mark.parametrize("case", WATERS)
def test_water_lies_at_its_surface(tmp_path, case):
    water, land_m, under_water_m, surface_m = WATERS[case]
    scene = with_water(tmp_path, water, land_m, under_water_m)
    np.testing.assert_allclose(scene["terrain_m"], np.where(water, surface_m, land_m), atol=0.01)


def test_a_sea_is_level_across_tiles_and_finer_cells(tmp_path, monkeypatch):
    monkeypatch.setattr(ground, "_OVERVIEW_CELLS", 5000)
    whole = with_water(tmp_path, SEA, 4, -SHELF * 5, resolution_m=20)
    assert (whole["terrain_m"].min(), whole["terrain_m"].max()) == (0, 4)
    with mock.patch.object(build, "_TILE", 97):
        xr.testing.assert_identical(with_water(tmp_path, SEA, 4, -SHELF * 5, resolution_m=20), whole)


def test_water_beyond_the_terrain_is_not_taken_for_the_sea(tmp_path):
    with pytest.warns(InputWarning, match="missing"):
        scene = with_water(tmp_path, SEA, np.where(COLS < 10, 400, np.nan), np.nan)
    assert scene["terrain_m"][:, 30:].isnull().all()


def test_the_level_can_be_given(tmp_path):
    scene = with_water(tmp_path, SEA, 20, np.nan, water_level_m=17)
    np.testing.assert_array_equal(scene["terrain_m"], np.where(SEA, 17, 20))
    coast = raster(tmp_path / "coast.tif", np.where(SEA, -SHELF / 2, 20), corner(50))
    with pytest.warns(InputWarning, match="water_level_m=0"):
        build_scene(terrain=coast)
    scene = build_scene(terrain=coast, water_level_m=0)
    np.testing.assert_array_equal(scene["terrain_m"], np.where(SEA, 0, 20))
    np.testing.assert_array_equal(scene["landcover"], np.where(SEA, 5, 4))


@pytest.mark.parametrize("evidence", ["surface", "buildings", "building_height"])
def test_voids_under_buildings_are_filled_from_their_rim(tmp_path, evidence):
    slope = np.add.outer(np.arange(100) * 0.05, np.arange(200) * 0.02) + 2
    block = np.zeros(slope.shape, bool)
    block[:80, 50:130] = True  # The file's edge cuts it.
    files = {
        "surface": raster(tmp_path / "s.tif", slope + 25 * block),
        "building_height": raster(tmp_path / "h.tif", 25.0 * block),
        "buildings": footprints(
            tmp_path / "b.gpkg", [box(50, 20, 130, 100), box(1, 1, 199, 2)], height=[25, 3]
        ),
    }
    terrain = raster(tmp_path / "g.tif", np.where(block, np.nan, slope))
    with warnings.catch_warnings(action="ignore"):  # The footprints' scene reaches a cell beyond the terrain.
        scene = build_scene(terrain=terrain, **{evidence: files[evidence]})
    np.testing.assert_allclose(scene["terrain_m"][-100:], slope, atol=1e-3)
    assert at(scene, 90, 60) == (1, 25)


def test_a_surface_beyond_the_terrain_is_said_to_be_lost(tmp_path):
    terrain = raster(tmp_path / "g.tif", np.where(SEA, np.nan, 5))
    with pytest.warns(InputWarning, match="missing in 75.0%.*left out"):
        build_scene(terrain=terrain, surface=raster(tmp_path / "s.tif", np.full(SEA.shape, 6.0)))


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_bridging_restores_any_plane(seed):
    random = np.random.default_rng(seed)
    plane = ROWS * random.normal() + COLS * random.normal()
    void = np.pad(random.random((78, 118)) < 0.9, 1)
    np.testing.assert_allclose(bridge_voids(np.where(void, np.nan, plane), 120), plane, atol=1e-9)


@pytest.mark.parametrize("cell", [30, 10])
def test_trees_and_roofs_are_taken_off_a_surface_model(tmp_path, cell):
    codes = np.select([COLS < 40, COLS < 80], [10, 50], 30).astype(np.uint8)
    files = {
        "landcover": raster(tmp_path / "c.tif", codes, corner(30)),
        "terrain": raster(
            tmp_path / "srtm.tif", np.select([COLS < 40, COLS < 80], [115, 103.15], 100), corner(30)
        ),
    }
    with pytest.warns(InputWarning, match="count twice.*terrain_is_surface"):
        build_scene(**files, legend="worldcover")
    scene = build_scene(**files, legend="worldcover", terrain_is_surface=True, resolution_m=cell)
    # In finer cells the wood's edge is blurred by two slightly different kernels.
    np.testing.assert_allclose(scene["terrain_m"], 100, atol=1e-3 if cell == 30 else 1.5)


def test_each_layer_has_its_own_unit(tmp_path):
    files = {
        "buildings": footprints(tmp_path / "b.gpkg", [box(10, 10, 20, 20)], height=[100]),
        "terrain": raster(tmp_path / "g.tif", np.full((100, 100), 40.0)),
    }
    said = []
    for unit in {"buildings": "ft"}, "buildings=ft", "ft terrain=m":
        scene = build_scene(**files, height_unit=unit, report=said.append)
        assert (at(scene, 15, 15), scene["terrain_m"].max()) == ((1, 30.48), 40)
    assert "buildings 30.5 to 30.5 m above ground, read in ft (as given)" in said[0]
    assert "terrain 40 to 40 m above sea level, read in m (assumed)" in said[0]
    with pytest.warns(InputWarning, match="buildings and terrain are all read in ft"):
        build_scene(**files, height_unit="ft")
    for unit, message in ("terain=m", "did you mean terrain"), ("surface=m", "not given"), ("yd", "unknown"):
        with pytest.raises(InputError, match=message):
            build_scene(**files, height_unit=unit)


def test_a_given_unit_wins_over_the_files(tmp_path):
    file = raster(tmp_path / "g.tif", np.full((9, 9), 100.0), band={"units": "ft"})
    assert build_scene(terrain=file, height_unit={"terrain": "m"})["terrain_m"].max() == 100
    with pytest.warns(InputWarning, match="says that its heights are in ft"):
        assert build_scene(terrain=file, height_unit="m")["terrain_m"].max() == 100


def test_codes_and_other_units_make_no_giant_trees(tmp_path):
    file = raster(tmp_path / "t.tif", np.array([[18, 0, 101, 103]], np.uint8))
    with pytest.warns(InputWarning, match="holds 101,103"):
        assert build_scene(canopy_height=file)["height_m"].values.tolist() == [[18, 0, 0, 0]]
    assert build_scene(canopy_height=file, height_unit="canopy_height=m")["height_m"].max() == 103
    file = raster(tmp_path / "t.tif", np.array([[18, 0, 98, 254]], np.float32))
    with pytest.warns(InputWarning, match="66.7% of the trees are over 70 m"):
        build_scene(canopy_height=file)
    for nodata in "canopy_height=98,254", {"canopy_height": [98, 254]}:
        assert build_scene(canopy_height=file, nodata=nodata)["height_m"].max() == 18


@pytest.mark.parametrize("ground_m", [110, 2500])
def test_roofs_that_are_altitudes(tmp_path, ground_m):
    fields = {"top": [ground_m + 8, ground_m + 12], "base": [ground_m] * 2}
    file = footprints(tmp_path / "b.gpkg", [box(10, 10, 20, 20), box(30, 10, 40, 20)], **fields)
    terrain = raster(tmp_path / "g.tif", np.full((100, 100), float(ground_m)))
    with pytest.warns(InputWarning, match="roofs_above_sea=True"):
        build_scene(buildings=file, height_field="top", terrain=terrain)
    for meant in {"terrain": terrain, "roofs_above_sea": True}, {"ground_field": "base"}:
        scene = build_scene(buildings=file, height_field="top", **meant)
        assert [at(scene, east, 15) for east in (15, 35)] == [(1, 8), (1, 12)]


def test_the_swiss_grid_gives_no_warning(tmp_path, recwarn):
    file = raster(tmp_path / "g.tif", np.full((9, 9), 540.0), Affine(2, 0, 2.6e6, 0, -2, 1.2e6), "EPSG:2056")
    assert "CH1903+" in build_scene(terrain=file)["spatial_ref"].attrs["crs_wkt"]
    assert not [each for each in recwarn if issubclass(each.category, UserWarning)]


def test_a_large_scene_gives_its_size_first(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "_MOST_IN_MEMORY", 1000)
    file, said = raster(tmp_path / "g.tif", np.ones((50, 40))), []
    build_scene(terrain=file, output=tmp_path / "s.zarr", report=said.append)
    assert said[0].startswith("Building 40 x 50 cells")
    with pytest.warns(InputWarning, match="stays lazy"):
        assert build_scene(terrain=file)["terrain_m"].chunks
