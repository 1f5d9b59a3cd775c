import zipfile
from unittest import mock

import numpy as np
import pytest
import shapely
import xarray as xr
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.scenes.geofiles import X0, Y0, at, corner, footprints, lon_lat, raster

from lossmap import InputError, InputWarning
from lossmap.inputs.geodata import build
from lossmap.inputs.geodata.build import build_scene
from lossmap.inputs.scene import resample

OURS = {"LOSSMAP_LEGEND": "lossmap"}
SLOPE = np.add.outer(np.arange(100) * 0.5, np.arange(100) * 0.25).astype(np.float32) + 100


def row_of(tmp_path, codes, **options):
    scene = build_scene(landcover=raster(tmp_path / "cover.tif", np.array([codes], np.uint16)), **options)
    return list(zip(scene["landcover"].values[0].tolist(), scene["height_m"].values[0].tolist(), strict=True))


@pytest.mark.parametrize(
    ("legend", "codes", "classes"),
    [
        ("worldcover", [10, 30, 50, 80, 95, 0], [3, 4, 7, 5, 3, 0]),
        ("NLCD", [11, 21, 24, 42, 82, 90], [5, 4, 7, 3, 4, 3]),
        ("corine", [111, 122, 211, 312, 523, 999], [7, 2, 4, 3, 5, 0]),
        ("corine", [1, 4, 12, 24, 44, 48], [7, 2, 4, 3, 5, 0]),
        ("corine", [22, 39, 40, 50, 128, 255], [3, 4, 5, 5, 0, 0]),
        ("nlcd", [12, 52, 95, 0, 250, 255], [4, 4, 4, 0, 0, 0]),
    ],
)
def test_built_in_legends(tmp_path, legend, codes, classes):
    cells = row_of(tmp_path, codes, legend=legend)
    assert [cover for cover, _ in cells] == classes
    assert [height > 0 for _, height in cells] == [cover in (7, 3) for cover in classes]


@pytest.mark.parametrize(
    "text",
    [
        "code,class,height_m\n7,building,12.5\n300,tree,\n9,water,0\n",
        "\ufeffMy legend\n\nValue;Class;Height (m)\n7;Buildings;12,5\n300; TREE ;\n9;5;\n",
    ],
)
def test_own_legend(tmp_path, text):
    (tmp_path / "legend.csv").write_text(text, encoding="utf-8")
    options = {"legend": tmp_path / "legend.csv", "default_heights": {"building": 30, "tree": 4}}
    assert row_of(tmp_path, [7, 300, 9], **options) == [(1, 12.5), (3, 4), (5, 0)]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("7,house,5", "line 2.*no class"),
        ("7,tree,5\n7,road,", "line 3.*twice"),
        ("7.5,tree,5", "whole number"),
        (",tree,5", "whole number"),
        ("7,tree,-5", "not within"),
        ("8,tree,5", "lacks: 7"),
    ],
)
def test_bad_legend(tmp_path, rows, message):
    (tmp_path / "legend.csv").write_text(f"code,class,height_m\n{rows}\n")
    with pytest.raises(InputError, match=message):
        row_of(tmp_path, [7], legend=tmp_path / "legend.csv")


def test_our_codes_need_no_legend_but_others_never_pass_unremarked(tmp_path, recwarn):
    ours = raster(tmp_path / "ours.tif", np.array([[0, 1, 3, 6]], np.uint8), tags=OURS, nodata=0)
    scene = build_scene(landcover=ours, default_heights={"building": 14})
    assert scene["height_m"].values.tolist() == [[0, 14, 10, 6]]
    assert not [each for each in recwarn if each.category is InputWarning]
    with pytest.warns(InputWarning, match="declares no legend"):
        row_of(tmp_path, [1, 2])
    with pytest.warns(InputWarning), pytest.raises(InputError, match="lacks: 10, 50"):
        row_of(tmp_path, [10, 50, 1])


def test_classes_are_never_averaged(tmp_path):
    stripes = np.tile(np.array([1, 5], np.uint8), (90, 45))
    scene = build_scene(landcover=raster(tmp_path / "cover.tif", stripes, tags=OURS), resolution_m=3)
    assert set(np.unique(scene["landcover"])) == {1, 5}


