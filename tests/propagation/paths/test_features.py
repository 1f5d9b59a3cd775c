"""Path features on scenes that can be worked out by hand. Cells are 10 m unless a test says otherwise."""

import math

import numpy as np
import pytest
from building import (
    AIRY,
    BUILDING,
    EARTH_RADIUS_M,
    LENGTHS,
    NO_DATA,
    ROAD,
    TREE,
    WATER,
    assert_near,
    bullington_nu,
    distances_m,
    patchwork,
    plain,
    scene_of,
    site_at,
    strip,
)

import lossmap
from lossmap.propagation.paths.catalogue import FEATURES

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")

# Layers are float32, and the hand values leave out the earth's bulge, under 3 mm on these paths.
CLOSE = 5e-3


@pytest.fixture(params=["exact", "sweep"])
def method(request):
    return request.param


@pytest.fixture
def along(method):
    """The features of a strip's first row, by name."""

    def features(scene, site, **options):
        found = lossmap.path_features(scene, site, method, **options).compute()
        return {name: found[name].values[0] for name in FEATURES}

    return features


def check(found, column, **expected):
    for name, value in expected.items():
        assert_near(found[name][column], value, CLOSE, name)


STREET = (2, 3, ROAD, 0), (4, 6, BUILDING, 12), (8, 9, WATER, 0), (11, 11, BUILDING, 20), (13, 14, TREE, 25)


def test_every_feature_of_one_path(along, method):
    def share(*columns):
        return sum(10 / 410 * (400 / 410) ** (16 - column) for column in columns)

    slope = 28.5 / 160
    at_m = np.linspace(0, 160, 17 if method == "exact" else 1601)  # The sweep solves flat ground whole.
    above_m = 20 - (30 - slope * 110)  # The second building; the first is below the ray.
    expected = {
        "distance_m": 160,
        "building_m": 40,
        "road_m": 20,
        "tree_m": 20,
        "plain_m": 60,
        "water_m": 20,
        "nodata_m": 0,
        "line_of_sight": 0,
        "indoors": 0,
        "outdoor_distance_m": 160,
        "outdoor_line_of_sight": 0,
        "effective_height_m": 30,
        "outdoor_height_m": 30,
        "roof_height_m": (3 * 12 + 20) / 4,
        "buildings_crossed": 2,
        "building_spacing_m": 80,
        "last_roof_m": 20,
        "last_roof_distance_m": 45,
        "obstruction_m": above_m,
        "building_nu": above_m * math.sqrt(2 * 160 / (110 * (50 + 15))),
        "built_share": share(4, 5, 6, 11),
        "water_share": share(8, 9),
        "canopy_depth_m": 20,
        "terrain_nu": bullington_nu(at_m, 0 * at_m, 30, 1.5),
        "obstacles_per_km": 3 / 0.16,
        "layer_height_m": (3 * 12 + 20 + 2 * 25) / 6,
    }
    expected |= {
        "indoor_depth_m": 0,
        "clearance_m": 0,
        "cover_m": 60,
        "land_share": 1 - 10 * (80**2 + 90**2) / (165**3 / 3),
        "skyline_slope": slope - 5 / 140,  # The last tree.
        "skyline_distance_m": 140,
        "district_share": 0,
        "district_roofs_m": 0,
    }
    assert FEATURES.keys() - expected.keys() == {"roof_depth_m", "tree_depth_m"}  # See test_depths.py.
    check(along(strip(17, *STREET), site_at(0, 0)), 16, **expected)


def test_the_cell_under_the_mast(along):
    check(
        along(strip(17, *STREET), site_at(0, 0)),
        0,
        distance_m=0,
        plain_m=0,
        line_of_sight=1,
        buildings_crossed=0,
    )


def test_a_shadow_ends_where_similar_triangles_say(along):
    # Over a roof of 20 m at 100 m, the ray from 30 m comes down to 1.5 m at 285 m.
    found = along(strip(40, (10, 10, BUILDING, 20)), site_at(0, 0))
    assert found["line_of_sight"].tolist() == [1] * 10 + [0] * 19 + [1] * 11
    assert (found["obstruction_m"][11:29] > 0).all()
    check(found, slice(29, None), obstruction_m=0, building_nu=0, buildings_crossed=1)


