"""The models against drive tests, and the targets that ``auto`` must meet in places it has not seen."""

import functools

import numpy as np
import pytest
import yardstick
from yardstick import CONSTANTS, PLACES, TOWNS, city_survey, errors_db, fit_auto, line_db, scores

import lossmap
from lossmap.propagation.models.choose import choose_model

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")


def constants_of(setup):
    return {name: setup.params[name] for name in CONSTANTS}


@pytest.fixture(scope="module")
def geneva(data):
    """The city at a cell size."""
    return functools.cache(
        lambda cell_m: lossmap.build_scene(osm=data / "geneva/geneva.osm.pbf", resolution_m=cell_m).compute()
    )


@pytest.fixture(scope="module")
def cities(geneva):
    return {"Helsinki": lossmap.datasets.helsinki(), "Geneva": geneva(2)}


@pytest.fixture(scope="module")
def all_readings(data):
    return {place: yardstick.survey_of(data, place) for place in PLACES}


@pytest.fixture(scope="module")
def surveys(all_readings):
    return {place: yardstick.outdoors(survey) for place, survey in all_readings.items()}


@pytest.fixture(scope="module")
def without(surveys, cities):
    """``auto`` fitted on all places but one; under None, on all, and rounded as it is shipped."""
    levels = [city_survey(scene) for scene in cities.values()]
    fits = {
        absent: fit_auto({place: each for place, each in surveys.items() if place != absent}, levels)
        for absent in (*PLACES, None)
    }
    rounded = {name: round(value, 1) for name, value in constants_of(fits[None]).items()}
    return fits | {None: choose_model("auto", rounded)}


@pytest.fixture(scope="module")
def auto(record, surveys, without):
    found = {
        "readings": {place: len(survey) for place, survey in surveys.items()},
        "line_db": {place: line_db(survey) for place, survey in surveys.items()},
        "left out": scores(surveys, without.get),
        "shipped": scores(surveys, lambda _place: without[None]),
        "constants": constants_of(without[None]),
        "refits": {place: constants_of(without[place]) for place in PLACES},
    }
    record("yardstick auto", found)
    return found


def test_left_out_in_turn_auto_beats_each_sets_own_line(auto):
    gain_db = {place: auto["line_db"][place] - auto["left out"]["rmse_db"][place] for place in PLACES}
    assert min(gain_db.values()) >= -0.2
    assert np.mean([gain_db[place] for place in TOWNS]) >= 0.6


@pytest.mark.parametrize("fit", ["left out", "shipped"])
def test_the_level_where_it_is_known(auto, fit):
    assert abs(auto[fit]["bias_db"]["boulder"]) <= 4
    assert -3 <= auto[fit]["bias_db"]["scar_hill"] <= 8


def test_no_model_has_a_smaller_spread_than_auto(record, surveys, auto):
    found = {name: scores(surveys, lambda _place, s=setup: s) for name, setup in yardstick.rivals().items()}
    record("yardstick rivals", found)
    assert all(each["sigma_db"] > auto["left out"]["sigma_db"] for each in found.values())


def test_readings_on_buildings_are_few(record, all_readings, surveys, without):
    found = {
        "readings": {place: len(survey) for place, survey in all_readings.items()},
        "line_db": {place: line_db(survey) for place, survey in all_readings.items()},
        "rmse_db": scores(all_readings, without.get)["rmse_db"],
    }
    record("yardstick on buildings", found)
    assert all(len(surveys[place]) >= 0.9 * len(all_readings[place]) for place in PLACES)


def test_dense_cities_lie_at_the_level_of_uma(record, cities, without):
    found = {
        city: {
            mhz: np.median(errors_db(city_survey(scene, mhz), without[None]))
            for mhz in (800, 1800, 2600, 3500)
        }
        for city, scene in cities.items()
    }
    record("yardstick cities", found)
    assert all(abs(db) <= 6 for each in found.values() for db in each.values())


def test_the_level_does_not_follow_the_cell_size(record, geneva, without):
    site = lossmap.Site(name="centre", lat=46.2005, lon=6.145, height_m=28, frequency_mhz=1800)
    found = {"all cells": {}, "outdoors": {}}
    for cell_m in (1, 5, 10):
        cells = lossmap.coverage(
            geneva(cell_m),
            site,
            "auto",
            constants_of(without[None]),
            1500,
            layers=["path_loss_db", "indoors"],
        ).compute()
        loss_db = cells.path_loss_db.values
        found["all cells"][cell_m] = np.nanmedian(loss_db)
        found["outdoors"][cell_m] = np.median(loss_db[cells.indoors.values == 0])
    record("yardstick cell sizes", found)
    assert all(np.ptp(list(each.values())) <= 2 for each in found.values())
