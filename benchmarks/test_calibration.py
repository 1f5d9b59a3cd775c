"""Held-out errors of every model and learner on real drive tests, and the learners' speed."""

import json
from functools import partial

import pytest
from measure import seconds_of

from lossmap.analysis.speed import central_site, map_loss
from lossmap.cli import main
from lossmap.propagation.models.fitted_weights import LEARNERS

DUKE_BOUNDS = ("-78.947", "35.992", "-78.928", "36.007")


def run(*arguments):
    assert main([str(argument) for argument in arguments]) == 0


def compared(folder, report, *options, scene="-"):
    """Held-out and training RMSE by model."""
    run(
        "compare",
        scene,
        folder / "sites.csv",
        folder / "measurements.csv",
        "--fitted",
        *options,
        "-o",
        report,
    )
    return {
        each["model"]: {part: round(each[part]["rmse_db"], 2) for part in ("held_out", "training")}
        for each in json.loads(report.read_text())["models"]
    }


@pytest.fixture(scope="module")
def duke(data, tmp_path_factory):
    folder, scene = data / "duke", tmp_path_factory.mktemp("duke") / "duke.zarr"
    footprints = folder / "buildings.geojson"
    run("scene", "--buildings", footprints, "--resolution", 1, "--bounds", *DUKE_BOUNDS, "-o", scene)
    return folder, scene


@pytest.mark.parametrize("learner", LEARNERS)
def test_speed_on_a_map(race, record, duke, manhattan, one_thread, tmp_path, learner):
    (folder, scene), model, city = duke, tmp_path / "model.json", manhattan()
    inputs = scene, folder / "sites.csv", folder / "measurements.csv"
    run("train", *inputs, "--learner", learner, "--offset-by", "site,device", "-o", model)
    work = partial(map_loss, city, central_site(city))
    learned_s, xia_s = race(partial(work, model), seconds_of(partial(work, "xia")), 5)
    ratio = xia_s / learned_s
    record(f"learned {learner}", ratio)
    assert ratio >= 0.1


def test_duke(duke, record, tmp_path):
    folder, scene = duke
    options = "--offset-by", "site,device", "--fold-column", "fold"
    rmse_db = compared(folder, tmp_path / "duke.json", *options, scene=scene)
    record("calibration_duke_rmse_db", rmse_db)
    assert rmse_db["auto, tuned"]["held_out"] <= 8.7
    assert rmse_db["boosted"]["held_out"] <= 7.8


def test_ota(data, record, tmp_path):
    rmse_db = compared(data / "ota", tmp_path / "ota.json", "--column", "tx_terrain_m=altitude")
    record("calibration_ota_rmse_db", rmse_db)
    assert rmse_db["log-distance baseline"]["training"] == pytest.approx(8.1, abs=0.05)
