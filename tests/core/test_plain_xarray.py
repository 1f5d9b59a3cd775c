"""What xarray's own ``to_zarr`` makes of our datasets."""

import pytest
import xarray as xr

import lossmap
from lossmap.datasets import synthetic_city, synthetic_sites

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_scene_and_result_open_and_export(cli, tmp_path, zarr_format):
    scene = synthetic_city(90).compute()
    scene.to_zarr(tmp_path / "scene.zarr", zarr_format=zarr_format)
    opened = lossmap.open_scene(tmp_path / "scene.zarr")
    xr.testing.assert_equal(opened, scene)

    result = lossmap.coverage(opened, synthetic_sites(scene, 1), radius_m=30, chunk=16)
    result.to_zarr(tmp_path / "result.zarr", zarr_format=zarr_format)
    xr.testing.assert_equal(lossmap.open_result(tmp_path / "result.zarr"), result)
    assert cli("export", tmp_path / "result.zarr", "-o", tmp_path / "result.tif").code == 0


def test_a_store_without_its_chunks_is_refused(tmp_path):
    scene = synthetic_city(90)
    lossmap.coverage(scene, synthetic_sites(scene, 1)).to_zarr(tmp_path / "result.zarr", compute=False)
    with pytest.raises(lossmap.InputError, match="unfinished"):
        lossmap.open_result(tmp_path / "result.zarr")
