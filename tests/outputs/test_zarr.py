"""A stored result, read without lossmap."""

import json

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr

PLACEMENT = (385000, 2, 0, 6673000, 0, -2)


def test_xarray_keeps_values_types_and_place(stored, result):
    opened = xr.open_zarr(stored)
    for name, layer in result.data_vars.items():
        assert opened[name].dtype == layer.dtype
        np.testing.assert_array_equal(opened[name], layer)
        assert opened[name].rio.crs.to_epsg() == 32635
        assert opened[name].rio.transform().to_gdal() == PLACEMENT


@pytest.mark.parametrize("name", ["best_server", "flags", "rx_power_dbm"])
def test_rasterio_masks_no_zero(stored, result, name):
    with rasterio.open(f'ZARR:"{stored}":/{name}') as file:
        assert (file.crs.to_epsg(), file.transform.to_gdal()) == (32635, PLACEMENT)
        assert file.dtypes[0] == result[name].dtype
        np.testing.assert_array_equal(file.read(1), result[name])
        np.testing.assert_array_equal(file.read_masks(1) == 0, result[name].isnull())


def test_gdal_programs_find_a_value_by_its_coordinates(stored, result, gdal):
    address = f'ZARR:"{stored}":/rx_power_dbm'
    info = json.loads(gdal("gdalinfo", "-json", address))
    assert tuple(info["geoTransform"]) == PLACEMENT
    assert "UTM zone 35N" in info["coordinateSystem"]["wkt"]
    found = gdal("gdallocationinfo", "-geoloc", "-valonly", address, 385201.9, 6672900.1)
    assert np.float32(found) == result["rx_power_dbm"].values[49, 100]
