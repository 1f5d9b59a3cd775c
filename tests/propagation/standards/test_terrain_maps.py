"""P.1812 and ITM on scenes, all of them made up."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from affine import Affine
from building import (
    BUILDING,
    DISTRICT,
    PLAIN,
    TREE,
    WATER,
    assert_near,
    distances_m,
    free_space_db,
    loss_map,
    patchwork,
    place,
    plain,
    scene_of,
    site_at,
    strip,
    wall_db,
)
from scipy import ndimage

import lossmap
from lossmap import profile_loss

CELL_M, SHAPE, MAST = 100.0, (150, 170), (60, 70)
LINK = {"frequency_mhz": 900, "tx_height_m": 30}
LATITUDE = {"latitude_deg": 50.55}  # Of the test scenes.

both = pytest.mark.parametrize("model", ["p1812", "itm"])
pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")


def hills(shape=SHAPE, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    ground = sum(size**2 * ndimage.gaussian_filter(noise, size) for size in (2, 5, 12))
    return (60 * (ground - ground.mean()) / ground.std()).astype(np.float32)


def land(kind):
    cover, height, _ = patchwork(SHAPE, patch=6)
    ground = hills() + 250
    if kind == "coast":
        ground = np.maximum(ground - 265, 0)
        cover[ground == 0], height[ground == 0] = WATER, 0
    if kind == "gaps":
        ground[20:45, 90:130] = ground[100:, :30] = np.nan
    if kind == "bare":
        cover, height = plain(*SHAPE)
    return scene_of(cover, height, None if kind == "flat" else ground, CELL_M)


def mast(row=MAST[0], col=MAST[1], height_m=40):
    return site_at(row, col, height_m, 900, CELL_M)


def along(*patches, length, cell_m, terrain=None, height_m=30):
    """A strip, and a mast in its first cell."""
    return strip(length, *patches, terrain=terrain, cell_m=cell_m), site_at(0, 0, height_m, 900, cell_m)


def assert_map_follows_profiles(model, scene, site, params=None):
    rows, cols = np.random.default_rng(1).integers(0, SHAPE, (1500, 2)).T
    exact = lossmap.predict(scene, site, model=model, params=params, **place(rows, cols, CELL_M))
    exact, mapped = exact.path_loss_db.values, loss_map(scene, site, model, params)[rows, cols]
    assert (np.isnan(mapped) == np.isnan(exact)).all()
    errors = abs(mapped - exact)[~np.isnan(exact)]
    assert errors.size > 1000
    assert np.median(errors) < 0.5
    # ITM jumps by itself from one sample to the next, so less can be asked of its tail.
    assert np.mean(errors < 2) > (0.95 if model == "p1812" else 0.8)


@both
@pytest.mark.parametrize("kind", ["bare", "cluttered", "coast", "flat", "gaps"])
@pytest.mark.parametrize("time_percent", [50, 1])
def test_maps_follow_the_exact_profile(model, kind, time_percent):
    assert_map_follows_profiles(model, land(kind), mast(), {"time_percent": time_percent})


@both
@pytest.mark.parametrize("clutter", ["none", "height_gain", "terrestrial"])
def test_so_they_do_with_each_kind_of_clutter(model, clutter):
    params = {"clutter": clutter, "location_percent": 90}
    assert_map_follows_profiles(model, land("cluttered"), mast(), params)


@both
@pytest.mark.parametrize("position", [(60.4, 69.7), (0, 0), (-25, 40), (200, 230)])
def test_and_wherever_the_mast_stands(model, position):
    assert_map_follows_profiles(model, land("cluttered"), mast(*position, height_m=80))


@both
@pytest.mark.parametrize("position", [MAST, (-25, 40)])
def test_any_tiling_gives_the_same_bits(model, position):
    scene, site, params = land("coast"), mast(*position), {"time_percent": 10}
    whole = loss_map(scene, site, model, params)
    for chunk in (37, 64):
        np.testing.assert_array_equal(loss_map(scene, site, model, params, chunk=chunk), whole)


@both
def test_a_scene_gives_the_profile_that_it_shows(model, loss_along):
    ground = hills((1, 120))[0] + 250
    scene, site = along(
        (40, 60, TREE, 18), (90, 100, DISTRICT, 12), length=120, cell_m=CELL_M, terrain=ground
    )
    more = LATITUDE | {"clutter_m": scene.height_m.values[0]} if model == "p1812" else {}
    expected = [
        profile_loss(
            model,
            terrain_m=ground[: end + 1],
            spacing_m=CELL_M,
            **LINK,
            **{key: value[: end + 1] if np.ndim(value) else value for key, value in more.items()},
        )
        for end in range(10, 120)
    ]
    errors = abs(loss_along(scene, site, model, cell_m=CELL_M)[10:] - expected)
    assert np.median(errors) < (0.01 if model == "p1812" else 0.5)


@pytest.mark.parametrize("cell_m", [1, 5, 10, 30])
def test_fine_cells_give_the_clutter_loss_of_30_m(cell_m, loss_along):
    """Sampled at every metre, this town would give 145.7 dB."""
    length = round(2000 / cell_m) + 1
    scene, site = along((0, length, DISTRICT, 15), length=length, cell_m=cell_m)
    assert_near(loss_along(scene, site, "p1812", cell_m=cell_m)[-1], 135.9, 0.2)


@pytest.mark.parametrize(("level_m", "zone"), [(0, "sea"), (400, "inland")])
def test_the_sea_ducts_and_a_lake_does_not(level_m, zone, loss_along):
    ground = np.full(201, level_m, np.float32)
    scene, site = along((0, 200, WATER, 0), length=201, cell_m=500, terrain=ground)
    path = {"terrain_m": ground, "spacing_m": 500, "time_percent": 1, **LINK, **LATITUDE}
    expected = {each: profile_loss("p1812", **path, zone=each) for each in ("sea", "inland")}
    assert expected["inland"] > expected["sea"] + 3
    assert_near(loss_along(scene, site, "p1812", {"time_percent": 1}, cell_m=500)[-1], expected[zone], 0.5)


@both
@pytest.mark.parametrize("time_percent", [50, 1])
@pytest.mark.parametrize(("cover", "zone"), [(PLAIN, "inland"), (WATER, "sea")])
def test_out_to_300_km(model, time_percent, cover, zone):
    scene, site = along((0, 3000, cover, 0), length=3001, cell_m=CELL_M, height_m=200)
    ends, params = np.arange(100, 3001, 100), {"time_percent": time_percent}
    link = LINK | params | {"tx_height_m": 200} | (LATITUDE | {"zone": zone} if model == "p1812" else {})
    expected = [profile_loss(model, terrain_m=np.zeros(end + 1), spacing_m=CELL_M, **link) for end in ends]
    found = loss_map(scene, site, model, params, radius_m=300_001)[0]
    assert np.isfinite(found).all()
    # On a smooth earth every sample is on the hull, which a ray must thin, so its horizons move a little.
    assert np.median(abs(found[ends] - expected)) < 0.5
    assert_near(found[ends], expected, 2)


@both
def test_a_scene_600_km_wide(model):
    ground = 3 * hills((301, 301)) + 700
    scene = scene_of(*plain(301, 301), ground, cell_m=2000)
    found = loss_map(scene, site_at(150, 150, 200, 100, 2000), model, radius_m=300_000)
    distance_m = distances_m(found.shape, 150, 150, 2000)
    excess = (found - free_space_db(distance_m, 100))[(distance_m > 0) & (distance_m < 299_000)]
    assert excess.min() > -3
    assert 30 < np.median(excess) < excess.max() < 130


@both
def test_the_projection_costs_little_at_300_km(model):
    """On the equator at the edge of a UTM zone, where its metres are worst."""
    corner = Affine(0.02, 0, 9.19, 0, -0.02, 2.8)
    scene = lossmap.make_scene(*plain(280, 280), transform=corner, crs="EPSG:4326")
    site = lossmap.Site(name="a", lat=0, lon=11.99, height_m=200, frequency_mhz=900)
    lon, lat, _ = pyproj.Geod(ellps="WGS84").fwd([11.99] * 4, [0] * 4, [0, 90, 180, 270], [300_000] * 4)
    found = lossmap.predict(scene, site, lat=lat, lon=lon, model=model).path_loss_db
    expected = lossmap.path_loss(model, frequency_mhz=900, distance_m=300_000, tx_height_m=200)
    assert_near(found, expected, 0.15)


@pytest.mark.parametrize("model", ["p1812", "itm", "uma", "umi", "rma", "p1411"])
@pytest.mark.parametrize("cell_m", [1, 30])
@pytest.mark.parametrize("height_m", [1.5, 6, 60])
@pytest.mark.parametrize("position", [(10, 10), (10.49, 9.6)])
def test_next_to_the_mast(model, cell_m, height_m, position):
    scene = scene_of(*plain(21, 21), np.full((21, 21), 80.0), cell_m)
    site, (rows, cols) = site_at(*position, height_m, 900, cell_m), np.indices((21, 21)).reshape(2, -1)
    distance_m = distances_m((21, 21), *position, cell_m).ravel()
    walked = lossmap.predict(scene, site, model=model, **place(rows, cols, cell_m)).path_loss_db.values
    for found in (loss_map(scene, site, model).ravel(), walked):
        assert (found > free_space_db(distance_m, 900) - 7).all()
        assert (found < free_space_db(np.hypot(distance_m, height_m), 900) + 30)[distance_m < 50].all()


@both
def test_indoors_adds_the_wall(model, loss_along):
    """The receiver's own building is paid for once, as its wall, and is not clutter as well."""
    scene, site = along((150, 170, BUILDING, 25), length=200, cell_m=10)
    outdoors = loss_along(strip(200), site, model)
    found = loss_along(scene, site, model, {"indoor_db_per_m": 0})
    assert_near(found[150:171], outdoors[150:171] + wall_db(900), 0.5)
    assert_near((loss_along(scene, site, model) - found)[170], 12, 0.01)  # The most that depth adds.


