"""Whole networks from Zarr to Zarr, as commands: start-up, planning and the summary are in the time."""

import shutil

import dask.array as da
import pandas as pd
import pytest
from measure import run_lossmap, viewshed

import lossmap
from lossmap.analysis.speed import central_site
from lossmap.datasets import synthetic_city, synthetic_sites
from lossmap.network.graph import cells_in_range
from lossmap.network.maps import plan_coverage

NETWORK = "--model", "xia", "--radius", 1500

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")


def cover(scene, sites, output, *options, repeats=2):
    """The cheaper of some runs."""
    return min(
        run_lossmap("coverage", scene, sites, "-o", output, "--overwrite", *options) for _ in range(repeats)
    )


def table_of(sites, path):
    pd.DataFrame(map(vars, sites)).dropna(axis=1, how="all").to_csv(path, index=False)
    return path


def identical(a, b):
    first, second = lossmap.open_result(a), lossmap.open_result(b)
    return all(da.isclose(first[name].data, second[name].data, 0, 0, True).all().compute() for name in first)


def test_new_york(record, data, new_york, manhattan, tmp_path):
    distributed = pytest.importorskip("distributed")
    inputs = new_york(2), data / "new_york/sites.csv"
    square, turns = manhattan(), []
    with viewshed(square, central_site(square)) as clock:
        for _ in range(3):
            two = cover(*inputs, tmp_path / "two.zarr", *NETWORK, "--threads", 2, repeats=1)
            seconds = min(clock() for _ in range(5))
            turns.append(
                (two, seconds, cover(*inputs, tmp_path / "one.zarr", *NETWORK, "--threads", 1, repeats=1))
            )
    two, seconds, one = map(min, zip(*turns, strict=True))
    theirs = square["landcover"].size / seconds
    cover(*inputs, tmp_path / "small.zarr", *NETWORK, "--chunk", 700, repeats=1)
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        workers = cover(
            *inputs, tmp_path / "cluster.zarr", *NETWORK, "--scheduler", cluster.scheduler_address
        )
    job, _ = plan_coverage(lossmap.open_scene(inputs[0]), lossmap.read_sites(inputs[1]), "xia", radius_m=1500)
    cells = cells_in_range(job)
    figures = {
        "cells": cells,
        "seconds": two.seconds,
        "peak_mib": two.peak_mib,
        "viewshed": two.seconds / (cells / theirs),
        "threads": one.seconds / two.seconds,
        "workers": two.seconds / workers.seconds,
    }
    record("new york", figures)
    assert all(
        identical(tmp_path / "two.zarr", tmp_path / f"{other}.zarr") for other in ("one", "small", "cluster")
    )
    assert figures["viewshed"] <= 2 and two.peak_mib <= 2048
    assert figures["threads"] >= 1.7 and figures["workers"] >= 0.7


def test_ten_times_the_city(record, stored, tmp_path):
    """The smaller city has New York's area and number of masts."""
    costs = []
    for side, masts in ((6820, 656), (21_567, 6560)):
        scene = synthetic_city(side)
        inputs = (
            stored(f"city_{side}", lambda scene=scene: scene),
            table_of(synthetic_sites(scene, masts), tmp_path / "s.csv"),
        )
        costs.append(
            cover(*inputs, tmp_path / "out.zarr", *NETWORK, "--threads", 2, repeats=1 if costs else 2)
        )
        shutil.rmtree(tmp_path / "out.zarr")
    time, memory = (large / small for small, large in zip(*costs, strict=True))
    record("ten times", {"time": time, "memory": memory})
    assert time <= 12 and memory <= 1.5


def test_one_tall_mast(record, stored, tmp_path):
    scene = synthetic_city(20_000, hills=True)
    mast = lossmap.Site(
        name="tower", x=float(scene.x[9000]), y=float(scene.y[11_000]), height_m=200, frequency_mhz=700
    )
    inputs = stored("hills", lambda: scene), table_of([mast], tmp_path / "mast.csv")
    two, one = (cover(*inputs, tmp_path / "out.zarr", "--threads", threads, repeats=1) for threads in (2, 1))
    shutil.rmtree(tmp_path / "out.zarr")
    record(
        "tall mast", {"seconds": two.seconds, "peak_mib": two.peak_mib, "threads": one.seconds / two.seconds}
    )
    assert two.peak_mib <= 2048