def test_indoors_the_path_is_held_at_its_last_outdoor_point(along):
    found = along(strip(17, (3, 3, BUILDING, 6), (10, 13, BUILDING, 25)), site_at(0, 0))
    check(found, 12, distance_m=120, building_m=35, indoors=1, line_of_sight=0, outdoor_line_of_sight=1)
    check(found, 12, outdoor_distance_m=90, buildings_crossed=1, roof_height_m=6, last_roof_distance_m=55)
    held = list(FEATURES)[list(FEATURES).index("outdoor_distance_m") :]
    check(found, slice(10, 14), **{name: found[name][9] for name in held})


def test_a_receiver_above_a_roof_is_outdoors(along):
    found = along(strip(9, (4, 6, BUILDING, 8)), site_at(0, 0), rx_height_m=10)
    check(found, 5, indoors=0, line_of_sight=1, outdoor_distance_m=50, building_m=15)


def test_adjoining_roofs_are_one_building(along):
    found = along(strip(9, (2, 4, BUILDING, 10), (5, 5, BUILDING, 30)), site_at(0, 0))
    check(found, 8, buildings_crossed=1, roof_height_m=15, last_roof_m=30, last_roof_distance_m=25)


@pytest.mark.parametrize("height_m", [21, 5])
def test_the_masts_own_building_does_not_obstruct(along, height_m):
    found = along(strip(12, (0, 5, BUILDING, 20)), site_at(0, 0, height_m))
    check(found, 7, line_of_sight=1, buildings_crossed=0, obstruction_m=0, building_m=55)
    check(found, 3, indoors=1)


def test_a_tower_that_adjoins_the_masts_building_obstructs(along):
    found = along(strip(12, (0, 2, BUILDING, 20), (3, 4, BUILDING, 60)), site_at(0, 0, 23))
    check(found, 9, line_of_sight=0, buildings_crossed=1, roof_height_m=60)


def test_a_like_building_across_the_street_obstructs(along):
    found = along(strip(12, (0, 2, BUILDING, 20), (4, 5, BUILDING, 20)), site_at(0, 0, 23))
    check(found, 8, line_of_sight=0, buildings_crossed=1)


def test_an_antenna_below_its_roof_warns():
    with pytest.warns(lossmap.InputWarning, match="below the roof"):
        lossmap.path_features(strip(5, (0, 1, BUILDING, 20)), site_at(0, 0, 5))


def test_airy_buildings_count_as_buildings(along):
    check(
        along(strip(9, (3, 4, AIRY, 28)), site_at(0, 0)), 7, building_m=20, roof_height_m=28, line_of_sight=0
    )


def test_canopy_counts_only_where_the_ray_is_inside_it(along):
    # To column 19 the ray falls 1.5 m a cell: it is below 10 m from column 14 on.
    found = along(strip(20, (2, 5, TREE, 10), (11, 17, TREE, 10)), site_at(0, 0))
    check(found, 19, tree_m=110, line_of_sight=1)
    check(found, 10, tree_m=40, canopy_depth_m=0)
    check(found, 11, canopy_depth_m=5)


def test_exact_canopy_depth_of_a_ray_that_enters_from_above():
    scene = strip(20, (2, 5, TREE, 10), (11, 17, TREE, 10))
    assert_near(lossmap.path_features(scene, site_at(0, 0), "exact").canopy_depth_m[0, 19], 40, CLOSE)


def test_behind_a_hill_only_the_trees_of_its_crest_count(along):
    terrain = np.maximum(0, 100 - 20 * np.abs(np.arange(30.0) - 10))
    found = along(strip(30, (10, 10, TREE, 8), (20, 25, TREE, 8), terrain=terrain), site_at(0, 0))
    check(found, 29, canopy_depth_m=10, tree_m=70, line_of_sight=0)


def test_layer_height_is_capped_at_the_mast(along):
    found = along(strip(9, (2, 2, BUILDING, 90), (4, 4, BUILDING, 10)), site_at(0, 0))
    check(found, 8, layer_height_m=20, roof_height_m=50, obstacles_per_km=25)


