"""``auto_1``: its formula by hand, its smoothness, its level, and maps that make sense."""

import functools
import math

import building
import numpy as np
import pytest
from building import (
    BUILDING,
    ROAD,
    TREE,
    WATER,
    assert_near,
    bullington_db,
    bullington_nu,
    distances_m,
    free_space_db,
    plain,
    scene_of,
    site_at,
    street_grid,
    strip,
)

import lossmap

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")

loss_map = functools.partial(building.loss_map, model="auto_1")

OPEN = {"built_share": 0, "building_nu": 0}
PATHS = {
    "open": OPEN,
    "water": OPEN | {"water_share": 1},
    "city": {"built_share": 0.4, "building_nu": 12},
    "wooded hill": OPEN | {"canopy_depth_m": 60, "terrain_nu": 1.5},
    "grazing": OPEN | {"terrain_nu": -0.3},
}


def test_formula_by_hand():
    # 1800 MHz, so that the tree constants apply as they are.
    wave_m, slant_m = 299.792458 / 1800, math.hypot(1000, 28.5)
    open_db = free_space_db(slant_m, 1800)
    hata_db = (
        58.7
        + 30 * math.log10(1800)
        - 13.82 * math.log10(30)
        + (44.9 - 6.55 * math.log10(30)) * math.log10(slant_m / 1000)
        - (3.2 * math.log10(11.75 * 1.5) ** 2 - 4.97)
    )
    excess_db = hata_db - open_db
    clutter_db = (0.25 * 0.5 * excess_db + 0.75 * (excess_db + 3)) * 0.9
    ground = (1000 * wave_m / (4 * math.pi * 45)) ** 2
    nu = 10 / math.sqrt(wave_m)
    terrain_db = bullington_db(0.5 / math.sqrt(wave_m), 1000)  # A plane would be clear: nu = -1.5.
    trees_db = 20 * 10 / (10 + 20) / (1 + terrain_db / 20)
    expected = (
        open_db
        + 10 * math.log10(10 ** (clutter_db / 10) + ground)
        + 16 * nu / (nu + 20)
        + terrain_db
        + trees_db
    )
    path = {
        "built_share": 0.45,
        "water_share": 0.1,
        "building_nu": 10,
        "canopy_depth_m": 50,
        "terrain_nu": 0.5,
    }
    assert_near(
        lossmap.path_loss("auto_1", frequency_mhz=1800, distance_m=1000, tx_height_m=30, **path),
        expected,
        1e-6,
    )


def test_over_water_it_is_free_space_and_then_plane_earth():
    near, far = lossmap.path_loss(
        "auto_1", frequency_mhz=900, distance_m=[100, 50_000], tx_height_m=30, **PATHS["water"]
    )
    assert_near(near, free_space_db(math.hypot(100, 28.5), 900), 0.05)  # The other limit still adds 0.02 dB.
    assert_near(far, 20 * math.log10(50_000**2 / 45), 0.05)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("tx_height_m", 1, 600),
        ("rx_height_m", 1, 60),
        ("frequency_mhz", 100, 6000),
        ("distance_m", 0.1, 100_000),
    ],
)
def test_no_jumps(path, name, low, high):
    link = {
        "frequency_mhz": 900,
        "distance_m": 1500,
        "tx_height_m": 25,
        name: np.geomspace(low, high, 20_000),
    }
    steps = np.diff(lossmap.path_loss("auto_1", **link, **PATHS[path]))
    # A step is under 0.02 dB at 60 dB a decade. P.526's knife edge itself starts with a step of 0.01 dB.
    assert np.abs(steps).max() < 0.05
    if name == "distance_m":
        assert steps.min() > -0.05


@pytest.mark.parametrize("name", ["built_share", "building_nu", "canopy_depth_m", "terrain_nu"])
def test_more_in_the_way_never_helps(name):
    values = np.linspace(-5 if name == "terrain_nu" else 0, 1 if name == "built_share" else 50, 2000)
    got = lossmap.path_loss("auto_1", frequency_mhz=1800, distance_m=900, tx_height_m=30, **{name: values})
    assert np.diff(got).min() >= 0
    assert got[-1] > got[0] + 3


