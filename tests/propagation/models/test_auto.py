"""``auto``: its formula by hand, its smoothness, its level, and maps that make sense."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from building import (
    BUILDING,
    ROAD,
    TREE,
    WATER,
    assert_near,
    bullington_db,
    distances_m,
    free_space_db,
    loss_map,
    place,
    plain,
    scene_of,
    site_at,
    street_grid,
    strip,
)

import lossmap

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")

OPEN = {"roof_depth_m": 0, "district_share": 0}
TOWN = OPEN | {"roof_depth_m": 80, "skyline_slope": 0.03, "skyline_distance_m": 300, "cover_m": 300}
PATHS = {
    "open": OPEN,
    "water": OPEN | {"land_share": 0},
    "town": TOWN,
    "district": {},
    "lake behind a town": TOWN | {"land_share": 0.3},
    "wooded hill": OPEN | {"tree_depth_m": 60, "cover_m": 200, "terrain_nu": 1.5},
    "grazing": OPEN | {"terrain_nu": -0.3},
}
LINK = {"frequency_mhz": 1800, "distance_m": 900, "tx_height_m": 30}
# ITU-R P.676 at sea level, 15 degrees Celsius and 7.5 g of water per cubic metre: MHz and dB per km.
GASES = {2000: 0.00692, 3500: 0.00781, 10_000: 0.0142, 23_000: 0.1943, 28_000: 0.1018, 40_000: 0.1311}


def test_formula_by_hand():
    wave_m, slant_m = 299.792458 / 2000, math.hypot(1000, 28.5)
    clutter_db = 50 * 1000 / (1000 + 550 + 6 * 30) * (200 + 55) / (200 + 100) / (1 + (1.5 / 3.5) ** 2)
    depth_db = 9 * math.log10(1 + (40 * (2000 / 1800) ** 0.25 + 2 * 30 * (2000 / 1800) ** 0.5) / 20)
    skyline_db = 16 * 0.06 / (0.06 + 0.02) * (0.4 + 0.6 * 30 / 80)
    dense_db = 5 * 40**2 / (40**2 + 70**2)
    hill_db = bullington_db(0.5 / math.sqrt(wave_m), 1000)
    excess_db = math.hypot(clutter_db + depth_db + skyline_db + dense_db, hill_db)
    plane_earth_db = 20 * math.log10(1000 * wave_m / (4 * math.pi * 45)) + hill_db - 12.4
    expected = free_space_db(slant_m, 2000) + GASES[2000] * slant_m / 1000
    expected += 10 * math.log10(10 ** (excess_db / 10) + 10 ** (plane_earth_db / 10))
    path = {"roof_depth_m": 40, "tree_depth_m": 30, "skyline_slope": 0.06, "cover_m": 200, "terrain_nu": 0.5}
    constants = {"clutter_db": 50, "depth_db": 9, "skyline_db": 16, "tree_weight": 2}
    link = {"frequency_mhz": 2000, "distance_m": 1000, "tx_height_m": 30}
    assert_near(lossmap.path_loss("auto", **link, **OPEN | path, **constants), expected, 1e-6)


def test_over_water_it_is_free_space_and_then_plane_earth():
    link = {"frequency_mhz": 900, "distance_m": [100, 20_000], "tx_height_m": 30}
    near, far = lossmap.path_loss("auto", **link, **PATHS["water"])
    assert_near(near, free_space_db(math.hypot(100, 28.5), 900), 0.05)  # The other limit still adds 0.02 dB.
    assert_near(far, 20 * math.log10(20_000**2 / 45), 0.15)  # Gases add 0.09 dB.


@pytest.mark.parametrize("frequency_mhz", GASES)
def test_gases_are_those_of_p676(loss_along, frequency_mhz):
    scene, site = strip(11, (0, 10, WATER, 0), cell_m=1000), site_at(0, 0, 300, frequency_mhz, 1000)
    got = loss_along(scene, site, "auto", {"land_share": 0}, 1000)[10]
    slant_m = math.hypot(10_000, 298.5)
    # Plane earth adds up to 0.3 dB at the lowest frequency.
    ground_db = 10 * math.log10(1 + (10_000 * 299.792458 / frequency_mhz / (4 * math.pi * 450)) ** 2)
    assert_near(got - free_space_db(slant_m, frequency_mhz) - ground_db, 10 * GASES[frequency_mhz], 0.01)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("tx_height_m", 1, 600),
        ("rx_height_m", 1, 60),
        ("frequency_mhz", 100, 40_000),
        ("distance_m", 0.1, 100_000),
        *((name, 1e-6, 2000) for name in ("roof_depth_m", "tree_depth_m", "cover_m", "skyline_distance_m")),
        *((name, 1e-9, 1) for name in ("skyline_slope", "land_share", "district_share")),
    ],
)
def test_no_jumps(path, name, low, high):
    values = np.geomspace(low, high, 50_000)
    if low < 0.1:  # Features start at zero, and may be steep at either end.
        values = np.union1d(values, np.linspace(0, high, 50_000))
    steps = np.diff(lossmap.path_loss("auto", **LINK | PATHS[path] | {name: values}))
    # A step is under 0.04 dB at 200 dB a decade. P.526's knife edge itself starts with a step of 0.01 dB.
    assert np.abs(steps).max() < 0.05


@pytest.mark.parametrize("path", ["open", "town", "wooded hill"])
@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("distance_m", 1, 50_000),
        ("roof_depth_m", 0, 1000),
        ("tree_depth_m", 0, 1000),
        ("cover_m", 0, 900),
        ("skyline_slope", 0, 0.5),
        ("terrain_nu", -5, 50),
    ],
)
def test_more_in_the_way_never_helps(path, name, low, high):
    got = lossmap.path_loss("auto", **LINK | PATHS[path] | {name: np.linspace(low, high, 2000)})
    assert np.diff(got).min() >= 0
    assert got[-1] > got[0] + 3


@pytest.mark.parametrize("path", [name for name, path in PATHS.items() if "terrain_nu" not in path])
def test_a_higher_mast_never_hurts(path):
    heights_m = np.linspace(2, 150, 500)
    got = lossmap.path_loss("auto", **LINK | PATHS[path] | {"tx_height_m": heights_m})
    assert np.diff(got - free_space_db(np.hypot(900, heights_m - 1.5), 1800)).max() <= 1e-4  # Gases.


@pytest.mark.parametrize(
    ("frequency_mhz", "cell_m", "top_m"), [(1800, 10, 20), (450, 10, 80), (3500, 50, 150)]
)
def test_nor_does_it_behind_a_wooded_hill(frequency_mhz, cell_m, top_m):
    """On a scene, because the hill's parameter moves with the mast."""
    ground_m = top_m * np.maximum(0, 1 - np.abs(np.arange(91) - 45) / 15)
    scene, end = strip(91, (40, 50, TREE, 10), terrain=ground_m, cell_m=cell_m), place([0], [90], cell_m)
    sites = [site_at(0, 0, height_m, frequency_mhz, cell_m) for height_m in np.geomspace(2, 60, 25)]
    assert np.diff([lossmap.predict(scene, site, **end).path_loss_db.item() for site in sites]).max() < 0.01


