import json

import numpy as np
import pyproj
import pytest
import rasterio
from affine import Affine
from matplotlib.image import imread
from rasterio.enums import ColorInterp

import lossmap
from lossmap.core.classes import COLOURS, Cover

UNFILTERED = ("--majority", 0, "--min-pixels", 0)


def test_the_geotiff_describes_itself(kit):
    with rasterio.open(kit.cover) as file:
        assert (file.dtypes, file.nodata, file.crs, file.transform) == (("uint8",), 0, kit.crs, kit.transform)
        assert file.tags()["LOSSMAP_LEGEND"] == "lossmap"
        assert file.tags(1)["CLASS_3"] == "tree"
        assert "#" + bytes(file.colormap(1)[5][:3]).hex() == COLOURS[Cover.WATER]
    assert np.mean(kit.classes == kit.truth) > 0.95


@pytest.mark.parametrize(("chunk", "threads"), [(37, 3), (64, 1), (119, 2)])
def test_any_chunking_gives_the_same_rasters(kit, apply, tmp_path, chunk, threads):
    image = kit.write(tmp_path / "a.tif", np.hstack([kit.town(seed)[0] for seed in (4, 5, 6)])[:, :270, :90])
    whole = apply("--confidence", tmp_path / "1.tif", image=image).classes
    options = ("--chunk", chunk, "--threads", threads, "--confidence", tmp_path / "2.tif")
    assert np.array_equal(apply(*options, image=image).classes, whole)
    assert np.array_equal(kit.read(tmp_path / "1.tif"), kit.read(tmp_path / "2.tif"))


def test_filters_clean_a_noisy_result_and_admit_their_doubt(kit, fit, apply, tmp_path):
    classifier = fit("--features=rgb").path
    raw = apply(*UNFILTERED, classifier=classifier).classes
    errors = np.sum(raw != kit.truth)
    assert np.sum(apply("--majority=0", classifier=classifier).classes != kit.truth) < errors / 2
    cleaned = apply("--min-pixels=0", "--confidence", tmp_path / "c.tif", classifier=classifier).classes
    assert np.sum(cleaned != kit.truth) < errors / 2
    confidence = kit.read(tmp_path / "c.tif")[cleaned != raw]
    assert 1 <= confidence.min() <= confidence.max() <= 50


@pytest.mark.parametrize("form", ["nodata", "alpha.tif", "alpha.png", "mask"])
def test_a_border_without_data_changes_nothing_inside(kit, apply, tmp_path, form):
    edges = ((7, 0), (30, 5))
    pixels, inside = np.pad(kit.pixels, ((0, 0), *edges), constant_values=99), np.pad(kit.truth > 0, edges)
    alpha = inside * np.uint8(255)
    if form == "nodata":
        # Many a pixel has this value in one band, and is data all the same.
        image = kit.write(tmp_path / "a.tif", np.where(inside, pixels, np.uint8(50)), nodata=50)
    elif form == "mask":
        image = kit.write(tmp_path / "a.tif", pixels, mask=alpha)
    else:
        image = kit.write(tmp_path / form, np.concatenate([pixels, alpha[None]]))
    assert np.array_equal(apply(image=image).classes, np.pad(kit.classes, edges))


def test_other_encodings_of_the_same_picture(kit, apply, tmp_path):
    def same(name, bands, *options, **profile):
        return np.array_equal(
            apply(*options, image=kit.write(tmp_path / name, bands, **profile)).classes, kit.classes
        )

    backwards = [ColorInterp.blue, ColorInterp.green, ColorInterp.red]
    assert same("deep.png", kit.pixels * np.uint16(257))
    assert same("tagged.tif", kit.pixels[::-1], colorinterp=backwards)
    assert same("many.tif", kit.pixels[[0, 2, 1, 0, 1]], "--bands=4,3,2")
    jpeg = kit.write(tmp_path / "a.jpg", kit.pixels, quality=100)
    with rasterio.open(jpeg) as file:
        decoded = kit.write(tmp_path / "decoded.tif", file.read())
    assert np.array_equal(apply(image=jpeg).classes, apply(image=decoded).classes)