def test_footprints_replace_built_up_districts_but_add_to_classified_buildings(tmp_path):
    houses = footprints(
        tmp_path / "b.gpkg", [shapely.box(10, 10, 20, 20), shapely.box(40, 40, 50, 50)], height=[30, 30]
    )
    district = raster(tmp_path / "district.tif", np.full((100, 100), 50, np.uint8))
    scene = build_scene(landcover=district, legend="worldcover", buildings=houses)
    assert [at(scene, metres, metres) for metres in (15, 30, 80)] == [(1, 30), (4, 0), (7, 9)]
    classified = raster(tmp_path / "ours.tif", np.ones((100, 100), np.uint8), tags=OURS)
    scene = build_scene(landcover=classified, buildings=houses)
    assert [at(scene, metres, metres) for metres in (15, 30)] == [(1, 30), (1, 9)]


def test_later_layers_override_earlier_ones(tmp_path):
    cover = raster(tmp_path / "c.tif", np.array([[1, 1, 1, 3, 3, 4, 6, 2]], np.uint8), tags=OURS)
    roofs = raster(tmp_path / "b.tif", np.array([[20, 0, -1, 0, 0, 7, 11, 0]], np.int16), nodata=-1)
    canopy = raster(tmp_path / "t.tif", np.array([[25, 0, 0, 18, 0, 0, 0, 12]], np.int16))
    scene = build_scene(landcover=cover, building_height=roofs, canopy_height=canopy)
    assert scene["landcover"].values.tolist() == [[1, 4, 1, 3, 4, 1, 6, 3]]
    assert scene["height_m"].values.tolist() == [[20, 0, 9, 18, 0, 7, 11, 12]]


def test_a_coarse_surface_on_a_steep_slope_makes_no_false_buildings(tmp_path):
    ground = SLOPE[:10, :10] * 20
    surface = ground.copy()
    surface[4, 4] += 15
    files = {
        "terrain": raster(tmp_path / "g.tif", ground, corner(10)),
        "surface": raster(tmp_path / "s.tif", surface, corner(10)),
    }
    scene = build_scene(**files, resolution_m=1).compute()
    assert (int((scene["landcover"] == 1).sum()), at(scene, 45, 55)) == (100, (1, 15))


@pytest.mark.parametrize(
    ("values", "profile"),
    [
        (SLOPE[::-1], {"transform": Affine(1, 0, X0, 0, 1, Y0)}),
        (SLOPE.T, {"transform": Affine(0, 1, X0, -1, 0, Y0 + 100)}),
        (((SLOPE - 50) * 4).astype(np.int16), {"band": {"scales": 0.25, "offsets": 50}}),
        (SLOPE / 0.3048, {"band": {"units": "ft"}}),
        (SLOPE / 0.3048, {"crs": "EPSG:32635+8228"}),
    ],
    ids=["south up", "turned", "scale and offset", "feet", "vertical CRS in feet"],
)
def test_terrain_however_it_is_stored(tmp_path, values, profile):
    scene = build_scene(terrain=raster(tmp_path / "ground.tif", values, **profile))
    np.testing.assert_allclose(scene["terrain_m"], SLOPE, atol=1e-3)
    assert (scene["landcover"] == 4).all()


def test_heights_in_a_crs_of_feet_are_not_guessed_silently(tmp_path):
    ground = raster(
        tmp_path / "ground.tif", np.full((9, 9), 100.0), Affine(9, 0, 1e6, 0, -9, 2e5), "EPSG:2263"
    )
    with pytest.warns(InputWarning, match="`height_unit"):
        assert build_scene(terrain=ground)["terrain_m"].max() == 100
    assert float(build_scene(terrain=ground, height_unit="ft")["terrain_m"].max().compute()) == pytest.approx(
        30.48
    )


def test_tiles_join_without_a_seam(tmp_path):
    tiles = [
        raster(
            tmp_path / f"{row}-{col}.tif", SLOPE[row : row + 50, col : col + 50], corner(1, col, 100 - row)
        )
        for row in (0, 50)
        for col in (0, 50)
    ]
    whole = build_scene(terrain=raster(tmp_path / "whole.tif", SLOPE), resolution_m=0.4)
    xr.testing.assert_allclose(build_scene(terrain=tiles, resolution_m=0.4), whole, atol=1e-4, rtol=0)


