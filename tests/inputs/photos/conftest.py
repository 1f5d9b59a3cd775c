import json
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.errors import NotGeoreferencedWarning

from lossmap.cli import main

WEST, NORTH = 385_000.0, 6_672_000.0
PLACED = {"crs": "EPSG:32635", "transform": Affine(0.5, 0, WEST, 0, -0.5, NORTH)}
# Buildings and roads have one mean colour, so only texture tells them apart.
TONES = np.array([[0, 0, 0], [130, 125, 120], [130, 125, 120], [50, 110, 50], [200, 180, 130], [40, 70, 130]])
NOISE = np.array([0, 22, 3, 14, 6, 2])
PLOT = 30


def town(seed):
    """An image of 4 x 5 square plots, and its classes."""
    random = np.random.default_rng(seed)
    truth = np.kron(random.permutation(np.arange(20) % 5 + 1).reshape(4, 5), np.ones((PLOT, PLOT), int))
    image = TONES.T[:, truth] + NOISE[truth] * random.normal(size=(3, *truth.shape))
    return image.clip(1, 255).astype(np.uint8), truth.astype(np.uint8)


def write(path, bands, placed=True, colormap=None, colorinterp=None, mask=None, **profile):
    bands = bands.reshape(-1, *bands.shape[-2:])
    driver = {".tif": "GTiff", ".png": "PNG", ".jpg": "JPEG"}[path.suffix]
    profile = {**(PLACED if placed else {}), "dtype": bands.dtype, **profile}
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        rasterio.open(path, "w", driver, *bands.shape[::-1], **profile) as file,
    ):
        if colorinterp:
            file.colorinterp = colorinterp
        file.write(bands)
        if colormap:
            file.write_colormap(1, colormap)
        if mask is not None:
            file.write_mask(mask)
    return path


def read(path):
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        rasterio.open(path) as file,
    ):
        return file.read(1)


def boxes(path, items, field="class", to=lambda x, y: (x, y), crs="EPSG:32635"):
    """GeoJSON of (value, top, bottom, left, right) in pixels of the placed image."""
    features = []
    for value, top, bottom, left, right in items:
        corners = [(left, top), (right, top), (right, bottom), (left, bottom), (left, top)]
        ring = [to(WEST + col / 2, NORTH - row / 2) for col, row in corners]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": {field: value}, "geometry": geometry})
    named = {"type": "name", "properties": {"name": crs}}
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": named, "features": features}))
    return path


@pytest.fixture(scope="session")
def kit(tmp_path_factory):
    """A labelled town, its default classifier and classes, and ways to make more files."""
    folder = tmp_path_factory.mktemp("town")
    pixels, truth = town(0)
    image, labels = write(folder / "image.tif", pixels), write(folder / "labels.tif", truth)
    classifier, cover = folder / "town.json", folder / "cover.tif"
    assert main(["classify", "fit", f"--image={image}", f"--labels={labels}", f"-o{classifier}"]) == 0
    assert main(["classify", "apply", str(classifier), str(image), f"-o{cover}"]) == 0
    files = {"image": image, "labels": labels, "classifier": classifier, "cover": cover}
    tools = {"town": town, "write": write, "read": read, "boxes": boxes, "plot": PLOT, **PLACED}
    return SimpleNamespace(pixels=pixels, truth=truth, classes=read(cover), **files, **tools)


@pytest.fixture
def fit(cli, kit, tmp_path):
    """Run ``classify fit``, by default on the town."""

    def run(*options, image=kit.image, labels=kit.labels):
        path = tmp_path / "fitted.json"
        done = cli(
            "classify", "fit", "--image", image, "--labels", labels, *options, "-o", path, "--overwrite"
        )
        document = None if done.code else json.loads(path.read_text())
        return SimpleNamespace(**done._asdict(), path=path, document=document)

    return run


@pytest.fixture
def apply(cli, kit, tmp_path):
    """Run ``classify apply``, by default with the town's classifier."""

    def run(*options, image=kit.image, classifier=kit.classifier):
        path = tmp_path / "applied.tif"
        done = cli("classify", "apply", classifier, image, *options, "-o", path, "--overwrite")
        return SimpleNamespace(**done._asdict(), path=path, classes=None if done.code else read(path))

    return run
