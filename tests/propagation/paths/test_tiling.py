"""Chunks, threads and the way the inputs are stored change no bit of a result."""

import dask.array as da
import numpy as np
import pytest
from building import BUILDING, DISTRICT, PLAIN, patchwork, scene_of, site_at
from hypothesis import given, settings
from hypothesis import strategies as st

import lossmap
from lossmap.network import graph
from lossmap.propagation.paths.catalogue import FEATURES

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")

LAYERS = ["path_loss_db", "rx_power_dbm", "best_server", "sinr_db", "flags", *FEATURES]


def computed(scene, sites, chunk=4096, threads=1, model="auto"):
    lazy = lossmap.coverage(scene, sites, model, layers=LAYERS if model == "auto" else None, chunk=chunk)
    return lazy.compute(scheduler="threads" if threads > 1 else "synchronous", num_workers=threads)


def assert_same_bits(got, expected):
    for name in expected.data_vars:
        np.testing.assert_array_equal(got[name].values, expected[name].values, name, strict=True)


def positions(size):
    """Along one axis: anywhere, the first and last cell, the scene's edges, cell edges, and outside."""
    return st.one_of(
        st.floats(-0.5, size - 0.5),
        st.sampled_from([0, size - 1, -0.5, size - 0.5]),
        st.integers(0, size).map(lambda edge: edge - 0.5),
        st.floats(-40, size + 40),
    )


@st.composite
def networks(draw, rows, cols, radii):
    shape = draw(rows), draw(cols)
    shape = shape[::-1] if draw(st.booleans()) else shape
    layers = patchwork(shape, draw(st.integers(0, 99)), hills=draw(st.booleans()), gaps=draw(st.booleans()))
    if layers[2] is not None:
        layers[2][0, 0] = 50  # Some ground must be known.
    sites = [
        site_at(
            draw(positions(shape[0])),
            draw(positions(shape[1])),
            draw(st.sampled_from([6, 18, 45])),
            name=index,
            radius_m=draw(radii) if index else None,
        )
        for index in range(draw(st.integers(1, 3)))
    ]
    return scene_of(*layers), sites


@settings(max_examples=25)
@given(
    networks(st.integers(1, 40), st.integers(1, 50), st.sampled_from([None, 45, 110, 300])),
    st.sampled_from([8, 9, 13, 16, 17, 31]),
    st.sampled_from([1, 3]),
    st.sampled_from(["auto", "auto", "xia", "blaunstein", "hata"]),
)
def test_small_scenes(network, chunk, threads, model):
    assert_same_bits(computed(*network, chunk, threads, model), computed(*network, model=model))


@settings(max_examples=12)
@given(
    networks(st.integers(1, 70), st.integers(510, 600), st.sampled_from([None, 600, 1400, 2700])),
    st.sampled_from([42, 63, 100, 126, 127, 252]),
)
def test_rays_that_double(network, chunk):
    assert_same_bits(computed(*network, chunk, 2), computed(*network))


@pytest.mark.parametrize("chunk", [3, 8, 13, 16])
@pytest.mark.parametrize("model", ["auto", "xia"])
def test_districts_and_corner_gaps(model, chunk):
    """Single cells, so that buildings meet at corners on every border and corner between tiles."""
    random, shape = np.random.default_rng(3), (26, 35)
    cover = random.choice([BUILDING, PLAIN, DISTRICT], shape, p=[0.4, 0.35, 0.25])
    height = random.uniform(3, 25, shape) * (cover != PLAIN)
    scene = scene_of(cover, height, patchwork(shape, hills=True)[2], density=random.uniform(0.1, 0.9, shape))
    sites = [site_at(15.6, 15.9, 28), site_at(3, 30, 12, name="b")]
    assert_same_bits(computed(scene, sites, chunk, 2, model), computed(scene, sites, model=model))
    tiled, whole = (lossmap.path_features(scene, sites[0], "exact", chunk=each) for each in (chunk, 64))
    assert_same_bits(tiled.compute(), whole.compute())


