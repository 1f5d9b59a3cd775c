"""A lazy result among other Dask arrays."""

import dask
import dask.array as da
import numpy as np
from network.fields import field, site

import lossmap
from lossmap.network import canvas


def lazy():
    return lossmap.coverage(field(), site(3, 4), "free_space", chunk=32)


def test_layers_come_back_in_the_order_asked():
    result, whole = lazy(), lazy().compute()
    loss, ones, power = dask.compute(result.path_loss_db.data, da.ones(3), result.rx_power_dbm.data)
    assert np.array_equal(loss, whole.path_loss_db) and np.array_equal(power, whole.rx_power_dbm)
    assert ones.tolist() == [1, 1, 1]


def test_a_derived_layer_can_join_the_result():
    result = lazy()
    found = result.assign(margin_db=result.rx_power_dbm + 100).compute()
    assert np.array_equal(found.margin_db, found.rx_power_dbm + 100)


def test_only_a_layer_that_is_asked_for_whole_is_held_whole(monkeypatch):
    held, array = set(), canvas.Canvas.array

    def spy(self, name, *rest):
        found = array(self, name, *rest)
        held.update([name] * (found is not None))
        return found

    monkeypatch.setattr(canvas.Canvas, "array", spy)
    result = lazy()
    first = result.path_loss_db.values
    assert held == {"path_loss_db"}
    held.clear()
    assert result.path_loss_db.max().compute() == first.max() and not held
    assert not np.shares_memory(first, result.path_loss_db.values)
