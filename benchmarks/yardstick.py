"""Every model against drive tests, and the fit of ``auto``'s constants, leaving one place out at a time.

``test_yardstick.py`` measures with it.
"""

import json
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from report import ROOT, block, table, writer
from scipy import ndimage, optimize

import lossmap
from lossmap.analysis.calibration.validate import baseline
from lossmap.kernels.rows import INDOORS
from lossmap.propagation.models.choose import choose_model
from lossmap.propagation.models.table import MODELS

PAGE, MEASURED = "docs/accuracy.md", ROOT / "engine/propagation/models/measured.json"
TOWNS = ("boulder", "duke", "lyngby", "utah_campus")
PLACES = (*TOWNS, "scar_hill")
CONSTANTS = {"clutter_db": 30.0, "depth_db": 10.0, "skyline_db": 5.0}  # Where every fit starts.
# Where the level is known: the bias to aim for, and what a decibel from it weighs against a decibel of RMSE.
# Scar Hill's true losses may be up to 6 dB above those recorded.
LEVELS = {"boulder": (0.0, 0.3), "scar_hill": (2.0, 0.15)}
CITY_WEIGHT = 0.4
FEW_ROWS = 500  # A place with fewer weighs in proportion.


def scene_of(data, place):
    folder = data / place
    if place in ("boulder", "lyngby"):
        names = "building_height", "canopy_height", "terrain"
        return lossmap.build_scene(**{name: folder / f"{name}.tif" for name in names})
    sources = {
        "duke": {"buildings": folder / "buildings.geojson", "bounds": (-78.947, 35.992, -78.928, 36.007)},
        "utah_campus": {
            "buildings": folder / "buildings.gpkg",
            "terrain": folder / "terrain.tif",
            "bounds": (-111.8565, 40.7505, -111.8215, 40.7757),
        },
        "scar_hill": {"terrain": folder / "terrain.tif", "bounds": (-2.999, 57.05, -2.48, 57.47)},
    }
    return lossmap.build_scene(**sources[place], resolution_m={"duke": 1, "utah_campus": 2}.get(place, 30))


def survey_of(data, place, **options):
    """A place's drive test with one offset per sector. Duke's dense readings are averaged in 5 m squares."""
    usual = {"offset_by": ["site", "device"], "average_m": 5} if place == "duke" else {"offset_by": ["site"]}
    with warnings.catch_warnings(action="ignore", category=lossmap.InputWarning):
        tables = data / place / "sites.csv", data / place / "measurements.csv"
        return lossmap.make_survey(scene_of(data, place), *tables, **usual | options)


def outdoors(survey):
    """Without the few readings whose position falls on a building: they show no loss by walls."""
    return survey.select(np.flatnonzero(survey.links().table[INDOORS] == 0))


def uma_db(distance_m, frequency_mhz):
    """3GPP UMa out of sight, for a receiver at 1.5 m."""
    return 13.54 + 39.08 * np.log10(distance_m) + 20 * np.log10(frequency_mhz / 1000)


def city_survey(scene, frequency_mhz=1800, masts=6):
    """Made-up readings of UMa at 0.3 to 1.5 km outdoors, from masts 5 m above the densest part's roofs."""
    random, built, height = np.random.default_rng(0), scene.landcover.values == 1, scene.height_m.values
    side = round(400 / float(scene.x[1] - scene.x[0]))
    density = ndimage.uniform_filter(built.astype("f4"), side, mode="constant")
    usual = ndimage.uniform_filter(height * built, side, mode="constant") / np.maximum(density, 0.01)
    roofs = np.argwhere(built & (density > 0.8 * density.max()) & (height >= usual) & (height < usual + 6))
    row, col = random.choice(roofs, masts).T
    sites = pd.DataFrame({"x": scene.x[col], "y": scene.y[row], "height_m": height[row, col] + 5.0})
    sites = sites.assign(name=[f"mast {k}" for k in range(masts)], frequency_mhz=frequency_mhz)
    (row, col), mast = (
        random.choice(np.argwhere(~built), 12_000).T,
        sites.iloc[random.integers(0, masts, 12_000)],
    )
    rows = pd.DataFrame({"site": mast["name"].values, "x": scene.x[col], "y": scene.y[row]})
    distance_m = np.hypot(rows.x - mast.x.values, rows.y - mast.y.values)
    rows = rows.assign(path_loss_db=uma_db(distance_m, frequency_mhz))[distance_m.between(300, 1500)]
    with warnings.catch_warnings(action="ignore", category=lossmap.InputWarning):
        return lossmap.make_survey(scene, sites, rows[:3000])


def errors_db(survey, setup):
    return survey.predict(setup) - survey.loss_db


def rmse_db(survey, errors):
    """After the offsets, over the rows that have a value."""
    return float(np.sqrt(np.nanmean(survey.less_offsets(errors) ** 2)))


def line_db(survey):
    return rmse_db(survey, baseline(survey)(survey)[0] - survey.loss_db)


