"""Kriged residuals: held-out errors on real drive tests, the cost of a fit, and the speed of a map."""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from measure import run_measured, seconds_of
from report import block, table
from yardstick import TOWNS, scene_of, survey_of

import lossmap
from lossmap.datasets import synthetic_city, synthetic_sites

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning", "ignore::lossmap.RangeWarning")


def scores(fit):
    kriged, plain = fit.errors.iloc[0], fit.errors.iloc[1]
    return {"plain": plain["rmse_db"], "kriged": kriged["rmse_db"], "band": 100 * kriged["within_90"]}


def test_towns(data, record, target):
    found = {place: scores(lossmap.tune(survey_of(data, place, block_m=100), krige=True)) for place in TOWNS}
    record("kriging towns", found)
    gain_db = np.mean([each["plain"] - each["kriged"] for each in found.values()])
    target("Kriging's mean gain over tuned auto in four towns", gain_db, at_least=1.5, unit="dB")
    for place, each in found.items():
        target(f"Held-out readings in the 90% band, {place}", each["band"], at_least=85, at_most=95, unit="%")
        assert each["kriged"] < each["plain"]


def test_duke(data, record, target):
    tables = data / "duke" / "sites.csv", data / "duke" / "measurements.csv"
    survey = lossmap.make_survey(
        scene_of(data, "duke"), *tables, offset_by=["site", "device"], fold_column="fold"
    )
    fit = lossmap.tune(survey, krige=True)
    record("kriging duke", scores(fit) | {"gaps": fit.by_gap.to_dict("index")})
    target("Kriged auto on Duke's given folds", fit.rmse_db, at_most=6.4, unit="dB")


@block("docs/calibration.md")
def kriging_errors(figures):
    found = {"duke, every reading, given folds": figures["kriging duke"]} | figures["kriging towns"]
    rows = [
        (
            name,
            *(f"{db:.2f}" for db in (e["plain"], e["kriged"], e["plain"] - e["kriged"])),
            f"{e['band']:.0f}%",
        )
        for name, e in found.items()
    ]
    return table(("Drive test", "`auto`, tuned", "and kriged", "Gain", "In the 90% band"), rows)


@block("docs/calibration.md")
def kriging_gaps(figures):
    rows = [
        (name, f"{each['n']:,}", f"{each['auto, tuned']:.1f}", f"{each['auto, tuned, kriged']:.1f}")
        for name, each in figures["kriging duke"]["gaps"].items()
    ]
    return table(("Nearest training reading", "Readings", "`auto`, tuned", "and kriged"), rows)


def made_up(count, masts=10):
    """A city of 4 km, and levels along lines 100 m apart, within 1 km each way of the sites."""
    scene, random = synthetic_city(1024, cell_m=4.0).compute(), np.random.default_rng(0)
    sites = synthetic_sites(scene, masts)
    which, ends = random.integers(0, len(sites), count), [scene[name].values for name in "xy"]
    centres = np.array([(site.x, site.y) for site in sites])[which]
    xy = centres + random.uniform(-1000, 1000, (count, 2))
    street = np.arange(count), random.integers(0, 2, count)
    xy[street] = np.round(xy[street], -2)
    x, y = (np.clip(each, end.min(), end.max()) for each, end in zip(xy.T, ends, strict=True))
    level = -30 * np.log10(np.hypot(*(xy - centres).T) + 30) + 8 * np.sin(x / 70) * np.cos(y / 50)
    rows = {"site": np.array([site.name for site in sites])[which], "x": x, "y": y}
    return scene, sites, pd.DataFrame(rows | {"rx_power_dbm": level + random.normal(0, 4, count)})


def test_a_million_readings(record, target, tmp_path):
    small, large = (
        run_measured(sys.executable, __file__, n, tmp_path / f"{n}.json") for n in (250_000, 10**6)
    )
    mib = (tmp_path / "1000000.json").stat().st_size / 2**20
    record(
        "kriging cost", {"small_s": small.seconds, "s": large.seconds, "mib": large.peak_mib, "file_mib": mib}
    )
    target("Tuning and kriging a million readings", large.seconds, at_most=60, unit="s")
    target("Memory to krige a million readings", large.peak_mib, at_most=2048, unit="MiB")
    target("Time to krige four times the readings", large.seconds / small.seconds, at_most=5)


def test_a_kriged_map(race, record, target, one_thread):
    scene, sites, rows = made_up(20_000, masts=2)
    fit = lossmap.tune(lossmap.make_survey(scene, sites, rows, offset_by="site"), krige=True)

    def work(model):
        lossmap.coverage(scene, sites, model).compute()

    kriged_s, plain_s = race(partial(work, fit), seconds_of(partial(work, "auto")), 5)
    record("kriging map", plain_s / kriged_s)
    target("Speed of a kriged map against the plain model's", plain_s / kriged_s, at_least=0.5)


@block("docs/calibration.md")
def kriging_cost(figures):
    cost = figures["kriging cost"]
    return (
        f"A million made-up readings of 30 sectors take {cost['s']:.0f} s and {cost['mib']:,.0f} MiB from "
        f"start to file, folds included; a quarter of them take {cost['small_s']:.0f} s. The file has "
        f"{cost['file_mib']:.1f} MiB. A kriged map runs at {figures['kriging map']:.0%} of the plain speed."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    drive = lossmap.make_survey(*made_up(int(sys.argv[1])), offset_by="site")
    lossmap.tune(drive, krige=True).save(sys.argv[2])
