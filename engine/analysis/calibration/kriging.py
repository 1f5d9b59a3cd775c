"""From a model's residuals on a survey to a field for each mast."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lossmap.analysis.calibration.covariance import (
    RANGES_M,
    Covariance,
    Means,
    fit_covariance,
    krige,
)
from lossmap.analysis.calibration.survey import Survey
from lossmap.core.errors import InputError
from lossmap.propagation.models.lattice import (
    BLOCK,
    MEAN_UNIT_DB,
    SHARE_UNIT,
    Lattice,
    distinct_rows,
    with_neighbours,
)
from lossmap.propagation.models.residuals import MOST_SPAN, SHARINGS, Field, Measured, Residuals, same_band

STEP_M, REACH_M = 5.0, 300.0  # Both grow for a sparse survey, and the step for a vast one.
NEIGHBOURS = 64
_MOST_BLOCKS = 30_000
_DENSE_M = 40.0  # Readings that lie farther apart show nothing of the shortest ranges.
_TRIALS, _TRIAL_NEIGHBOURS, _TRIAL_BLOCK_M = 1500, 32, 70.0
_CLEARLY = 0.99  # Sharing less must cut the squared error to this share.
_BATCH = 16


def check_krigeable(survey: Survey) -> None:
    """Refuse a survey without places."""
    if not survey.has_positions:
        raise InputError(
            f"{survey.source}: kriging needs the position of each reading and of its site, both as lat and "
            "lon or both as x and y; give those, or leave out `krige`"
        )


def _sharings(survey: Survey, measured: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each different way to share fields, as the first sector of every sector's field."""
    sites, seen = survey.sites, []
    alike = {
        "mast": lambda _a, _b: True,
        "band": lambda a, b: same_band(a.frequency_mhz, b.frequency_mhz),
        "direction": lambda a, b: a.azimuth_deg == b.azimuth_deg,
        "sector": lambda a, b: a is b,
    }
    for name in SHARINGS:
        first = np.arange(len(sites))
        for k in measured.tolist():
            fellows = measured[survey.masts[measured] == survey.masts[k]].tolist()
            first[k] = next(first[j] for j in fellows if alike[name](sites[j], sites[k]))
        if first.tolist() not in seen:
            seen.append(first.tolist())
            yield name, first


def _trial_error(means: Means, covariance: Covariance, targets: Means, side_m: float) -> float:
    """The squared error at some training places, each kriged without the square that it lies in."""
    folds, wanted = (np.floor(each.xy / side_m).astype(int) % 2 @ (1, 2) for each in (means, targets))
    errors_db = targets.mean_db.copy()
    for fold in np.unique(wanted):
        seen, unseen = means.select(folds != fold), targets.select(wanted == fold)
        if len(seen):
            near = seen.nearest(unseen.field, unseen.xy, _TRIAL_NEIGHBOURS)
            errors_db[wanted == fold] -= krige(seen, covariance, unseen.xy, near, np.zeros((1, 2)))[0][:, 0]
    return float(errors_db @ errors_db)


def _windows(field: np.ndarray, xy: np.ndarray, side_m: float, low: int, high: int) -> np.ndarray:
    """Field, row and column of the corners of blocks around these places."""
    cells = distinct_rows(np.column_stack([field, np.floor(xy[:, ::-1] / side_m).astype(int)]))[0]
    return with_neighbours(cells, low, high)


