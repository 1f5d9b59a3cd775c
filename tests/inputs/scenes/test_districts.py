import numpy as np
import pytest
import xarray as xr
from inputs.scenes.geofiles import UTM, at, corner, footprints, raster
from shapely import box

from lossmap import InputError, build_scene, make_scene, open_scene


def town(tmp_path, cell=10):
    """A square kilometre of WorldCover's built-up class."""
    file = raster(tmp_path / "town.tif", np.full((1000 // cell,) * 2, 50, np.uint8), corner(cell, 0, 1000))
    return {"landcover": file, "legend": "worldcover"}


def test_built_up_classes_have_a_height_and_a_density(tmp_path):
    file = raster(tmp_path / "cover.tif", np.array([[111, 112, 121, 311]], np.uint16), corner(100))
    scene = build_scene(landcover=file, legend="corine", output=tmp_path / "s.zarr")
    assert scene["landcover"].values.tolist() == [[7, 7, 7, 3]]
    assert scene["height_m"].values.tolist() == [[15, 8, 10, 15]]
    np.testing.assert_array_equal(scene["density"], np.float32([[0.55, 0.3, 0.35, 0]]), strict=True)
    xr.testing.assert_equal(open_scene(tmp_path / "s.zarr"), build_scene(landcover=[file], legend="corine"))


def test_districts_in_an_own_legend(tmp_path):
    legend = tmp_path / "legend.csv"
    legend.write_text("code,class,height_m,density\n1,district,20,0.6\n2,Built-up,,\n3,building,5,0.9\n")
    file = raster(tmp_path / "cover.tif", np.array([[1, 2, 3]], np.uint8))
    scene = build_scene(landcover=file, legend=legend)
    assert [at(scene, east, 99) for east in range(3)] == [(7, 20), (7, 9), (1, 5)]
    np.testing.assert_allclose(scene["density"], [[0.6, 0.35, 0]])
    legend.write_text("code,class,height_m,density\n1,district,20,60\n")
    with pytest.raises(InputError, match=r"line 2.*0.35"):
        build_scene(landcover=file, legend=legend)


def test_a_town_that_the_footprints_do_not_reach_stays_a_district(tmp_path):
    houses = [box(each, each, each + 20, each + 20) for each in (0, 80, 970)]
    scene = build_scene(
        **town(tmp_path), buildings=footprints(tmp_path / "b.gpkg", houses, height=[20] * 3), resolution_m=10
    )
    assert [at(scene, each, each) for each in (10, 50, 500, 950)] == [(1, 20), (4, 0), (7, 9), (4, 0)]
    np.testing.assert_array_equal(scene["density"] > 0, scene["landcover"] == 7)


@pytest.mark.parametrize(("ground", "far"), [(0, (4, 0)), (np.nan, (7, 9))])
def test_measured_roofs_replace_a_district(tmp_path, ground, far):
    roofs = np.full((100, 100), ground, np.float32)
    roofs[-2:, :2] = 21
    file = raster(tmp_path / "roofs.tif", roofs, corner(10, 0, 1000))
    scene = build_scene(**town(tmp_path), building_height=file)
    assert [at(scene, each, each) for each in (10, 50, 500)] == [(1, 21), (4, 0), far]


def test_coarse_building_heights_are_those_of_districts(tmp_path):
    file = raster(tmp_path / "mean.tif", np.full((10, 10), 17.0), corner(100, 0, 1000))
    assert at(build_scene(building_height=file), 500, 500) == (7, 17)
    assert at(build_scene(**town(tmp_path), building_height=file), 500, 500) == (7, 17)


def test_a_fine_surface_shows_the_buildings_of_a_district(tmp_path):
    surface = np.full((20, 20), 50.0)
    terrain = raster(tmp_path / "g.tif", surface, corner(5))
    surface[-2:, :2] = 66
    scene = build_scene(
        **town(tmp_path), terrain=terrain, surface=raster(tmp_path / "s.tif", surface, corner(5))
    )
    assert [at(scene, each, each) for each in (5, 50)] == [(1, 16), (4, 0)]


def test_density_from_arrays():
    place = {"transform": corner(), "crs": UTM}
    assert "density" not in make_scene([[7, 4]], 9, **place)
    assert make_scene([[7, 4]], 9, density=0.5, **place)["density"].values.tolist() == [[0.5, 0]]
    np.testing.assert_allclose(
        make_scene([[7, 7]], 9, density=[[np.nan, 1]], **place)["density"], [[0.35, 1]]
    )
    with pytest.raises(InputError, match="holds 40"):
        make_scene([[7, 4]], 9, density=40, **place)
