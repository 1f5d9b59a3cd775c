"""One site on one thread, warm, through ``coverage(...).compute()``; each yardstick is timed beside it."""

import ctypes
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from measure import seconds_of, viewshed

import lossmap
from lossmap.analysis.speed import central_site, map_loss
from lossmap.core.classes import Cover
from lossmap.datasets import synthetic_city
from lossmap.kernels import rows
from lossmap.kernels.simd.memory import scratch
from lossmap.propagation.models.choose import choose_model
from lossmap.propagation.models.setup import Radio
from lossmap.propagation.models.table import MODELS

AGAINST_VIEWSHED = {"xia": 1.0, "walfisch_bertoni": 1.0, "blaunstein": 1.0}

pytestmark = [
    pytest.mark.usefixtures("one_thread"),
    pytest.mark.filterwarnings("ignore::lossmap.InputWarning"),
]


@pytest.fixture(scope="module")
def city(manhattan):
    scene = manhattan()
    return scene, central_site(scene)


@pytest.fixture(scope="module")
def wooded_hills(city):
    """Manhattan's data has neither terrain nor trees, so it gets made-up hills, and trees in open ground."""
    scene = city[0]
    made_up = synthetic_city(4001, cell_m=1, hills=True).compute()
    clumps = np.kron(np.random.default_rng(0).random((501, 501)) < 0.15, np.ones((8, 8), bool))[:4001, :4001]
    trees = (scene["landcover"].values == Cover.PLAIN) & (
        clumps | (made_up["landcover"].values == Cover.TREE)
    )
    return scene.assign(
        landcover=scene["landcover"].where(~trees, np.uint8(Cover.TREE)),
        height_m=scene["height_m"].where(~trees, np.float32(12)),
        terrain_m=(("y", "x"), made_up["terrain_m"].values),
    )


def against_viewshed(race, record, name, scene, site, model):
    with viewshed(scene, site) as clock:
        ours, theirs = (
            scene["landcover"].size / each for each in race(partial(map_loss, scene, site, model), clock)
        )
    record(f"model {name}", {"rate": ours, "viewshed": theirs})
    return ours / theirs


def speed_ratio(race, first, second):
    """Cells per second of one ``map_loss`` against another, each given by its arguments."""
    seconds = race(partial(map_loss, *first), seconds_of(partial(map_loss, *second)))
    return first[0]["landcover"].size / seconds[0] / (second[0]["landcover"].size / seconds[1])


@pytest.mark.parametrize("model", MODELS)
def test_model_beside_viewshed(race, record, city, model):
    assert against_viewshed(race, record, model, *city, model) >= AGAINST_VIEWSHED.get(model, 0.1)


def test_auto_with_terrain_and_trees(race, record, city, wooded_hills):
    assert (
        against_viewshed(race, record, "auto, with terrain and trees", wooded_hills, city[1], "auto") >= 0.5
    )


@pytest.mark.parametrize("model", [*AGAINST_VIEWSHED, "auto"])
def test_chunks_against_one_chunk(race, record, city, wooded_hills, model):
    work = wooded_hills if model == "auto" else city[0], city[1], model
    record(f"chunks {model}", ratio := speed_ratio(race, work, (*work, 4001)))
    assert ratio >= 0.7


def test_growth_with_size(race, record, manhattan):
    works = [(scene, central_site(scene), "xia") for scene in map(manhattan, (8001, 2001))]
    record("growth", ratio := speed_ratio(race, *works))
    assert ratio >= 0.7


def test_integral_against_closed_form(race, record, city):
    record("integral", ratio := speed_ratio(race, (*city, "blaunstein_integral"), (*city, "blaunstein")))
    assert ratio >= 0.3


def test_sweep_against_exact_walk(race, record, city):
    scene, site = city
    ys, xs = np.random.default_rng(0).integers(0, 4001, (2, 20_000))
    walk = partial(lossmap.predict, scene, site, x=scene.x.values[xs], y=scene.y.values[ys], model="xia")
    walked, swept = np.array([ys.size, 4001**2]) / race(walk, seconds_of(partial(map_loss, *city, "xia")), 5)
    record("exact walk", {"rate": walked, "sweep": swept / walked})
    assert swept / walked >= 200


def test_every_path_feature(timed, record, city, wooded_hills):
    seconds = timed(lambda: lossmap.path_features(wooded_hills, city[1]).compute())
    record("path features", wooded_hills["landcover"].size / seconds)


def plain_numpy(model, distance_m):
    """The formula at 1800 MHz, 30 m and 1.5 m, floored at free space, with its constants folded."""
    at_1_km, at_10_km = lossmap.path_loss(
        model, frequency_mhz=1800, distance_m=[1e3, 1e4], tx_height_m=30
    ).tolist()
    lg_km = np.log10(np.maximum(distance_m, 1) / 1000)
    return np.maximum(at_1_km + (at_10_km - at_1_km) * lg_km, 97.5532 + 20 * lg_km)


@pytest.mark.parametrize("model", ["ericsson", "hata"])
def test_map_against_numpy(race, record, city, model):
    """NumPy makes the same map from the same scene: distances, the formula, and the indoor loss."""
    scene, site = city[0], replace(city[1], height_m=30)

    def with_numpy():
        dy, dx = (scene.y.values - site.y).astype(np.float32), (scene.x.values - site.x).astype(np.float32)
        loss_db = plain_numpy(model, np.sqrt(dy[:, None] ** 2 + dx**2))
        return loss_db + np.float32(15) * (
            (scene["landcover"].values == 1) & (scene["height_m"].values > 1.5)
        )

    assert with_numpy().dtype == np.float32
    np.testing.assert_allclose(map_loss(scene, site, model)["path_loss_db"], with_numpy(), atol=0.01)
    ours, theirs = race(partial(map_loss, scene, site, model), seconds_of(with_numpy))
    ratio = theirs / ours
    record(f"numpy {model}", ratio)
    assert ratio >= 3


def test_kernel_against_numpy(race, record):
    """The ``ericsson`` loop alone, from an array of distances to an array of losses."""
    count = 4001 * 4001
    table = np.zeros((rows.LOSS + 1, scratch(1, count).shape[1]), np.float32)  # Unused rows stay untouched.
    table[rows.DISTANCE], table[rows.OWN_TX_HEIGHT], table[rows.INDOORS] = (
        np.linspace(1, 3000, table.shape[1]),
        30,
        0,
    )
    call = choose_model("ericsson").call(Radio(1800.0, 30.0, 1.5), False)
    loop = ctypes.CFUNCTYPE(None, *[ctypes.c_ssize_t] * 5)(call.address)
    arguments = table.ctypes.data, table.shape[1], count, call.numbers.ctypes.data, call.data.ctypes.data
    with_numpy = partial(plain_numpy, "ericsson", table[rows.DISTANCE, :count])
    ours, theirs = race(partial(loop, *arguments), seconds_of(with_numpy))
    ratio = theirs / ours
    np.testing.assert_allclose(table[rows.LOSS, :count], with_numpy(), atol=0.01)
    record("numpy kernel", ratio)
    assert ratio >= 4
