"""P.1812 and ITM on profiles that the user gives."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from building import assert_near, free_space_db
from hypothesis import given
from hypothesis import strategies as st

import lossmap
from lossmap import InputError, InputWarning, RangeWarning, profile_loss

DATA = Path(__file__).with_name("data")
HILL = [100, 110, 150, 190, 160, 120, 105, 100]
LINK = {"terrain_m": HILL, "spacing_m": 1000, "frequency_mhz": 900, "tx_height_m": 30, "rx_height_m": 10}
LEVEL = LINK | {"terrain_m": np.zeros(101), "spacing_m": 100}

both = pytest.mark.parametrize("model", ["p1812", "itm"])
pytestmark = pytest.mark.filterwarnings("ignore::lossmap.RangeWarning")


@both
def test_vectors(model):
    cases = map(json.loads, (DATA / "made_up_profiles.jsonl").read_text().splitlines())
    errors = [
        profile_loss(
            model,
            **{key: case[key] for key in ("terrain_m", "spacing_m", "clutter_m", "zone") if key in case},
            **case["arguments"],
        )
        - case["loss_db"]
        for case in cases
        if case["model"] == model
    ]
    assert len(errors) == 80
    assert_near(errors, 0, 0.001)


@pytest.mark.parametrize(
    ("spacing_m", "loss_db"), [(1, 145.7), (2, 145.2), (5, 143.3), (10, 140.8), (50, 133.6), (100, 130.2)]
)
def test_a_given_profile_keeps_all_its_clutter(spacing_m, loss_db):
    town = {"terrain_m": np.zeros(2000 // spacing_m + 1), "clutter_m": 15, "spacing_m": spacing_m}
    assert_near(profile_loss("p1812", **town, frequency_mhz=900, tx_height_m=30), loss_db, 0.06)


@both
def test_high_antennas_see_free_space(model):
    high = LEVEL | {"tx_height_m": 300, "rx_height_m": 300, "spacing_m": 30}
    assert_near(profile_loss(model, **high), free_space_db(3000, 900), 0.1)


@both
def test_distances_stand_for_a_spacing(model):
    by_distance = LINK | {"spacing_m": None, "distance_m": 1000 * np.arange(8)}
    assert profile_loss(model, **by_distance) == profile_loss(model, **LINK)


def test_itm_interpolates_uneven_samples():
    at_m = np.array([0, 500, 2500, 3000, 3200, 5000, 6900, 7000])
    even = np.interp(1000 * np.arange(8), at_m, HILL)
    uneven = profile_loss("itm", **LINK | {"spacing_m": None, "distance_m": at_m})
    assert_near(uneven, profile_loss("itm", **LINK | {"terrain_m": even}), 1e-9)


def test_zones_by_name():
    low = LEVEL | {"spacing_m": 1000, "time_percent": 1}
    at_sea = profile_loss("p1812", **low, zone=1)
    assert profile_loss("p1812", **low, zone="Sea") == at_sea
    assert profile_loss("p1812", **low, zone=["sea"] * 100 + [1]) == at_sea
    assert profile_loss("p1812", **low, zone="inland") > at_sea + 3


@both
@given(seed=st.integers(0, 10**6), spacing_m=st.sampled_from([30, 250, 3000]))
def test_reciprocity_and_the_order_of_quantiles(model, seed, spacing_m):
    ground = 200 + np.random.default_rng(seed).normal(0, 8, 60).cumsum()
    there = LINK | {"terrain_m": ground, "spacing_m": spacing_m}
    back = there | {"terrain_m": ground[::-1], "tx_height_m": 10, "rx_height_m": 30}
    median = profile_loss(model, **there)
    assert_near(profile_loss(model, **back), median, 1e-6)
    assert profile_loss(model, **there, time_percent=5) <= median


def test_p1812_spreads_over_places_but_not_at_sea():
    for zone, expected in (("inland", 1.2816 * 4), ("sea", 0)):
        median, most = (
            profile_loss("p1812", **LINK, zone=zone, location_percent=share, location_sigma_db=4)
            for share in (50, 90)
        )
        assert_near(most - median, expected, 0.002)  # The Recommendation's quantile is good to 4.5e-4.


@both
def test_p2108_height_gain(model):
    for row in pd.read_csv(DATA / "p2108_height_gain.csv").itertuples():
        link = LINK | {"frequency_mhz": 1000 * row.frequency_ghz, "rx_height_m": row.height_m}
        to_top = profile_loss(model, **link | {"rx_height_m": max(row.clutter_height_m, row.height_m)})
        own_m = 0 if row.clutter == "open" else row.clutter_height_m
        for height in ({}, {"clutter_height_m": row.clutter_height_m}):
            found = profile_loss(
                model,
                **link | height,
                clutter="height_gain",
                clutter_m=[0] * 7 + [own_m],
                street_width_m=row.street_width_m,
            )
            assert_near(found - to_top, row.loss_db, 0.001, row)


@both
def test_height_gain_assumes_a_town(model):
    to_top = profile_loss(model, **LINK | {"rx_height_m": 15})
    found = profile_loss(model, **LINK | {"rx_height_m": 1.5}, clutter="height_gain")
    assert_near(found - to_top, 22.58, 0.005)


@both
def test_p2108_terrestrial(model):
    for row in pd.read_csv(DATA / "p2108_terrestrial.csv").itertuples():
        link = LEVEL | {"frequency_mhz": 1000 * row.frequency_ghz, "spacing_m": 10 * row.distance_km}
        found = profile_loss(model, **link, clutter="terrestrial", clutter_percent=row.percent)
        assert_near(found - profile_loss(model, **link), row.loss_db, 0.001, row)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"tx_height_m": 0.7}, "mast is outside 1 to 1000 m"),
        ({"rx_height_m": 1200}, "receiver is outside 1 to 1000 m"),
        ({"frequency_mhz": 30}, r"\(warnings 4\): the frequency is outside 40 to 10000 MHz"),
        ({"spacing_m": 11_000}, r"\(warnings 8\): the path is over 1000 km"),
        ({"spacing_m": 9}, r"\(warnings 64\): the path is under 1 km"),
        ({"terrain_m": [0, 90, *[0] * 99]}, "mast's horizon is steep.*mast's horizon is very near"),
        ({"terrain_m": [*[0] * 99, 90, 0]}, "receiver's horizon is steep.*receiver's horizon is very near"),
        ({"time_percent": 99.99}, r"\(warnings 8192\): a quantile is extreme"),
        ({"terrain_m": np.full(101, 2500)}, r"\(warnings 16384\)"),
    ],
)
def test_itm_names_its_warnings(change, words):
    with pytest.warns(RangeWarning, match=words):
        assert np.isfinite(profile_loss("itm", **LEVEL | change))


@both
def test_a_usual_path_is_silent(model):
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(profile_loss(model, **LEVEL))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"frequency_mhz": 7000}, "frequency_mhz 30 to 6000"),
        ({"spacing_m": 2}, "distance_m 250"),
        ({"clutter": "height_gain", "frequency_mhz": 3500}, "height_gain.*3000 MHz"),
        ({"clutter": "terrestrial", "frequency_mhz": 200}, "terrestrial.*500 MHz"),
    ],
)
def test_p1812_warns_outside_its_range(change, words):
    with pytest.warns(RangeWarning, match=words):
        assert np.isfinite(profile_loss("p1812", **LEVEL | change))


@pytest.mark.parametrize(
    "change",
    [
        {"terrain_m": np.full(101, 8000)},  # The refractivity at the surface is under 150.
        {  # The hole in the model: close horizons over sea water, where NTIA's code gives free space.
            "terrain_m": [0, 300, *[0] * 97, 300, 0],
            "frequency_mhz": 20,
            "permittivity": 81,
            "conductivity_s_per_m": 5,
        },
    ],
)
def test_itm_gives_no_value_where_it_has_none(change):
    with pytest.warns(RangeWarning, match="no value"):
        assert np.isnan(profile_loss("itm", **LEVEL | change))


@pytest.mark.parametrize(
    ("model", "unused"), [("itm", {"clutter_m": 15}), ("itm", {"zone": "sea"}), ("p1812", {"clutter_m": 15})]
)
def test_what_is_not_used_is_named(model, unused):
    with pytest.warns(InputWarning, match=f"`{next(iter(unused))}` is not used"):
        found = profile_loss(model, **LEVEL, **unused, clutter="none")
    assert found == profile_loss(model, **LEVEL)


@both
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"terrain_m": []}, "at least . samples, got 0"),
        ({"terrain_m": [5]}, "at least . samples, got 1"),
        ({"terrain_m": 5}, "one number for each sample"),
        ({"terrain_m": [[1, 2], [3, 4]]}, "one number for each sample"),
        ({"terrain_m": ["a", "b", "c"]}, "list of numbers"),
        ({"terrain_m": [1, np.nan, 3]}, "`terrain_m` is nan at sample 1"),
        ({"terrain_m": np.ma.masked_equal([1, 2, 3], 3)}, "`terrain_m` is nan at sample 2"),
        ({"terrain_m": [1, -32768, 3]}, "`terrain_m` is -32768 at sample 1"),
        ({"terrain_m": [1, -9999, 3]}, "`terrain_m` is -9999 at sample 1"),
        ({"spacing_m": 0}, "`spacing_m`"),
        ({"spacing_m": np.inf}, "`spacing_m`"),
        ({"spacing_m": [1000] * 8}, "`spacing_m`"),
        ({"spacing_m": 1e7}, "half way around the earth"),
        ({"spacing_m": 0.03}, "0.21 m long"),
        ({"spacing_m": None}, "either `spacing_m`, or `distance_m`"),
        ({"distance_m": range(8)}, "either `spacing_m`, or `distance_m`"),
        ({"spacing_m": None, "distance_m": [0, 1, 2]}, "for each sample, 8"),
        ({"spacing_m": None, "distance_m": range(5, 13)}, "start at 0"),
        ({"spacing_m": None, "distance_m": [0, 1, 2, 2, 4, 5, 6, 7]}, "does not at sample 3"),
        ({"clutter_m": [1, 2]}, "`clutter_m` must hold one number for each sample, 8"),
        ({"clutter_m": -1}, "`clutter_m` is -1"),
        ({"zone": 2}, "1 for sea"),
        ({"zone": "lake"}, "lake.*1 for sea"),
        ({"frequency_mhz": 0}, "`frequency_mhz`"),
        ({"tx_height_m": -3}, "`tx_height_m`"),
        ({"rx_height_m": np.nan}, "`rx_height_m`"),
        ({"time_percent": 100}, "time_percent"),
        ({"polarisation": "circular"}, "vertical"),
        ({"time_precent": 10}, "time_percent"),
    ],
)
def test_impossible_input(model, change, words):
    with pytest.raises(InputError, match=words):
        profile_loss(model, **LINK | change)


@pytest.mark.parametrize(
    "change", [{"climate": 2.5}, {"climate": 8}, {"variability": 14}, {"variability": 1.5}]
)
def test_itm_refuses_unknown_codes(change):
    with pytest.raises(InputError, match=next(iter(change))):
        profile_loss("itm", **LINK | change)


def test_other_models_take_no_profile():
    with pytest.raises(InputError, match="p1812 and itm do"):
        profile_loss("hata", **LINK)


@both
def test_without_a_profile_the_ground_is_level(model):
    distance_m = np.array([2000, 30_000, 300_000])
    link = {"frequency_mhz": 900, "tx_height_m": 30, "rx_height_m": 10}
    expected = [profile_loss(model, terrain_m=np.zeros(501), spacing_m=d / 500, **link) for d in distance_m]
    assert_near(lossmap.path_loss(model, distance_m=distance_m, **link), expected, 0.1)
