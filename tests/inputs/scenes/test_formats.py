"""Files as data portals publish them. All are made up."""

import bz2
import gzip
import json
import sys
import tarfile
import zipfile

import numpy as np
import pyproj
import pytest
import shapely
from inputs.scenes.geofiles import UTM, X0, Y0, Osm, at, footprints, placed, raster, ring
from shapely import box

from lossmap import InputError, build_scene

pytestmark = pytest.mark.filterwarnings("error::lossmap.InputWarning")

HOUSES = [box(20 * step, 0, 20 * step + 10, 10) for step in range(3)]
DEGREES = [placed(house, "EPSG:4326") for house in HOUSES]
HEIGHTS = [12.5, -1, 6]


def heights(file, **options):
    scene = build_scene(buildings=file, **options)
    return [at(scene, 20 * step + 5, 5)[1] for step in range(3)]


def packed(path, packer=gzip, suffix=".gz"):
    target = path.with_name(path.name + suffix)
    target.write_bytes(packer.compress(path.read_bytes()))
    path.unlink()
    return target


def table(header, row):
    return "\n".join(
        [header, *(row(each, height) for each, height in zip(DEGREES, HEIGHTS, strict=True))]
    ).strip()


def feature(shape, height):
    return json.dumps(
        {"type": "Feature", "properties": {"height": height}, "geometry": shape.__geo_interface__}
    )


TEXTS = {
    "microsoft.csv": table("", feature),
    "sequence.geojsons": table("", lambda *row: "\x1e" + feature(*row)),
    "google.csv": table("latitude,height,geometry", lambda shape, height: f'60,{height},"{shape.wkt}"'),
    "portal.csv": table(
        "\ufeffthe_geom;HEIGHT", lambda shape, height: f"{shape.wkt};{height}".replace("12.5", "12,5")
    ),
    "postgis.tsv": table("height\tgeom", lambda shape, height: f"{height}\tSRID=4326;{shape.wkt}"),
    "dump.csv": table("height,geom", lambda shape, height: f"{height},{shape.wkb_hex}"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_footprints_as_text(tmp_path, name):
    (file := tmp_path / name).write_text(TEXTS[name], encoding="utf-8")
    assert heights(file) == heights(packed(file)) == [12.5, 9, 6]


def test_a_table_without_header_or_crs(tmp_path):
    (file := tmp_path / "b.csv").write_text("\n".join(f'7,"{placed(house).wkt}"' for house in HOUSES))
    with pytest.raises(InputError, match="input_crs"):
        heights(file, height_field="field_1")
    assert heights(file, height_field="field_1", input_crs=UTM) == [7, 7, 7]


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "fgb", "shp"])
def test_any_vector_file_may_be_packed(tmp_path, suffix):
    footprints(tmp_path / f"b.{suffix}", HOUSES, height=HEIGHTS)
    parts = list(tmp_path.iterdir())
    with tarfile.open(tmp_path / "all.tar.gz", "w:gz") as archive:
        for part in parts:
            archive.add(part, f"export/{part.name}")
            packed(part)
    assert heights(tmp_path / f"b.{suffix}.gz") == heights(tmp_path / "all.tar.gz") == [12.5, 9, 6]


@pytest.mark.parametrize(("name", "driver"), [("g.tif", "GTiff"), ("g.asc", "AAIGrid")])
def test_any_raster_may_be_packed(tmp_path, name, driver):
    file = packed(raster(tmp_path / name, np.full((9, 9), 7, np.int16), driver=driver))
    assert (build_scene(terrain=file)["terrain_m"] == 7).all()
    file.write_bytes(file.read_bytes()[:-20])
    with pytest.raises(InputError, match="damaged"):
        build_scene(terrain=file)


def test_a_packed_extract(tmp_path):
    osm = Osm()
    osm.way(ring(40, 40, 60, 60), building="yes", height=20)
    assert at(build_scene(osm=packed(osm.write(tmp_path / "a.osm", 100), bz2, ".bz2")), 50, 50) == (1, 20)


