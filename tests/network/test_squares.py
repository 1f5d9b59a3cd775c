"""On a cluster, the tiles of a large job are written in squares."""

import pytest
import xarray as xr

import lossmap
from lossmap.core.storage.writers import running_jobs
from lossmap.datasets import synthetic_city, synthetic_sites

distributed = pytest.importorskip("distributed", reason="needs the extra [cluster]")


@pytest.mark.filterwarnings("ignore::lossmap.InputWarning")
def test_squares_of_tiles_give_the_same_result(tmp_path):
    lossmap.write_scene(city := synthetic_city((600, 590)), tmp_path / "city.zarr")
    inputs, options = (tmp_path / "city.zarr", synthetic_sites(city, 12)), {"radius_m": 100, "chunk": 40}
    on_threads, working = lossmap.write_coverage(*inputs, tmp_path / "threads.zarr", **options), []

    def count_tasks(graph):
        working.extend(key for key, task in graph.dask.items() if hasattr(task, "func") and len(key) == 3)
        return graph.compute()

    loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    small = {"host": "tcp://127.0.0.1", "processes": False, "n_workers": 1, "threads_per_worker": 2}
    with distributed.Client(**small, **loopback), running_jobs(count_tasks):
        on_cluster = lossmap.write_coverage(*inputs, tmp_path / "cluster.zarr", **options)
    assert len(working) == 8 * 8  # 15 by 15 tiles, in squares of 2.
    xr.testing.assert_equal(on_cluster, on_threads)
