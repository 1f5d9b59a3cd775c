"""Every formula against values that were worked out apart from this package; see data/README.md."""

import csv
from pathlib import Path

import numpy as np
import pytest
from building import AIRY, assert_near, free_space_db, site_at, strip

import lossmap
from lossmap.kernels.models import basic, leaves
from lossmap.propagation.models import scattering, screens
from lossmap.propagation.models.table import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")

EXACT = 1e-6  # The files hold twelve digits.
QUADRATURE_DB = 0.01  # The integral's values come from another quadrature, and hold five digits.

KEYWORDS = {
    "f_mhz": "frequency_mhz",
    "hb_m": "tx_height_m",
    "hm_m": "rx_height_m",
    "z2_m": "tx_height_m",
    "z1_m": "rx_height_m",
    "env": "environment",
    "roof_m": "roof_height_m",
    "spacing_m": "building_spacing_m",
    "width_m": "street_width_m",
    "phi_deg": "street_angle_deg",
    "street_const_db": "street_db",
    "edge_m": "last_roof_distance_m",
    "h_m": "layer_height_m",
    "gamma0_per_km": "obstacles_per_km",
    "refl": "reflection",
    "lv_m": "correlation_m",
} | {name: name for name in ("terrain", "shadow_db", "clutter_db", "city", "route", "last_roof_m", "ground")}

FILES = {
    "free_space": {"free_space": {}},
    "hata": {"hata": {}},
    "cost231_hata": {"cost231_hata": {}},
    "sui": {"sui": {}},
    "ericsson": {"ericsson": {}},
    "egli": {"egli": {}},
    "walfisch_ikegami": {
        "walfisch_ikegami": {},
        "walfisch_ikegami_los": {"line_of_sight": 1, "tx_height_m": 30},
    },
    "walfisch_bertoni": {
        "walfisch_bertoni": {"form": "classic"},
        "walfisch_bertoni_city": {},
        "walfisch_bertoni_extended": {},
    },
    "xia": {"xia_los": {"line_of_sight": 1}, "xia_nlos": {}, "xia_route": {}},
    "blaunstein": {"blaunstein_single": {}},
    "blaunstein_multiple": {"blaunstein_multiple": {}},
    "blaunstein_integral": {"blaunstein_integral": {"ground": "smooth"}},
}
CHECKED_BY_HAND = {"auto", "auto_1", "perez_vega"}  # In their own files, and below.
STANDARDS = {"p1812", "itm", "uma", "umi", "rma", "p1411"}  # Their vectors are in ../standards.


def read(name):
    def value(text):
        try:
            return float(text or "nan")
        except ValueError:
            return text

    with open(Path(__file__).parent / "data" / f"{name}.csv") as file:
        found = [{key: value(text) for key, text in row.items()} for row in csv.DictReader(file)]
    assert found
    return found


def keywords(row):
    return {KEYWORDS[key]: row[key] for key in row if key in KEYWORDS} | {"distance_m": 1000 * row["d_km"]}


def numbers(text):
    return [float(part) for part in str(text).split()]


@pytest.mark.parametrize("model", sorted(MODELS.keys() - CHECKED_BY_HAND - STANDARDS))
def test_model_matches_its_vectors(model):
    for name, fixed in FILES[model].items():
        for row in read(name):
            expected = next(
                row[key] for key in ("floored_db", "loss_db", "loss_integral_smooth_db") if key in row
            )
            tolerance = QUADRATURE_DB if model == "blaunstein_integral" else EXACT
            assert_near(lossmap.path_loss(model, **fixed, **keywords(row)), expected, tolerance, (name, row))


@pytest.mark.parametrize("model", sorted(FILES))
def test_arrays_give_what_single_numbers_give(model):
    for name, fixed in FILES[model].items():
        rows = [keywords(row) for row in read(name)]
        words = {key: value for key, value in rows[0].items() if isinstance(value, str)}
        rows = [row for row in rows if words.items() <= row.items()]
        columns = {key: np.array([row[key] for row in rows]) for key in rows[0].keys() - words.keys()}
        singly = [lossmap.path_loss(model, **fixed, **row) for row in rows]
        assert_near(lossmap.path_loss(model, **fixed, **words, **columns), singly, EXACT, name)


