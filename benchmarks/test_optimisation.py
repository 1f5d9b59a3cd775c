"""The optimisers on New York and São Tomé, beside simple choices."""

from dataclasses import replace

import numpy as np
import pytest
from measure import run_lossmap
from report import block, table

import lossmap
from lossmap.analysis.optimisation.study import Study

NETWORK = "--model", "xia", "--radius", 1500, "--threads", 2
THRESHOLD_DBM, HELD_DBM, SINR_DB = -80, -95, 5
PAGE = "docs/optimisation.md"

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")


@pytest.fixture(scope="module")
def city(data, new_york, tmp_path_factory):
    """The inputs, the seconds of a plain run, and the percent of land with level and with SINR."""
    inputs = new_york(2), data / "new_york/sites.csv"
    output = tmp_path_factory.mktemp("plain") / "plain.zarr"
    plain = min(run_lossmap("coverage", *inputs, "-o", output, "--overwrite", *NETWORK) for _ in range(2))
    unset = dict.fromkeys(("weight", "population", "population_field", "report"))

    def percents(sites, threshold_dbm=HELD_DBM):
        options = {"model": "xia", "radius_m": 1500, "threshold_dbm": threshold_dbm}
        study = Study(inputs[0], layer="rx_power_dbm", seed=0, options=options, **unset)
        return list(study.measure(sites, "", {"sinr_db": SINR_DB}).figures.values())

    return inputs, plain.seconds, percents


def test_100_of_new_yorks_masts(record, target, city, tmp_path):
    inputs, plain, percents = city
    output = tmp_path / "chosen.csv"
    cost = run_lossmap(
        "optimise", *inputs, "--choose", 100, "--threshold", THRESHOLD_DBM, "-o", output, *NETWORK
    )
    sites, chosen = lossmap.read_sites(inputs[1]), lossmap.read_sites(output)
    masts = [sites[k : k + 3] for k in range(0, len(sites), 3)]

    def covered(order):
        return percents([site for k in order[:100] for site in masts[k]], THRESHOLD_DBM)[0]

    shares = {
        "`optimise`": percents(chosen, THRESHOLD_DBM)[0],
        "Highest first": covered(np.argsort([-mast[0].height_m for mast in masts], kind="stable")),
        "Random, mean of three": np.mean(
            [covered(np.random.default_rng(k).permutation(656)) for k in range(3)]
        ),
    }
    record("choosing", {"shares": shares, "times": cost.seconds / plain, **cost._asdict()})
    target("Choosing 100 of New York's masts, in plain runs", cost.seconds / plain, at_most=3)
    target("Choosing 100 of New York's masts, memory", cost.peak_mib, at_most=2048, unit="MiB")
    assert len(chosen) == 300 and max(shares, key=shares.get) == "`optimise`"


def test_new_yorks_tilts(record, target, city, tmp_path):
    inputs, plain, percents = city
    output = tmp_path / "tilted.csv"
    cost = run_lossmap("optimise", *inputs, "--vary", "tilt", "--threshold", HELD_DBM, "-o", output, *NETWORK)
    sites = lossmap.read_sites(inputs[1])
    uniform = {tilt: percents([replace(site, tilt_deg=tilt) for site in sites]) for tilt in range(0, 16, 3)}
    rough = max(uniform, key=lambda tilt: uniform[tilt][1])
    for tilt in {max(rough - 1, 0), min(rough + 1, 15)} - set(uniform):
        uniform[tilt] = percents([replace(site, tilt_deg=tilt) for site in sites])
    best = max(uniform, key=lambda tilt: uniform[tilt][1])
    shares = {
        "As given, all 6°": uniform[6],
        f"Best uniform tilt of {len(uniform)} tried, {best}°": uniform[best],
        "`optimise`": percents(lossmap.read_sites(output)),
    }
    record("tilting", {"shares": shares, "times": cost.seconds / plain, **cost._asdict()})
    target("Setting New York's 1,968 tilts, in plain runs", cost.seconds / plain, at_most=10)
    target("Setting New York's 1,968 tilts, memory", cost.peak_mib, at_most=2048, unit="MiB")
    assert shares["`optimise`"][0] >= uniform[6][0] and shares["`optimise`"][1] > uniform[6][1]


def test_five_gateways_on_sao_tome(record, data):
    scene = lossmap.build_scene(
        landcover=next(data.glob("sao_tome/ESA_WorldCover*.tif")),
        legend="worldcover",
        terrain=next(data.glob("sao_tome/Copernicus*.tif")),
        bounds=(6.44, 0.0, 6.78, 0.43),
        resolution_m=30,
    ).compute()
    radio = {"frequency_mhz": 868, "power_dbm": 14, "gain_dbi": 3, "technology": "lora", "receiver": "lora"}
    plan = lossmap.choose_sites(scene, None, 5, -130, **radio)
    record("gateways", {"covered": plan.after["covered_percent"], "gap": plan.gap_percent})
    assert len(plan.sites) == 5
    assert plan.changes["covered_percent"].iloc[-1] == pytest.approx(plan.after["covered_percent"], abs=1)


def took(found):
    return f"{found['seconds']:.0f} s, or {found['times']:.1f} plain runs, and {found['peak_mib']:,.0f} MiB"


@block(PAGE)
def new_york_choice(figures):
    found = figures["choosing"]
    rows = [(name, f"{share:.1f}%") for name, share in found["shares"].items()]
    return f"Choosing 100 masts takes {took(found)}.\n\n" + table(
        ("Choice", f"Land at {THRESHOLD_DBM} dBm"), rows
    )


@block(PAGE)
def new_york_tilts(figures):
    found = figures["tilting"]
    rows = [(name, *(f"{share:.1f}%" for share in shares)) for name, shares in found["shares"].items()]
    header = "Tilts", f"Land at {HELD_DBM} dBm", f"Land at an SINR of {SINR_DB} dB"
    return f"Setting all tilts takes {took(found)}.\n\n" + table(header, rows)


@block(PAGE)
def sao_tome_gateways(figures):
    found = figures["gateways"]
    return (
        f"On São Tomé, five LoRa gateways of 14 dBm, chosen among 200 proposed places, cover "
        f"{found['covered']:.0f}% of the land at -130 dBm. That is within {found['gap']:.1f}% of the bound."
    )
