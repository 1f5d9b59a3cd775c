"""Gathers and transposes against NumPy's indexing."""

import numba
import numpy as np
import pytest

from lossmap.kernels.simd.lanes import LANES, REGISTER
from lossmap.kernels.simd.memory import (
    gather,
    gather_alternate,
    gather_dense,
    load,
    pointer_to,
    store,
    to_integers,
    transpose,
)


@pytest.mark.parametrize(("pick", "steepest"), [(gather_dense, 1.0), (gather_alternate, 2.06), (gather, 9.0)])
def test_gathers_follow_rising_indices(pick, steepest):
    @numba.njit
    def picked(values, indices, out):
        store(pointer_to(out), 0, pick(pointer_to(values), to_integers(load(pointer_to(indices), 0))))

    random = np.random.default_rng(0)
    values, out = random.random(64 + 10 * LANES, np.float32), np.empty(LANES, np.float32)
    for slope in np.linspace(0, steepest, 50):
        for start in random.uniform(0, 50, 20):
            indices = np.rint(start + slope * np.arange(LANES))
            picked(values, indices.astype(np.float32), out)
            np.testing.assert_array_equal(out, values[indices.astype(int)])


def test_transpose_turns_one_square_and_touches_nothing_else():
    @numba.njit
    def turn(source, target):
        transpose(pointer_to(source), source.shape[1], pointer_to(target), target.shape[1])

    source = np.random.default_rng(0).random((REGISTER, REGISTER + 3), np.float32)
    target = np.zeros((REGISTER + 1, REGISTER + 5), np.float32)
    turn(source, target)
    np.testing.assert_array_equal(target, np.pad(source[:, :REGISTER].T, ((0, 1), (0, 5))))
