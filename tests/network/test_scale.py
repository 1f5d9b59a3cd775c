"""What the graph carries, what its tasks read, and what is refused."""

from collections import Counter

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
from network.fields import assert_same_layers, site

import lossmap
from lossmap.datasets.synthetic import synthetic_city, synthetic_sites
from lossmap.propagation.paths import relay


def at_cell(scene, row, col, **fields):
    return site(x=float(scene.x[col]), y=float(scene.y[row]), **{"height_m": 60} | fields)


def graph_of(result):
    return dict(result.__dask_graph__())


@pytest.fixture(scope="module")
def city():
    return synthetic_city((150, 170), cell_m=4, hills=True).compute()


@pytest.mark.parametrize(("chunk", "threads"), [(5, 2), (31, 1), (31, 3), (64, 2)])
def test_chunks_and_threads_change_nothing(city, chunk, threads):
    scene = city.isel(x=slice(60), y=slice(50)) if chunk < 8 else city
    sites = [
        *synthetic_sites(scene, 3),
        at_cell(scene, 20, 30, radius_m=90),
        at_cell(scene, 40, 5, radius_m=900),
    ]
    whole = lossmap.coverage(scene, sites, radius_m=300).compute()
    with dask.config.set(num_workers=threads):
        assert_same_layers(lossmap.coverage(scene, sites, radius_m=300, chunk=chunk).compute(), whole)


def test_the_graph_carries_no_rasters(tmp_path):
    lossmap.write_scene(synthetic_city(2048), tmp_path / "city.zarr")
    scene = lossmap.open_scene(tmp_path / "city.zarr")
    result = lossmap.coverage(scene, synthetic_sites(scene, 10), "xia", radius_m=500)
    assert len(cloudpickle.dumps(graph_of(result))) < 60_000  # The scene has 21 MB.


def test_the_graph_grows_with_the_pairs_that_touch():
    def size(side):
        scene, places = synthetic_city(64 * side), range(32, 64 * side, 64)
        sites = [at_cell(scene, row, col, height_m=90) for row in places for col in places]
        graph = graph_of(lossmap.coverage(scene, sites, radius_m=150, chunk=64))
        return np.array([len(graph), len(cloudpickle.dumps(graph))])

    # Nine times the sites and chunks make 81 times the pairs, and 11.6 times those that touch.
    assert (size(12) < 12 * size(4)).all()


@pytest.mark.parametrize("masts", [1, 2])
def test_a_task_reads_only_what_its_rays_cross(masts):
    scene, read = synthetic_city(9 * 32).compute(), set()

    def spy(block, block_id):
        read.add(block_id)
        return block

    watched = da.from_array(scene.landcover.values, 32).map_blocks(spy, meta=np.empty((0, 0), np.uint8))
    sites = [at_cell(scene, 144, 48, height_m=90), at_cell(scene, 16, 272, height_m=90, radius_m=20)][:masts]
    result = lossmap.coverage(scene.assign(landcover=(("y", "x"), watched)), sites, radius_m=270, chunk=32)
    read.clear()
    assert result.path_loss_db[256:, 256:].isnull().all()
    assert not read
    assert result.path_loss_db[128:160, 128:160].notnull().all()
    # Those that the rays cross, and their neighbours for the cells along the border.
    assert {(4, 1), (4, 2), (4, 3), (4, 4)} <= read <= {(row, col) for row in (3, 4, 5) for col in range(6)}


@pytest.mark.parametrize("masts", [1, 2])
def test_long_rays_are_not_marched_again_for_each_chunk(monkeypatch, masts):
    scene, marched, march = synthetic_city(8 * 24).compute(), [], relay._march

    def spy(mast, *rest):
        marched.append(mast.sectors[0])
        return march(mast, *rest)

    monkeypatch.setattr(relay, "_march", spy)
    sites = [at_cell(scene, 80, 100, height_m=90), at_cell(scene, 10, 30, height_m=90)][:masts]
    lossmap.coverage(scene, sites, chunk=24).compute()
    counts = Counter(marched)
    assert counts[0] == 64
    assert counts[1] <= 2 * 64  # Once to pass the rays on, and once for the chunk's values.


@pytest.mark.parametrize(
    ("size", "options", "message"),
    [
        (200_000, {}, r"200,000 x 200,000 cells of 2 m, about \d+ GiB"),
        (20_000, {"chunk": 16}, "1,562,500 tasks"),
        (20_000, {"chunk": 20_000}, "1,525.9 MiB"),
        (20_000, {"layers": ["site_path_loss_db"]}, "600 layers"),
        (20_000, {"chunk": 64}, "600 masts .* chunks in all"),
    ],
)
@pytest.mark.filterwarnings("ignore::lossmap.InputWarning", "ignore:Increasing number of chunks")
def test_jobs_past_the_limits_are_refused_with_their_size(size, options, message):
    scene = synthetic_city(size)
    sites = [site(x=500_010, y=5_599_990, height_m=30 + number / 100) for number in range(600)]
    with pytest.raises(lossmap.InputError, match=message):
        lossmap.coverage(scene, sites, **options)
