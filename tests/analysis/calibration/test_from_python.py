"""Surveys, comparisons and fits from Python, against the commands and against planted answers."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import lossmap
from lossmap import InputError

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.RangeWarning")


@pytest.fixture(scope="module")
def drive(town):
    """Hata and 5 dB, give or take 2 dB, on two phones that differ by 4 dB."""
    phone, noise_db = np.arange(1500) % 2, np.random.default_rng(0).normal(0, 2, 1500)
    loss_db = town.loss_db("hata") + 3 + 4 * phone + noise_db
    return pd.DataFrame(town.places | {"phone": phone, "loss_db": loss_db.round(3)})[:400]


@pytest.fixture(scope="module")
def survey(town, drive):
    return lossmap.make_survey(town.scene, pd.read_csv(town.files[1]), drive, offset_by="phone")


@pytest.fixture(scope="module")
def fit(survey):
    return lossmap.tune(survey, "hata")


@pytest.mark.parametrize(
    ("command", "call"),
    [
        (
            "compare --model hata --model sui --param offset_db=2 --fitted --seed 3",
            lambda s: lossmap.compare(s, ["hata", "sui"], {"offset_db": 2}, fitted=True, seed=3),
        ),
        (
            "tune --model ericsson --fit a1 --robust 3 --sweep a1=20:40",
            lambda s: lossmap.tune(s, "ericsson", fit="a1", robust_db=3, sweep={"a1": (20, 40)}),
        ),
        ("train --learner anfis --no-land-cover", lambda s: lossmap.train(s, "anfis", land_cover=False)),
    ],
    ids=["compare", "tune", "train"],
)
def test_python_writes_the_file_of_the_command(cli, town, drive, table, tmp_path, command, call):
    rows, (name, *flags) = table("m", **drive), command.split()
    more = "--offset-by", "phone", "--block", 150, "--average", 8, "--rx-height", 2, "-o", tmp_path / "a.json"
    assert cli(name, *town.files, rows, *flags, *more).code == 0
    survey = lossmap.make_survey(
        *town.files, drive, offset_by=["phone"], block_m=150, average_m=8, rx_height_m=2
    )
    call(survey).save(tmp_path / "b.json")
    assert (tmp_path / "a.json").read_text() == (tmp_path / "b.json").read_text()


def test_a_fit_tells_what_was_planted(fit, drive):
    assert fit.params["offset_db"] == pytest.approx(5, abs=0.5)
    assert fit.offsets_db["1"] - fit.offsets_db["0"] == pytest.approx(4, abs=0.5)
    assert fit.rmse_db == fit.errors.loc["hata, tuned", "rmse_db"] == pytest.approx(2, abs=0.2)
    assert fit.estimates.loc["indoor_loss_db", "value"] == fit.params["indoor_loss_db"]
    np.testing.assert_allclose(fit.residuals[["x", "y", "measured_db"]], drive[["x", "y", "loss_db"]])
    assert fit.residuals["site"].tolist() == drive["site"].tolist()
    assert np.sqrt(np.mean(fit.residuals["error_db"] ** 2)) == pytest.approx(fit.rmse_db)
    assert "400 measurements" in repr(fit) and "indoor_loss_db = " in repr(fit)


def test_a_fit_is_the_model_of_its_file(fit, town, tmp_path):
    fit.save(tmp_path / "m.json")
    np.testing.assert_array_equal(town.loss_db(fit), town.loss_db(tmp_path / "m.json"))
    one, other = (lossmap.coverage(town.scene, town.sites, model) for model in (fit, tmp_path / "m.json"))
    np.testing.assert_array_equal(one.path_loss_db, other.path_loss_db)
    assert one.attrs["model_digest"] == other.attrs["model_digest"]


def test_fits_can_be_compared_and_tuned_again(fit, survey):
    again = lossmap.tune(survey, fit)
    assert again.estimates.loc["indoor_loss_db", "start"] == fit.params["indoor_loss_db"]
    table = lossmap.compare(survey, [fit, again, "egli"])
    assert {*table.index[-2:]} == {"tuned hata", "tuned hata 2"}
    assert table["note"].str.contains("not held out").tolist() == [False, False, True, True]
    assert "mine" in lossmap.compare(survey, {"mine": fit}).index


def test_results_pickle_and_a_comparison_is_a_data_frame(fit, survey, tmp_path):
    table = lossmap.compare(survey, "hata")
    assert isinstance(table, pd.DataFrame) and type(table[["rmse_db"]]) is pd.DataFrame
    assert pd.concat([table, table]).round(1).shape == (4, table.shape[1])
    copy, same = pickle.loads(pickle.dumps((table, fit)))
    assert same.errors.equals(fit.errors)
    copy.save(tmp_path / "r.json")
    ranked = json.loads((tmp_path / "r.json").read_text())["models"]
    assert [each["held_out"]["rmse_db"] for each in ranked] == table["rmse_db"].tolist()
    assert lossmap.plot_calibration(table).axes[1].get_title("left") == "hata, held out"


def test_saving_replaces_nothing_unasked_and_never_an_input(fit, survey, tmp_path):
    path = tmp_path / "m.json"
    fit.save(path)
    with pytest.raises(InputError, match="exists"):
        fit.save(path)
    fit.save(path, overwrite=True)
    with pytest.raises(InputError, match="input"):
        lossmap.tune(survey, path).save(path, overwrite=True)
    with pytest.raises(InputError, match=r"end the name with \.json"):
        fit.save(tmp_path / "m.csv")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: lossmap.tune("drive.csv"), "`lossmap.make_survey`"),
        (lambda s: lossmap.tune(s, "hata", robust_db=0), "`robust_db` must be positive"),
        (lambda s: lossmap.tune(s, "hata", sweep={"offset_db": 5}), "two ends"),
        (lambda s: lossmap.compare(s, seed=0.5), "`seed`"),
        (lambda s: lossmap.compare(s, "hatta"), "did you mean hata"),
        (lambda s: lossmap.train(s, "forest"), "unknown learner"),
        (lambda s: lossmap.plot_calibration(lossmap.compare(s, "hata")[:1]), "unchanged"),
    ],
)
def test_refusals_name_arguments(survey, call, message):
    with pytest.raises(InputError, match=message):
        call(survey)