def fit_auto(surveys, cities):
    """``auto`` with the constants that suit these places and the level of these cities."""
    auto, lines = choose_model("auto"), {place: line_db(each) for place, each in surveys.items()}

    def setup_of(values):
        return replace(auto, params=auto.params | dict(zip(CONSTANTS, map(float, values), strict=True)))

    def residuals(values):
        setup, found = setup_of(values), []
        for place, survey in surveys.items():
            errors = errors_db(survey, setup)
            weight = 7.0 / lines[place] / max(len(survey), FEW_ROWS)  # So that the sum follows the mean RMSE.
            aim_db, level_weight = LEVELS.get(place, (0.0, 0.0))
            found += [
                survey.less_offsets(errors) * np.sqrt(weight),
                [(errors.mean() - aim_db) * level_weight],
            ]
        return np.concatenate([*found, [CITY_WEIGHT * np.median(errors_db(city, setup)) for city in cities]])

    return setup_of(optimize.least_squares(residuals, list(CONSTANTS.values()), ftol=1e-5, x_scale=10.0).x)


def scores(surveys, setup_for):
    """RMSE in each place, the bias where the level is known, and the spread that both give together."""
    errors = {place: errors_db(survey, setup_for(place)) for place, survey in surveys.items()}
    rmse = {place: rmse_db(surveys[place], errors[place]) for place in surveys}
    bias = {place: float(np.nanmean(errors[place])) for place in LEVELS}
    sigma = np.sqrt(np.mean(np.square(list(rmse.values()))) + np.mean(np.square(list(bias.values()))))
    return {"rmse_db": rmse, "bias_db": bias, "sigma_db": float(sigma)}


def rivals():
    """Every other model that has defaults, by name; once more, softened, if it has a switch or leaves."""
    found = {}
    for name, model in MODELS.items():
        try:
            found[name] = choose_model(name)
        except lossmap.InputError:
            continue
        if soft := {param.name: param.start for param in model.params if param.start is not None}:
            found[f"{name}, softened"] = choose_model(name, soft)
    del found["auto"]
    return found


@block(PAGE)
def drive_tests(figures):
    def row(label, found):
        biases = (f"{found['bias_db'][place]:+.1f}" for place in LEVELS)
        return [label, *by_place(found["rmse_db"]), *biases, f"{found['sigma_db']:.1f}"]

    def by_place(values, form=".1f"):
        return [format(values[place], form) for place in PLACES]

    auto, blank = figures["yardstick auto"], [""] * (len(LEVELS) + 1)
    rows = [
        ["readings", *by_place(auto["readings"], ","), *blank],
        ["each set's own line", *by_place(auto["line_db"]), *blank],
        row("**`auto`, each place left out**", auto["left out"]),
        row("`auto` as shipped, fitted on all", auto["shipped"]),
        *(row(re.sub(r"^\w+", r"`\g<0>`", name), each) for name, each in figures["yardstick rivals"].items()),
    ]
    return table(["", *PLACES, *(f"bias, {place}" for place in LEVELS), "`sigma_db`"], rows)


@block(PAGE)
def on_buildings(figures):
    found = figures["yardstick on buildings"]
    rows = [
        [label, *(format(found[key][place], form) for place in PLACES)]
        for label, key, form in (
            ("readings", "readings", ","),
            ("each set's own line", "line_db", ".1f"),
            ("`auto`, each place left out", "rmse_db", ".1f"),
        )
    ]
    return table(["", *PLACES], rows)


@block(PAGE)
def constants(figures):
    auto = figures["yardstick auto"]
    fits = {"all": auto["constants"]} | {f"all but {place}": each for place, each in auto["refits"].items()}
    rows = [[label, *(f"{each[name]:.1f}" for name in CONSTANTS)] for label, each in fits.items()]
    return table(["fitted on", *(f"`{name}`" for name in CONSTANTS)], rows)


@block(PAGE)
def cities(figures):
    found = figures["yardstick cities"]
    rows = [[city, *(f"{db:+.1f}" for db in each.values())] for city, each in found.items()]
    return table(["", *(f"{mhz} MHz" for mhz in next(iter(found.values())))], rows)


@block(PAGE)
def cell_sizes(figures):
    found = figures["yardstick cell sizes"]
    rows = [[cells, *(f"{db:.1f}" for db in each.values())] for cells, each in found.items()]
    return table(["", *(f"{cell_m} m" for cell_m in found["all cells"])], rows)


@writer
def shipped_constants(figures):
    auto = figures["yardstick auto"]
    found = {"auto": auto["left out"]} | figures["yardstick rivals"]
    shipped = {
        "constants": {name: round(value, 1) for name, value in auto["constants"].items()},
        "sigma_db": {name: round(each["sigma_db"], 1) for name, each in found.items() if name in MODELS},
    }
    MEASURED.write_text(json.dumps(shipped, indent=1) + "\n")


@block("README.md")
def headline_accuracy(figures):
    auto = figures["yardstick auto"]
    errors = [auto["left out"]["rmse_db"][place] for place in TOWNS]
    gain_db = np.mean([auto["line_db"][place] for place in TOWNS]) - np.mean(errors)
    return (
        f"In four towns, each left out of the fit in turn, the default model is {min(errors):.1f} to "
        f"{max(errors):.1f} dB off outdoors (RMSE, after one fitted offset per sector, with partly assumed "
        f"antennas). That is {gain_db:.1f} dB better than a line fitted to each town."
    )
