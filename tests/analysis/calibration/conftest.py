from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import lossmap
from lossmap.datasets import synthetic_city, synthetic_sites


@pytest.fixture(scope="session")
def vectors():
    return Path(__file__).parent / "data"


@pytest.fixture
def table(tmp_path):
    """Write columns as a CSV file."""

    def write(stem, **columns):
        pd.DataFrame(columns).to_csv(tmp_path / f"{stem}.csv", index=False)
        return tmp_path / f"{stem}.csv"

    return write


@pytest.fixture
def mast(table):
    return table("sites", name=["a"], x=[500_000], y=[5_600_000], height_m=[30], frequency_mhz=[1900])


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    """A hilly city with two masts, and 1,500 places at which to measure."""
    folder, scene = tmp_path_factory.mktemp("town"), synthetic_city(200, cell_m=4.0, hills=True).compute()
    sites, random = synthetic_sites(scene, 2, sectors=1), np.random.default_rng(1)
    lossmap.write_scene(scene, folder / "scene.zarr")
    fields = ("name", "x", "y", "height_m", "frequency_mhz")
    rows = [{name: getattr(site, name) for name in fields} for site in sites]
    pd.DataFrame(rows).to_csv(folder / "sites.csv", index=False)
    places = {name: random.choice(scene[name].values, 1500) for name in "xy"}
    places["site"] = random.choice([site.name for site in sites], 1500)

    def loss_db(model, **params):
        return lossmap.predict(scene, sites, **places, model=model, params=params).path_loss_db.values

    files = folder / "scene.zarr", folder / "sites.csv"
    return SimpleNamespace(
        scene=scene, sites=sites, places=places, files=files, loss_db=loss_db, folder=folder
    )