@both
def test_height_gain_goes_by_the_receivers_class(model, loss_along):
    scene, site = along((40, 49, DISTRICT, 15), length=60, cell_m=CELL_M)
    found = loss_along(scene, site, model, {"clutter": "height_gain"}, CELL_M)
    for end, top_m, gain_db in ((45, 15, 22.58), (55, 10, 17.73)):
        to_top = profile_loss(model, terrain_m=np.zeros(end + 1), spacing_m=CELL_M, rx_height_m=top_m, **LINK)
        assert_near(found[end], to_top + gain_db, 0.1)


def test_itms_warnings_are_flags():
    ground = np.zeros(100, np.float32)
    ground[60] = 90
    scene, site = along(length=100, cell_m=CELL_M, terrain=ground)
    columns, layers = [5, 30, 61], ["flags", "itm_warnings", "itm_mode"]
    mapped = lossmap.coverage(scene, site, "itm", layers=layers).isel(y=0, x=columns)
    walked = lossmap.predict(scene, site, model="itm", layers=layers, **place([0] * 3, columns, CELL_M))
    for found in (mapped, walked):
        assert found["flags"].values.tolist() == [1, 0, 1]
        assert found.itm_warnings.values.tolist() == [64, 0, 256 + 1024]
        assert found.itm_mode.values.tolist() == [1, 1, 1]