def test_a_mast_that_rises_through_the_roofs_gains_without_a_jump():
    cover, height = street_grid(60, 60)
    far = distances_m(cover.shape, 30.4, 30.6) > 100  # Nearer, the slant distance grows.
    scene = scene_of(cover, height)
    steps = np.diff([loss_map(scene, site_at(30.4, 30.6, h)) for h in np.arange(12, 18, 0.1)], axis=0)
    assert np.abs(steps).max() < 2  # A hard switch on line of sight would be 15 dB or more.
    assert steps[:, far].max() < 0.01
    assert np.median(steps.sum(0)[far]) < -20 * math.log10(18 / 15)  # Plane earth's gain, above the roofs.


@pytest.mark.parametrize("frequency_mhz", [800, 1800, 3500])
def test_a_dense_city_lies_at_the_level_of_uma(frequency_mhz):
    cover, height = street_grid(150, 150, 20)
    site, d = site_at(3, 3, 25, frequency_mhz), distances_m(cover.shape, 3, 3)
    streets = (cover == ROAD) & (d >= 300) & (d <= 1500)
    uma_db = 13.54 + 39.08 * np.log10(d[streets]) + 20 * math.log10(frequency_mhz / 1000)
    assert abs(np.median(loss_map(scene_of(cover, height), site)[streets] - uma_db)) < 6


def test_a_clear_street_from_a_pole_costs_what_3gpp_says(loss_along):
    cover, height = plain(3, 21, ROAD)
    cover[2], height[2] = BUILDING, 20
    # UMi in sight, past its break point of 117 m (TR 38.901, table 7.4.1-1).
    break_m = 4 * 5 * 0.5 * 3500 / 299.792458
    umi_db = 32.4 + 40 * math.log10(200) + 20 * math.log10(3.5) - 9.5 * math.log10(break_m**2 + 4.5**2)
    assert_near(loss_along(scene_of(cover, height), site_at(0, 0, 6, 3500))[20], umi_db, 4)


