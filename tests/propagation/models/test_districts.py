"""Built-up land without single buildings is outdoors, at the level of the Hata family."""

import numpy as np
import pytest
import rasterio
from affine import Affine
from building import CRS, DISTRICT, NORTH, WEST, assert_near, free_space_db, place, plain, scene_of, site_at

import lossmap
from lossmap.propagation.models.choose import choose_model
from lossmap.propagation.models.table import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")

COLUMNS = np.array([15, 50, 150, 300])  # In cells of 20 m: 300 m to 6 km.


def town(height_m=8, density=0.3):
    """It starts 200 m from the mast."""
    cover, height = plain(1, 301)
    cover[:, 10:], height[:, 10:] = DISTRICT, height_m
    return scene_of(cover, height, cell_m=20, density=density)


def from_legend(folder, legend, code, grass):
    codes = np.full((1, 1, 301), code, np.uint16)
    codes[..., :10] = grass
    corner = Affine(20, 0, WEST, 0, -20, NORTH)
    with rasterio.open(folder / "cover.tif", "w", "GTiff", 301, 1, 1, CRS, corner, "uint16") as file:
        file.write(codes)
    return lossmap.build_scene(landcover=folder / "cover.tif", legend=legend, resolution_m=20).compute()


@pytest.mark.parametrize(
    ("legend", "code", "grass", "environments"),
    [
        ("corine", 111, 231, ("urban_large", "metropolitan")),
        ("corine", 112, 231, ("urban_small", "medium")),
        ("corine", 121, 231, ("urban_small", "medium")),
        ("worldcover", 50, 30, ("urban_small", "medium")),
        ("nlcd", 22, 71, ("suburban", None)),
        ("nlcd", 23, 71, ("urban_small", "medium")),
        ("nlcd", 24, 71, ("urban_large", "metropolitan")),
    ],
    ids=str,
)
def test_auto_is_within_8_db_of_the_matching_environment(
    loss_along, tmp_path, legend, code, grass, environments
):
    scene = from_legend(tmp_path, legend, code, grass)
    for model, mhz, environment in zip(("hata", "cost231_hata"), (900, 1800), environments, strict=True):
        if environment:
            link = {"frequency_mhz": mhz, "distance_m": 20 * COLUMNS, "tx_height_m": 30}
            got = loss_along(scene, site_at(0, 0, 30, mhz, 20), cell_m=20)[COLUMNS]
            assert_near(got, lossmap.path_loss(model, environment=environment, **link), 8, model)


@pytest.mark.parametrize("model", MODELS)
def test_a_district_is_outdoors_and_its_loss_grows_with_distance(loss_along, model):
    site = site_at(0, 0, cell_m=20)
    got = loss_along(town(), site, model, {"indoor_loss_db": 500}, 20)[COLUMNS]
    assert (np.diff(got) > 0).all()
    assert (got > free_space_db(20 * COLUMNS, 1800) - 6).all()  # Two rays can gain 6 dB.
    assert_near(got, loss_along(town(), site, model, {"indoor_loss_db": 0}, 20)[COLUMNS], 0)


@pytest.mark.parametrize("model", ["auto", "auto_1", "walfisch_ikegami", "walfisch_bertoni", "xia"])
def test_models_of_the_path_see_the_districts_roofs(loss_along, model):
    site = site_at(0, 0, cell_m=20)
    scenes = scene_of(*plain(1, 301), cell_m=20), town(8, 0.3), town(15, 0.55)
    bare, loose, dense = (loss_along(scene, site, model, cell_m=20)[COLUMNS[1:]] for scene in scenes)
    assert (loose > bare + 3).all()
    assert (dense > loose + 1).all()


@pytest.mark.parametrize("model", [name for name in MODELS if name != "perez_vega"])
def test_maps_and_points_agree_in_a_district(model):
    site, params = (
        site_at(0, 0, cell_m=20),
        {"ground": "smooth"} if "ground" in choose_model(model).params else {},
    )
    cells = lossmap.coverage(town(), site, model, params).compute().isel(y=0, x=COLUMNS)
    points = lossmap.predict(town(), site, model=model, params=params, **place(0 * COLUMNS, COLUMNS, 20))
    assert_near(cells.path_loss_db, points.path_loss_db, 1)  # What the sweep promises.
    assert not ((cells.flags.values | points.flags.values) & 2).any()


@pytest.mark.parametrize("method", ["sweep", "exact"])
def test_a_district_counts_as_rows_of_houses(method):
    found = lossmap.path_features(town(12, 0.4), site_at(0, 0, cell_m=20), method).compute().isel(y=0, x=109)
    expected = {
        "district_share": 1,
        "district_roofs_m": 0.4 * 12,
        "roof_height_m": 12,
        "last_roof_m": 12,
        "cover_m": 0.4 * 2000,
        "buildings_crossed": 0.4 * 2000 / 15,
        "last_roof_distance_m": (15 / 0.4 - 15) / 2,
        "line_of_sight": 0,
        "indoors": 0,
    }
    for name, value in expected.items():  # The density is carried in steps of 1/127.
        np.testing.assert_allclose(found[name], value, rtol=0.01, err_msg=name)
