"""From Python: writing coverage, mending it, and finding its scene again."""

import json
import shutil
import warnings
from pathlib import Path

import matplotlib.image
import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import xarray as xr
import zarr
from building import plain, scene_of, site_at
from cli.projects import Project, assert_holds, assert_refused, contents, names_in
from matplotlib.figure import Figure
from matplotlib.text import Text

import lossmap
from lossmap import coverage_statistics, export, plot, write_coverage
from lossmap.core.classes import Cover

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
QUICK = {"model": "free_space", "chunk": 32}
OUTPUTS = ["out.zarr", "out.tif"]


@pytest.fixture
def project(tmp_path):
    (tmp_path / "work").mkdir()
    return Project.create(tmp_path / "work")


def write(project, name, **options):
    path = project.scene.parent / name
    write_coverage(project.scene, project.sites, path, **QUICK | options)
    return path


def ground_areas(result, **options):
    table = coverage_statistics(result, [-200], **options).query("group == 'landcover'")
    return dict(zip(table["name"], table["area_m2"], strict=True))


def flooded(scene):
    return scene.assign(landcover=scene.landcover.where(scene.x > scene.x[3], 5))


def flip(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 16
    file.write_bytes(content)


@pytest.mark.parametrize("name", OUTPUTS)
def test_the_result_comes_back_with_its_layers_and_site_names(project, capsys, name):
    layers = ["site_rx_power_dbm", "flags", "line_of_sight"]
    expected = project.expected(layers=layers, **QUICK)
    found = lossmap.open_result(write(project, name, layers=layers))
    xr.testing.assert_equal(found, expected)
    assert dict(found.dtypes) == dict(expected.dtypes)
    assert {key: found.attrs[key] for key in expected.attrs} == expected.attrs
    np.testing.assert_array_equal(found.sel(site="a2").site_rx_power_dbm, expected.site_rx_power_dbm[2])
    assert capsys.readouterr().out == ""


def test_the_size_is_reported_before_the_work(project):
    lines = []
    write(project, "out.zarr", report=lambda line: lines.append((line, names_in(project.scene.parent))))
    assert f"up to about {90 * 120 * 17 / 2**20:.1f} MiB" in lines[0][0]
    assert lines[0][1] == ["city.zarr", "sites.csv"]


def test_resuming_mends_a_finished_store(project):
    path, lines = write(project, "out.zarr"), []
    before = contents(path)
    flip(path / "sinr_db/1.2")
    (path / "rx_power_dbm/0.0").write_bytes((path / "rx_power_dbm/0.0").read_bytes()[:99])
    (path / "flags/2.3").unlink()
    flip(path / "x/0")
    (path / "flags/.zarray").write_text("{")
    write(project, "out.zarr", resume=True, report=lines.append)
    assert "3 damaged chunks and 2 other files" in lines[0]
    assert contents(path) == before


def test_resuming_replaces_a_damaged_geotiff(project):
    path = write(project, "out.tif")
    flip(path)
    with pytest.raises(lossmap.InputError, match=r"out\.tif is damaged"):
        lossmap.open_result(path).load()
    assert_holds(write(project, "out.tif", resume=True), project.expected(**QUICK))


def test_resuming_checks_the_chunks_of_an_unfinished_run(project):
    def stop(line):
        if line.startswith("Computed"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write(project, "out.zarr", report=stop)
    flip(next(project.scene.parent.glob("out.zarr.partial/*/store/path_loss_db/1.1")))
    lines = []
    assert_holds(write(project, "out.zarr", resume=True, report=lines.append), project.expected(**QUICK))
    assert "Computed 1 of 12" in lines[1]


def test_a_copy_in_another_codec_is_not_mended(project):
    copy = project.scene.parent / "copy.zarr"
    lossmap.open_result(write(project, "out.zarr")).to_zarr(copy, zarr_format=2)
    before = contents(copy)
    with pytest.raises(lossmap.InputError, match="overwrite=True"):
        write(project, "copy.zarr", resume=True)
    assert contents(copy) == before


@pytest.mark.filterwarnings("error::lossmap.InputWarning")
@pytest.mark.parametrize("name", OUTPUTS)
def test_a_moved_folder_keeps_its_scene(project, tmp_path, name):
    (project.scene.parent / "maps").mkdir()
    export(write(project, f"maps/{name}"), project.scene.parent / "exported.tif")
    cover = lossmap.open_scene(project.scene).landcover.values
    moved = project.scene.parent.rename(tmp_path / "moved")
    for path in (moved / "maps" / name, moved / "exported.tif"):
        assert ground_areas(path)["building"] == 16 * (cover == 1).sum()
    assert not any(str(tmp_path).encode() in content for content in contents(moved).values() if content)


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize("in_place", [False, True])
def test_another_scene_on_the_same_grid_is_never_used(project, tmp_path, name, in_place):
    path, scene = write(project, name), lossmap.open_scene(project.scene).compute()
    areas = ground_areas(path)
    if in_place:
        zarr.open_array(project.scene / "landcover")[:, :4] = 5
    else:
        lossmap.write_scene(flooded(scene), project.scene, overwrite=True)
    with pytest.warns(lossmap.InputWarning, match="different scene"):
        assert ground_areas(path) == {}
    for other in (project.scene, flooded(scene)):
        with pytest.raises(lossmap.InputError, match="different scene"):
            plot(lossmap.open_result(path).isel(x=slice(50)), scene=other)
    scene.chunk(50).to_zarr(tmp_path / "same.zarr")
    assert ground_areas(path, scene=tmp_path / "same.zarr") == ground_areas(path, scene=scene) == areas


def test_a_scene_that_was_changed_after_opening_is_not_taken_for_its_store(project, tmp_path):
    scene, sites = lossmap.open_scene(project.scene), lossmap.read_sites(project.sites)
    water = 16 * int((flooded(scene).landcover == 5).sum())
    assert ground_areas(lossmap.coverage(flooded(scene), sites, **QUICK).compute())["water"] == water
    with pytest.warns(lossmap.InputWarning, match="different scene"):
        assert ground_areas(write_coverage(flooded(scene), sites, tmp_path / "a.zarr", **QUICK)) == {}
    with pytest.raises(lossmap.InputError, match="scene changed"):
        write_coverage(scene, sites, tmp_path / "a.zarr", resume=True, **QUICK)
    part = write_coverage(scene.isel(x=slice(7, 110)), sites, tmp_path / "b.zarr", **QUICK)
    assert sum(ground_areas(part).values()) == 16 * 90 * 103


def test_a_result_that_was_never_stored_knows_its_scene(project, tmp_path):
    scene, sites = lossmap.open_scene(project.scene), lossmap.read_sites(project.sites)
    result, loaded = lossmap.coverage(scene, sites, **QUICK).compute(), scene.compute()
    export(lossmap.coverage(loaded, sites, **QUICK), tmp_path / "a.tif")
    assert ground_areas(tmp_path / "a.tif") == ground_areas(result) != {}
    lossmap.write_scene(flooded(loaded), project.scene, overwrite=True)
    for each in (result, tmp_path / "a.tif"):
        with pytest.warns(lossmap.InputWarning, match="different scene"):
            assert ground_areas(each) == {}


def test_a_released_result_finds_its_scene_beside_it(tmp_path):
    for name in ("scene.zarr", "result.zarr"):
        shutil.copytree(Path(__file__).parents[1] / "released" / name, tmp_path / name)
    file = tmp_path / "result.zarr/.zattrs"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"scene": "/gone/scene.zarr"}))
    with warnings.catch_warnings(action="error", category=lossmap.InputWarning):
        assert sum(ground_areas(tmp_path / "result.zarr").values()) == 24 * 32 * 100
    scene = tmp_path / "scene.zarr"
    lossmap.write_scene(flooded(lossmap.open_scene(scene)), scene, overwrite=True)
    with pytest.warns(lossmap.InputWarning, match="written anew"):
        ground_areas(tmp_path / "result.zarr")