def test_itms_hole_is_empty_on_maps_too(loss_along):
    scene, site = along(length=101, cell_m=CELL_M, terrain=np.array([0, 300, *[0] * 97, 300, 0.0]))
    site = site_at(0, 0, 30, 20, CELL_M)
    assert np.isnan(
        loss_along(scene, site, "itm", {"permittivity": 81, "conductivity_s_per_m": 5}, CELL_M)[-1]
    )
    assert np.isfinite(loss_along(scene, site, "itm", {}, CELL_M)).all()


@both
@pytest.mark.parametrize("clutter", [None, "height_gain"])
def test_a_link_has_the_loss_of_its_point(model, clutter):
    scene, options = land("cluttered"), {"model": model, "params": {"clutter": clutter, "time_percent": 10}}
    link = lossmap.link_profile(scene, mast(), **place(120, 31, CELL_M), **options)
    point = lossmap.predict(scene, mast(), **place([120], [31], CELL_M), **options)
    assert_near([link.path_loss_db, link.term_db.sum()], float(point.path_loss_db[0]), 1e-6)


@both
def test_compare_and_tune_find_the_model_of_a_made_up_drive_test(model, tmp_path):
    scene, random = land("bare"), np.random.default_rng(2)
    points = place(*random.uniform(0, 149, (2, 300)), CELL_M)
    truth = lossmap.predict(scene, mast(), model=model, **points).path_loss_db.values
    table = pd.DataFrame(points | {"path_loss_db": truth + 4 + random.normal(0, 1, 300)})
    survey = lossmap.make_survey(scene, mast(), table)
    ranked = lossmap.compare(survey, ["free_space", "p1812", "itm"])
    assert ranked.index[0] == model
    assert_near(ranked.bias_db[model], -4, 0.2)
    fit = lossmap.tune(survey, model)
    assert_near([fit.params["offset_db"], fit.rmse_db], [4, 1], 0.2)
    fit.save(tmp_path / "fit.json")
    tuned = loss_map(scene, mast(), tmp_path / "fit.json")
    assert_near(tuned, loss_map(scene, mast(), model) + fit.params["offset_db"], 0.001)
    path = {"terrain_m": [0, 50, 0], "spacing_m": 2000, **LINK}
    assert_near(profile_loss(fit, **path), profile_loss(model, **path) + fit.params["offset_db"], 1e-6)


def test_bench_times_both(cli):
    done = cli("bench", "--size", 40, "--model", "p1812", "--model", "itm")
    assert done.code == 0
    assert {line.split()[0] for line in done.out.splitlines()[-2:]} == {"p1812", "itm"}
