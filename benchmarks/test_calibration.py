"""Held-out errors of every model and learner on real drive tests."""

import json

import pytest

from lossmap.cli import main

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


def test_duke(data, record, tmp_path):
    folder, scene = data / "duke", tmp_path / "duke.zarr"
    footprints = folder / "buildings.geojson"
    run("scene", "--buildings", footprints, "--resolution", 1, "--bounds", *DUKE_BOUNDS, "-o", scene)
    options = "--offset-by", "site,device", "--fold-column", "fold"
    rmse_db = compared(folder, tmp_path / "duke.json", *options, scene=scene)
    record("calibration_duke_rmse_db", rmse_db)
    assert rmse_db["auto, tuned"]["held_out"] <= 8.7
    assert rmse_db["boosted"]["held_out"] <= 7.8


def test_ota(data, record, tmp_path):
    rmse_db = compared(data / "ota", tmp_path / "ota.json", "--column", "tx_terrain_m=altitude")
    record("calibration_ota_rmse_db", rmse_db)
    assert rmse_db["log-distance baseline"]["training"] == pytest.approx(8.1, abs=0.05)