@pytest.mark.parametrize("nodata", [-9999, None])
def test_small_voids_are_filled_and_large_ones_stay_unknown(tmp_path, monkeypatch, nodata):
    ground = SLOPE.copy()
    ground[10:14, 30:35] = ground[50:90, 50:90] = -9999
    file, said = raster(tmp_path / "ground.tif", ground, corner(30), nodata=nodata), []
    monkeypatch.setattr(build, "_TILE", 32)
    expected = SLOPE.copy()
    expected[50:90, 50:90] = np.nan
    with pytest.warns(InputWarning, match="missing in 16.0%"):
        scene = build_scene(terrain=file, report=said.append)
    np.testing.assert_allclose(scene["terrain_m"], expected, atol=1e-3)
    assert "1 small void (20 cells)" in said[0]


def test_zipped_srtm_tiles_on_both_sides_of_the_antimeridian(tmp_path):
    for name, start in ("S17E179", 0), ("S17W180", 1200):
        with zipfile.ZipFile(tmp_path / f"{name}.SRTMGL3.hgt.zip", "w") as archive:
            archive.writestr(
                f"{name}.hgt", np.tile(np.arange(1201) + start, (1201, 1)).astype(">i2").tobytes()
            )
    scene = build_scene(
        terrain=sorted(tmp_path.iterdir()), bounds=(179.98, -16.6, -179.98, -16.58), resolution_m=50
    )
    assert scene.sizes["x"] < 100
    np.testing.assert_allclose(scene["terrain_m"], (lon_lat(scene)[0] % 360 - 179) * 1200, atol=0.02)


def test_a_global_raster_serves_the_pole(tmp_path):
    lats = 90 - (np.arange(20) + 0.5) * 0.01
    ground = np.tile((90 - lats)[:, None] * 1e4, (1, 360))
    file = raster(tmp_path / "ground.tif", ground, Affine(1, 0, -180, 0, -0.01, 90), "EPSG:4326")
    scene = build_scene(terrain=file, bounds=(-180, 89.9, 180, 90), resolution_m=400)
    expected = np.maximum(90 - lon_lat(scene)[1], 0.005) * 1e4
    np.testing.assert_allclose(scene["terrain_m"], expected, atol=2)  # 0.02 of a source cell.


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    folder, generator = tmp_path_factory.mktemp("mixed"), np.random.default_rng(1)
    ground = generator.uniform(0, 50, (60, 60)).astype(np.float32)
    ground[generator.random(ground.shape) < 0.2] = np.nan
    degrees = Affine(8e-5, 0, 24.925, 0, -5e-5, 60.171)
    discs = shapely.buffer(shapely.points(generator.uniform(0, 100, (15, 2))), 7)
    options = {
        "landcover": raster(
            folder / "c.tif", generator.integers(0, 7, (70, 70), np.uint8), corner(1.3), tags=OURS
        ),
        "terrain": raster(folder / "g.tif", ground, degrees, "EPSG:4326"),
        "buildings": footprints(folder / "b.gpkg", discs, height=generator.uniform(5, 50, 15)),
        "crs": "EPSG:3067",
    }
    return options, build_scene(**options).compute()


@settings(max_examples=6)
@given(st.integers(30, 110))
def test_any_chunk_size_gives_the_same_scene(mixed, chunk):
    options, whole = mixed
    assert whole["terrain_m"].notnull().mean() > 0.5
    with mock.patch.object(build, "_TILE", chunk):
        xr.testing.assert_identical(build_scene(**options), whole)


def test_small_reads_give_the_same_scene(mixed, monkeypatch):
    monkeypatch.setattr(resample, "_MOST_READ", 400)
    xr.testing.assert_identical(build_scene(**mixed[0]).compute(), mixed[1])


def test_a_legend_may_use_everyday_words(tmp_path):
    (tmp_path / "legend.csv").write_text("Value;Class\n1;Forest\n2;open\n3;Lake\n")
    assert [cover for cover, _ in row_of(tmp_path, [1, 2, 3], legend=tmp_path / "legend.csv")] == [3, 4, 5]
