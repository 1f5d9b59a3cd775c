"""A coverage job: everything that its tasks share, checked before any of them runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from lossmap.core.errors import InputError, positive, unknown
from lossmap.core.layers import DEFAULT_LAYERS, PER_SITE_LAYERS, Layer, level
from lossmap.core.site import Site
from lossmap.kernels import rows
from lossmap.kernels.rays.state import MOST_ROWS
from lossmap.network.sectors import Sector, sectors_of
from lossmap.propagation.models.setup import Radio, Setup
from lossmap.propagation.paths.catalogue import FEATURES
from lossmap.propagation.paths.masts import Mast, place_masts, site_list
from lossmap.propagation.paths.reader import SceneReader

MOST_CELLS = 2e10
MOST_TILES = 250_000
MOST_CHUNK = 16_384
_WITHOUT_RAYS = {"distance_m", "indoors", "effective_height_m"}
SMALLEST_TILE = 8  # Rays must not be able to step over a tile.


class Network(NamedTuple):
    """Sites placed on a scene, with the model that they use."""

    reader: SceneReader
    setup: Setup
    sites: list[Site]
    masts: list[Mast]
    sectors: dict[int, Sector]
    patterns: np.ndarray

    @classmethod
    def of(
        cls,
        scene: xr.Dataset,
        sites: Site | Sequence[Site],
        setup: Setup,
        radius_m: float | None,
        rx_height_m: float,
    ) -> "Network":
        """Check and place the sites, and warn once of what is outside the model's range."""
        reader, listed, rx_height_m = (
            SceneReader(scene),
            site_list(sites),
            positive("rx_height_m", rx_height_m),
        )
        masts = place_masts(
            reader.anew(), listed, None if radius_m is None else positive("radius_m", radius_m), rx_height_m
        )
        masts = [
            mast._replace(link=mast.link._replace(airy_height_m=setup.airy_height_m(mast.link.tx_height_m)))
            for mast in masts
        ]
        sectors, patterns = sectors_of(reader.grid, listed, masts)
        frequencies, heights = np.array([(listed[k].frequency_mhz, listed[k].height_m) for k in sectors]).T
        setup.warn_outside_range(Radio(frequencies, heights, rx_height_m))
        return cls(reader, setup, listed, masts, sectors, patterns)


def choose_layers(setup: Setup, names: str | Sequence[str] | None) -> dict[str, Layer]:
    """The layers of these names, or the default ones."""
    parts = {name: level(name.removesuffix("_db").replace("_", " "), "dB") for name in setup.model.parts}
    known = DEFAULT_LAYERS | PER_SITE_LAYERS | parts | {name: each.layer for name, each in FEATURES.items()}
    wanted = list(DEFAULT_LAYERS) if names is None else [names] if isinstance(names, str) else list(names)
    for name in wanted or [""]:
        if name not in known:
            raise unknown("layer", name, known)
    return {name: known[name] for name in wanted}


def choose_tile(scene: xr.Dataset, chunk: int, layers: dict[str, Layer], sites: int) -> int:
    """The side of a task's tile, a multiple of the chunk. A result past the limits is refused."""
    grid = SceneReader(scene).grid
    if positive("chunk", chunk) != int(chunk):
        raise InputError(f"chunk must be a whole number of cells, got {chunk}")
    cells = grid.rows * grid.cols
    planes = sum(sites if name in PER_SITE_LAYERS else 1 for name in layers)
    if cells > MOST_CELLS or cells * planes > 10 * MOST_CELLS:
        raise InputError(
            f"the result would have {planes:,} layers of {grid.rows:,} x {grid.cols:,} cells "
            f"of {grid.cell_m:g} m, about {cells * planes * 4 / 2**30:,.0f} GiB; "
            f"the limit is {MOST_CELLS:.0e} cells and {10 * MOST_CELLS:.0e} values: "
            "use coarser cells, a smaller area or fewer layers"
        )
    size = min(int(chunk) * -(-SMALLEST_TILE // int(chunk)), max(grid.shape))
    tiles = -(-grid.rows // size) * -(-grid.cols // size)
    if tiles > MOST_TILES or min(size, grid.rows) * min(size, grid.cols) > MOST_CHUNK**2:
        raise InputError(
            f"chunks of {chunk} cells make {tiles:,} tasks of {size * size * 4 / 2**20:,.1f} MiB a layer; "
            f"the limits are {MOST_TILES:,} tasks and chunks of {MOST_CHUNK}: try 1024"
        )
    return size


@dataclass(frozen=True, eq=False)
class Job:
    """Layers to compute for a network, in tiles of ``size`` cells; with ``exact``, by the exact walk."""

    network: Network = field(repr=False)
    layers: dict[str, Layer]
    size: int
    noise_dbm: float = -200.0
    exact: bool = False

    def __post_init__(self) -> None:
        grid, model = self.network.reader.grid, self.network.setup.model
        if model.surroundings_m and self.marches:
            raise InputError(f"{model.name} uses no rays; get path features from a run of another model")
        for mast in self.network.masts if self.marches else ():
            span = max(mast.row, grid.rows - mast.row, mast.col, grid.cols - mast.col)
            if min(span, mast.link.radius_cells) > MOST_ROWS:
                raise InputError(
                    f"rays from site {self.network.sites[mast.sectors[0]].name} would be {span:,} "
                    f"cells long; the limit is {MOST_ROWS:,}: "
                    f"give a radius of at most {MOST_ROWS * grid.cell_m:g} m, or use coarser cells"
                )

    def anew(self) -> "Job":
        """The job for one computation, after which nothing that it read stays in memory."""
        return replace(self, network=self.network._replace(reader=self.network.reader.anew()))

    @cached_property
    def carried(self) -> dict[str, int]:
        """The layers that each sector has by itself, by their row in the feature table. The loss leads."""
        parts = {name: rows.FIRST_PART + k for k, name in enumerate(self.network.setup.model.parts)}
        own = (
            {"path_loss_db": rows.LOSS, "flags": rows.FLAGS} | parts | {n: f.row for n, f in FEATURES.items()}
        )
        return {
            name: row
            for name, row in own.items()
            if name in self.layers or (row == rows.LOSS and self.competes)
        }

    @cached_property
    def competes(self) -> bool:
        """Whether received power must be worked out, to find the best server or for its own sake."""
        powered = {"rx_power_dbm", "best_server", "sinr_db", *PER_SITE_LAYERS}
        return len(self.network.sectors) > 1 or bool(powered & set(self.layers))

    @cached_property
    def marches(self) -> bool:
        """Whether any ray is needed."""
        return self.network.setup.marches or bool(set(self.layers) & set(FEATURES) - _WITHOUT_RAYS)

    @cached_property
    def needs(self) -> int:
        """The groups of features that rays must carry."""
        needs = self.network.setup.needs | (rows.GAPS if "flags" in self.layers else 0)
        needs |= 0 if self.network.reader.flat else rows.HILLS
        for name in set(self.layers) & set(FEATURES):
            needs |= FEATURES[name].needs
        return needs
