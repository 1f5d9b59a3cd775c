import json

import numpy as np
import pyogrio
import pyproj
import pytest
import rasterio.features
import scipy.ndimage
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from lossmap import InputWarning
from lossmap.core.grid import Grid
from lossmap.outputs.gis import vectors
from lossmap.outputs.gis.regions import trace_regions

NAMES = ['<b>&"x"', "=1+1", "$a_1$", "Töölö"]


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(vectors, "_TILE", 47)


def read(path, layer=None, **more):
    meta, _, shapes, columns = pyogrio.raw.read(path, layer, **more)
    return shapely.from_wkb(shapes), dict(zip(meta["fields"], columns, strict=True))


@settings(max_examples=80)
@given(st.integers(0, 10**6), st.integers(1, 26), st.integers(1, 26), st.integers(2, 12), st.floats(0.3, 0.9))
def test_regions_are_valid_whole_and_exact_whatever_the_tiles(seed, rows, cols, tile, share):
    codes = np.random.default_rng(seed).choice([0, 1, -1], (rows, cols), p=[share, *[(1 - share) / 2] * 2])
    batches = list(trace_regions(Grid(rows, cols, 0, 0, 1, ""), lambda at: codes[at.slices], tile))
    found, polygons = (np.concatenate(each) for each in zip(*batches, strict=True))
    assert shapely.is_valid(polygons).all()
    for code in (0, 1):
        labels, _ = scipy.ndimage.label(codes == code)
        assert sorted(shapely.area(polygons[found == code])) == sorted(np.bincount(labels.ravel())[1:])
    if found.size:
        painted = rasterio.features.rasterize(
            zip(polygons, found, strict=True), codes.shape, -1, dtype="int32"
        )
        np.testing.assert_array_equal(painted, codes)


def test_rings_within_rings_across_tiles():
    codes = np.abs(np.indices((31, 31)) - 15).max(0) // 2 % 2
    codes[0, 1] = codes[14, 15] = -1
    batches = trace_regions(Grid(31, 31, 0, 0, 1, ""), lambda at: codes[at.slices], 8)
    polygons = np.concatenate([each for _, each in batches])
    assert len(polygons) == 8
    assert shapely.is_valid(polygons).all()
    assert shapely.area(polygons).sum() == 31 * 31 - 2


def test_geopackage_areas_equal_cell_counts(cli, stored, result, tmp_path):
    assert cli("export", stored, "--thresholds", "-90,-70,-80", "-o", tmp_path / "out.gpkg").code == 0
    power = result["rx_power_dbm"].values
    shapes, fields = read(tmp_path / "out.gpkg", "coverage")
    for low, high in [(-70, np.inf), (-80, -70), (-90, -80)]:
        band = fields["threshold"] == low
        cells = ((power >= low) & (power < high)).sum()
        assert shapely.area(shapes[band]).sum() == fields["area_m2"][band].sum() == 4 * cells > 0
    assert set(fields["band"]) == {"at least -70 dBm", "from -80 to -70 dBm", "from -90 to -80 dBm"}

    areas, fields = read(tmp_path / "out.gpkg", "best_server")
    points, sites = read(tmp_path / "out.gpkg", "sites")
    assert list(sites["name"]) == NAMES
    for row, name in enumerate(NAMES):
        own = areas[fields["site"] == name]
        assert shapely.area(own).sum() == 4 * (result["best_server"] == row).sum()
        assert shapely.contains(own, points[row]).any()


def test_ogrinfo_reads_crs_extent_and_areas(result, tmp_path, gdal):
    vectors.write_geopackage(result, tmp_path / "out.gpkg")
    summary = gdal("ogrinfo", "-so", tmp_path / "out.gpkg", "best_server")
    assert 'ID["EPSG",32635]]' in summary
    assert "(385000.000000, 6672760.000000) - (385300.000000, 6673000.000000)" in summary
    vectors.write_geojson(result, tmp_path / "out.geojson")
    query = "SELECT SUM(ST_Area(ST_Transform(geometry, 32635))) AS total FROM out WHERE site = 'Töölö'"
    answer = gdal("ogrinfo", "-q", "-dialect", "sqlite", "-sql", query, tmp_path / "out.geojson")
    assert float(answer.split("=")[-1]) == pytest.approx(4 * int((result["best_server"] == 3).sum()), abs=1)


def test_geojson_is_strict_json_in_degrees(result, tmp_path):
    vectors.write_geojson(result, tmp_path / "out.geojson")
    collection = json.loads((tmp_path / "out.geojson").read_bytes(), parse_constant=pytest.fail)
    assert {each["properties"]["layer"] for each in collection["features"]} == {
        "coverage",
        "best_server",
        "sites",
    }
    shapes, fields = read(tmp_path / "out.geojson", where="layer = 'best_server'")
    assert shapely.is_valid(shapes).all()
    assert shapely.is_ccw(shapely.get_exterior_ring(shapes)).all()
    lon, lat = pyproj.Transformer.from_crs(32635, 4326, always_xy=True).transform(385299.9, 6672760.1)
    assert list(fields["site"][shapely.contains_xy(shapes, lon, lat)]) == ["Töölö"]
    assert list(read(tmp_path / "out.geojson", where="layer = 'sites'")[1]["name"]) == NAMES


def test_a_long_edge_does_not_cut_the_hole_beside_it(build_result, tmp_path, monkeypatch):
    monkeypatch.setattr(vectors, "_TILE", 8192)
    servers = np.zeros((3, 8000))
    servers[1, 4000] = 1
    vectors.write_geopackage(build_result({"best_server": servers}), tmp_path / "out.gpkg", crs="EPSG:4326")
    shapes, _ = read(tmp_path / "out.gpkg", "best_server")
    assert shapely.is_valid(shapes).tolist() == [True, True]


def test_a_loss_is_covered_at_or_below_its_threshold(build_result, tmp_path):
    result = build_result({"path_loss_db": np.array([[90, 100.1, 100.2, 120, 120.1, np.nan]])})
    vectors.write_geopackage(result, tmp_path / "out.gpkg", thresholds=[120, 100.1])
    shapes, fields = read(tmp_path / "out.gpkg", "coverage")
    spans = {band: tuple(shape.bounds[::2]) for band, shape in zip(fields["band"], shapes, strict=True)}
    assert spans == {"at most 100.1 dB": (385000, 385004), "from 100.1 to 120 dB": (385004, 385008)}


def test_thresholds_that_nothing_meets_warn_and_leave_an_empty_layer(result, tmp_path):
    with pytest.warns(InputWarning, match="no cell of path_loss_db"):
        vectors.write_geopackage(result, tmp_path / "out.gpkg", layer="path_loss_db", thresholds=[-80])
    assert pyogrio.read_info(tmp_path / "out.gpkg", "coverage")["features"] == 0


def test_a_polygon_too_large_for_geojson_readers_warns(result, tmp_path, monkeypatch):
    monkeypatch.setattr(vectors, "_MOST_CORNERS", 50)
    with pytest.warns(InputWarning, match=r"write a \.gpkg"):
        vectors.write_geojson(result, tmp_path / "out.geojson")