@pytest.mark.parametrize("frequency_mhz", [800, 3500])
def test_a_lake_gives_back_no_more_than_diffraction_over_the_roofs_allows(loss_along, frequency_mhz):
    town = [(first, first + 2, BUILDING, 22) for first in range(5, 100, 5)]
    got = loss_along(strip(200, *town, (100, 199, WATER, 0)), site_at(0, 0, 25, frequency_mhz))
    d = 10.0 * np.arange(120, 200)
    above_m = 22 - (25 - 23.5 * 970 / d)  # The last roof, above the ray.
    nu = above_m * np.sqrt(2 * frequency_mhz / 299.792458 * d / (970 * (d - 970)))
    edge_db = 6.9 + 20 * np.log10(np.hypot(nu - 0.1, 1) + nu - 0.1)
    assert (got[120:] > free_space_db(d, frequency_mhz) + edge_db - 0.5).all()
    assert got[99] - got[142] < 10  # 430 m onto the lake.


def test_a_shadow_fades_behind_its_building(loss_along):
    site = site_at(0, 0)
    added = loss_along(strip(300, (30, 32, BUILDING, 25)), site) - loss_along(strip(300), site)
    assert_near(added[:30], 0, 0.01)
    assert added[34] > added[80] > added[299] > 0


def test_trees_cost_more_at_higher_frequencies_and_ever_less_per_metre():
    def added_db(frequency_mhz):
        site = site_at(0, 0, 10, frequency_mhz)
        return (loss_map(strip(300, (20, 299, TREE, 18)), site) - loss_map(strip(300), site))[0]

    low, high = added_db(450), added_db(1800)
    assert (high[21:] > low[21:]).all()
    assert high[299] - high[149] < high[40] - high[20]


def test_a_ridge_keeps_its_diffraction_loss(loss_along):
    ground_m = np.maximum(0, 150 - 0.5 * np.abs(50.0 * np.arange(100) - 2500))
    got = loss_along(strip(100, terrain=ground_m, cell_m=50), site_at(0, 0, 30, 1800, 50), cell_m=50)[-1]
    nu = (150 - 15.6) * math.sqrt(2 * 1800 / 299.792458 * 4950 / (2500 * 2450))
    assert 0 < got - free_space_db(4950, 1800) - bullington_db(nu, 4950) < 6  # Open land adds a little.


def test_a_parameter_of_the_former_formula_selects_it():
    with pytest.warns(lossmap.InputWarning, match="shadow_db.*auto_1"):
        got = lossmap.path_loss("auto", **LINK, shadow_db=9)
    assert got == lossmap.path_loss("auto_1", **LINK, shadow_db=9)


def test_it_does_so_on_maps_and_at_points(loss_along):
    scene, site = strip(30, (10, 12, BUILDING, 20)), site_at(0, 0)
    with pytest.warns(lossmap.InputWarning, match="open_share.*auto_1"):
        got = loss_along(scene, site, "auto", {"open_share": 0.7})
    np.testing.assert_array_equal(got, loss_along(scene, site, "auto_1", {"open_share": 0.7}))


def test_a_parameter_that_both_have_does_not():
    with warnings.catch_warnings(action="error"):
        got = lossmap.path_loss("auto", **LINK, terrain_nu=-5, offset_db=2)
    assert_near(got, lossmap.path_loss("auto", **LINK) + 2, 1e-9)


@pytest.mark.parametrize(
    "options",
    [{"fit": ["shadow_db"]}, {"fit": "shadow_db"}, {"sweep": "shadow_db"}, {"params": {"shadow_db": 12}}],
    ids=str,
)
def test_tuning_such_a_parameter_tunes_the_former_formula(options):
    distance_m = np.linspace(200, 3000, 60)
    loss_db = lossmap.path_loss("auto_1", **LINK | {"distance_m": distance_m}, shadow_db=25)
    survey = lossmap.make_survey(
        None, site_at(0, 0), pd.DataFrame({"distance_m": distance_m, "path_loss_db": loss_db})
    )
    with pytest.warns(lossmap.InputWarning, match="shadow_db.*auto_1"):
        fit = lossmap.tune(survey, "auto", **options)
    assert fit.fitted.kind == "auto_1"
    assert_near(lossmap.path_loss(fit, **LINK | {"distance_m": distance_m}), loss_db, 0.1)


def test_the_level_does_not_follow_the_cell_size():
    city, site = lossmap.datasets.helsinki(), lossmap.datasets.helsinki_sites()[1]
    medians = []
    for cell_m in (1, 5, 10):
        cells = slice(cell_m // 2, None, cell_m)
        scene = city.isel(x=cells, y=cells)
        medians.append(np.median(loss_map(scene, site)[scene.landcover.values != BUILDING]))
    assert np.ptp(medians) <= 2
