"""What a flat map and a thinned hull cost P.1812 and ITM out to 300 km. It needs no data."""

import numpy as np
import pyproj
import pytest
from affine import Affine
from report import block, table

import lossmap
from lossmap.core.classes import Cover

RANGE_M, CELL_M = 300_000.0, 100.0
MASTS = {  # Longitude and latitude, in UTM zone 32.
    "In the middle of its zone": (9.0, 50.0),
    "At the zone's edge, at 50° north": (11.99, 50.0),
    "At the zone's edge, on the equator": (11.99, 0.0),
}
MODELS = {
    "`p1812`": ("p1812", {}),
    "`p1812` at 1% of the time": ("p1812", {"time_percent": 1}),
    "`itm`": ("itm", {}),
}

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")


def distortion_m(lon, lat):
    """The worst error in distance over all bearings, and the geodesics' greatest offset from a line."""
    bearings, along_m = np.meshgrid(np.arange(0.0, 360.0, 2.0), np.linspace(0.0, RANGE_M, 61))
    ends = pyproj.Geod(ellps="WGS84").fwd(0 * bearings + lon, 0 * bearings + lat, bearings, along_m)
    x, y = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(*ends[:2])
    paths = x - x[0] + 1j * (y - y[0])
    lengths_m = np.abs(paths[-1])
    return np.abs(lengths_m - RANGE_M).max(), np.abs((paths / paths[-1] * lengths_m).imag).max()


def test_a_flat_map(record):
    found = {name: distortion_m(*place) for name, place in MASTS.items()}
    link = {
        "frequency_mhz": 900,
        "tx_height_m": 100,
        "distance_m": RANGE_M + np.array([0, max(found.values())[0]]),
    }
    changes_db = [np.ptp(lossmap.path_loss(model, **link, **params)) for model, params in MODELS.values()]
    record("flat map", {"masts": found, "change_db": float(max(changes_db))})


def test_a_smooth_earth(record):
    level = np.zeros((3, round(RANGE_M / CELL_M)), np.float32)
    corner = Affine(CELL_M, 0, 350_000, 0, -CELL_M, 5_540_000)
    scene = lossmap.make_scene(
        level.astype(np.uint8) + np.uint8(Cover.PLAIN), level, level, transform=corner, crs="EPSG:32632"
    )
    x, y, found = scene.x.values, float(scene.y[1]), {}
    site = lossmap.Site(name="mast", x=x[0], y=y, height_m=100, frequency_mhz=900)
    for name, (model, params) in MODELS.items():
        mapped = lossmap.coverage(scene, site, model, params, layers=["path_loss_db"])["path_loss_db"]
        exact = lossmap.predict(scene, site, x=x[10:], y=0 * x[10:] + y, model=model, params=params)
        found[name] = float(np.abs(mapped.values[1, 10:] - exact["path_loss_db"].values).max())
        assert np.isfinite(found[name])
    record("smooth earth", found)


@block("docs/standards.md")
def flat_map(figures):
    found = figures["flat map"]
    rows = [
        (name, f"{round(error_m, -1):.0f} m, {error_m / RANGE_M:.2%}", f"{offset_m:.0f} m")
        for name, (error_m, offset_m) in found["masts"].items()
    ]
    return (
        f"{table(('Mast', 'Error in distance', 'Greatest offset from the great circle'), rows)}\n\n"
        f"Over level ground, the worst changes either loss by up to {found['change_db']:.2f} dB."
    )


@block("docs/standards.md")
def smooth_earth(figures):
    changes = "; ".join(f"{db:.1f} dB for {name}" for name, db in figures["smooth earth"].items())
    return f"From a 100 m mast at 900 MHz, out to 300 km over a smooth earth, maps err by at most {changes}."
