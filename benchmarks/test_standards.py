"""P.1812 and ITM: ITU's and NTIA's own cases, and the speed and error of maps of São Tomé.

The cases lie beside the real data, in ``models/vectors``.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from measure import viewshed
from report import block, table

import lossmap
from lossmap.analysis.speed import central_site, map_loss

AGAINST_VIEWSHED = {"p1812": 0.1, "itm": 0.05}
SIDE, CELL_M, POINTS = 2001, 20, 5000

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")


@pytest.fixture(scope="module")
def vectors(data):
    folder = data.parent / "models" / "vectors"
    if not (folder / "p1812").is_dir():
        pytest.skip(f"needs the reference cases in {folder}")
    return folder


def p1812_loss(folder, case):
    profile = pd.read_csv(folder / "profiles" / f"{case.profile}.csv")
    step = 1 if case.first <= case.last else -1
    path = profile.iloc[np.arange(case.first, case.last + step, step)]
    return lossmap.profile_loss(
        "p1812",
        terrain_m=path.h_m,
        clutter_m=path.R_m,
        zone=path.zone,
        distance_m=1000 * abs(path.x_km - path.x_km.iloc[0]),
        frequency_mhz=1000 * case.f_ghz,
        tx_height_m=case.Ht,
        rx_height_m=case.Hr,
        time_percent=case.p,
        location_percent=case.pL,
        location_sigma_db=case.sigma,
        polarisation={"h": "horizontal", "v": "vertical"}[case.polarisation],
        delta_n=case.DN,
        n0=case.N0,
        tx_coast_km=case.ct,
        rx_coast_km=case.cr,
        latitude_deg=case.phi,
    )


def test_p1812(vectors, record):
    cases = pd.read_csv(vectors / "p1812" / "cases.csv")
    errors = [abs(p1812_loss(vectors / "p1812", case) - case.Lb) for case in cases.itertuples()]
    record("vectors p1812", {"cases": len(errors), "worst_db": np.max(errors)})
    assert np.max(errors) < 0.001


def itm_loss(profile, case):
    """The loss, and the sum of the warnings' bits."""
    with warnings.catch_warnings(record=True, action="always") as heard:
        loss_db = lossmap.profile_loss(
            "itm",
            terrain_m=np.array(profile.iloc[1].split(), float),
            spacing_m=profile.iloc[0],
            frequency_mhz=case.f_mhz,
            tx_height_m=case.H1,
            rx_height_m=case.H2,
            polarisation=("horizontal", "vertical")[case.polarisation],
            n0=case.N0,
            permittivity=case.eps,
            conductivity_s_per_m=case.sigma,
            climate=case.climate,
            variability=case.mdvar,
            time_percent=case.qT,
            location_percent=case.qL,
            situation_percent=case.qS,
        )
    said = [str(each.message).partition("(warnings ")[2].partition(")")[0] for each in heard]
    return loss_db, sum(int(bits) for bits in said if bits)


def test_itm(vectors, record):
    errors = []
    for folder in sorted((vectors / "itm").glob("*/")):
        profiles = pd.read_csv(folder / "profiles.csv", index_col=0)
        for case in pd.read_csv(folder / "cases.csv").itertuples():
            loss_db, bits = itm_loss(profiles.loc[case.profile], case)
            assert bits == case.warnings, case.case
            errors.append(abs(loss_db - case.loss))
    record("vectors itm", {"cases": len(errors), "worst_db": np.max(errors)})
    assert np.max(errors) < 0.001


@pytest.fixture(scope="module")
def island(data):
    """São Tomé with its forest and coast, and a mast in the middle."""
    scene = lossmap.build_scene(
        terrain=next(data.glob("sao_tome/Copernicus*.tif")),
        landcover=next(data.glob("sao_tome/ESA*.tif")),
        terrain_is_surface=True,
        bounds=(6.43, 0.03, 6.8, 0.4),
        resolution_m=CELL_M,
    )
    scene = scene.isel(y=slice(SIDE), x=slice(SIDE)).compute()
    assert scene["landcover"].shape == (SIDE, SIDE)
    return scene, central_site(scene)


@pytest.mark.usefixtures("one_thread")
@pytest.mark.parametrize("model", AGAINST_VIEWSHED)
def test_beside_viewshed(race, record, target, island, model):
    with viewshed(*island) as clock:
        ours, theirs = (SIDE**2 / each for each in race(partial(map_loss, *island, model), clock, rounds=5))
    record(f"terrain speed {model}", {"rate": ours, "viewshed": theirs})
    target(f"`{model}` on São Tomé, against GDAL's viewshed", ours / theirs, at_least=AGAINST_VIEWSHED[model])


def sizes_of(differences):
    sizes = abs(differences)
    assert np.isfinite(sizes).all()
    return {"percentiles": np.percentile(sizes, [50, 95, 99]).tolist(), "within 2 dB": np.mean(sizes < 2)}


@pytest.mark.parametrize("model", AGAINST_VIEWSHED)
def test_against_exact_profiles(record, target, island, model):
    scene, site = island
    rows, cols = np.random.default_rng(0).integers(0, SIDE, (2, POINTS))
    x, y = scene.x.values[cols], scene.y.values[rows]
    back = CELL_M / np.maximum(np.maximum(abs(x - site.x), abs(y - site.y)), CELL_M)
    exact, nearer = (
        lossmap.predict(scene, site, x=x - share * (x - site.x), y=y - share * (y - site.y), model=model)
        for share in (0, back)
    )
    exact, nearer = exact["path_loss_db"].values, nearer["path_loss_db"].values
    errors = map_loss(scene, site, model)["path_loss_db"].values[rows, cols] - exact
    land = scene["terrain_m"].values[rows, cols] > 0.5
    found = {
        "map against exact profile": sizes_of(errors),
        "the same, on land only": sizes_of(errors[land]),
        "exact profile against one a sample shorter, on land": sizes_of((nearer - exact)[land]),
    }
    record(f"terrain error {model}", found)
    target(f"`{model}` against exact profiles, median", np.median(abs(errors)), at_most=0.5, unit="dB")
    if model == "p1812":
        target("`p1812` against exact profiles, share within 2 dB", np.mean(abs(errors) < 2), at_least=0.95)


@block("docs/standards.md")
def reference_cases(figures):
    p1812, itm = figures["vectors p1812"], figures["vectors itm"]
    return (
        f"On {p1812['cases']} further cases for P.1812 and {itm['cases']} for ITM, among them ITU's and "
        f"NTIA's own, the largest difference is {max(p1812['worst_db'], itm['worst_db']):.0e} dB."
    )


@block("docs/standards.md")
def terrain_speed(figures):
    found = {model: figures[f"terrain speed {model}"] for model in AGAINST_VIEWSHED}
    rows = [
        (f"`{model}`", f"{each['rate'] / 1e6:.1f}", f"{each['rate'] / each['viewshed']:.2f}")
        for model, each in found.items()
    ]
    return table(("Model", "Million cells/s", "Against GDAL's viewshed"), rows)


@block("docs/standards.md")
def terrain_errors(figures):
    rows = [
        (f"`{model}`, {label}", *(f"{db:.2f}" for db in each["percentiles"]), f"{each['within 2 dB']:.1%}")
        for model in AGAINST_VIEWSHED
        for label, each in figures[f"terrain error {model}"].items()
    ]
    return table(("", "Median, dB", "95%", "99%", "Within 2 dB"), rows)
