"""``lossmap demo``."""

import matplotlib.image
import pytest
from cli.projects import assert_holds, assert_refused, contents, names_in

import lossmap


def test_the_demo_can_be_repeated_but_keeps_what_a_user_changed(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder, run = tmp_path / "demo", cli("demo")
    assert (run.code, run.err) == (0, "")
    assert "Covered" in run.out and "million cells/s" in run.out
    made = ["coverage.png", "coverage.qml", "coverage.tif", "coverage.zarr", "helsinki.zarr", "sites.csv"]
    assert names_in(folder) == [".lossmap-demo", *made]
    scene, sites = lossmap.open_scene(folder / "helsinki.zarr"), lossmap.read_sites(folder / "sites.csv")
    expected = lossmap.coverage(scene, sites).compute()
    assert expected.rx_power_dbm.notnull().all() and "OpenStreetMap" in expected.credit
    assert_holds(folder / "coverage.zarr", expected)
    assert_holds(folder / "coverage.tif", expected)
    assert matplotlib.image.imread(folder / "coverage.png").std() > 0.1

    assert cli("demo").code == 0
    with open(folder / "sites.csv", "a") as table:
        table.write("Mine,60.17,24.945,40,900\n")
    before = contents(folder)
    assert_refused(cli("demo"), "sites.csv", "--overwrite")
    assert contents(folder) == before


@pytest.mark.parametrize("options", [[], ["--overwrite"]])
def test_the_demo_deletes_no_folder_of_the_user(cli, tmp_path, options):
    (tmp_path / "coverage.zarr").mkdir()
    (tmp_path / "coverage.zarr" / "thesis.txt").write_text("mine")
    (tmp_path / "sites.csv").write_text("mine")
    assert_refused(cli("demo", "-o", tmp_path, *options), "exists")
    assert (tmp_path / "coverage.zarr" / "thesis.txt").read_text() == "mine"
    assert_refused(cli("demo", "-o", tmp_path), "sites.csv")
