"""How alike residuals are at a distance, and simple kriging from the nearest of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree

from lossmap.propagation.models.lattice import distinct_rows

RANGES_M = np.array([12.0, 40.0, 130.0, 500.0])
_APART_M = 1e7  # Between fields, along a third axis, so that one tree serves them all.
_USUAL = np.array([0.3, 0.15, 0.25, 0.2, 0.1])  # Shares of the nugget and of each range, if little is known.
_USUAL_PAIRS = 30.0
_ANCHORS, _PARTNERS, _THINNING = 4000, 8, 4
_LEAST_NUGGET, _LEAST_DB2 = 0.01, 1e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class Means:
    """Mean residuals in small squares. ``xy`` is counted from the mast of each one's ``field``."""

    field: np.ndarray
    xy: np.ndarray
    mean_db: np.ndarray
    count: np.ndarray
    scatter_db2: float = 0.0  # The variance of readings within a square.

    def __len__(self) -> int:
        return self.field.size

    def select(self, which: np.ndarray) -> "Means":
        parts = {name: getattr(self, name)[which] for name in ("field", "xy", "mean_db", "count")}
        return Means(**parts, scatter_db2=self.scatter_db2)

    def pooled(self, field: np.ndarray, side_m: float) -> "Means":
        """Those of one field and one square as one."""
        square = distinct_rows(np.column_stack([field, np.floor(self.xy / side_m).astype(int)]))
        which, count = square[1], np.bincount(square[1], self.count)
        x, y, mean_db = (np.bincount(which, self.count * each) / count for each in (*self.xy.T, self.mean_db))
        squares = self.scatter_db2 * (self.count.sum() - len(self))
        squares += self.count @ (self.mean_db - mean_db[which]) ** 2
        return Means(
            field=square[0][:, 0],
            xy=np.column_stack([x, y]),
            mean_db=mean_db,
            count=count,
            scatter_db2=float(squares / max(count.sum() - count.size, 1.0)),
        )

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(np.column_stack([self.field * _APART_M, self.xy]), balanced_tree=False)

    def nearest(self, field: np.ndarray, xy: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Distances to the nearest means of the same field, infinite where it has no more, and their rows."""
        places, ranks = np.column_stack([field * _APART_M, xy]), range(1, min(count, len(self)) + 1)
        distance_m, rows = self._tree.query(places, list(ranks), distance_upper_bound=_APART_M / 2)
        return distance_m, np.minimum(rows, len(self) - 1)


class Covariance(NamedTuple):
    """A sum of exponentials of distance, and a nugget that no two places share."""

    ranges_m: np.ndarray
    sills_db2: np.ndarray
    nugget_db2: float

    def between(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """For each row of two tables of places, the covariance of all pairs."""
        lag, across = (one[:, :, None, k] - other[:, None, :, k] for k in (0, 1))
        lag *= lag
        lag += np.square(across, out=across)
        np.sqrt(lag, out=lag)
        found = np.zeros_like(lag)
        for range_m, sill in zip(self.ranges_m.tolist(), self.sills_db2.tolist(), strict=True):
            if sill:
                term = np.exp(np.multiply(lag, -1.0 / range_m, out=across), out=across)
                found += np.multiply(term, sill, out=term)
        return found

    def total_db2(self, means: Means) -> float:
        """The variance of one reading."""
        return float(self.sills_db2.sum() + self.nugget_db2 + means.scatter_db2)

    def record(self) -> dict[str, Any]:
        """As JSON holds it."""
        return {name: np.round(value, 3).tolist() for name, value in self._asdict().items()}


def _pairs(means: Means, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Pairs within a field at all distances: neighbours among ever fewer of the means."""
    rows, found = random.permutation(len(means)), [np.zeros((2, 0), int)]
    anchors = rows[:_ANCHORS]
    while rows.size > 1:
        distance_m, near = means.select(rows).nearest(means.field[anchors], means.xy[anchors], _PARTNERS)
        pairs = np.array(np.broadcast_arrays(anchors[:, None], rows[near]))
        found.append(pairs[:, np.isfinite(distance_m) & (distance_m > 0)])
        rows = rows[: rows.size // _THINNING]
    first, second = np.hstack(found)
    return first, second


def fit_covariance(means: Means, ranges_m: np.ndarray) -> Covariance:
    """Fit the sills to the variogram and to the variance, by weighted least squares, none negative."""
    (first, second), noise = _pairs(means, np.random.default_rng(0)), means.scatter_db2 / means.count
    variance = max(np.mean(means.mean_db**2 - noise), 0.1 * np.mean(noise), _LEAST_DB2)
    lag_m = np.hypot(*(means.xy[first] - means.xy[second]).T)
    halves = ((means.mean_db[first] - means.mean_db[second]) ** 2 - noise[first] - noise[second]) / 2
    band = np.unique(np.floor(2 * np.log2(np.maximum(lag_m, 1.0))), return_inverse=True)[1]
    count = np.bincount(band)
    columns = np.ones(lag_m.size), *(1 - np.exp(-lag_m / each) for each in ranges_m), halves / variance
    table = np.column_stack([np.bincount(band, each) / count for each in columns])
    # Pairs share their readings, so a band holds no more knowledge than there are means.
    weight = np.sqrt(np.minimum(count, len(means))) / np.maximum(table[:, -1], 0.2)
    usual = np.sqrt(_USUAL_PAIRS) * np.column_stack([np.eye(_USUAL.size), _USUAL])
    whole = 2 * np.sqrt(min(len(means), _ANCHORS * _PARTNERS)) * np.ones(_USUAL.size + 1)
    system = np.vstack([table * weight[:, None], usual, whole])
    shares = nnls(system[:, :-1], system[:, -1])[0]
    nugget_db2 = float(variance * max(shares[0], _LEAST_NUGGET))
    return Covariance(ranges_m, variance * shares[1:], nugget_db2)


def krige(
    means: Means,
    covariance: Covariance,
    centres: np.ndarray,
    near: tuple[np.ndarray, np.ndarray],
    offsets: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The expected residual, and the variance that it explains, at offsets from each centre.

    ``near`` is what `Means.nearest` gives for the centres.
    """
    known, rows = np.isfinite(near[0]), near[1]
    places = (means.xy[rows] - centres[:, None]).astype(np.float32)
    matrix = covariance.between(places, places)
    noise = covariance.nugget_db2 + means.scatter_db2 / means.count[rows]
    diagonal = np.arange(rows.shape[1])
    matrix[:, diagonal, diagonal] += np.where(known, noise, 1e12)
    toward = covariance.between(places, offsets[None].astype(np.float32))
    weights = (
        np.linalg.solve(matrix, toward) if len(offsets) < rows.shape[1] else np.linalg.inv(matrix) @ toward
    )
    residual_db = np.where(known, means.mean_db[rows], 0.0).astype(np.float32)
    return (residual_db[:, None] @ weights)[:, 0], np.einsum("nkp,nkp->np", weights, toward)
