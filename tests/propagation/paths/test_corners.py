"""No ray slips between buildings that touch only at a corner."""

import numpy as np
import pytest
from building import BUILDING, PLAIN, loss_map, place, scene_of, site_at

import lossmap

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")

ROWS, COLS = np.indices((60, 60))
TERRACE, BEHIND = ROWS + COLS == 59, ROWS + COLS < 58


def terrace(built=TERRACE):
    return scene_of(np.where(built, BUILDING, PLAIN), np.where(built, 20.0, 0.0))


@pytest.mark.parametrize(("method", "chunk"), [("sweep", 64), ("sweep", 10), ("exact", 10)])
@pytest.mark.parametrize("turns", range(4))
def test_a_diagonal_terrace_hides_all_that_is_behind_it(method, chunk, turns):
    # With chunks of 10, the terrace passes through the corners of tiles.
    row, col = np.argwhere(np.rot90((ROWS == 45) & (COLS == 38), turns))[0]
    scene, site = terrace(np.rot90(TERRACE, turns)), site_at(row + 0.2, col - 0.1, 6)
    found = lossmap.path_features(scene, site, method, chunk=chunk).compute()
    sight, crossed, indoors = (
        np.rot90(found[name].values, -turns) for name in ("line_of_sight", "buildings_crossed", "indoors")
    )
    assert not sight[ROWS + COLS <= 59].any()
    assert sight[ROWS + COLS > 60].all()
    np.testing.assert_array_equal(crossed[BEHIND], 1)
    np.testing.assert_array_equal(indoors, TERRACE)


@pytest.mark.parametrize(
    "method",
    ["exact", "sweep"],
)
def test_the_cell_before_a_corner_is_in_sight(method):
    found = lossmap.path_features(terrace(), site_at(45.2, 37.9, 6), method).compute()
    assert (found.line_of_sight.values[ROWS + COLS == 60] == 1).all()
    assert (found.indoor_depth_m.values[ROWS + COLS == 60] == 0).all()


@pytest.mark.parametrize("method", ["sweep", "exact"])
def test_a_real_gap_stays_open(method):
    found = lossmap.path_features(terrace(TERRACE & (COLS != 30)), site_at(45, 30, 6), method)
    assert (found.line_of_sight[:, 30] == 1).all()


@pytest.mark.parametrize("model", ["auto", "auto_1", "walfisch_ikegami", "walfisch_bertoni", "xia"])
def test_every_cell_behind_it_is_in_its_shadow(model):
    site, points = site_at(45, 38, 6), place(ROWS[BEHIND], COLS[BEHIND])
    scenes = terrace(), terrace(np.zeros_like(TERRACE))
    mapped = np.subtract(*(loss_map(scene, site, model)[BEHIND] for scene in scenes))
    walked = np.subtract(
        *(lossmap.predict(each, site, model=model, **points).path_loss_db for each in scenes)
    )
    assert min(mapped.min(), walked.min()) > 3
