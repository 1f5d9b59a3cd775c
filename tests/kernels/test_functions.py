"""The vector functions against NumPy, at the accuracy that their docstrings state."""

import numba
import numpy as np
import pytest
from building import assert_near

from lossmap.kernels.simd import functions as fn
from lossmap.kernels.simd.lanes import LANES
from lossmap.kernels.simd.memory import load, load_first, pointer_to, store, store_first

NAMES = ("lg", "exp", "sin", "atan2", "sqrt", "rint", "floor", "minimum", "maximum", "where", "anywhere")
SIZE = 256 * LANES


@numba.njit(error_model="numpy")
def _evaluate(xs, ys, out):
    for at in range(0, SIZE, LANES):
        x, y = load(pointer_to(xs), at), load(pointer_to(ys), at)
        results = (
            fn.lg(x),
            fn.exp(x),
            fn.sin(x),
            fn.atan2(y, x),
            fn.sqrt(x),
            fn.rint(x),
            fn.floor(x),
            fn.minimum(x, y),
            fn.maximum(x, y),
            fn.where(x > y, x, -1.0),
            fn.where(fn.anywhere(x > y), x, y),
        )
        for row in range(len(results)):
            store(pointer_to(out), row * SIZE + at, results[row])


def vector(name, x, y=0.0):
    """A vector function's results, with the float32 arguments that it got, in float64."""
    x, y = (np.resize(np.asarray(each, np.float32), SIZE) for each in (x, y))
    out = np.empty((len(NAMES), SIZE), np.float32)
    _evaluate(x, y, out)
    return out[NAMES.index(name)].astype(float), x.astype(float), y.astype(float)


@pytest.mark.parametrize(("decades", "tolerance"), [(6, 1e-6), (37, 8e-6)])  # Far out, two steps of float32.
def test_lg(decades, tolerance):
    got, x, _ = vector("lg", np.logspace(-decades, decades, SIZE))
    assert_near(got, np.log10(x), tolerance)


def test_exp():
    got, x, _ = vector("exp", np.linspace(-87, 87, SIZE))
    assert_near(got / np.exp(x), 1, 1e-5)


def test_exp_saturates():
    got = vector("exp", [-1e9, -200, 200, 1e9])[0][:4]
    assert 0 <= got[0] == got[1] < 1e-37
    assert 1e37 < got[2] == got[3] < np.inf


@pytest.mark.parametrize("reach", [4, 10_000])
def test_sin(reach):
    got, x, _ = vector("sin", np.linspace(-reach, reach, SIZE))
    assert_near(got, np.sin(x), 1e-6 + reach * 2**-24)


def test_atan2():
    angle, size = np.linspace(-3.14, 3.14, SIZE), np.resize([1e-9, 1, 1e9], SIZE)
    for x, y in ((size * np.cos(angle), size * np.sin(angle)), ([0, 1, 0, -1, 0], [0, 0, 1, 0, -1])):
        got, x, y = vector("atan2", x, y)
        assert_near(got, np.arctan2(y, x), 1e-6)


@pytest.mark.parametrize("name", ["sqrt", "rint", "floor"])
def test_instructions_round_like_numpy(name):
    got, x, _ = vector(name, np.arange(0 if name == "sqrt" else -500, 500, 0.25))
    np.testing.assert_array_equal(got, getattr(np, name)(x.astype(np.float32)))


@pytest.mark.parametrize("name", ["minimum", "maximum"])
def test_extremes_keep_a_leading_nan(name):
    got, x, y = vector(name, [1, 5, np.nan, -np.inf], [2, -3, 0, 7])
    np.testing.assert_array_equal(got, getattr(np, name)(x, y))


def test_where_chooses_by_lane_and_anywhere_by_register():
    x = np.zeros(SIZE)
    x[[0, 3 * LANES - 1]] = 2
    np.testing.assert_array_equal(vector("where", x, 1)[0], np.where(x > 1, x, -1))
    touched = np.isin(np.arange(SIZE) // LANES, [0, 2])
    np.testing.assert_array_equal(vector("anywhere", x, 1)[0], np.where(touched, x, 1))


@numba.njit
def _look_up_first(table, indices, count, out):
    store_first(
        pointer_to(out), 0, fn.lookup(pointer_to(table), load_first(pointer_to(indices), 0, count)), count
    )


@pytest.mark.parametrize("count", [1, LANES - 1, LANES, LANES + 5])
def test_a_partial_register_touches_only_its_lanes(count):
    table, indices = np.arange(100, 200, dtype=np.float32), 3 * np.arange(2 * LANES, dtype=np.float32)
    out = np.full(2 * LANES, -1, np.float32)
    _look_up_first(table, indices, count, out)
    np.testing.assert_array_equal(out, np.where(np.arange(2 * LANES) < min(count, LANES), 100 + indices, -1))
