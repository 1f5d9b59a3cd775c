import json

import pytest
from cli.projects import assert_refused

import lossmap
from lossmap.propagation.models.table import MODELS


@pytest.fixture
def bench(cli, tmp_path):
    """The printed rows and the report of a run."""

    def run(*options):
        done = cli("bench", *options, "-o", tmp_path / "speed.json")
        assert (done.code, done.err) == (0, "")
        lines = [line.split() for line in done.out.splitlines()]
        rows = lines[lines.index(["model", "million", "cells/s", "seconds"]) + 1 :]
        return rows, json.loads((tmp_path / "speed.json").read_text())

    return run


def test_every_model_is_ranked_in_the_table_and_the_report(bench):
    rows, report = bench("--size", 40)
    ranked = report["models"]
    assert sorted(each["model"] for each in ranked) == sorted(MODELS)
    assert ranked == sorted(ranked, key=lambda each: each["seconds"])
    assert rows == [
        [each["model"], f"{each['cells_per_s'] / 1e6:.1f}", f"{each['seconds']:.3f}"] for each in ranked
    ]
    assert [each["cells_per_s"] * each["seconds"] for each in ranked] == pytest.approx([1600] * len(MODELS))
    assert (report["scene"], report["cells"], report["threads"]) == ("synthetic", 1600, 1)
    assert (report["version"], report["lossmap_version"]) == (1, lossmap.__version__)


@pytest.mark.parametrize(("size", "cells"), [(1, 1), (50, 50 * 50), (100, 90 * 100), (2001, 90 * 120)])
def test_own_scene_is_cut_to_size(bench, project, size, cells):
    rows, report = bench(project.scene, "--size", size, "--threads", 2, "--model", "hata", "--model", "xia")
    assert sorted(row[0] for row in rows) == ["hata", "xia"]
    assert (report["scene"], report["cells"], report["threads"]) == (str(project.scene), cells, 2)


def test_a_fitted_model(bench, request):
    tuned = request.config.rootpath / "tests" / "released" / "tuned.json"
    assert [each["model"] for each in bench("--size", 40, "--model", tuned)[1]["models"]] == [str(tuned)]


def test_a_report_is_replaced_only_on_request(cli, tmp_path):
    report = tmp_path / "speed.json"
    report.write_text("mine")
    command = "bench", "--size", 40, "--model", "hata", "-o", report
    refused = cli(*command)
    assert_refused(refused, "--overwrite")
    assert (refused.out, report.read_text()) == ("", "mine")
    assert cli(*command, "--overwrite").code == 0
    assert json.loads(report.read_text())["format"] == "lossmap-bench"


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ("--size 0", "--size"),
        ("--size 1.5", "--size"),
        ("--size 100000", "16000"),
        ("--size 40 --threads 0", "--threads"),
        ("--model hatta", "hata"),
        ("missing.zarr", "missing.zarr"),
    ],
)
def test_errors(cli, options, phrase):
    assert_refused(cli("bench", *options.split()), phrase)