@pytest.mark.parametrize(
    "line",
    [
        "export out.tif -o out.tif",
        "export out.tif --layers flags -o link.tif",
        "export out.zarr --zones sites.csv -o ../work/sites.csv",
        "export out.zarr -o out.zarr/a.csv",
        "plot out.zarr -o city.zarr/a.png",
        "coverage city.zarr out.zarr/sites.csv -o out.zarr",
        "coverage city.zarr sites.csv -o city.zarr/a.zarr",
    ],
)
def test_no_output_replaces_an_input(cli, project, monkeypatch, line):
    monkeypatch.chdir(project.scene.parent)
    export(write(project, "out.zarr"), "out.tif")
    Path("link.tif").symlink_to("out.tif")
    shutil.copy("sites.csv", "out.zarr")
    before = contents(project.scene.parent)
    assert_refused(cli(*line.split(), "--overwrite"), "the input")
    assert contents(project.scene.parent) == before


def test_statistics_are_those_of_the_csv(stored, result, tmp_path):
    table = coverage_statistics(stored, thresholds=[-80])
    assert table["covered_m2"][0] == 4 * (result.rx_power_dbm >= -80).sum()
    assert "=1+1" in set(table["name"])
    export(stored, tmp_path / "a.csv", thresholds=[-80])
    written = pd.read_csv(tmp_path / "a.csv").drop(columns="name")
    pd.testing.assert_frame_equal(written, table.drop(columns="name"), check_dtype=False, atol=1e-3)


