"""What the benchmarks share: the folder of real data, scenes and clocks."""

from pathlib import Path

import dask
import pytest
import report
from threadpoolctl import threadpool_limits

import lossmap
from lossmap.core.grid import Grid
from lossmap.inputs.geodata.build import build_scene


def pytest_addoption(parser, pluginmanager):
    pluginmanager.register(report)
    parser.addoption("--data", type=Path, help="folder of real data; what needs it is skipped without it")


@pytest.fixture(scope="session")
def data(request):
    folder = request.config.getoption("--data")
    if folder is None or not folder.is_dir():
        pytest.skip("needs the real data: pass --data FOLDER")
    return folder.resolve()


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """Write a scene once, and give its path."""
    folder = tmp_path_factory.mktemp("scenes")

    def store(name, build):
        if not (folder / f"{name}.zarr").exists():
            lossmap.write_scene(build(), folder / f"{name}.zarr")
        return folder / f"{name}.zarr"

    return store


@pytest.fixture(scope="session")
def new_york(data, stored):
    """The path of all New York at a cell size."""
    footprints = data / "new_york/buildings.gpkg.zip"
    return lambda cell_m: stored(
        f"new_york_{cell_m}", lambda: build_scene(buildings=[footprints], resolution_m=cell_m)
    )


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

    def run(work, clock, rounds=11):
        theirs = []
        benchmark.pedantic(work, setup=lambda: theirs.append(clock()), rounds=rounds, warmup_rounds=1)
        if benchmark.stats is None:
            pytest.skip("timing is switched off")
        return benchmark.stats.stats.min, min(theirs[1:])

    return run
