import math
import re

import matplotlib.image
import numpy as np
import pyproj
import pytest
from building import BUILDING, CRS, TREE, WATER, free_space_db, needed_params, place, strip
from cli.projects import assert_refused

import lossmap
from lossmap.propagation.models.table import MODELS

HEADER = "name,x,y,height_m,frequency_mhz,power_dbm,gain_dbi\n"
MAST = "500005,5599985,30,900,40,5\n"  # In row 1, column 0.
BANDS = (20, 23, BUILDING, 24), (40, 45, WATER, 0), (88, 95, TREE, 18), (110, 114, BUILDING, 12)


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    folder, hill = tmp_path_factory.mktemp("links"), 30 * np.exp(-(((np.arange(120) - 60) / 8) ** 2))
    lossmap.write_scene(strip(120, *BANDS, rows=3), folder / "flat.zarr")
    lossmap.write_scene(strip(120, *BANDS, rows=3, terrain=hill), folder / "hill.zarr")
    return folder


@pytest.fixture
def profile(cli, scenes, tmp_path):
    """Run the command, by default to a receiver 1 km east of the mast."""

    def run(*options, col=100, scene="flat.zarr", names=("a",)):
        (tmp_path / "sites.csv").write_text(HEADER + "".join(f"{name},{MAST}" for name in names), "utf-8")
        to = () if col is None else ("--to-xy", *place(1, col).values())
        return cli("profile", scenes / scene, tmp_path / "sites.csv", *to, *options)

    return run


def numbers(run):
    assert run.code == 0, run.err
    return {name: float(value) for name, value in re.findall(r"^(\S.*?)  +(-?[\d.]+)\b", run.out, re.M)}


def terms(run):
    """The rows in dB above the total, and the total."""
    rows = list(numbers(run).items())
    first = [name for name, _ in rows].index("free space")
    total = next(k for k, (name, _) in enumerate(rows) if name.startswith("path loss"))
    return dict(rows[first:total]), rows[total][1]


def test_a_link_worked_by_hand(profile):
    run = profile("--model", "free_space", "--param", "offset_db=2", "--param", "tree_db_per_m=0.1")
    wave_m = 299.792458 / 900
    expected = {
        "buildings crossed": 1,
        "distance": 1000,
        "building": 40,
        "road": 0,
        "tree": 80,
        "plain": 820,
        "water": 60,
        "nodata": 0,
        "canopy depth": 80,
        "break point": 4 * 30 * 1.5 / wave_m,
        "Fresnel radius at mid-path": math.sqrt(wave_m * 500 * 500 / 1000),
        "free space": 91.53,
        "ground and clutter": 0,
        "metres of each class": 8,
        "offset": 2,
        "path loss (free_space)": 101.53,
        "received power": 40 + 5 - 101.53,
    }
    found = numbers(run)
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=0.051)
    # The receiver stands among trees, far below their tops.
    assert found["worst Fresnel clearance"] < 0
    assert found["mast height to clear all"] > found["mast height to clear 60%"] > 30
    assert "Flagged" not in run.out


@pytest.mark.parametrize(("rx_height_m", "answer"), [(1.5, "no"), (20, "yes")])
def test_line_of_sight(profile, rx_height_m, answer):
    """At the far edge of the 24 m roof the ray is 23.3 m up, or 27.7 m for the high receiver."""
    assert re.search(rf"line of sight +{answer}\n", profile("--rx-height", rx_height_m).out)