def test_map_has_no_jump_as_the_mast_rises_through_the_roofs():
    cover, height = street_grid(60, 60)
    maps = [loss_map(scene_of(cover, height), site_at(30.4, 30.6, h)) for h in np.arange(12, 18, 0.1)]
    # A hard switch on line of sight would be 15 dB or more; a knife edge moves about 1 dB for these 10 cm.
    assert np.abs(np.diff(maps, axis=0)).max() < 2


@pytest.mark.parametrize(
    ("frequency_mhz", "tx_height_m", "roof_m"), [(1800, 30, 15), (1500, 50, 9), (2000, 40, 24)]
)
def test_level_is_that_of_cost231_hata(frequency_mhz, tx_height_m, roof_m):
    cover, height = street_grid(300, 300, roof_m)
    site, d = site_at(0.5, 0.5, tx_height_m, frequency_mhz), distances_m(cover.shape, 0.5, 0.5)
    streets = (cover == ROAD) & (d >= 1000)
    hata = lossmap.path_loss(
        "cost231_hata", frequency_mhz=frequency_mhz, distance_m=d[streets], tx_height_m=tx_height_m
    )
    assert abs(np.median(loss_map(scene_of(cover, height), site)[streets] - hata)) < 6


def test_towers_city_park_and_water_are_in_order():
    def median_db(*patches):
        cover, height = street_grid(40, 160)
        streets = cover[:, 130:] == ROAD
        for first, last, code, top_m in patches:
            cover[:, first:last], height[:, first:last] = code, top_m
        return np.median(loss_map(scene_of(cover, height), site_at(20.5, 0.5))[:, 130:][streets])

    towers, usual = median_db((122, 125, BUILDING, 120)), median_db()
    park, water = median_db((60, 160, 4, 0)), median_db((60, 160, WATER, 0))
    assert usual + 2 < towers < usual + 16  # The shadow is there, and soft.
    assert park < usual - 5
    assert free_space_db(1450, 1800) < water < park - 5


def test_a_shadow_fades_behind_its_building():
    site = site_at(0, 0)
    added = (loss_map(strip(300, (30, 32, BUILDING, 40)), site) - loss_map(strip(300), site))[0]
    assert_near(added[:30], 0, 0.01)
    assert added[34] > added[80] > added[299] > 0


def test_trees_cost_more_at_higher_frequencies_and_saturate():
    def added_db(frequency_mhz):
        site = site_at(0, 0, 10, frequency_mhz)
        return (loss_map(strip(300, (20, 299, TREE, 18)), site) - loss_map(strip(300), site))[0]

    low, high = added_db(450), added_db(1800)
    assert (high[20:] > low[20:]).all()
    assert 15 < high[-1] < 20


def test_a_ridge_keeps_its_full_diffraction_loss():
    at_m = 50.0 * np.arange(100)
    ground_m, site = np.maximum(0, 150 - 0.5 * np.abs(at_m - 2500)), site_at(0, 0, 30, 1800, 50)
    added = (loss_map(strip(100, terrain=ground_m, cell_m=50), site) - loss_map(strip(100, cell_m=50), site))[
        0
    ]
    assert_near(added[:40], 0, 0.01)
    wave_m = 299.792458 / 1800
    ridge_db, plane_db = (
        bullington_db(bullington_nu(at_m, g, 30, 1.5, wave_m), 4950) for g in (ground_m, 0 * at_m)
    )
    assert ridge_db > 40
    assert_near(added[-1], ridge_db - plane_db, 1.0)  # The sweep's promise for terrain.


def test_open_land_lies_between_free_space_and_the_city():
    got, d = loss_map(scene_of(*plain(1, 500)), site_at(0, 0))[0, 100:], 10.0 * np.arange(100, 500)
    assert (got > free_space_db(d, 1800)).all()
    assert (
        got < lossmap.path_loss("cost231_hata", frequency_mhz=1800, distance_m=d, tx_height_m=30) - 10
    ).all()
