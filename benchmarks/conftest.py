"""What the benchmarks share: the folder of real data, scenes and clocks."""

from pathlib import Path

import dask
import numpy as np
import pytest
import report
from threadpoolctl import threadpool_limits

import lossmap
from lossmap.core.classes import Cover
from lossmap.core.grid import Grid
from lossmap.datasets import synthetic_city


def pytest_addoption(parser, pluginmanager):
    pluginmanager.register(report)
    parser.addoption("--data", type=Path, help="folder of real data; what needs it is skipped without it")
    parser.addoption("--scenes", type=Path, help="folder that keeps built scenes between runs")
    parser.addoption("--shrink", type=int, default=1, help="divide the sides of large scenes, for a trial")


def pytest_configure(config):
    if config.getoption("--shrink") != 1 and config.getoption("--publish"):
        raise pytest.UsageError("figures of shrunken scenes are not published; leave out --shrink")
    if (folder := config.getoption("--data")) and not folder.is_dir():
        raise pytest.UsageError(f"--data: there is no folder {folder}")


@pytest.fixture(scope="session")
def has_data(request):
    return request.config.getoption("--data") is not None


@pytest.fixture(scope="session")
def data(request, has_data):
    if not has_data:
        pytest.skip("needs the real data: pass --data FOLDER")
    return request.config.getoption("--data").resolve()


@pytest.fixture(scope="session")
def shrink(request):
    return request.config.getoption("--shrink")


@pytest.fixture(scope="session")
def scenes(request, tmp_path_factory):
    """The folder of built scenes."""
    folder = request.config.getoption("--scenes") or tmp_path_factory.mktemp("scenes")
    folder.mkdir(parents=True, exist_ok=True)
    return folder.resolve()


@pytest.fixture(scope="session")
def stored(scenes):
    """Write a scene once, and give its path."""

    def store(name, build):
        if not (path := scenes / f"{name}.zarr").exists():
            lossmap.write_scene(build(), path)
        return path

    return store


@pytest.fixture(scope="session")
def new_york(data, scenes):
    """The path of all New York at a cell size."""

    def store(cell_m):
        if not (path := scenes / f"new_york_{cell_m}.zarr").exists():
            lossmap.build_scene(
                buildings=data / "new_york/buildings.gpkg.zip", resolution_m=cell_m, output=path
            )
        return path

    return store


@pytest.fixture(scope="session")
def manhattan(new_york):
    """A square of 1 m cells around Madison Square, in memory."""
    whole = lossmap.open_scene(new_york(1))
    grid = Grid.of(whole)
    centre = [round(each) for each in grid.locate(*grid.project(-73.988, 40.742))]

    def square(side=4001):
        top, left = (
            min(max(at - side // 2, 0), size - side) for at, size in zip(centre, grid.shape, strict=True)
        )
        return whole.isel(y=slice(top, top + side), x=slice(left, left + side)).compute()

    return square


@pytest.fixture(scope="session")
def square(request, has_data, shrink):
    """The flat scene on which one site is timed, in memory: Manhattan, or else a made-up city."""
    side = 4001 // shrink
    scene = (
        request.getfixturevalue("manhattan")(side) if has_data else synthetic_city(side, cell_m=1).compute()
    )
    name = "Manhattan" if has_data else "a made-up city"
    return scene.assign_attrs(title=f"{side} × {side} cells of {name} at 1 m")


@pytest.fixture(scope="session")
def wooded_hills(square):
    """That scene with made-up hills, and made-up trees in open ground."""
    side = square.sizes["x"]
    made_up = synthetic_city(side, cell_m=1, hills=True).compute()
    seeds = np.random.default_rng(0).random((side // 8 + 1,) * 2) < 0.15
    clumps = np.kron(seeds, np.ones((8, 8), bool))[:side, :side]
    trees = (square["landcover"].values == Cover.PLAIN) & (
        clumps | (made_up["landcover"].values == Cover.TREE)
    )
    return square.assign(
        landcover=square["landcover"].where(~trees, np.uint8(Cover.TREE)),
        height_m=square["height_m"].where(~trees, np.float32(12)),
        terrain_m=(("y", "x"), made_up["terrain_m"].values),
    )


@pytest.fixture
def one_thread():
    with dask.config.set(num_workers=1), threadpool_limits(1):
        yield


@pytest.fixture
def timed(benchmark):
    """The best of seven warm runs, in seconds."""

    def run(work):
        benchmark.pedantic(work, rounds=7, warmup_rounds=1)
        if benchmark.stats is None:
            pytest.skip("timing is switched off")
        return benchmark.stats.stats.min

    return run


@pytest.fixture
def race(benchmark):
    """The best seconds of some work and of a yardstick's clock. They take turns, to meet the same noise."""

    def run(work, clock, rounds=7):
        theirs = []
        benchmark.pedantic(work, setup=lambda: theirs.append(clock()), rounds=rounds, warmup_rounds=1)
        if benchmark.stats is None:
            pytest.skip("timing is switched off")
        return benchmark.stats.stats.min, min(theirs[1:])

    return run