@pytest.mark.filterwarnings("ignore::lossmap.RangeWarning")
@pytest.mark.parametrize("col", [100, 112], ids=["outdoors", "indoors"])
@pytest.mark.parametrize("model", MODELS)
def test_terms_add_up_to_the_predicted_loss(profile, scenes, tmp_path, model, col):
    params = needed_params(model) | {"offset_db": -3, "water_db_per_m": 0.02, "clutter_plain_db": 1.5}
    own_terrain = model in ("auto_1", "p1812", "itm")
    params |= {"indoor_loss_db": 15, "indoor_db_per_m": 0}
    params |= {} if own_terrain or model == "auto" else {"diffraction": "bullington"}
    given = [f"--param={name}={str(value).strip('[]')}" for name, value in params.items()]
    parts, total = terms(profile("--model", model, *given, col=col, scene="hill.zarr"))
    scene, sites = lossmap.open_scene(scenes / "hill.zarr"), lossmap.read_sites(tmp_path / "sites.csv")
    predicted = lossmap.predict(scene, sites, **place([1], [col]), model=model, params=params)
    assert total == pytest.approx(predicted["path_loss_db"].item(), abs=0.051)
    assert sum(parts.values()) == pytest.approx(total, abs=0.05 * (len(parts) + 1))
    assert parts["offset"] == -3
    assert model in ("p1812", "itm") or parts["terrain diffraction"] > 5
    assert parts.get("indoors") == (15 if col == 112 else None)


def test_auto_names_what_stands_in_the_way(profile):
    parts, _ = terms(profile())
    assert list(parts) == ["free space", "ground and clutter", "shadow of buildings", "trees"]
    assert parts["free space"] == pytest.approx(free_space_db(1000, 900), abs=0.051)
    assert min(parts.values()) > 0


def test_cautions_are_printed(profile):
    assert re.search(r"Flagged: .*range.*indoors", profile("--model", "hata", col=21).out)


def test_degrees_and_metres_name_the_same_receiver(profile):
    lat, lon = pyproj.Transformer.from_crs(CRS, 4326).transform(*place(1, 100).values())
    assert numbers(profile("--to", lat, lon, col=None)) == pytest.approx(numbers(profile()), abs=0.11)


@pytest.mark.parametrize("col", [0, 100], ids=["under the mast", "far"])
def test_picture(profile, tmp_path, col):
    picture = tmp_path / "link.png"
    assert f"Wrote {picture}" in profile("-o", picture, col=col, scene="hill.zarr").out
    assert len(np.unique(matplotlib.image.imread(picture)[::4, ::4].reshape(-1, 4), axis=0)) > 20


def test_a_picture_is_replaced_only_on_request(profile, tmp_path):
    picture = tmp_path / "link.png"
    picture.write_text("mine")
    assert_refused(profile("-o", picture), "--overwrite")
    assert picture.read_text() == "mine"
    assert profile("-o", picture, "--overwrite").code == 0
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["007", "Töölö 2", r"$\frac{a$", "<b>&_%s"])
def test_odd_site_names(profile, tmp_path, name):
    run = profile("--site", name, "-o", tmp_path / "link.png", names=("7", name))
    assert (run.code, run.err) == (0, "")
    assert (tmp_path / "link.png").exists()


def test_the_named_sector_is_the_one_used(cli, project):
    scene, sites = lossmap.open_scene(project.scene), lossmap.read_sites(project.sites)
    for name in ("a2", "c"):
        got = numbers(cli("profile", *project, "--site", name, "--to-xy", 500150, 5599800))
        expected = lossmap.predict(scene, sites, x=[500150], y=[5599800], site=name)
        assert got["received power"] == pytest.approx(expected["rx_power_dbm"].item(), abs=0.051)


@pytest.mark.parametrize(
    ("options", "settings", "phrase"),
    [
        ("", {"names": ("a", "b")}, "--site"),
        ("--site nowhere", {}, "nowhere"),
        ("", {"col": None}, "--to"),
        ("--to 50 9", {}, "not allowed with"),
        ("", {"col": 500}, "km outside the scene"),
        ("--to 95 9", {"col": None}, "--to"),
        ("--to nan 9", {"col": None}, "--to"),
        ("--model hatta", {}, "hata"),
        ("--param nothing=1", {}, "nothing"),
        ("--rx-height -1", {}, "height"),
        ("-o link.txt", {}, ".png"),
        ("", {"scene": "missing.zarr"}, "missing.zarr"),
    ],
)
def test_errors(profile, options, settings, phrase):
    assert_refused(profile(*options.split(), **settings), phrase)
