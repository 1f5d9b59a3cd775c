"""Reading and writing, on one thread."""

import pytest

import lossmap
from lossmap.analysis.speed import central_site, map_loss
from lossmap.core.storage.stores import Draft
from lossmap.network.maps import plan_coverage
from lossmap.network.store import fill_draft
from lossmap.outputs.gis.geotiff import write_geotiff

CELLS = 4001 * 4001

pytestmark = pytest.mark.usefixtures("one_thread")


@pytest.fixture(scope="module")
def scene(stored, manhattan):
    return lossmap.open_scene(stored("manhattan", manhattan))


def test_write_scene(timed, record, scene, tmp_path):
    loaded = scene.compute()
    record(
        "files write a scene",
        CELLS / timed(lambda: lossmap.write_scene(loaded, tmp_path / "s.zarr", overwrite=True)),
    )


def test_read_scene(timed, record, scene):
    record("files read a scene", CELLS / timed(scene.compute))


def test_zarr_to_zarr(timed, record, scene, tmp_path):
    site = central_site(scene)

    def run():
        draft = Draft.claim(tmp_path / "out.zarr", "result", True)
        fill_draft(*plan_coverage(scene, site, "xia"), draft, False)
        draft.publish()

    record("files xia, five layers, Zarr to Zarr", CELLS / timed(run))


def test_write_geotiff(timed, record, scene, tmp_path):
    result = map_loss(scene, central_site(scene), "xia")
    record(
        "files write one layer as a COG",
        CELLS / timed(lambda: write_geotiff(result, tmp_path / "o.tif", overwrite=True)),
    )
