"""The models of 3GPP TR 38.901 and ITU-R P.1411."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from building import BUILDING, assert_near, place, site_at, strip, wall_db

import lossmap

DATA = Path(__file__).with_name("data")
MASTS_M = {"uma": 25, "umi": 10, "rma": 35, "p1411": 25}
SIGMAS_DB = {"uma": (4, 6), "umi": (4, 7.82), "rma": (4, 8), "p1411": (3.48, 6.89)}

every = pytest.mark.parametrize("model", MASTS_M)
pytestmark = pytest.mark.filterwarnings("ignore::lossmap.RangeWarning")


def link_of(row):
    link = {name: getattr(row, name) for name in ("distance_m", "tx_height_m", "rx_height_m")}
    if row.scenario == "rma":
        link |= {"building_height_m": row.roof_height_m, "street_width_m": row.street_width_m}
    return link | {"frequency_mhz": 1000 * row.frequency_ghz}


def test_tr38901():
    for row in pd.read_csv(DATA / "tr38901.csv").itertuples():
        found = lossmap.path_loss(row.scenario, **link_of(row), line_of_sight=row.line_of_sight)
        assert_near(found, row.loss_db, 0.001, row)


def test_without_a_scene_sight_goes_by_chance():
    for row in pd.read_csv(DATA / "tr38901.csv").itertuples():
        hidden, seen = lossmap.path_loss(row.scenario, **link_of(row), line_of_sight=[0, 1])
        chance = min(row.los_probability, 1)
        assert_near(
            lossmap.path_loss(row.scenario, **link_of(row)), hidden + chance * (seen - hidden), 0.001, row
        )


def test_spreads_of_tr38901():
    scene = strip(1001)
    for row in pd.read_csv(DATA / "tr38901.csv").itertuples():
        params = link_of(row) | {"line_of_sight": row.line_of_sight}
        found = lossmap.predict(
            scene,
            site_at(0, 0, params.pop("tx_height_m"), params.pop("frequency_mhz")),
            **place([0], [params.pop("distance_m") / 10]),
            rx_height_m=params.pop("rx_height_m"),
            model=row.scenario,
            params=params,
            layers=["path_loss_db", "sigma_db"],
        )
        assert_near([found.path_loss_db[0], found.sigma_db[0]], [row.loss_db, row.sigma_db], 0.001, row)


@pytest.mark.parametrize(
    ("column", "percent"),
    [("p10_db", 10), ("median_db", 50), ("p90_db", 90)],
)
def test_p1411(column, percent):
    for row in pd.read_csv(DATA / "p1411_site_general.csv").itertuples():
        link = {"frequency_mhz": 1000 * row.frequency_ghz, "distance_m": row.distance_m, "tx_height_m": 1.5}
        found = lossmap.path_loss("p1411", **link, case=row.case, location_percent=percent)
        assert_near(found, getattr(row, column), 0.001, row)


@pytest.mark.parametrize(
    ("case", "path"),
    [
        ("below_los", {"tx_height_m": 6, "line_of_sight": 1}),
        ("below_high_rise", {"tx_height_m": 6, "line_of_sight": 0}),
        ("below_low_rise", {"tx_height_m": 6, "line_of_sight": 0, "environment": "low_rise"}),
        ("below_residential", {"tx_height_m": 6, "line_of_sight": 0, "environment": "residential"}),
        ("below_los", {"tx_height_m": 25, "line_of_sight": 1, "roof_height_m": 30}),
        ("above_los", {"tx_height_m": 25, "line_of_sight": 1}),
        ("above_high_rise", {"tx_height_m": 25, "line_of_sight": 0}),
    ],
)
def test_p1411_chooses_its_case_by_the_path(case, path):
    link = {"frequency_mhz": 28_000, "distance_m": 260}
    expected = lossmap.path_loss("p1411", **link, tx_height_m=path["tx_height_m"], case=case)
    assert_near(lossmap.path_loss("p1411", **link, **path), expected, 1e-9)


@every
def test_hidden_is_never_better_than_in_sight(model):
    link = {"frequency_mhz": 3500, "distance_m": np.geomspace(0.1, 20_000, 80), "tx_height_m": MASTS_M[model]}
    hidden, seen = (lossmap.path_loss(model, **link, line_of_sight=sight) for sight in (False, True))
    assert (hidden >= seen).all()
    assert (np.diff(hidden) >= 0).all()


@every
def test_the_scene_decides_sight(model):
    """A tower 300 m from the mast hides the street behind it."""
    scene, site = (
        strip(100, (30, 32, BUILDING, 20 if model == "p1411" else 60)),
        site_at(0, 0, MASTS_M[model], 3500),
    )
    columns, layers = [10, 29, 33, 70], ["path_loss_db", "sigma_db"]
    link = {"frequency_mhz": 3500, "tx_height_m": MASTS_M[model]}
    expected = lossmap.path_loss(model, **link, distance_m=10 * np.array(columns), line_of_sight=[1, 1, 0, 0])
    mapped = lossmap.coverage(scene, site, model, layers=layers).isel(y=0, x=columns)
    walked = lossmap.predict(scene, site, model=model, layers=layers, **place([0] * 4, columns))
    for found in (mapped, walked):
        assert_near(found.path_loss_db, expected, 0.01)
        assert_near(found.sigma_db, np.repeat(SIGMAS_DB[model], 2), 1e-4)


def test_a_chance_of_sight_widens_the_spread():
    hidden, seen = lossmap.path_loss(
        "uma", frequency_mhz=1800, distance_m=500, tx_height_m=25, line_of_sight=[0, 1]
    )
    random = np.random.default_rng(0)
    draws = np.r_[random.normal(seen, 4, 30_000), random.normal(hidden, 6, 70_000)]
    layers = ["path_loss_db", "sigma_db"]
    found = lossmap.coverage(strip(60), site_at(0, 0, 25), "uma", {"line_of_sight": 0.3}, layers=layers)
    assert_near([found[name][0, 50] for name in layers], [draws.mean(), draws.std()], 0.05)


def test_indoors_adds_the_wall_and_its_spread():
    scene, layers = strip(60, (50, 59, BUILDING, 20)), ["path_loss_db", "sigma_db"]
    found = lossmap.coverage(scene, site_at(0, 0, 25), "uma", {"indoor_db_per_m": 0}, layers=layers)
    outdoors = lossmap.path_loss("uma", frequency_mhz=1800, distance_m=550, tx_height_m=25, line_of_sight=1)
    assert_near([found[name][0, 55] for name in layers], [outdoors + wall_db(1800), np.hypot(4, 4.4)], 0.01)


@pytest.mark.parametrize(
    ("model", "sight", "most_m"), [("uma", 0, 5000), ("rma", 0, 5000), ("rma", 1, 10_000), ("p1411", 1, 1200)]
)
def test_beyond_the_range_is_flagged(model, sight, most_m):
    columns = most_m / 10 + np.array([-5, 5])
    site, params = site_at(0, 0, MASTS_M[model], 3500), {"line_of_sight": sight}
    found = lossmap.predict(strip(1100), site, model=model, params=params, **place([0, 0], columns))
    assert found["flags"].values.tolist() == [0, 1]
