"""A small result and its scene, made without the engine so that every value is known."""

import dataclasses
import json
import shutil
import subprocess

import numpy as np
import pyproj
import pytest

from lossmap.core.grid import Grid
from lossmap.core.layers import DEFAULT_LAYERS, PER_SITE_LAYERS
from lossmap.core.site import Site
from lossmap.core.storage.stores import Draft
from lossmap.inputs.scene.make import assemble
from lossmap.inputs.scene.store import write_scene

NAMES = ['<b>&"x"', "=1+1", "$a_1$", "Töölö"]
WKT = pyproj.CRS.from_epsg(32635).to_wkt()


def build(layers, cell_m=2.0, west=385000.0, north=6673000.0, wkt=WKT, **attrs):
    """A result of the given arrays, with four sites whose names are awkward."""
    grid = Grid(*next(iter(layers.values())).shape[-2:], west, north, cell_m, wkt)
    sites = []
    for name, (down, across), azimuth in zip(
        NAMES, [(0.3, 0.25), (0.25, 0.7), (0.75, 0.3), (0.7, 0.75)], [None, 90, 200, None], strict=True
    ):
        x, y = west + across * grid.cols * cell_m, north - down * grid.rows * cell_m
        lon, lat = grid.unproject(x, y)
        site = Site(
            name=name, x=x, y=y, lat=lat, lon=lon, height_m=30, frequency_mhz=1800, azimuth_deg=azimuth
        )
        sites.append(dataclasses.asdict(site))
    described = {"model": "xia", "params": "{}", "rx_height_m": 1.5, "sites": json.dumps(sites)}
    flat = {
        name: (values.astype(DEFAULT_LAYERS[name].dtype), DEFAULT_LAYERS[name].attrs)
        for name, values in layers.items()
        if name in DEFAULT_LAYERS
    }
    result = grid.dataset(flat, {**described, "credit": "© made-up data", **attrs})
    for name in layers.keys() & PER_SITE_LAYERS.keys():
        described = {**PER_SITE_LAYERS[name].attrs, "grid_mapping": "spatial_ref"}
        result[name] = ("site", "y", "x"), layers[name].astype(np.float32), described
    return result


def store(result, path, chunk=64):
    draft = Draft.claim(path, "result", True)
    draft.start(result, "result", chunk)
    for name, layer in result.data_vars.items():
        for plane in np.ndindex(layer.shape[:-2]):
            for at, window in Grid.of(result).tiles(chunk).items():
                draft.write(name, (*plane, *at), layer.values[plane][window.slices])
    draft.publish()
    return path


def town(rows=120, cols=150):
    """Blocks of buildings, and levels that differ in every cell and leave a corner out."""
    row, col = np.indices((rows, cols))
    cover = np.where((row % 30 > 9) & (col % 25 > 7), 1, np.where(row % 30 < 5, 2, 4)).astype(np.uint8)
    cover[:, -9:] = 5
    places = [(0.3, 0.25), (0.25, 0.7), (0.75, 0.3), (0.7, 0.75)]
    distance = np.stack([np.hypot(row - down * rows, col - across * cols) + 1 for down, across in places])
    loss = 70 + 35 * np.log10(distance) + 15 * (cover == 1) + np.random.default_rng(1).random((rows, cols))
    reached = row + col > 25
    layers = {
        "path_loss_db": np.where(reached, loss.min(0), np.nan),
        "rx_power_dbm": np.where(reached, 43 - loss.min(0), np.nan),
        "best_server": np.where(reached, loss.argmin(0), -1),
        "sinr_db": np.where(reached, np.sort(loss, 0)[1] - loss.min(0), np.nan),
        "flags": np.where(reached, 2 * (cover == 1) + (distance.min(0) < 8), 0),
        "site_rx_power_dbm": np.where(reached, 43 - loss, np.nan),
    }
    result = build(layers)
    heights = (20 * (cover == 1)).astype(np.float32)
    return result, assemble(
        Grid.of(result), {"landcover": cover, "height_m": heights}, {"credit": "© made-up data"}
    )


@pytest.fixture(scope="session")
def build_result():
    return build


@pytest.fixture(scope="session")
def store_result():
    return store


@pytest.fixture
def result():
    return town()[0]


@pytest.fixture
def scene():
    return town()[1]


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """The path of the stored result, which names its stored scene."""
    folder = tmp_path_factory.mktemp("stores")
    result, scene = town()
    write_scene(scene, folder / "scene.zarr")
    return store(result.assign_attrs(scene=str(folder / "scene.zarr")), folder / "result.zarr")


@pytest.fixture
def gdal():
    """Run one of GDAL's own programs, and return what it prints."""

    def run(program, *arguments, stdin=None):
        if shutil.which(program) is None:
            pytest.skip(f"{program} is not installed (Debian: gdal-bin)")
        command = [program, *map(str, arguments)]
        return subprocess.run(command, input=stdin, capture_output=True, text=True, check=True).stdout

    return run