def test_perez_vega_is_its_polynomial():
    matrix = np.random.default_rng(0).uniform(0, 0.1, (5, 5))
    exponent = sum(matrix[i, j] * 1.5**i * 2.0**j for i in range(5) for j in range(5))
    got = lossmap.path_loss(
        "perez_vega",
        frequency_mhz=200,
        distance_m=20_000,
        tx_height_m=150,
        coefficients=matrix.ravel(),
        height_unit_m=100,
        distance_unit_m=10_000,
    )
    assert_near(got, free_space_db(1, 200) + 10 * exponent * np.log10(20_000), EXACT)


def test_break_point_and_fresnel_zone():
    # The printed table rounds the distance to 1 m with c = 3e8, and the diameter to 0.1 m.
    for name, far, wide in (("break_point", EXACT, EXACT), ("phaiboon_table6_break_point", 0.6, 0.05)):
        for row in read(name):
            knee_m = basic.break_point_m(row["f_mhz"], row["hb_m"], row["hm_m"])
            assert_near(knee_m, row["break_point_m"], far, row)
            assert_near(
                2 * basic.fresnel_radius_m(knee_m / 2, knee_m / 2, row["f_mhz"]),
                row["fresnel_diameter_m"],
                wide,
            )


def test_leaves_add_to_xia():
    for row in read("leaf"):
        assert_near(leaves.leaf_susceptibility(row["f_mhz"], row["moisture"]), row["chi"], EXACT, row)
        link = {
            "frequency_mhz": row["f_mhz"],
            "distance_m": 50,
            "tx_height_m": 1.5 + 50 / np.tan(np.radians(row["theta_deg"])),
            "leaf_radius_m": row["radius_m"],
            "leaf_thickness_m": row["thickness_m"],
            "leaf_density_per_m3": row["density_per_m3"],
            "leaf_tilt": row["i1"],
            "leaf_moisture": row["moisture"],
        }
        for sight in (0, 1):
            bare, wooded = lossmap.path_loss(
                "xia", canopy_depth_m=[0, row["depth_m"]], line_of_sight=sight, **link
            )
            assert_near(wooded - bare, row["loss_db"], EXACT, row)


def test_airy_building_is_as_high_as_the_railing_opposite_the_antenna():
    for row in read("airy_height_m"):
        params = {"storey_heights_m": row["storeys_m"], "railing_m": row["rail_m"]}
        scene, site = strip(8, (3, 4, AIRY, row["roof_m"])), site_at(0, 0, row["hb_m"])
        found = lossmap.coverage(
            scene, site, "xia", params, layers=["roof_height_m", "last_roof_m"]
        ).compute()
        for layer in found.data_vars.values():
            assert_near(layer[0, 7], row["height_m"], 1e-4, row)  # float32


def test_height_profile():
    for row in read("gamma12"):
        z1, z2, heights, share = row["z1_m"], row["z2_m"], numbers(row["heights_m"]), row["gamma12"]
        assert_near(scattering.blocked_share(z1, z2, heights, row["cover"]), share, EXACT, row)
        link = {"frequency_mhz": 3500, "distance_m": 800, "tx_height_m": z2, "rx_height_m": z1}
        got = lossmap.path_loss("blaunstein", obstacle_heights_m=heights, ground_cover=row["cover"], **link)
        if share >= 1:
            expected = lossmap.path_loss("blaunstein_multiple", obstacles_per_km=share, **link)
        elif z2 > z1:
            expected = lossmap.path_loss("blaunstein", layer_height_m=z1 + share * (z2 - z1), **link)
        else:  # Level antennas: the optical depth is still gamma0 * gamma12 * R.
            expected = lossmap.path_loss("blaunstein_multiple", obstacles_per_km=share, **link)
        assert_near(got, expected, EXACT, row)


