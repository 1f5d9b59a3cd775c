"""Splits into training and held-out rows that keep neighbours together."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lossmap.analysis.calibration.survey import Survey
from lossmap.core.errors import InputError, positive, warn

FOLDS, MOST_FOLDS = 5, 10
_BLOCK_M, _NEIGHBOUR_M = 100.0, 2.0
_GUARD = 0.1  # Of a block's side.


class Split(NamedTuple):
    """A survey with its blocks numbered, masks of training and held-out rows, and how they were made."""

    survey: Survey
    folds: list[tuple[np.ndarray, np.ndarray]]
    summary: str


def _blocks(xy: np.ndarray, side_m: float) -> np.ndarray:
    return np.unique(np.floor(xy / side_m), axis=0, return_inverse=True)[1].ravel()


def _block_side_m(xy: np.ndarray) -> float:
    """100 m, more for a wide survey, and less if that would leave too few blocks."""
    side_m = _BLOCK_M * max(1.0, np.ptp(xy, axis=0).max() // (20.0 * _BLOCK_M))
    wanted = min(FOLDS, _blocks(xy, _NEIGHBOUR_M).max() + 1)
    while _blocks(xy, side_m).max() + 1 < wanted and side_m > 10.0:
        side_m /= 2.0
    return float(side_m)


def deal(labels: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """A fold for each row, the same for all rows with one label."""
    distinct, which = np.unique(labels, return_inverse=True)
    return np.random.default_rng(seed).permutation(distinct.size)[which] % folds


def _near(xy: np.ndarray, others: np.ndarray, reach_m: float) -> np.ndarray:
    return KDTree(np.unique(others, axis=0)).query(xy, distance_upper_bound=reach_m)[0] < reach_m


def _by_column(survey: Survey, seed: int) -> Split:
    count = np.unique(survey.route).size
    if count < 2:
        raise InputError(f"{survey.source}: the fold column has one value; it needs two, to hold one out")
    fold = survey.route if count <= MOST_FOLDS else deal(survey.route, FOLDS, seed)
    tests = [fold == number for number in np.unique(fold)]
    close = sum(_near(survey.xy[test], survey.xy[~test], _NEIGHBOUR_M).sum() for test in tests)
    if survey.has_positions and close > len(survey) / 4:
        warn(
            f"{survey.source}: {close / len(survey):.0%} of the rows lie within {_NEIGHBOUR_M:g} m of "
            "another fold, so held-out errors will flatter; drop --fold-column to hold out blocks of ground"
        )
    summary = f"{len(tests)} folds from the {count} values of the fold column"
    return Split(survey, [(~test, test) for test in tests], summary)


def split(survey: Survey, block_m: float | None = None, seed: int = 0) -> Split:
    """Hold out the values of the fold column or else blocks, around which a margin is kept from training."""
    side_m = _block_side_m(survey.xy) if block_m is None else positive("--block", block_m)
    survey = replace(survey, block=_blocks(survey.xy, side_m))
    if survey.route[0] >= 0:
        found = _by_column(survey, seed)
    else:
        fold = deal(survey.block, FOLDS, seed)
        tests = [fold == number for number in np.unique(fold)]
        folds = [(~_near(survey.xy, survey.xy[test], _GUARD * side_m), test) for test in tests]
        if not all(train.any() for train, _ in folds):
            raise InputError(
                f"{survey.source}: the measurements lie too close to hold out blocks of {side_m:g} m; "
                "measure in more places, or pass a smaller --block or a --fold-column"
            )
        kind = "blocks" if survey.has_positions else "bands of distance"
        summary = f"{len(folds)} folds of {side_m:g} m {kind}, with a margin of {_GUARD * side_m:g} m"
        found = Split(survey, folds, summary)
    unseen = sum(np.sum(~np.isin(survey.group[test], survey.group[train])) for train, test in found.folds)
    if unseen:
        warn(
            f"{survey.source}: {unseen:,} rows are held out with all of their offset group, and take the "
            "mean offset, which raises the held-out error; use larger groups"
        )
    return found


def validation_rows(survey: Survey, seed: int) -> np.ndarray:
    """A fifth of the blocks, on which a learner decides when to stop; none if there is only one block."""
    chosen = deal(survey.block, FOLDS, seed) == 0
    return chosen & ~chosen.all()
