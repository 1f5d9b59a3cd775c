"""Files that version 0.1.0 wrote still open, and give the output that was saved then."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from affine import Affine
from building import AIRY, BUILDING, CRS, assert_near, place

import lossmap

HERE = Path(__file__).parent
SAVED = json.loads((HERE / "values.json").read_text())
ROWS, COLS = [2, 5, 9, 12, 17, 21, 23], [3, 14, 11, 19, 27, 16, 0]
MODEL_FILES = ("tuned.json", "fcm.json", "mlp.json", "anfis.json", "boosted.json")


def digest(dataset):
    """For each layer: its sum, its count of gaps, and some cells."""
    layers = {name: layer.values.astype(float) for name, layer in dataset.data_vars.items()}
    return {name: [np.nansum(v), np.isnan(v).sum(), *v[ROWS, COLS]] for name, v in layers.items()}


def losses(name):
    """What a model file gives at some cells: by the exact walk, and on a map."""
    scene, site = lossmap.open_scene(HERE / "scene.zarr"), lossmap.read_sites(HERE / "sites.csv")[1]
    points = lossmap.predict(scene, site, **place(ROWS, COLS), site=site.name, model=HERE / name)
    cells = lossmap.coverage(scene, site, HERE / name, layers=["path_loss_db"])
    return [points["path_loss_db"].values, cells["path_loss_db"].values[ROWS, COLS]]


def classified(cli, folder):
    """Classes and confidence across a picture that fades from roofs through trees to open ground."""
    tones = np.array([(170, 90, 80), (50, 110, 50), (200, 180, 130)])
    row, col = np.indices((40, 240))
    fade = np.array([np.interp(col, (0, 120, 240), band) for band in tones.T])
    grain = (row * row * 7 + col * col * 13 + row * col * np.array([3, 5, 11])[:, None, None]) % 29 - 14
    photo, cover, confidence = (folder / f"{name}.tif" for name in ("photo", "cover", "confidence"))
    with rasterio.open(
        photo, "w", "GTiff", 240, 40, 3, CRS, Affine(0.5, 0, 5e5, 0, -0.5, 56e5), "uint8"
    ) as file:
        file.write((fade + grain).astype(np.uint8))
    run = cli("classify", "apply", HERE / "classifier.json", photo, "-o", cover, "--confidence", confidence)
    assert run.code == 0, run.err
    with rasterio.open(cover) as classes, rasterio.open(confidence) as percent:
        return [classes.read(1)[20, ::8], percent.read(1)[20, ::8]]


@pytest.mark.parametrize(
    ("name", "opener"), [("scene.zarr", lossmap.open_scene), ("result.zarr", lossmap.open_result)]
)
def test_stores(name, opener):
    dataset = opener(HERE / name)
    assert dataset.sizes == {"y": 24, "x": 32}
    assert {axis: dataset[axis].values[0] for axis in "xy"} == place(0, 0)
    found = digest(dataset)
    assert found.keys() == SAVED[name].keys()
    for layer, values in found.items():
        assert_near(values, np.array(SAVED[name][layer], float), 1e-3, layer)


def test_the_result_exports_with_its_sites_and_scene(cli, tmp_path):
    run = cli("export", HERE / "result.zarr", "--scene", HERE / "scene.zarr", "-o", tmp_path / "areas.csv")
    assert run.code == 0, run.err
    table = pd.read_csv(tmp_path / "areas.csv")
    assert set(table["area_m2"][table["group"] == "all"]) == {24 * 32 * 100}
    assert {"west", "east", "building", "water"} <= set(table["name"])


@pytest.mark.parametrize("name", MODEL_FILES)
def test_model_files_keep_their_values_outdoors(name):
    cover = lossmap.open_scene(HERE / "scene.zarr").landcover.values[ROWS, COLS]
    outdoors, found = ~np.isin(cover, (BUILDING, AIRY)), np.array(losses(name))
    assert outdoors.sum() >= 4
    assert_near(found[:, outdoors], np.array(SAVED[name], float)[:, outdoors], 0.01)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(np.array(SAVED[name], float)))


def test_classifier(cli, tmp_path):
    classes, percent = classified(cli, tmp_path)
    assert classes.tolist() == SAVED["classifier.json"][0]
    assert_near(percent.astype(int), SAVED["classifier.json"][1], 1)


def test_no_file_names_the_place_where_it_was_written():
    for file in [*HERE.glob("*.json"), *HERE.glob("*.zarr/**/.z*")]:
        assert not re.search(r'"(/|[A-Z]:\\|file:)', file.read_text(encoding="utf-8")), file
