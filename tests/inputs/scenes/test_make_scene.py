import dask.array as da
import numpy as np
import pyproj
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from inputs.scenes.geofiles import EARTH, UTM, X0, corner, lon_lat

from lossmap import InputError, InputWarning, make_scene
from lossmap.core.grid import Grid

COVER = np.array([[1, 2, 3], [4, 5, 6]], np.uint8)
HEIGHTS = np.array([[20, 0, 8], [0, 0, 5]], np.float32)
PLACE = {"transform": corner(2), "crs": UTM}


def test_sound_layers_are_shared_and_placed():
    scene = make_scene(COVER, HEIGHTS, HEIGHTS, credit="me", **PLACE)
    assert np.shares_memory(scene["landcover"].values, COVER)
    assert np.shares_memory(scene["height_m"].values, HEIGHTS)
    assert (scene.rio.transform(), scene.rio.crs.to_epsg(), scene.attrs["credit"]) == (corner(2), 32635, "me")


def test_unknown_heights_get_defaults_and_unknown_ground_stays_unknown():
    heights = np.array([[np.nan, np.nan, 8], [0, 0, np.nan]], np.float32)
    ground = np.ma.masked_equal([[5, -9999, 5], [5, 5, 5]], -9999)
    with pytest.warns(InputWarning, match="building 9 m"):
        scene = make_scene(np.ma.masked_equal(COVER, 5), heights, ground, **PLACE)
    assert scene["height_m"].values.tolist() == [[9, 0, 8], [0, 0, 6]]
    assert scene["landcover"].values.tolist() == [[1, 2, 3], [4, 0, 6]]
    assert np.isnan(scene["terrain_m"].values).tolist() == [[False, True, False], [False] * 3]
    assert np.isnan(heights).sum() == 3


def test_one_number_is_the_height_of_all_that_stands():
    scene = make_scene(COVER, 15, 300, **PLACE)
    assert scene["height_m"].values.tolist() == [[15, 0, 15], [0, 0, 15]]
    assert (scene["terrain_m"] == 300).all()


@pytest.mark.parametrize("place", [PLACE, {"transform": Affine(1e-4, 0, 25, 0, -1e-4, 60), "crs": 4326}])
def test_dask_layers_stay_lazy_and_equal_numpy(place):
    generator, reads = np.random.default_rng(0), []
    cover, heights = generator.integers(0, 7, (40, 50)), generator.uniform(0, 30, (40, 50))
    watched = da.from_array(cover, 17).map_blocks(lambda block: reads.append(1) or block, meta=cover[:0, :0])
    lazy = make_scene(watched, heights, da.from_array(heights, 9), **place)
    assert not reads
    xr.testing.assert_identical(lazy.compute(), make_scene(cover, heights, heights, **place))


def test_data_arrays_bring_their_grid_however_they_are_turned():
    scene = make_scene(COVER, HEIGHTS, **PLACE)
    turned = scene.isel(y=slice(None, None, -1)).transpose("x", "y")
    xr.testing.assert_identical(
        make_scene(turned["landcover"], turned["height_m"].expand_dims("band")), scene
    )
    with pytest.raises(InputError, match="different grids"):
        make_scene(scene["landcover"], scene["height_m"].assign_coords(x=scene["x"] + 1))
    with pytest.raises(InputError, match="different grids"):
        make_scene(scene["landcover"], 5, crs="EPSG:32634")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"height_m": HEIGHTS.T}, r"different grids.*\(2, 3\).*\(3, 2\)"),
        ({"landcover": COVER + 256.0}, "unknown class codes: 257"),
        ({"landcover": COVER / 2}, "unknown class codes: 0.5"),
        ({"landcover": COVER[0]}, "rows and columns"),
        ({"height_m": -HEIGHTS}, "negative height of -20"),
        ({"height_m": np.inf}, "inf"),
        ({"height_m": "tall"}, "numbers"),
        ({"terrain_m": HEIGHTS - 32768}, "terrain_m holds -32768"),
        ({"transform": None}, "pass `transform`"),
        ({"transform": (1, 0, 0, 0, -1, 0)}, "Affine"),
        ({"crs": None}, "pass `crs`"),
        ({"crs": "nowhere"}, "no CRS on Earth"),
        ({"crs": 4326}, "do not fit WGS 84"),
        ({"to_crs": 3857}, "not in metres true"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        make_scene(**{"landcover": COVER, "height_m": HEIGHTS, **PLACE, **change})


def test_a_lazy_layer_is_checked_when_computed():
    with pytest.raises(InputError, match="codes: 10"):
        make_scene(da.full((4, 4), 10), 5, **PLACE).compute()


def test_cells_that_are_not_square_are_resampled_without_mixing_classes():
    scene = make_scene(COVER, HEIGHTS, transform=Affine(4, 0, X0, 0, -2, 6e6), crs=UTM)
    assert scene["landcover"].values.tolist() == np.repeat(COVER, 2, axis=1).tolist()
    assert scene["height_m"].values.tolist() == np.repeat(HEIGHTS, 2, axis=1).tolist()


@pytest.mark.parametrize(
    ("crs", "lon", "lat", "cell", "expected"),
    [
        (4326, 151.2, -33.87, 2e-5, 32756),
        (3857, 24.9, 60.2, 4, 32635),
        (3857, 6.6, 0.0, 2, 32632),  # True from east to west, but 0.7% off from north to south.
        (2263, -74.0, 40.7, 6, 32618),
        (32633, 30.0, 10.0, 2, 32636),
        (3067, 24.9, 60.2, 2, 3067),
    ],
)
def test_untrue_metres_are_reprojected(crs, lon, lat, cell, expected):
    forward = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    x, y = forward(lon, lat)
    transform = Affine(cell, 0, x - 60 * cell, 0, -cell, y + 60 * cell)
    offsets = (np.arange(120) - 59.5) * cell
    lons, lats = forward(*np.meshgrid(x + offsets, y - offsets), direction="INVERSE")
    away_m = EARTH.inv(lons, lats, np.full_like(lons, lon), np.full_like(lats, lat))[2]
    scene = make_scene(np.where(away_m < 80, 1, 4), 10, transform=transform, crs=crs)
    grid = Grid.of(scene)
    assert grid.crs.to_epsg() == expected
    assert int((scene["landcover"] == 1).sum()) * grid.cell_m**2 == pytest.approx(np.pi * 80**2, rel=0.02)


@given(st.floats(-180, 180), st.floats(-89.9, 89.9))
def test_a_slope_lands_where_it_belongs_anywhere_on_earth(lon, lat):
    across = 1e-4 / np.cos(np.radians(lat))
    ground = np.add.outer(np.arange(30) * 3.0, np.arange(30) * 2.0)
    scene = make_scene(
        np.full((30, 30), 4), 0, ground, transform=Affine(across, 0, lon, 0, -1e-4, lat), crs=4326
    )
    lons, lats = lon_lat(scene)
    rows, cols = (lat - lats) / 1e-4 - 0.5, (lons - lon) % 360 / across - 0.5
    inner = (rows > 0) & (rows < 29) & (cols > 0) & (cols < 29)
    assert inner.sum() > 700
    # Positions are interpolated to 0.01 cell, and the slope is 5 m a cell at most.
    assert np.abs(scene["terrain_m"].values - (3 * rows + 2 * cols))[inner].max() < 0.05
    side_m = EARTH.inv(lons[0, 0], lats[0, 0], lons[0, 1], lats[0, 1])[2]
    assert side_m == pytest.approx(Grid.of(scene).cell_m, rel=0.005)