@pytest.mark.parametrize("chunk", [1, 2, 3, 7])
def test_tiny_chunks(chunk):
    scene, site = scene_of(*patchwork((9, 11), hills=True, patch=2)), site_at(7.5, 2.2, 12)
    lazy = lossmap.coverage(scene, site, chunk=chunk)
    assert lazy.path_loss_db.data.chunksize == (chunk, chunk)
    assert_same_bits(lazy.compute(), lossmap.coverage(scene, site).compute())


@pytest.mark.parametrize("relayed", [[], [0], [1, 0]], ids=str)
def test_relayed_rays_equal_rays_marched_inside_each_task(monkeypatch, relayed):
    scene = scene_of(*patchwork((270, 280), seed=2, hills=True, gaps=True))
    sites = [site_at(3.4, 6.5, 25), site_at(275, 262.2, 40, name="b")]
    whole = computed(scene, sites)
    monkeypatch.setattr(graph, "_relayed_masts", lambda *_: relayed)
    assert_same_bits(computed(scene, sites, 63, 2), whole)


def test_the_exact_walk_in_chunks():
    scene, site = scene_of(*patchwork((33, 47), hills=True, gaps=True)), site_at(20.3, 9.5, 15)
    tiled, whole = (lossmap.path_features(scene, site, "exact", chunk=chunk).compute() for chunk in (10, 64))
    assert_same_bits(tiled, whole)


def test_one_far_chunk_can_be_computed_alone():
    scene, site, corner = (
        scene_of(*patchwork((60, 70), hills=True)),
        site_at(4, 5),
        {"y": slice(50, 60), "x": slice(62, 70)},
    )
    assert_same_bits(
        lossmap.coverage(scene, site, chunk=16).isel(corner).compute(),
        lossmap.coverage(scene, site).compute().isel(corner),
    )


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


STORAGE = {
    "fortran": np.asfortranarray,
    "strided": lambda array: np.repeat(np.repeat(array, 2, 0), 3, 1)[::2, ::3],
    "reversed": lambda array: array[::-1, ::-1].copy()[::-1, ::-1],
    "rows reversed": lambda array: array[::-1].copy()[::-1],
    "read-only": read_only,
    "float64": lambda array: array.astype(float),
    "big-endian": lambda array: array.astype(array.dtype.newbyteorder(">")),
    "dask": lambda array: da.from_array(array, chunks=(11, 23)),
}


@pytest.mark.parametrize("model", ["auto", "hata"])
@pytest.mark.parametrize("storage", STORAGE)
def test_storage_of_the_inputs(storage, model):
    layers, site = patchwork((37, 45), seed=4, hills=True, gaps=True), site_at(12.2, 30.7, 20)
    scene, usual = scene_of(*map(STORAGE[storage], layers)), scene_of(*layers)
    assert_same_bits(computed(scene, site, 20, model=model), computed(usual, site, model=model))
    points = {"x": usual.x.values[:37], "y": usual.y.values, "model": model}
    assert_same_bits(lossmap.predict(scene, site, **points), lossmap.predict(usual, site, **points))


def test_inputs_are_unchanged():
    layers, site = patchwork((37, 45), seed=4, hills=True, gaps=True), site_at(12, 30)
    scene = scene_of(*layers)
    before = scene.copy(deep=True)
    computed(scene, site, 16, 2)
    lossmap.path_features(scene, site, "exact").compute()
    assert scene.identical(before)
    for layer, fresh in zip(layers, patchwork((37, 45), seed=4, hills=True, gaps=True), strict=True):
        np.testing.assert_array_equal(layer, fresh)


@pytest.mark.parametrize("hills", [False, True])
def test_a_cropped_scene_gives_the_cropped_result(hills):
    scene, site = scene_of(*patchwork((60, 70), seed=9, hills=hills)), site_at(25.25, 31.5)
    window, inner = {"y": slice(11, 50), "x": slice(17, 58)}, {"y": slice(1, -1), "x": slice(1, -1)}
    got, expected = computed(scene.isel(window), site, 16), computed(scene, site).isel(window)
    np.testing.assert_array_equal(got.x, expected.x)
    assert_same_bits(
        got.isel(inner), expected.isel(inner)
    )  # At the border, ground lacks a neighbour to lean on.
