"""Sites as the antenna kernels take them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lossmap.core.grid import Grid
from lossmap.core.pattern import Pattern
from lossmap.core.site import Site
from lossmap.inputs.antennas.pattern_files import read_pattern
from lossmap.kernels.cells.antennas import PATTERN_SIZE, Beam
from lossmap.propagation.paths.masts import Mast


class Sector(NamedTuple):
    """One site's beam, its power toward the beam's peak, and its frequency."""

    beam: Beam
    eirp_dbm: float
    frequency_mhz: float


def _cuts(pattern: Pattern, electrical_tilt_deg: float | None) -> np.ndarray:
    """The three cuts that the kernel reads.

    The horizontal cut already says how weak the back is, so the back of the vertical one gives only
    its shape: it is taken relative to its peak within 30 degrees of the horizon.
    """
    down = np.arange(-900, 902)
    front = pattern.vertical_db[down[:-1]]
    if electrical_tilt_deg is not None:
        peak = np.median(down[:-1][front <= front.min() + 0.005])
        down = np.clip(down - round(10 * electrical_tilt_deg - peak), -900, 900)
    back = pattern.vertical_db[1800 - down]
    back = np.maximum(back - back[np.abs(down) <= 300].min(), 0.0)
    return np.concatenate([pattern.horizontal_db[np.arange(-1800, 1802)], pattern.vertical_db[down], back])


def _first(*values: float | None) -> float:
    return next((value for value in values if value is not None), 0.0)


def sectors_of(
    grid: Grid, sites: Sequence[Site], masts: Sequence[Mast]
) -> tuple[dict[int, Sector], np.ndarray]:
    """The sectors of these masts by their row in the site table, and their patterns end to end."""
    files: dict[str, Pattern] = {}
    starts: dict[tuple[str, float | None], int] = {}
    sectors = {}
    for mast in masts:
        north_deg = grid.true_north_deg(
            grid.west + (mast.col + 0.5) * grid.cell_m, grid.north - (mast.row + 0.5) * grid.cell_m
        )
        for index in mast.sectors:
            site, gain_dbi = sites[index], sites[index].gain_dbi
            tilt_deg = site.electrical_tilt_deg if site.tilt_deg is None else site.tilt_deg
            if site.antenna is None:
                vertical_deg = _first(site.vertical_beamwidth_deg, None if tilt_deg is None else 10.0)
                width_deg = 0.0 if site.azimuth_deg is None else site.beamwidth_deg
                beam = Beam(
                    _first(site.azimuth_deg) + north_deg, width_deg, _first(tilt_deg), vertical_deg, -1.0
                )
            else:
                path = str(site.antenna)
                pattern = files[path] = files.get(path) or read_pattern(path)
                start = starts.setdefault((path, site.electrical_tilt_deg), len(starts) * PATTERN_SIZE)
                turned_deg = (
                    None if site.tilt_deg is None else site.tilt_deg - _first(site.electrical_tilt_deg)
                )
                azimuth_deg = _first(site.azimuth_deg, pattern.azimuth_deg) + north_deg
                beam = Beam(
                    azimuth_deg, 0.0, _first(turned_deg, pattern.mechanical_tilt_deg), 0.0, float(start)
                )
                gain_dbi = gain_dbi or _first(pattern.gain_dbi)
            sectors[index] = Sector(beam, site.power_dbm + gain_dbi, site.frequency_mhz)
    cuts = [_cuts(files[path], tilt_deg) for path, tilt_deg in starts]
    return sectors, np.concatenate([*cuts, [0.0]]).astype(np.float32)
