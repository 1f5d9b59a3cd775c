"""Trained and tuned files, from the command that makes them to the map."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import lossmap
from lossmap import InputError
from lossmap.cli import main
from lossmap.propagation.models.choose import choose_model
from lossmap.propagation.models.fitted_weights import LEARNERS

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")


@pytest.fixture(scope="module")
def made(town):
    """The file of a learner or of a tuned model, from a town in which deep shadows cost 12 dB more."""
    random, rows = np.random.default_rng(0), town.folder / "measured.csv"
    truth = town.loss_db("auto")
    truth = truth + 12.0 * (truth - town.loss_db("auto", depth_db=0) > 5)
    columns = town.places | {
        "loss_db": truth + random.normal(0, 2, 1500),
        "fold": town.places["y"] // 100 % 2,
    }
    pd.DataFrame(columns)[:600].to_csv(rows, index=False)

    def make(kind, *more, name=""):
        path = town.folder / f"{kind}{name}.json"
        command = ("train", "--learner") if kind in LEARNERS else ("tune", "--model")
        if not path.exists():
            arguments = *command, kind, *town.files, rows, "--fold-column", "fold", *more, "-o", path
            assert main(list(map(str, arguments))) == 0
        return path

    make.truth, make.rows = truth, rows
    return make


@pytest.mark.parametrize("kind", [*LEARNERS, "ericsson"])
def test_a_file_predicts_what_it_reported_and_maps_it(made, town, kind):
    path = made(kind)
    report, found = json.loads(path.read_text())["report"], town.loss_db(path)
    errors = found[:600] - pd.read_csv(made.rows).loss_db
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(report["models"][0]["training"]["rmse_db"], abs=1e-6)
    share = 1.0 if kind == "fcm" else 0.9  # A few clusters that see no path can only beat a constant.
    assert np.std((found - made.truth)[600:]) < share * np.std(
        made.truth[600:] if kind == "fcm" else made.truth
    )

    whole, tiled = (lossmap.coverage(town.scene, town.sites[:1], path, chunk=n).compute() for n in (256, 70))
    np.testing.assert_array_equal(whole.path_loss_db, tiled.path_loss_db)
    own = town.places["site"] == town.sites[0].name
    cells = whole.sel({name: xr.DataArray(town.places[name][own]) for name in "xy"})
    apart_db = np.abs(cells.path_loss_db.values - found[own])
    if kind == "boosted":  # Rays only approximate the exact walk.
        assert np.median(apart_db) < 0.5
    else:  # Only float32 rounding.
        assert apart_db[cells.flags.values & 2 == 0].max() < 0.02


def test_boosted_improves_on_its_tuned_base(made, town):
    boosted, base = (np.std((town.loss_db(made(kind)) - made.truth)[600:]) for kind in ("boosted", "auto"))
    assert boosted < 0.85 * base


@pytest.mark.parametrize("kind", LEARNERS)
def test_the_seed_decides_the_file(made, kind):
    assert made(kind).read_bytes() == made(kind, name="_again").read_bytes()


def test_another_seed_gives_other_weights(made):
    one, other = made("mlp"), made("mlp", "--seed", 1, name="_1")
    assert json.loads(one.read_text())["learned"] != json.loads(other.read_text())["learned"]


def test_eleven_inputs_or_six(made):
    files = made("anfis"), made("anfis", "--no-land-cover", name="_bare")
    full, bare = (
        {each["name"] for each in json.loads(file.read_text())["learned"]["inputs"]} for file in files
    )
    assert len(full) == 11 and bare == {name for name in full if "percent" not in name} and len(bare) == 6


@pytest.mark.parametrize("kind", ["mlp", "boosted", "ericsson"])
def test_what_training_did_not_see_is_flagged(made, town, kind):
    seen = {name: values[:600] for name, values in town.places.items()}
    for height_m, flag in ((1.5, 0), (9.0, 1)):
        found = lossmap.predict(town.scene, town.sites, **seen, model=made(kind), rx_height_m=height_m)
        assert (found.flags.values & 1 == flag).all()


def test_on_a_cluster(made, town):
    from distributed import Client

    result = lossmap.coverage(town.scene, town.sites, made("boosted"), chunk=100).path_loss_db
    wanted = result.compute()
    loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with Client(processes=False, n_workers=1, protocol="tcp://", host="127.0.0.1", **loopback):
        np.testing.assert_array_equal(result.compute(), wanted)
    setup = choose_model(made("boosted"))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(setup)).model.data({}), setup.model.data({}))


def test_compare_says_when_a_file_has_seen_the_rows(cli, made, town):
    assert "not held out" in cli("compare", *town.files, made.rows, "--model", made("ericsson")).out
    assert (
        "reads its inputs from a scene"
        in cli("compare", town.files[1], made.rows, "--model", made("mlp")).err
    )


def test_training_without_a_scene_takes_the_columns_there_are(cli, mast, table, tmp_path):
    distance_m, clutter_m = np.random.default_rng(0).uniform([200, 2], [3000, 20], (300, 2)).T
    columns = {"distance_m": distance_m, "loss_db": 90 + distance_m / 100 + clutter_m}
    rows, file = table("m", **columns, clutter_height_m=clutter_m), tmp_path / "m.json"
    assert (
        "rx_terrain_m" in cli("train", mast, rows, "--learner", "anfis", "-o", file).out.split("Left out")[1]
    )
    assert json.loads(file.read_text())["report"]["models"][0]["held_out"]["rmse_db"] < 0.2
    assert "needs clutter_height_m" in cli("compare", mast, table("n", **columns), "--model", file).err


def test_given_parameters_override_the_file(made):
    link = {"frequency_mhz": 1800, "distance_m": 5000, "tx_height_m": 30}
    file = made("ericsson")
    assert lossmap.path_loss(file, **link, clutter_db=4) == pytest.approx(lossmap.path_loss(file, **link) + 4)
    assert choose_model(file, {"environment": "rural"}).params["a0"] == 45.95
    with pytest.raises(InputError, match="learned from each path"):
        choose_model(made("boosted"), {"roof_depth_m": 1})
    with pytest.raises(InputError, match="follows no rays"):
        choose_model(made("anfis"), {"tree_db_per_m": 0.1})


def put(document, keys, value):
    for key in keys[:-1]:
        document = document[key]
    document[keys[-1]] = value


DEEP = 1.0
for _ in range(5):
    DEEP = {"input": "roof_depth_m", "limit": 1, "up_to": DEEP, "above": 0}


@pytest.mark.parametrize(
    ("kind", "keys", "value", "message"),
    [
        ("ericsson", ["version"], 99, "upgrade lossmap"),
        ("ericsson", ["format"], "other", "not a lossmap model file"),
        ("ericsson", ["model"], "okumura", "unknown model"),
        ("ericsson", ["params", "a0"], None, "a0 has no value"),
        ("ericsson", ["params", "a9"], 1, "a9"),
        ("ericsson", ["ranges", "distance_m"], [9, 1], "ends before"),
        ("mlp", ["learned", "units", 0, "weights"], [1, 2], "unit 1: weights has 2"),
        ("mlp", ["learned", "inputs", 0, "name"], "building_m", "unknown input"),
        ("mlp", ["learned", "scale_db"], float("nan"), "scale_db"),
        ("fcm", ["learned", "units"], [], "units"),
        ("fcm", ["learned", "units", 0, "widths", 0], 0, "widths"),
        ("fcm", ["learned", "surroundings_m"], 0, "surroundings_m"),
        ("boosted", ["learned", "units", 0, "input"], "frequency_mhz", "unknown input"),
        ("boosted", ["learned", "inputs", 0, "name"], "tree_percent", "unknown input"),
        ("boosted", ["learned", "units", 0], DEEP, "four splits"),
    ],
)
def test_damage_is_named(made, tmp_path, kind, keys, value, message):
    document = json.loads(made(kind).read_text())
    put(document, keys, value)
    (tmp_path / "bad.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=rf"bad\.json.*{message}"):
        choose_model(tmp_path / "bad.json")


@pytest.mark.parametrize("kind", ["boosted", "anfis"])
@given(data=st.data(), value=st.sampled_from([None, "x", [], {}, [[1]], float("inf"), 10**400]))
def test_no_damage_to_the_weights_passes(made, tmp_path, kind, data, value):
    document = json.loads(made(kind).read_text())
    keys, node = ["learned"], document["learned"]
    while isinstance(node, dict | list):
        keys.append(data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node)))))
        node = node[keys[-1]]
    put(document, keys, value)
    (tmp_path / "bad.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="damaged"):
        choose_model(tmp_path / "bad.json")


def test_missing_and_cut_files(made, tmp_path):
    with pytest.raises(FileNotFoundError, match="no such file"):
        choose_model(tmp_path / "m.json")
    (tmp_path / "m.json").write_text(made("fcm").read_text()[:-50])
    with pytest.raises(InputError, match="cut short"):
        choose_model(tmp_path / "m.json")