@pytest.mark.parametrize("crs", [None, UTM])
def test_geoparquet(tmp_path, crs):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    shapes = [placed(house, crs or "EPSG:4326") for house in [*HOUSES, box(9000, 0, 9010, 10)]]
    corners = ["xmin", "ymin", "xmax", "ymax"]
    about = {"encoding": "WKB", "covering": {"bbox": {key: ["bbox", key] for key in corners}}}
    about |= {"crs": pyproj.CRS(crs).to_json_dict()} if crs else {}
    columns = {
        "outline": [shape.wkb for shape in shapes],
        "bbox": [dict(zip(corners, shape.bounds, strict=True)) for shape in shapes],
        "height": [12.5, None, 30, 5],
        "num_floors": [None, 4, None, None],
        "is_underground": [False, False, True, False],
    }
    geo = json.dumps({"primary_column": "outline", "columns": {"outline": about}})
    parquet.write_table(pyarrow.table(columns, metadata={"geo": geo}), file := tmp_path / "b.parquet")
    assert heights(file, bounds=placed(box(-5, -5, 60, 15), "EPSG:4326").bounds) == [12.5, 12, 0]
    file.write_bytes(file.read_bytes()[:-30])
    with pytest.raises(InputError, match="damaged"):
        heights(file)


def point_cloud(path, unit=1.0, crs=UTM):
    """A slope with a house of 12 m, a tree of 8 m over visible ground, and a bird."""
    laspy = pytest.importorskip("laspy")
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 40_000))
    house, tree = (
        (abs(x - 40) < 30) & (abs(y - 40) < 30),
        (np.hypot(x - 85, y - 85) < 6) & (np.arange(x.size) % 4 > 0),
    )
    z, classes = 50 + x / 10 + 12 * house + 8 * tree, np.select([house, tree], [6, 1], 2)
    x[0], y[0], z[0], classes[0] = 5, 95, 400, 18
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.offsets = [X0, Y0, 0]
    header.add_crs(pyproj.CRS(crs))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z, cloud.classification = x + X0, y + Y0, z / unit, classes
    cloud.write(path)
    return path


@pytest.mark.parametrize(("name", "unit", "crs"), [("a.las", 1, UTM), ("a.laz", 0.3048, f"{UTM}+8228")])
def test_a_point_cloud_gives_ground_and_surface(tmp_path, name, unit, crs):
    file = point_cloud(tmp_path / name, unit, crs)
    scene = build_scene(surface=file)
    # Points lie up to half a cell from its centre, on a slope of a tenth.
    assert abs(scene["terrain_m"] - 50 - (scene["x"] - X0) / 10).max(skipna=False) < 0.3
    found = np.array([at(scene, *place) for place in [(40, 40), (85, 85), (5, 95)]])
    np.testing.assert_allclose(found, [(1, 12), (3, 8), (4, 0)], atol=0.3)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(file, name)
    np.testing.assert_array_equal(build_scene(terrain=tmp_path / "a.zip")["terrain_m"], scene["terrain_m"])
    file.write_bytes(file.read_bytes()[:100_000])
    with pytest.raises(InputError, match="damaged"):
        build_scene(surface=file)


