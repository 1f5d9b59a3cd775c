import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lossmap import read_sites
from lossmap.core.grid import Grid
from lossmap.core.positions import distance_from_scene_m, look_swapped, project_positions

HELSINKI = Grid(1000, 1000, 385_000.0, 6_673_000.0, 2.0, pyproj.CRS("EPSG:32635").to_wkt())
NAN = np.nan


def positions(path):
    sites = read_sites(path)
    return [[getattr(site, name) for site in sites] for name in ("lat", "lon", "x", "y")]


def test_degrees_count_before_metres():
    x, y = project_positions(HELSINKI, [0, NAN, NAN], [27, NAN, NAN], [1, 2, NAN], [3, 4, NAN])
    np.testing.assert_allclose([x, y], [[500_000, 2, NAN], [0, 4, NAN]], atol=1e-6)


def test_a_misplaced_decimal_is_far_but_not_swapped(samples):
    given = positions(samples / "sites_misplaced_decimal.csv")
    assert distance_from_scene_m(HELSINKI, *given) == pytest.approx([0, 1_239_000], abs=3000)
    assert not look_swapped(HELSINKI, *given)


def test_swapped(samples):
    assert look_swapped(HELSINKI, *positions(samples / "sites_swapped.csv"))
    assert look_swapped(HELSINKI, NAN, NAN, 6_672_000, 386_000)
    assert not look_swapped(HELSINKI, NAN, NAN, 386_000, 6_672_000)
    assert not look_swapped(HELSINKI, 35.7, 139.7, NAN, NAN)


def test_across_the_antimeridian():
    fiji = Grid(100, 100, 810_000.0, 8_140_000.0, 200.0, pyproj.CRS("EPSG:32760").to_wkt())
    assert distance_from_scene_m(fiji, -16.9, [179.98, -179.98, 180.02], NAN, NAN).tolist() == [0, 0, 0]


@given(st.lists(st.tuples(st.floats(-90, 90), st.floats(-180, 180)), max_size=50))
def test_distance_anywhere_is_that_on_a_sphere(places):
    lat, lon = np.array([*places, (0, 117), (-60.17, -155.06), (60.17, -155.06), (61, 25)]).T
    here_lat, here_lon, phi, lam = map(np.radians, (60.1685, 24.9455, lat, lon))
    cosine = np.sin(phi) * np.sin(here_lat) + np.cos(phi) * np.cos(here_lat) * np.cos(lam - here_lon)
    sphere = 6_371_000 * np.arccos(np.clip(cosine, -1, 1))
    # The Earth's flattening, and half the scene's diagonal.
    np.testing.assert_allclose(
        distance_from_scene_m(HELSINKI, lat, lon, NAN, NAN), sphere, rtol=0.006, atol=1500
    )