def test_a_figure_holds_its_key_and_credit(result, tmp_path):
    figure = plot([result, result.assign_attrs(model="hata")], layer="best_server")
    assert isinstance(figure, Figure)
    assert [axes.get_title("left") for axes in figure.axes[:2]] == ["xia", "hata"]
    figure.savefig(tmp_path / "a.png")
    picture = matplotlib.image.imread(tmp_path / "a.png")
    assert (picture[[0, -1]] == 1).all() and (picture[:, [0, -1]] == 1).all()
    drawn = figure.get_tightbbox()
    assert figure.bbox_inches.contains(*drawn.min) and figure.bbox_inches.contains(*drawn.max)


def test_districts_are_drawn_and_counted(result, scene):
    built_up = scene.assign(landcover=scene.landcover.where(scene.landcover != 1, 7))
    assert "district" in [text.get_text() for text in plot(built_up).findobj(Text)]
    assert ground_areas(result, scene=built_up)["district"] == 4 * (scene.landcover == 1).sum()
    unreached = result.assign(rx_power_dbm=result.rx_power_dbm * np.nan)
    assert (plot(unreached, scene=built_up).axes[0].images[0].get_array()[..., 3] == 255).all()


def test_sites_keep_fields_of_every_type(result, tmp_path):
    sites = json.loads(result.attrs["sites"])
    sites[1] |= {"technology": "lte", "active": False}
    export(result.assign_attrs(sites=json.dumps(sites)), tmp_path / "a.gpkg")
    meta, _, _, columns = pyogrio.raw.read(tmp_path / "a.gpkg", "sites")
    fields = dict(zip(meta["fields"], columns, strict=True))
    assert fields["technology"].tolist() == [None, "lte", None, None]
    assert fields["active"].tolist() == [True, False, True, True]


@pytest.mark.parametrize("sea_columns", [40, 100])
def test_the_summary_counts_the_land_of_all_chunks(tmp_path, sea_columns):
    cover, height = plain(70, 100)
    cover[:, :sea_columns], terrain = Cover.WATER, np.zeros((70, 100))
    terrain[:20, 80:] = np.nan
    land = (cover != Cover.WATER) & np.isfinite(terrain)
    lines, scene = [], scene_of(cover, height, terrain)
    with warnings.catch_warnings(action="ignore", category=lossmap.InputWarning):
        result = write_coverage(
            scene, site_at(30, 45, 30), tmp_path / "out.zarr", report=lines.append, report_dbm=[-45], **QUICK
        )
    covered = result["rx_power_dbm"].values >= -45
    share, basis = (covered[land].mean(), "known land") if land.any() else (covered.mean(), "whole area")
    assert 0.05 < share < 0.95
    assert f"Covered: {share:.1%} at -45 dBm (of the {basis}" in lines[-1]
    assert f"{np.mean(result['flags'].values & 4 > 0):.1%} with unknown ground" in lines[-1]