def test_a_palette_image_is_read_as_its_colours(kit, apply, tmp_path):
    colours, index = np.unique(kit.pixels.reshape(3, -1) // 32 * 32 + 16, axis=1, return_inverse=True)
    table = {at: (*colour, 255) for at, colour in enumerate(colours.T)}
    indexed = kit.write(tmp_path / "a.png", index.reshape(kit.truth.shape).astype(np.uint8), False, table)
    expanded = kit.write(tmp_path / "b.png", kit.pixels // 32 * 32 + 16, False)
    assert np.array_equal(apply(image=indexed).classes, apply(image=expanded).classes)


@pytest.mark.parametrize("form", ["12-bit", "float", "grey"])
def test_fitting_on_other_sorts_of_image(kit, fit, apply, tmp_path, form):
    pixels = {"12-bit": kit.pixels * np.uint16(9), "float": kit.pixels / 900, "grey": kit.pixels[:1]}[form]
    if form == "float":
        pixels[1, 0, 0] = np.nan
    image = kit.write(tmp_path / "a.tif", pixels)
    classifier = fit(image=image).path
    classes = apply(image=image, classifier=classifier).classes
    assert np.mean(classes == kit.truth) > 0.9
    assert (classes[0, 0] == 0) == (form == "float")
    assert "but the classifier learned from" in apply(classifier=classifier).err
    assert "but the classifier learned from" in apply(image=image).err
    assert "the images differ" in fit("--image", kit.image, "--labels", kit.labels, image=image).err


@pytest.mark.parametrize("marked_alpha", [False, True])
def test_infrared_separates_what_colour_cannot(kit, fit, apply, tmp_path, marked_alpha):
    pixels = np.random.default_rng(0).integers(90, 110, (4, *kit.truth.shape), np.uint8)
    pixels[3] += 25 * kit.truth
    profile = {} if marked_alpha else {"photometric": "RGB", "alpha": "UNSPECIFIED"}
    image = kit.write(tmp_path / "a.tif", pixels, **profile)
    fitted = fit(image=image)
    assert ("read as infrared" in fitted.err) == marked_alpha
    assert np.mean(apply(image=image, classifier=fitted.path).classes == kit.truth) > 0.95
    assert "learned from colour+infrared" in apply(classifier=fitted.path).err


def test_a_world_file_places_the_result(kit, apply, tmp_path):
    image = kit.write(tmp_path / "a.png", kit.pixels, False)
    (tmp_path / "a.pgw").write_text(f"0.5\n0\n0\n-0.5\n{kit.transform.c + 0.25}\n{kit.transform.f - 0.25}\n")
    assert "again with --input-crs" in apply(image=image).out
    with rasterio.open(apply("--input-crs", kit.crs, image=image).path) as file:
        assert (file.crs, file.transform) == (kit.crs, kit.transform)
    (tmp_path / "a.prj").write_text(pyproj.CRS(3067).to_wkt())
    with rasterio.open(apply(image=image).path) as file:
        assert file.crs.to_epsg() == 3067


def test_a_plain_picture_becomes_a_scene_with_a_corner(kit, apply, cli, tmp_path):
    image = kit.write(tmp_path / "a.png", kit.pixels, False)
    plain = apply(image=image)
    assert np.array_equal(plain.classes, kit.classes)
    assert "again with --corner and --resolution" in plain.out
    corner = pyproj.Transformer.from_crs(kit.crs, 4326, always_xy=True).transform(
        kit.transform.c, kit.transform.f
    )
    placed = apply("--corner", *corner, "--resolution", 0.5, image=image).path
    done = cli("scene", "--landcover", placed, "-o", tmp_path / "town.zarr")
    assert "legend" not in done.err
    scene = lossmap.open_scene(tmp_path / "town.zarr")
    assert (scene.x[0], scene.y[0]) == pytest.approx(
        (kit.transform.c + 0.25, kit.transform.f - 0.25), abs=1e-3
    )
    assert np.array_equal(scene.landcover, kit.classes)
    assert np.array_equal(scene.height_m > 0, np.isin(kit.classes, [Cover.BUILDING, Cover.TREE]))


def test_another_pixel_size_is_a_warning(kit, apply, tmp_path):
    coarse = Affine(2, 0, kit.transform.c, 0, -2, kit.transform.f)
    done = apply(image=kit.write(tmp_path / "a.tif", kit.pixels, transform=coarse))
    assert done.code == 0
    assert "pixels of 2 m but the classifier learned from 0.5 m" in done.err


def test_corrections_overrule_in_order_and_are_never_filtered(kit, apply, tmp_path):
    first = kit.boxes(tmp_path / "1.geojson", [("Airy", 10, 80, 20, 50), ("tree", 40, 42, 30, 32)])
    second = kit.boxes(tmp_path / "2.geojson", [("roof", 70, 300, 40, 60)])
    elsewhere = kit.boxes(tmp_path / "3.geojson", [("road", 900, 990, 0, 9)])
    options = [f"--corrections={path}" for path in (first, second, elsewhere)]
    done = apply(*options, "--class=roof=building", "--chunk=50", "--confidence", tmp_path / "c.tif")
    expected = kit.classes.copy()
    expected[10:80, 20:50], expected[40:42, 30:32], expected[70:, 40:60] = (
        Cover.AIRY,
        Cover.TREE,
        Cover.BUILDING,
    )
    assert np.array_equal(done.classes, expected)
    assert (kit.read(tmp_path / "c.tif")[10:80, 20:50] == 100).all()
    assert "3.geojson: no polygon lies on" in done.err


def test_the_picture_has_the_image_left_and_its_classes_right(apply, tmp_path):
    assert apply("--picture", tmp_path / "a.png").code == 0
    left, right = np.array_split(imread(tmp_path / "a.png")[..., :3] * 255, 2, axis=1)
    for half, colour in ((left, [40, 70, 130]), (right, list(bytes.fromhex(COLOURS[Cover.WATER][1:])))):
        assert 0.1 < np.mean(np.abs(half - colour).max(axis=2) < 8) < 0.2


@pytest.mark.parametrize("suffix", [".tif", ".png", ".jpg"])
def test_a_truncated_image_leaves_the_old_output(kit, apply, tmp_path, suffix):
    before = apply().path.read_bytes()
    image = kit.write(tmp_path / f"a{suffix}", kit.pixels, False)
    image.write_bytes(image.read_bytes()[: image.stat().st_size // 2])
    done = apply(image=image)
    assert f"a{suffix} is damaged" in done.err
    assert done.path.read_bytes() == before
    assert sorted(tmp_path.iterdir()) == [image, done.path]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--majority=4"], "odd number"),
        (["--min-pixels=-1"], "from 0 to"),
        (["--chunk=0"], "at least 1"),
        (["--bands=1,2,9"], "has bands 1 to 3"),
        (["--resolution=1"], "go together"),
        (["--corner", 25, 60, "--resolution=1"], "georeferenced already"),
        (["--input-crs=EPSG:3067"], "leave out --input-crs"),
        (["--confidence=c.png"], "end the name with .tif"),
        (["--picture=c.txt"], "cannot draw"),
        (["--picture=c.tif", "--confidence=c.tif"], "a file of their own"),
    ],
)
def test_bad_options_are_refused_before_any_work(apply, options, message):
    done = apply(*options)
    assert message in done.err
    assert not done.path.exists()


def test_bad_images_are_refused(kit, apply, cli, tmp_path):
    assert "no raster" in apply(image=kit.boxes(tmp_path / "a.json", [])).err
    assert "holds no data" in apply(image=kit.write(tmp_path / "a.tif", kit.pixels * 0, nodata=0)).err
    assert "has 6 bands" in apply(image=kit.write(tmp_path / "a.tif", np.vstack([kit.pixels] * 2))).err
    plain = kit.write(tmp_path / "a.png", kit.pixels, False)
    assert "in degrees" in apply("--corner", 385000, 6672000, "--resolution=1", image=plain).err
    assert (
        "replace the input"
        in cli("classify", "apply", kit.classifier, kit.image, "-o", kit.image, "--overwrite").err
    )
    assert "exists" in cli("classify", "apply", kit.classifier, kit.image, "-o", kit.cover).err


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.update(version=2), "upgrade lossmap"),
        (lambda file: file.update(version="1"), "version must be a whole number"),
        (lambda file: file.update(format="lossmap-model"), "not a lossmap-classifier file"),
        (lambda file: file.pop("imagery"), "'imagery' is missing"),
        (lambda file: file.update(classes=None), "is damaged"),
        (lambda file: file["features"].reverse(), "not those of the set texture"),
        (lambda file: file["imagery"].update(white=[255, 0, 255]), "white must be positive"),
        (lambda file: file["classes"][0]["mean"].pop(), "mean of building is not 16 finite"),
        (lambda file: file["classes"][0].update(mean=[np.nan] * 16), "mean of building is not 16 finite"),
        (lambda file: file["classes"][1]["covariance"].reverse(), "road is not symmetric"),
        (lambda file: file["classes"][1].update(prior=0), "prior of road must be positive"),
        (lambda file: file["classes"][1].update(name="tree"), "each named once"),
    ],
)
def test_a_damaged_classifier_is_named(kit, apply, tmp_path, damage, message):
    document = json.loads(kit.classifier.read_text())
    damage(document)
    (tmp_path / "bad.json").write_text(json.dumps(document))
    done = apply(classifier=tmp_path / "bad.json")
    assert "bad.json" in done.err
    assert message in done.err


def test_other_files_are_no_classifiers(kit, apply, tmp_path):
    assert "not a lossmap-classifier file" in apply(classifier=kit.image).err
    (tmp_path / "cut.json").write_bytes(kit.classifier.read_bytes()[:900])
    assert "cut.json is damaged" in apply(classifier=tmp_path / "cut.json").err
