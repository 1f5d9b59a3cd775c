"""P.1812 and ITM against ITU's and NTIA's own cases, which lie beside the real data in ``models/vectors``."""

import warnings

import numpy as np
import pandas as pd
import pytest

import lossmap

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
        profiles = pd.read_csv(folder / "profiles.csv", index_col=0, float_precision="round_trip")
        for case in pd.read_csv(folder / "cases.csv").itertuples():
            loss_db, bits = itm_loss(profiles.loc[case.profile], case)
            assert bits == case.warnings, case.case
            errors.append(abs(loss_db - case.loss))
    record("vectors itm", {"cases": len(errors), "worst_db": np.max(errors)})
    assert np.max(errors) < 0.001