def test_a_knife_edge_of_ground(along):
    terrain = np.where(np.arange(21) == 8, 140.0, 100.0)
    found = along(strip(21, terrain=terrain), site_at(0, 0))
    check(found, 20, line_of_sight=0, building_nu=0, terrain_nu=(40 - 18.6) * math.sqrt(2 * 200 / (80 * 120)))


def test_roofs_stand_on_the_ground(along):
    terrain = np.where(np.arange(21) == 8, 115.0, 100.0)
    found = along(strip(21, (8, 8, BUILDING, 10), terrain=terrain), site_at(0, 0))
    check(found, 20, line_of_sight=0, roof_height_m=10, obstruction_m=25 - 18.6)


def test_effective_height(along):
    found = along(strip(4, terrain=np.array([100.0, 80, 100, 125])), site_at(0, 0))
    check(found, slice(None), effective_height_m=[30, 50, 30, 30])


def test_the_radio_horizon(along):
    horizon_m = math.sqrt(2 * EARTH_RADIUS_M * 30) + math.sqrt(2 * EARTH_RADIUS_M * 1.5)
    sight = along(strip(400, (0, 399, WATER, 0), cell_m=100), site_at(0, 0, cell_m=100))["line_of_sight"]
    assert sight.tolist() == (100 * np.arange(400) < horizon_m).tolist()


def test_unknown_ground_continues_level(along):
    terrain = np.r_[np.full(4, 500.0), np.full(3, np.nan), np.full(4, 500.0)]
    found = along(strip(11, (4, 6, NO_DATA, 0), terrain=terrain), site_at(0, 0))
    check(found, 10, nodata_m=30, plain_m=70, line_of_sight=1)
    check(found, slice(None), effective_height_m=30)


def test_a_site_outside_the_scene(along):
    with pytest.warns(lossmap.InputWarning, match="outside the scene"):
        found = along(strip(9, (2, 3, BUILDING, 25), terrain=np.full(9, 400.0)), site_at(0, -10))
    check(
        found,
        6,
        distance_m=160,
        nodata_m=95,
        building_m=20,
        plain_m=45,
        line_of_sight=0,
        effective_height_m=30,
    )
    check(found, 1, line_of_sight=1)


@pytest.mark.parametrize("offset", [-0.4, 0.3])
def test_a_site_off_centre(along, offset):
    found = along(strip(9, (0, 0, ROAD, 0), (4, 5, BUILDING, 9)), site_at(0, offset))
    check(
        found, 8, distance_m=80 - 10 * offset, road_m=5 - 10 * offset, building_m=20, last_roof_distance_m=25
    )
    check(found, 0, distance_m=10 * abs(offset), road_m=10 * abs(offset))


@pytest.mark.parametrize(("down", "right"), [(12, 16), (-16, 12), (15, -15), (-5, -12), (20, 0)])
def test_oblique_paths_cross_a_band_by_their_secant(method, down, right):
    cover, height = plain(41, 41)
    rings = np.maximum(*np.abs(np.indices((41, 41)) - 20))
    cover[(rings >= 4) & (rings <= 6)] = WATER
    found = lossmap.path_features(scene_of(cover, height), site_at(20, 20), method).water_m[
        20 + down, 20 + right
    ]
    assert_near(found, 30 * math.hypot(down, right) / max(abs(down), abs(right)), CLOSE)


@pytest.mark.parametrize(("row", "col"), [(30, 40), (0, 0), (12.5, 70.5), (33.27, 8.61), (-9.3, 170.2)])
def test_lengths_add_up_to_the_distance(method, row, col):
    scene = scene_of(*patchwork((60, 150), seed=1, hills=True, gaps=True))
    found = lossmap.path_features(scene, site_at(row, col), method).compute()
    assert_near(
        found.distance_m, distances_m((60, 150), row, col), 0.02
    )  # A mast is moved 1/1000 cell off an edge.
    assert_near(sum(found[name] for name in LENGTHS), found.distance_m, CLOSE)
    assert min(found[name].min() for name in LENGTHS) >= 0
    assert all(np.isfinite(found[name]).all() for name in FEATURES)


def test_an_unknown_method_is_refused():
    with pytest.raises(lossmap.InputError, match="sweep, exact"):
        lossmap.path_features(strip(3), site_at(0, 0), "bresenham")
