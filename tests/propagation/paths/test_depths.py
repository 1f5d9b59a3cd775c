"""The depth below roofs and treetops, against the metres that the straight ray really runs below them."""

import numpy as np
import pytest
from building import BUILDING, TREE, WATER, assert_near, site_at, strip

import lossmap

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")

DEPTHS = {BUILDING: "roof_depth_m", TREE: "tree_depth_m"}


@pytest.fixture(params=["exact", "sweep"])
def at_the_end(request):
    def features(patches, mast_m, length=101, terrain=None):
        scene = strip(length, *patches, terrain=terrain)
        return lossmap.path_features(scene, site_at(0, 0, mast_m), request.param).compute().isel(y=0, x=-1)

    return features


def true_depth_m(patches, mast_m, length=101):
    ray_m = np.linspace(mast_m, 1.5, length)
    return 10 * sum((ray_m[first : last + 1] < top_m).sum() for first, last, _, top_m in patches)


@pytest.mark.parametrize("code", DEPTHS)
@pytest.mark.parametrize(
    ("spans", "mast_m"),
    [
        ([(40, 49, 30)], 6),
        ([(90, 98, 15)], 30),
        ([(first, first + 2, 20) for first in range(5, 98, 5)], 10),
        ([(first, first + 2, 20) for first in range(5, 98, 5)], 25),
        ([(first, first + 2, 12) for first in range(5, 98, 5)], 40),
        ([(10, 98, 10)], 30),
    ],
    ids=["block", "last block", "mast below", "mast just above", "high mast", "solid"],
)
def test_depth_is_near_the_geometric_one(at_the_end, code, spans, mast_m):
    patches = [(first, last, code, top_m) for first, last, top_m in spans]
    found = at_the_end(patches, mast_m)
    # The model takes the depth's logarithm: a factor of 1.5 is worth 1.5 dB at most.
    assert 1 / 1.5 < found[DEPTHS[code]] / true_depth_m(patches, mast_m) < 1.5
    assert found[DEPTHS[BUILDING + TREE - code]] == 0


@pytest.mark.parametrize("code", DEPTHS)
def test_cover_far_below_the_ray_has_no_depth(at_the_end, code):
    found = at_the_end([(10, 30, code, 10)], 60)
    assert (found[DEPTHS[code]], found.skyline_slope) == (0, 0)
    assert_near(found.cover_m, 210, 0.01)


def test_a_hill_hides_the_cover_before_it(at_the_end):
    patches, hill = [(10, 30, BUILDING, 12)], np.maximum(0, 200 - 20 * np.abs(np.arange(101.0) - 60))
    assert at_the_end(patches, 6, terrain=0 * hill).roof_depth_m > 150
    assert at_the_end(patches, 6, terrain=hill).roof_depth_m < 1


def test_the_skyline_is_the_top_that_the_mast_sees_highest(at_the_end):
    found = at_the_end([(20, 20, BUILDING, 30), (50, 50, BUILDING, 45), (80, 80, TREE, 20)], 10)
    assert_near(found.skyline_distance_m, 200, 0.01)
    assert_near(found.skyline_slope, 20 / 200 + 8.5 / 1000, 1e-4)  # The earth's bulge.


def test_water_counts_most_at_the_end_of_the_path(at_the_end):
    assert_near(at_the_end([(0, 50, WATER, 0)], 30).land_share, 7 / 8, 0.01)
    assert_near(at_the_end([(51, 100, WATER, 0)], 30).land_share, 1 / 8, 0.01)
