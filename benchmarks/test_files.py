"""What stores and files cost beside computing, on one thread."""

from functools import partial

import numpy as np
import pytest
from measure import seconds_of
from report import block, table

import lossmap
from lossmap.analysis.speed import central_site, map_loss

WORK = {
    "memory": "The five default layers of `auto`, in memory",
    "zarr": "The same, from Zarr to Zarr",
    "geotiff": "Writing one finished layer as a GeoTIFF",
}

pytestmark = [
    pytest.mark.usefixtures("one_thread"),
    pytest.mark.filterwarnings("ignore::lossmap.InputWarning"),
]


def test_zarr_to_zarr(race, record, target, square, tmp_path):
    site, scene, output = central_site(square), tmp_path / "scene.zarr", tmp_path / "out.zarr"
    lossmap.write_scene(square, scene)

    def in_memory():
        return lossmap.coverage(square, site).compute()

    stored_s, memory_s = race(
        partial(lossmap.write_coverage, scene, site, output, overwrite=True), seconds_of(in_memory), 5
    )
    written = lossmap.open_result(output)
    for name, layer in in_memory().items():
        np.testing.assert_allclose(written[name], layer, atol=0.01, rtol=0)
    record("files memory", square["landcover"].size / memory_s)
    record("files zarr", square["landcover"].size / stored_s)
    target(
        "Five layers from Zarr to Zarr: speed against the same in memory", memory_s / stored_s, at_least=0.6
    )


def test_write_geotiff(timed, record, square, tmp_path):
    result = map_loss(square, central_site(square), "auto")
    seconds = timed(partial(lossmap.export, result, tmp_path / "out.tif", overwrite=True))
    record("files geotiff", square["landcover"].size / seconds)


@block("docs/performance.md")
def files(figures):
    rows = [(title, f"{figures[f'files {name}'] / 1e6:,.1f}") for name, title in WORK.items()]
    return table(("Work", "Million cells/s"), rows)
