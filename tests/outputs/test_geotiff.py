import json
from xml.etree import ElementTree

import dask.array
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray

from lossmap import InputError
from lossmap.outputs.gis.geotiff import write_geotiff

TO_DEGREES = pyproj.Transformer.from_crs(32635, 4326, always_xy=True)
FLAT = ["path_loss_db", "rx_power_dbm", "best_server", "sinr_db", "flags"]


def test_bands_hold_the_layers(result, tmp_path):
    write_geotiff(result[sorted(result.data_vars, reverse=True)], tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        names = [site["name"] for site in json.loads(file.tags()["sites"])]
        assert names[0] == '<b>&"x"'
        assert list(file.descriptions) == FLAT + [f"site_rx_power_dbm:{name}" for name in names]
        assert file.units[:2] == ("dB", "dBm")
        assert np.isnan(file.nodata)
        np.testing.assert_array_equal(file.read()[:5], result[FLAT].to_array())
        np.testing.assert_array_equal(file.read()[5:], result["site_rx_power_dbm"])
    with rioxarray.open_rasterio(tmp_path / "out.tif") as raster:
        assert raster.rio.crs.to_epsg() == 32635
        np.testing.assert_array_equal(raster.x, result.x)
        np.testing.assert_array_equal(raster.y, result.y)


def test_gdal_finds_each_value_right_up_to_the_corners_of_its_cell(result, tmp_path, gdal):
    write_geotiff(result, tmp_path / "out.tif", layers=["rx_power_dbm"])
    info = json.loads(gdal("gdalinfo", "-json", tmp_path / "out.tif"))
    assert info["metadata"]["IMAGE_STRUCTURE"]["LAYOUT"] == "COG"
    assert info["cornerCoordinates"]["lowerRight"] == [385300, 6672760]
    cells = [
        (row, col, dx, dy) for row, col in [(0, 149), (60, 33)] for dx in (-0.9, 0.9) for dy in (-0.9, 0.9)
    ]
    places = [TO_DEGREES.transform(385001 + 2 * c + dx, 6672999 - 2 * r + dy) for r, c, dx, dy in cells]
    lines = "".join(f"{lon} {lat}\n" for lon, lat in places)
    found = gdal("gdallocationinfo", "-wgs84", "-valonly", tmp_path / "out.tif", stdin=lines).split()
    assert [np.float32(value) for value in found] == [result["rx_power_dbm"].values[at[:2]] for at in cells]


def test_overviews_invent_no_server_and_no_flag(build_result, tmp_path):
    odd = np.random.default_rng(0).integers(0, 2, (1100, 1030))
    result = build_result({"rx_power_dbm": -80.0 - odd, "best_server": 3 * odd, "flags": 4 * odd})
    write_geotiff(result.chunk(333), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.overviews(2) == [2, 4]
        np.testing.assert_array_equal(file.read(2), 3 * odd)
    for level in (0, 1):
        with rasterio.open(tmp_path / "out.tif", overview_level=level) as file:
            assert set(np.unique(file.read(2))) == {0, 3}
            assert set(np.unique(file.read(3))) == {0, 4}


def test_servers_alone_stay_integers_and_row_zero_is_data(result, tmp_path):
    write_geotiff(result, tmp_path / "out.tif", layers=["best_server"])
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.dtypes == ("int32",)
        np.testing.assert_array_equal(file.read(1, masked=True).mask, result["best_server"] == -1)


@pytest.mark.parametrize("epsg", [3857, 4326, 3879])
def test_reprojected_pixels_hold_the_cell_under_their_centre(cli, stored, result, tmp_path, epsg):
    assert cli("export", stored, "--crs", f"EPSG:{epsg}", "-o", tmp_path / "out.tif").code == 0
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.crs.to_epsg(), file.tags()["model"], file.units[0]) == (epsg, "xia", "dB")
        values = file.read(file.descriptions.index("rx_power_dbm") + 1)
        rows, cols = np.indices(values.shape)
        x, y = pyproj.Transformer.from_crs(epsg, 32635, always_xy=True).transform(
            *file.xy(rows.ravel(), cols.ravel())
        )
    row, col = np.floor((6673000 - y) / 2).astype(int), np.floor((x - 385000) / 2).astype(int)
    expected = np.pad(result["rx_power_dbm"].values, 30, constant_values=np.nan)[row + 30, col + 30]
    # A few centres fall within the warper's tolerance of a cell's edge.
    assert np.isclose(values.ravel(), expected, 0, 0, equal_nan=True).mean() > 0.999


def test_clipping_keeps_cells_in_place(cli, stored, result, tmp_path):
    bounds = *TO_DEGREES.transform(385100, 6672820), *TO_DEGREES.transform(385200, 6672900)
    assert (
        cli("export", stored, "--bounds", *bounds, "--layers", "sinr_db", "-o", tmp_path / "a.tif").code == 0
    )
    with rioxarray.open_rasterio(tmp_path / "a.tif") as part:
        # The box is turned by 1.8 degrees against the grid.
        np.testing.assert_allclose(part.rio.bounds(), [385100, 6672820, 385200, 6672900], atol=5, rtol=0)
        np.testing.assert_array_equal(part[0], result["sinr_db"].sel(x=part.x.values, y=part.y.values))


def test_style_shows_the_chosen_band_and_keeps_names(result, tmp_path):
    write_geotiff(result, tmp_path / "out.tif")
    renderer = ElementTree.parse(tmp_path / "out.qml").find("pipe/rasterrenderer")
    assert renderer.get("band") == "2"
    limits = float(renderer.get("classificationMin")), float(renderer.get("classificationMax"))
    assert limits[0] < result["rx_power_dbm"].median() < limits[1]
    write_geotiff(result, tmp_path / "out.tif", layer="best_server", overwrite=True)
    entries = ElementTree.parse(tmp_path / "out.qml").findall(".//paletteEntry")
    assert [entry.get("label") for entry in entries] == ['<b>&"x"', "=1+1", "$a_1$", "Töölö"]


def test_a_style_of_the_user_is_kept_but_ours_is_replaced(result, tmp_path):
    write_geotiff(result, tmp_path / "out.tif")
    (tmp_path / "out.tif").unlink()
    write_geotiff(result, tmp_path / "out.tif")
    (tmp_path / "mine.qml").write_text("<qgis/>")
    with pytest.raises(InputError, match=r"mine\.qml exists"):
        write_geotiff(result, tmp_path / "mine.tif")


def test_statistics_of_a_replaced_file_go_with_it(result, tmp_path):
    for shift in (0, 50):
        write_geotiff(
            result.assign(sinr_db=result["sinr_db"] + shift)[["sinr_db"]], tmp_path / "a.tif", overwrite=True
        )
        with rasterio.open(tmp_path / "a.tif") as file:
            assert file.stats()[0].min == pytest.approx(shift, abs=0.1)


def test_a_lazy_tile_is_computed_once_for_all_bands(build_result, tmp_path):
    computed = []

    def tile(block):
        computed.append(block.shape)
        return block

    base = dask.array.zeros((1030, 40), chunks=1024).map_blocks(tile, meta=np.empty((0, 0)))
    write_geotiff(build_result({"path_loss_db": base + 100, "rx_power_dbm": base - 57}), tmp_path / "out.tif")
    assert sorted(computed) == [(6, 40), (1024, 40)]
