"""Held-out errors of models and learners on real drive tests."""

import pytest
from report import block, table
from yardstick import scene_of

import lossmap

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning", "ignore::lossmap.RangeWarning")

MODELS = ["auto", "auto_1", "free_space", "cost231_hata", "ericsson", "perez_vega", "uma", "walfisch_ikegami"]


def compared(survey, learners):
    """Held-out and training RMSE by model."""
    parts = lossmap.compare(survey, MODELS, fitted=True), lossmap.compare(survey, learners)
    return {
        name: [row["rmse_db"], row["training_rmse_db"]] for part in parts for name, row in part.iterrows()
    }


def test_duke(data, record, target):
    tables = data / "duke" / "sites.csv", data / "duke" / "measurements.csv"
    survey = lossmap.make_survey(
        scene_of(data, "duke"), *tables, offset_by=["site", "device"], fold_column="fold"
    )
    rmse_db = compared(survey, ["boosted", "anfis", "fcm"])
    record("calibration duke", rmse_db)
    target("Tuned auto on Duke's given folds", rmse_db["auto, tuned"][0], at_most=8.7, unit="dB")
    target("Boosted trees on Duke's given folds", rmse_db["boosted"][0], at_most=7.8, unit="dB")


def test_ota(data, record):
    rows = lossmap.read_measurements(data / "ota" / "measurements.csv", columns={"tx_terrain_m": "altitude"})
    rmse_db = compared(lossmap.make_survey(None, data / "ota" / "sites.csv", rows), ["mlp", "anfis", "fcm"])
    record("calibration ota", rmse_db)
    assert rmse_db["log-distance baseline"][1] == pytest.approx(8.1, abs=0.05)


@block("docs/calibration.md")
def calibration_errors(figures):
    places = figures["calibration duke"], figures["calibration ota"]
    rows = [
        (name, *(f"{each[name][k]:.2f}" if name in each else "" for each in places for k in (0, 1)))
        for name in sorted(places[0] | places[1], key=lambda name: places[0].get(name, [1000])[0])
    ]
    return table(("Model", "Duke", "Duke, training", "Ota", "Ota, training"), rows)
