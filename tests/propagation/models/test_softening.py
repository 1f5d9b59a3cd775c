"""The soft switch on line of sight and the limit on leaves, which the papers' models take on request."""

import numpy as np
import pytest
from building import BUILDING, TREE, assert_near, place, scene_of, site_at, street_grid, strip

import lossmap

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")

SWITCHED = ["walfisch_ikegami", "walfisch_bertoni", "xia"]
LINK = {"frequency_mhz": 1800, "distance_m": 800, "tx_height_m": 14}


@pytest.mark.parametrize("model", SWITCHED)
def test_the_shadow_fades_with_clearance_only_on_request(model):
    hidden, seen = lossmap.path_loss(model, **LINK, line_of_sight=[0, 1])
    in_sight = LINK | {"line_of_sight": 1, "clearance_m": [0, 5, 100]}
    assert hidden > seen + 10
    assert_near(lossmap.path_loss(model, **in_sight), seen, 1e-9)
    expected = [hidden, seen + (hidden - seen) / np.e, seen]
    assert_near(lossmap.path_loss(model, **in_sight, sight_fade_m=5), expected, 1e-6)
    assert_near(lossmap.path_loss(model, **LINK, sight_fade_m=5), hidden, 1e-9)


@pytest.mark.parametrize("model", SWITCHED)
def test_the_end_of_a_shadow_is_no_step(loss_along, model):
    # Over a roof of 20 m at 100 m, the ray from 30 m comes down to 1.5 m at 285 m.
    scene, site = strip(60, (10, 10, BUILDING, 20)), site_at(0, 0)
    hard, soft = (loss_along(scene, site, model, {"sight_fade_m": fade_m}) for fade_m in (0, 20))
    assert np.abs(np.diff(soft[25:])).max() < (hard[28] - hard[29]) / 5
    assert_near(soft[11:29], hard[11:29], 0.01)


@pytest.mark.parametrize("method", ["sweep", "exact"])
def test_clearance_is_the_height_above_the_shadow(method):
    found = lossmap.path_features(strip(60, (10, 10, BUILDING, 20)), site_at(0, 0), method).clearance_m[0]
    assert_near(found[:10], 100, 0)
    assert_near(found[11:], np.maximum(1.5 - (30 - np.arange(11, 60)), 0), 0.03)  # The earth's bulge.


def test_leaves_add_no_more_than_their_limit(loss_along):
    wood, site = strip(100, (5, 99, TREE, 20)), site_at(0, 0, 10)
    bare = loss_along(wood, site, "xia", {"leaf_density_per_m3": 0})
    free, limited = (loss_along(wood, site, "xia", {"leaf_limit_db": db}) - bare for db in (0, 20))
    assert free[-1] > 200
    assert_near(limited, 20 * (1 - np.exp(-free / 20)), 0.01)


@pytest.mark.parametrize(
    ("model", "name"), [*((model, "sight_fade_m") for model in SWITCHED), ("xia", "leaf_limit_db")]
)
def test_tuning_recovers_them_from_made_up_readings(model, name):
    cover, height = street_grid(60, 60, 6)
    cover[:, 45:], height[:, 45:] = TREE, 12
    cover[:, 20:45], height[:, 20:45] = 2, 0
    scene, site, points = scene_of(cover, height), site_at(30, 0, 25), place(*np.nonzero(cover != BUILDING))
    readings = lossmap.predict(scene, site, model=model, params={name: 8}, **points).to_dataframe()
    survey = lossmap.make_survey(scene, site, readings.assign(**points)[["x", "y", "path_loss_db"]][::5])
    assert_near(lossmap.tune(survey, model, fit=[name]).fitted.params[name], 8, 0.2)
