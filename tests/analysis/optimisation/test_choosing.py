"""Chosen sites, held against full maps."""

import json
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import shapely
from building import BUILDING, PLAIN, WATER, place, plain, scene_of, site_at

import lossmap
from lossmap.analysis.optimisation import covering, sampling
from lossmap.core.grid import Grid
from lossmap.datasets import synthetic_city, synthetic_sites

LEVEL = -52


@pytest.fixture(scope="module")
def city():
    scene = synthetic_city(120, cell_m=5.0, hills=True).compute()
    sites = synthetic_sites(scene, 8)
    power = lossmap.coverage(scene, sites, layers=["site_rx_power_dbm"])["site_rx_power_dbm"].values
    land = scene["landcover"].values != WATER
    covers = (power >= LEVEL).reshape(8, 3, *land.shape).any(axis=1)[:, land]
    return scene, sites, lambda masts: 100 * covers[list(masts)].any(axis=0).mean()


def xy(row, col):
    return place(row, col)["x"], place(row, col)["y"]


def masts_of(plan, sites):
    return {sites.index(site) // 3 for site in plan.sites}


@pytest.mark.parametrize("chunk", [1024, 50])
def test_the_choice_is_the_best_of_all(city, chunk):
    scene, sites, percent = city
    plan = lossmap.choose_sites(scene, sites, 3, LEVEL, keep=sites[:3], chunk=chunk)
    best = max(percent([0, *choice]) for choice in combinations(range(1, 8), 3))
    assert len(plan.sites) == 12 and plan.sites[:3] == sites[:3] and best < 99
    assert plan.after["covered_percent"] == pytest.approx(percent(masts_of(plan, sites)))
    assert plan.after["covered_percent"] == pytest.approx(best) and best - 0.02 <= plan.bound <= 1.01 * best
    assert plan.before["covered_percent"] == pytest.approx(percent([0]))
    assert plan.changes["gain_percent"].sum() == pytest.approx(best - percent([0]), abs=0.02)


@pytest.mark.parametrize("weight", ["land", "buildings"])
def test_the_figures_are_those_of_the_statistics(city, weight):
    scene, sites, _ = city
    plan = lossmap.choose_sites(scene, sites, 2, -70, weight=weight)
    table = lossmap.coverage_statistics(lossmap.coverage(scene, plan.sites), [-70]).query("group == 'all'")
    assert plan.after["covered_percent"] == pytest.approx(table[f"{weight}_percent"].item())


def test_a_target_is_met_at_the_least_cost(city):
    scene, sites, percent = city
    costs, target = [5, 1, 4, 2, 2, 7, 3, 1], 0.8 * percent(range(8))
    named = {site.name: costs[k // 3] for k, site in enumerate(sites)}
    plan = lossmap.choose_sites(scene, sites, threshold_dbm=LEVEL, target_percent=target, cost=named)
    choices = (each for count in range(1, 9) for each in combinations(range(8), count))
    least = min(sum(costs[k] for k in each) for each in choices if percent(each) >= target)
    assert plan.changes["cost"].sum() == least == plan.bound
    assert percent(masts_of(plan, sites)) >= target


@pytest.mark.parametrize("seed", range(3))
def test_a_coarse_sample_repeats_and_meets_the_target_on_the_full_map(city, monkeypatch, seed):
    scene, sites, percent = city
    monkeypatch.setattr(sampling, "MOST_CELLS", 150)
    options = {"threshold_dbm": LEVEL, "target_percent": 0.8 * percent(range(8)), "seed": seed, "chunk": 64}
    plan, again = (lossmap.choose_sites(scene, sites, **options) for _ in range(2))
    assert plan.sites == again.sites and plan.changes.equals(again.changes)
    assert plan.after["covered_percent"] == pytest.approx(percent(masts_of(plan, sites)))
    assert plan.after["covered_percent"] >= options["target_percent"]


def test_a_target_out_of_reach_says_what_can_be_reached(city):
    scene, sites, percent = city
    with pytest.raises(lossmap.InputError, match=rf"cover {int(percent(range(8)) * 100) / 100:.2f}%"):
        lossmap.choose_sites(scene, sites, threshold_dbm=LEVEL, target_percent=100)


def test_ctrl_c_keeps_the_best_so_far(city, monkeypatch):
    scene, sites, percent = city

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(covering.Search, "_swap", interrupt)
    plan = lossmap.choose_sites(scene, sites, 2, LEVEL)
    assert plan.interrupted and len(plan.sites) == 6
    assert plan.after["covered_percent"] == pytest.approx(percent(masts_of(plan, sites)))


def test_buildings_and_people_draw_the_choice_to_them(tmp_path):
    cover = plain(60, 200)[0]
    cover[25:35:2, 2:12:2] = BUILDING
    scene = scene_of(cover, 5.0 * (cover == BUILDING))
    sites = [site_at(30, 1, name="west"), site_at(30, 100, name="middle"), site_at(30, 198, name="east")]
    village = shapely.box(*xy(35, 190), *xy(25, 198))
    feature = {"type": "Feature", "properties": {"pop": 80}, "geometry": village.__geo_interface__}
    crs = {"type": "name", "properties": {"name": "EPSG:32632"}}
    people = tmp_path / "people.geojson"
    people.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": [feature]}))
    for name, options in {
        "middle": {},
        "west": {"weight": "buildings"},
        "east": {"population": people},
    }.items():
        plan = lossmap.choose_sites(scene, sites, 1, model="free_space", radius_m=250, **options)
        assert [site.name for site in plan.sites] == [name]
        assert (plan.after["covered_percent"] == pytest.approx(100)) == bool(options)


def test_a_mesh_takes_a_relay_that_covers_nothing_new():
    """In free space these hear each other at -50 dBm up to 590 m."""
    kept, relay, far = (
        site_at(10, col, name=name) for name, col in (("hub", 20), ("relay", 70), ("far", 120))
    )
    farther = site_at(10, 190, name="farther")
    cover = plain(20, 220, WATER)[0]
    cover[:, :25] = cover[:, 115:125] = cover[:, 175:] = PLAIN
    options = {"keep": kept, "model": "free_space", "radius_m": 200}
    given = scene_of(cover), [relay, far, farther], 2
    assert set(lossmap.choose_sites(*given, **options).changes["site"]) == {"far", "farther"}
    assert list(lossmap.choose_sites(*given, link_dbm=-50, **options).changes["site"]) == ["relay", "far"]


def test_proposals_stand_on_the_high_places_inside_the_polygons(tmp_path):
    rows, cols = np.indices((80, 160))
    terrain = 90 * np.exp(-((rows - 40) ** 2 + (cols - 120) ** 2) / 300)
    cover, height = plain(80, 160)[0], np.zeros((80, 160))
    cover[20, 30], height[20, 30] = BUILDING, 40
    scene = scene_of(cover, height, terrain)
    options = {"frequency_mhz": 868, "model": "free_space", "radius_m": 300, "spacing_m": 500}

    def places(plan):
        grid = Grid.of(scene)
        return {(*map(round, grid.locate(*grid.project(s.lon, s.lat))), s.height_m) for s in plan.sites}

    assert places(lossmap.choose_sites(scene, None, 2, proposals=2, **options)) == {
        (40, 120, 25),
        (20, 30, 44),
    }
    west = shapely.box(*xy(79, 0), *xy(0, 60)).__geo_interface__
    crs = {"type": "name", "properties": {"name": "EPSG:32632"}}
    (tmp_path / "west.geojson").write_text(json.dumps({"crs": crs, **west}))
    plan = lossmap.choose_sites(scene, None, 1, proposals=1, within=tmp_path / "west.geojson", **options)
    assert places(plan) == {(20, 30, 44)}


def test_kept_sectors_with_the_names_of_candidates_stay_apart(city):
    scene, sites, _ = city
    with pytest.warns(lossmap.InputWarning, match="kept-"):
        plan = lossmap.choose_sites(scene, sites[:3], 1, LEVEL, keep=replace(sites[5], name=sites[0].name))
    assert len({site.name for site in plan.sites}) == 4


def test_the_command_writes_the_users_own_columns(cli, tmp_path):
    lossmap.write_scene(scene_of(plain(40, 120)[0]), tmp_path / "scene.zarr")
    lines = ["Site;X;Y;Height (ft);Freq;Power (W);Rent;Owner"]
    for name, col, rent in (("A", 20, 5), ("B", 22, 1), ("C", 90, 2)):
        lines.append("{};{:.0f};{:.0f};100;900;20;{};us".format(name, *xy(20, col), rent))
    (tmp_path / "all.csv").write_text("\n".join(lines))
    given = "optimise", tmp_path / "scene.zarr", tmp_path / "all.csv", "-o", tmp_path / "out.csv"
    run = cli(*given, "--target", "40%", "--cost", "rent", "--radius", 200, "--model", "free_space")
    assert run.code == 0 and "at a cost of 3" in run.out, run.err
    assert (tmp_path / "out.csv").read_text().splitlines() == [lines[0], *lines[2:]]
    assert (tmp_path / "out.png").stat().st_size > 5000
    (tmp_path / "kept.csv").write_text(
        "\n".join([lines[0], lines[1].replace("A;", "K;").replace("us", "them")])
    )
    assert (
        cli(*given, "--choose", 1, "--keep", tmp_path / "kept.csv", "--radius", 200, "--overwrite").code == 0
    )
    assert list(pd.read_csv(tmp_path / "out.csv", sep=";")["Owner"]) == ["them", "us"]
    assert "--overwrite" in cli(*given, "--choose", 1).err
    assert "--lock goes with --vary" in cli(*given, "--choose", 1, "--lock", "A").err
    assert "only 3 sites" in cli(*given, "--choose", 4, "--overwrite").err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either `choose`"),
        ({"choose": 1.5}, "whole number"),
        ({"target_percent": 120}, "at most 100"),
        ({"choose": 1, "weight": "people"}, "choose from"),
        ({"choose": 1, "weight": "population"}, "give `population`"),
        ({"choose": 1, "cost": "price"}, "line 3.*'dear'|row.*'dear'"),
        ({"choose": 1, "cost": {"a": 1}}, "site b is missing"),
        ({"choose": 1, "spacing_m": 50}, "for proposed sites"),
        ({"choose": 1, "layer": "rsrp_dbm"}, "technology"),
    ],
)
def test_bad_input_is_refused(options, message):
    x, y = np.array([xy(5, 5), xy(5, 15)]).T
    table = pd.DataFrame({"name": ["a", "b"], "x": x, "y": y, "price": [1, "dear"]})
    table = table.assign(height_m=30, frequency_mhz=900, power_dbm=43)
    with pytest.raises(lossmap.InputError, match=message):
        lossmap.choose_sites(scene_of(plain(20, 20)[0]), table, **options)
