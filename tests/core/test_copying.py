"""Publishing a store where nothing can be renamed."""

import fsspec
import pytest
import xarray as xr

import lossmap
from lossmap.datasets import synthetic_city, synthetic_sites


@pytest.fixture
def folder(tmp_path):
    yield (url := f"memory://{tmp_path}")
    fsspec.filesystem("memory").rm(url, recursive=True)


def test_a_store_of_many_chunks_arrives_whole(folder):
    scene = synthetic_city(128).compute()
    sites, options = synthetic_sites(scene, 1), {"model": "free_space", "layers": ["path_loss_db"]}
    written = lossmap.write_coverage(scene, sites, f"{folder}/out.zarr", chunk=8, **options)
    expected = lossmap.coverage(scene, sites, **options)
    xr.testing.assert_allclose(written["path_loss_db"], expected["path_loss_db"], atol=0.01, rtol=0)
    files = fsspec.filesystem("memory").find(folder)
    assert len(files) > 256 and not [name for name in files if "partial" in name]