def test_field_behind_screens():
    for row in read("screens_field"):
        count, g = int(row["screens"]), row["g"]
        assert_near(screens.fields_by_recurrence(count, g)[-1], row["field"], EXACT, row)
        if count * g * g <= 4:
            assert_near(screens.field_by_series(count, g), row["field"], EXACT, row)


def test_settled_field():
    for row in read("settled_field"):
        assert_near(screens.settled_field(row["g"]), row["q_exact"], 1e-4, row)  # The file has five decimals.


def test_exact_field_takes_the_place_of_the_cubic():
    wave_m, spacing_m = 299.792458 / 1800, 40
    for row in read("screens_field"):
        if 0 <= row["g"] < 0.46:
            distance_m = spacing_m * (row["screens"] + 1)
            got = lossmap.path_loss(
                "walfisch_bertoni",
                frequency_mhz=1800,
                distance_m=distance_m,
                tx_height_m=10 + row["g"] * distance_m * np.sqrt(wave_m / spacing_m),
                rx_height_m=10,
                roof_height_m=10,
                building_spacing_m=spacing_m,
                field="exact",
            )
            field = min(1, np.hypot(row["field"], spacing_m / distance_m))
            assert_near(
                got, free_space_db(distance_m, 1800) - 20 * np.log10(field), 0.01, row
            )  # Interpolated.


@pytest.mark.parametrize("form", ["closed", "published", "asymptote"])
def test_forms_of_single_scattering(form):
    for row in read("blaunstein_integral"):
        r, z1, z2 = 1000 * row["d_km"], row["z1_m"], row["z2_m"]
        w = 4 * np.sin(min(2 * np.pi * row["f_mhz"] / 299.792458 * z1 * z2 / r, np.pi / 4)) ** 2
        tau = row["gamma0_per_km"] * row["d_km"] * (row["h_m"] - z1) / (z2 - z1)
        expected = free_space_db(r, row["f_mhz"]) - 10 * np.log10(
            w * np.exp(-tau) + 2 * row["refl"] * row[f"s_{form}"]
        )
        assert_near(
            lossmap.path_loss("blaunstein", form=form, ground="smooth", **keywords(row)), expected, EXACT, row
        )


def test_volume_integral():
    for row in read("blaunstein_integral"):
        roughness = 2 * np.pi * row["f_mhz"] / 299.792458 * row["lv_m"]
        layer = row["z1_m"], row["z2_m"], row["h_m"], row["gamma0_per_km"] / 1000
        s = scattering.volume_integral(1000 * row["d_km"], *layer, roughness)
        assert_near(10 * np.log10(s / row["s_integral"]), 0, QUADRATURE_DB, row)


def test_sensitivities():
    columns = {
        "reflection": "db_per_refl",
        "obstacles_per_km": "db_per_gamma0_per_km",
        "correlation_m": "db_per_lv_m",
        "depth_in_layer_m": "db_per_delta1_m",
        "height_above_layer_m": "db_per_delta2_m",
    }
    for row in read("blaunstein_sensitivity"):
        found = lossmap.blaunstein_sensitivities(**keywords(row))
        assert_near([found[name] for name in columns], [row[name] for name in columns.values()], EXACT, row)


@pytest.mark.parametrize(("roof_m", "spacing_m"), [(2.75, 5), (5.65, 20), (9.77, 50)])
def test_classic_walfisch_bertoni_cannot_tell_roof_height_from_spacing(roof_m, spacing_m):
    distance_km, measured = np.array([list(row.values()) for row in read("isabona_tuning_points")]).T
    link = {"frequency_mhz": 1900, "distance_m": 1000 * distance_km, "tx_height_m": 30}
    got = lossmap.path_loss(
        "walfisch_bertoni", form="classic", roof_height_m=roof_m, building_spacing_m=spacing_m, **link
    )
    assert_near(np.sqrt(np.mean((got - measured) ** 2)), 7.59, 0.01)  # Known to two decimals.