def _step_m(field: np.ndarray, xy: np.ndarray, scale: float) -> float:
    """The finest step at which the lattices stay small."""
    step_m, reach_m = STEP_M * scale, REACH_M * scale
    cells = _windows(field, xy, reach_m / 2, -2, 2)
    spans_m = [np.ptp(xy[field == each], axis=0).max() for each in np.unique(field)]
    least_m = reach_m / 2 * np.sqrt(len(cells) / _MOST_BLOCKS), 2 * (max(spans_m) + reach_m) / MOST_SPAN**0.5
    return float(np.ceil(max(step_m, max(least_m) / BLOCK)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Kriging:
    """All that was fitted to the residuals of one survey. A field is numbered by its first sector."""

    survey: Survey
    means: Means
    covariance: Covariance
    shared_by: str
    first: np.ndarray
    step_m: float
    reach_m: float

    def _around(self, corners: np.ndarray) -> np.ndarray:
        """Mean and share on the four blocks around each corner, weighted so that overlaps sum to one."""
        side_m, steps = BLOCK * self.step_m, np.arange(1 - BLOCK, BLOCK)
        offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2) * self.step_m
        tent = np.outer(*[np.cos(np.pi / 2 * steps / BLOCK) ** 2] * 2)
        field = corners[:, 0]
        centres = corners[:, :0:-1] * side_m - self.survey.sector_xy[self.survey.masts[field]]
        distance_m, rows = self.means.nearest(field, centres, NEIGHBOURS)
        fade = np.sin(np.pi / 2 * np.clip(2 - 2 * distance_m[:, :1] / self.reach_m, 0, 1)) ** 2
        found = np.zeros((2, len(corners), 2 * BLOCK, 2 * BLOCK), np.float32)
        alive, total_db2 = np.flatnonzero(fade), self.covariance.total_db2(self.means)
        for start in range(0, alive.size, _BATCH):
            at = alive[start : start + _BATCH]
            mean, explained = krige(
                self.means, self.covariance, centres[at], (distance_m[at], rows[at]), offsets
            )
            both = (
                mean * fade[at] / MEAN_UNIT_DB,
                explained * fade[at] * (2 - fade[at]) / total_db2 / SHARE_UNIT,
            )
            found[:, at, 1:, 1:] = np.reshape(both, (2, -1, *tent.shape)) * tent
        return found

    def _lattice(self, corners: np.ndarray) -> Lattice:
        around = self._around(corners)
        quarters = [(row, col) for row in (0, 1) for col in (0, 1)]
        blocks, which = distinct_rows(np.vstack([corners[:, 1:] + each - 1 for each in quarters]))
        values = np.zeros((2, len(blocks), BLOCK, BLOCK), np.float32)
        for (row, col), at in zip(quarters, which.reshape(4, -1), strict=True):
            values[:, at] += around[..., row * BLOCK : (row + 1) * BLOCK, col * BLOCK : (col + 1) * BLOCK]
        values[1] = np.clip(values[1], 0, 1 / SHARE_UNIT - 1)
        whole = np.rint(np.clip(values, -32_000, 32_000)).astype(np.int16)
        kept: Any = whole.any(axis=(0, 2, 3))
        kept[kept.argmax()] = True
        return Lattice(self.step_m, blocks[kept], whole[:, kept])

    def residuals(self, spread_db: float, only: Survey | None = None) -> Residuals:
        """The fields; with ``only``, no more of them than the places of that survey need."""
        survey, side_m, fields = self.survey, BLOCK * self.step_m, []
        measured = np.unique(survey.sector)
        for first in np.unique(self.means.field).tolist():
            mast = survey.masts[first]
            if only is None:
                xy = self.means.xy[self.means.field == first] + survey.sector_xy[mast]
                rim = int(self.reach_m // side_m) + 1
            else:
                xy, rim = only.xy[survey.masts[only.sector] == mast], 0
                xy = np.vstack(
                    [xy, *(xy + self.step_m * np.array(each) for each in ((0, 1), (1, 0), (1, 1)))]
                )
            if not len(xy):
                continue
            sites = [survey.sites[k] for k in measured[self.first[measured] == first]]
            fields.append(
                Field(
                    x=float(survey.sector_xy[mast, 0]),
                    y=float(survey.sector_xy[mast, 1]),
                    height_m=survey.sites[mast].height_m,
                    sectors=tuple(Measured(s.name, s.frequency_mhz, s.azimuth_deg) for s in sites),
                    spread_db=spread_db,
                    lattice=self._lattice(_windows(np.full(len(xy), first), xy, side_m, -rim, rim + 1)),
                )
            )
        return Residuals(wkt=survey.wkt, shared_by=self.shared_by, fields=tuple(fields))

    def record(self) -> dict[str, Any]:
        """As the report holds it."""
        sizes = {"step_m": self.step_m, "reach_m": self.reach_m, "shared_by": self.shared_by}
        return self.covariance.record() | {"scatter_db2": round(self.means.scatter_db2, 3)} | sizes


def fit_kriging(survey: Survey, residual_db: np.ndarray) -> Kriging:
    """Fit the covariance, and choose who shares a field by the error on squares that are left out."""
    survey, residual_db = survey.select(np.isfinite(residual_db)), residual_db[np.isfinite(residual_db)]
    random, mast_xy = np.random.default_rng(0), survey.sector_xy[survey.masts]
    xy = survey.xy - mast_xy[survey.sector]
    readings = Means(field=survey.sector, xy=xy, mean_db=residual_db, count=np.ones(len(survey)))
    own = readings.pooled(survey.sector, 2 * STEP_M)
    targets = own.select(random.permutation(len(own))[:_TRIALS])
    gaps_m = own.nearest(targets.field, targets.xy, 2)[0][:, -1]
    gap_m = np.median(gaps_m[np.isfinite(gaps_m)]) if np.isfinite(gaps_m).any() else 0.0
    scale, ways = float(np.clip(gap_m // _DENSE_M, 1, 10)), list(_sharings(survey, np.unique(survey.sector)))
    tried, errors = [], []
    for shared_by, first in ways:
        step_m = _step_m(first[own.field], own.xy, scale)
        means = own.pooled(first[own.field], 2 * step_m)
        covariance = fit_covariance(means, RANGES_M * scale)
        tried.append(
            Kriging(
                survey=survey,
                means=means,
                covariance=covariance,
                shared_by=shared_by,
                first=first,
                step_m=step_m,
                reach_m=max(REACH_M * scale, 2 * BLOCK * step_m),
            )
        )
        shared = replace(targets, field=first[targets.field])
        errors.append(_trial_error(means, covariance, shared, _TRIAL_BLOCK_M * scale) if ways[1:] else 0.0)
    return next(each for each, error in zip(tried, errors, strict=True) if _CLEARLY * error <= min(errors))
