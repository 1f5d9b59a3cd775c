"""GDAL crashes the process if a file is closed under a thread that writes to it."""

import threading

import dask
import pytest

import lossmap
from lossmap.datasets import synthetic_city, synthetic_sites
from lossmap.outputs.gis import geotiff


def test_the_file_stays_open_until_every_writer_has_stopped(monkeypatch, tmp_path):
    scene = synthetic_city(40)
    layers = ["path_loss_db", "rx_power_dbm"]
    result = lossmap.coverage(scene, synthetic_sites(scene, 1), "free_space", layers=layers).compute()
    writing, returned, finished, closed = threading.Event(), threading.Event(), threading.Event(), []

    def fail(_values):
        assert writing.wait(30)
        raise OSError("unreadable")

    def write_slowly(writer, _where, _values):
        writing.set()
        returned.wait(0.5)
        closed.append(writer.file.closed)
        finished.set()

    result["rx_power_dbm"].data = (
        result["rx_power_dbm"].chunk().data.map_blocks(fail, meta=result["rx_power_dbm"].data)
    )
    monkeypatch.setattr(geotiff._BandWriter, "__setitem__", write_slowly)
    with dask.config.set(num_workers=2), pytest.raises(OSError, match="unreadable"):
        geotiff.write_geotiff(result, tmp_path / "map.tif")
    returned.set()
    assert finished.wait(30) and closed == [False]