@pytest.mark.parametrize(
    ("option", "name", "content", "message"),
    [
        ("buildings", "a.city.json", b'{"type": "CityJSON", "CityObjects": {}}', "is CityJSON.*GeoPackage"),
        ("buildings", "a.jsonl", b'{"type": "CityJSON"}\n{"type": "CityJSONFeature"}\n', "is CityJSON"),
        ("buildings", "a.json", b'[{"height": 5}]', "no format that lossmap reads"),
        ("terrain", "a.xyz", b"3 9 1\n0.5 2 1\n7 5.2 1\n1 1.1 4\n", "list of points.*gdal_grid"),
        ("buildings", "a.7z", b"7z\xbc\xaf\x27\x1c", "7-Zip.*unpack"),
        ("buildings", "a.parquet", b"PAR1", r"GeoParquet.*\[parquet\]"),
        ("buildings", "a.csv", b"lat,lon,height\n60,24,9\n", "holds no polygons"),
        ("terrain", "a.laz", b"LASF", r"point cloud.*\[lidar\]"),
        ("terrain", "a.tif", b"<!DOCTYPE html><p>Sign in", "web page"),
        ("terrain", "a.geojson", feature(DEGREES[0], 5).encode(), "a vector file, not a raster"),
        ("terrain", "a.bin", b"\1\2\3", "no format that lossmap reads.*convert"),
        ("osm", "a.json", b'{"version": 0.6, "elements": []}', "Overpass's JSON.*out:xml"),
    ],
)
def test_an_intact_file_is_never_called_damaged(tmp_path, monkeypatch, option, name, content, message):
    for module in "laspy", "pyarrow.dataset":
        monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message) as caught:
        build_scene(**{option: tmp_path / name})
    assert "damaged" not in str(caught.value).replace(str(tmp_path), "")


TAGGINGS = [
    ({"building": "yes", "building:levels": "4", "roof:levels": "2"}, (1, 18)),
    ({"building": "yes", "building:levels": "4", "roof:levels": "2", "roof:height": "8"}, (1, 20)),
    ({"building": "yes", "height": "10", "roof:height": "4"}, (1, 10)),
    ({"building": "yes", "building:height": "40"}, (1, 40)),
    ({"building": "yes", "est_height": "1200 cm"}, (1, 12)),
    ({"building": "yes", "layer": "-1", "height": "60"}, (1, 60)),
    ({"building": "yes", "layer": "-1"}, (4, 0)),
    ({"building": "yes", "building:levels": "0", "building:levels:underground": "2"}, (4, 0)),
    ({"building": "roof", "building:levels": "0"}, (6, 6)),
    ({"building": "no"}, (4, 0)),
    ({"building": "demolished", "height": "20"}, (4, 0)),
    ({"building": "proposed"}, (4, 0)),
    ({"man_made": "silo", "height": "40"}, (1, 40)),
    ({"man_made": "silo"}, (4, 0)),
    ({"amenity": "school"}, (4, 0)),
    ({"amenity": "parking", "parking": "multi-storey"}, (6, 6)),
    ({"building": "yes"}, (1, 9)),
]


@pytest.mark.parametrize("form", ["extract", "fields", "hstore"])
def test_extracts_and_footprints_follow_one_set_of_rules(tmp_path, form):
    plots, rows = (
        [ring(30 * step, 0, 30 * step + 20, 20) for step in range(len(TAGGINGS))],
        [t for t, _ in TAGGINGS],
    )
    if form == "extract":
        osm = Osm()
        for plot, tags in zip(plots, rows, strict=True):
            osm.way(plot, **tags)
        scene = build_scene(osm=osm.write(tmp_path / "a.osm"))
    else:
        keys = {key for tags in rows for key in tags} if form == "fields" else ["building"]
        fields = {key.upper(): [tags.get(key) for tags in rows] for key in keys}
        if form == "hstore":
            fields["other_tags"] = [",".join(f'"{k}"=>"{v}"' for k, v in tags.items()) for tags in rows]
        scene = build_scene(buildings=footprints(tmp_path / "a.gpkg", shapely.polygons(plots), **fields))
    assert [at(scene, 30 * step + 10, 10) for step in range(len(rows))] == [cell for _, cell in TAGGINGS]


def test_zero_floors_in_a_register_mean_unknown(tmp_path):
    assert heights(footprints(tmp_path / "b.gpkg", HOUSES, floors=[0, 2, None])) == [9, 6, 9]
