"""One link in detail: what lies along it, and its loss term by term."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lossmap.core.site import Site
from lossmap.kernels import classes, rows
from lossmap.kernels.models.basic import free_space_db
from lossmap.kernels.rays import trace
from lossmap.network.job import Network
from lossmap.network.links import Links, walk_links
from lossmap.propagation.models.setup import Setup
from lossmap.propagation.models.table import CLASSES
from lossmap.propagation.paths import exact
from lossmap.propagation.paths.catalogue import FEATURES

# Terms, each with the values of the parameters that switch it off.
_TERMS: dict[str, dict[str, Any]] = {
    "shadow of buildings": {"building_nu": 0.0, "roof_depth_m": 0.0, "skyline_slope": 0.0},
    "terrain diffraction": {"terrain_nu": rows.LOWEST_NU, "diffraction": "none"},
    "trees": {"canopy_depth_m": 0.0, "tree_depth_m": 0.0},
    "clutter at the receiver": {f"clutter_{name}_db": 0.0 for name in CLASSES},
    "metres of each class": {f"{name}_db_per_m": 0.0 for name in CLASSES},
    "indoors": {"indoor_loss_db": 0.0, "indoor_db_per_m": 0.0},
    "offset": {"offset_db": 0.0},
}


class Profile(NamedTuple):
    """A link. Its arrays have one entry per sample of the path."""

    site: Site
    model: str
    rx_height_m: float
    edges_m: np.ndarray  # One more: the distances between which each sample lies.
    at_m: np.ndarray
    cover: np.ndarray
    height_m: np.ndarray
    ground_m: np.ndarray  # Above sea level, plus the earth's bulge over the chord between the ends.
    features: dict[str, float]
    terms_db: dict[str, float]  # They add up to the loss.
    parts_db: dict[str, float]
    flags: int
    eirp_dbm: float

    @property
    def loss_db(self) -> float:
        return sum(self.terms_db.values())


def _terms_db(links: Links, setup: Setup) -> dict[str, float]:
    """Switch the terms off from the last to the first; each is what the loss then falls by."""
    terms, loss_db = {}, links.evaluate(setup).loss_db.item()
    for name, off in reversed(_TERMS.items()):
        setup = replace(
            setup, params=setup.params | {key: off[key] for key in off.keys() & setup.params.keys()}
        )
        without_db = links.evaluate(setup).loss_db.item()
        if abs(loss_db - without_db) > 0:
            terms[name] = loss_db - without_db
        loss_db = without_db
    distance_m = links.table[rows.DISTANCE]
    open_db = free_space_db(distance_m, links.radio.frequency_mhz).item()
    return {"free space": open_db, "ground and clutter": loss_db - open_db, **dict(reversed(terms.items()))}


def profile_of(network: Network, x: float, y: float) -> Profile:
    """The link from the only site of a network to a place in its scene."""
    (mast,), (site,) = network.masts, network.sites
    xs, ys, height_m = np.array([x]), np.array([y]), mast.link.rx_height_m
    links = walk_links(network, np.zeros(1, int), xs, ys, np.array([height_m]))
    cells = network.reader.grid.locate(xs, ys)
    block, window = exact.read_between(network.reader, mast, *cells)
    samples = exact.walk_to(mast, block, window, *cells)[1]
    if samples[trace.COVER, 0] != classes.NO_DATA:
        samples[trace.HEIGHT, 0] = block.height[mast.cell_in(window)]
    at_m, result = samples[trace.AT], links.evaluate(network.setup)
    return Profile(
        site,
        network.setup.model.name,
        height_m,
        np.r_[0.0, np.cumsum(samples[trace.LENGTH])],
        at_m,
        samples[trace.COVER].astype(np.uint8),
        samples[trace.HEIGHT],
        mast.link.ground_m + samples[trace.GROUND] + at_m * at_m[-1] / (2.0 * rows.EARTH_RADIUS_M),
        {name: links.table[feature.row].item() for name, feature in FEATURES.items()},
        _terms_db(links, network.setup),
        {name: part.item() for name, part in result.parts.items()},
        result.flags.item(),
        links.eirp_dbm.item(),
    )
