"""Selecting the planes of a result by a site's name, or by its row."""

import pickle

import numpy as np
import pytest
import xarray as xr

import lossmap
from lossmap.datasets import synthetic_city

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
NAMES = ["north", "2", "twin", "twin"]


@pytest.fixture(scope="module")
def result():
    scene = synthetic_city(24)
    place = {"x": float(scene.x[12]), "y": float(scene.y[12]), "height_m": 90, "frequency_mhz": 900}
    sites = [lossmap.Site(name=name, power_dbm=10 * row, **place) for row, name in enumerate(NAMES)]
    return lossmap.coverage(scene, sites, "free_space", layers=["site_rx_power_dbm"]).compute()


def test_names_and_rows_select_the_same_planes(result):
    planes = result["site_rx_power_dbm"]
    assert planes["site"].values.tolist() == [0, 1, 2, 3]
    for label, rows in [("north", 0), ("2", 1), (2, 2), (["2", "north"], [1, 0]), ([3, "2"], [3, 1])]:
        np.testing.assert_array_equal(planes.sel(site=label), planes.values[rows])
    np.testing.assert_array_equal(planes.sel(site=slice("north", "2")), planes.values[:2])


def test_names_outlive_what_is_done_to_a_result(result, tmp_path):
    result.to_zarr(tmp_path / "a.zarr", zarr_format=2)
    changed = [
        result.isel(site=[2, 1]),
        result.copy(deep=True).chunk(8),
        result + 0 * result,
        result + 0 * xr.open_zarr(tmp_path / "a.zarr"),
        pickle.loads(pickle.dumps(result)),
        lossmap.open_result(tmp_path / "a.zarr"),
    ]
    for each in changed:
        np.testing.assert_array_equal(each.sel(site="2").site_rx_power_dbm, result.site_rx_power_dbm[1])


def test_a_name_that_is_unknown_or_shared_is_refused(result):
    with pytest.raises(KeyError, match="did you mean north"):
        result.sel(site="nort")
    with pytest.raises(lossmap.InputError, match=r"\[2, 3\]"):
        result.sel(site="twin")
