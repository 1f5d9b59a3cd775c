"""Training and held-out errors of anything that can be fitted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lossmap.analysis.calibration.folds import Split
from lossmap.analysis.calibration.metrics import Errors, errors_of
from lossmap.analysis.calibration.survey import Survey
from lossmap.core.layers import Flag
from lossmap.propagation.models.setup import Setup

BASELINE = "log-distance baseline"

# Gives loss and flags, without group offsets.
Predictor = Callable[[Survey], tuple[np.ndarray, np.ndarray]]


class Outcome(NamedTuple):
    """How one model did. ``predicted_db`` is held out, and includes the offsets of its training folds."""

    name: str
    held_out: Errors
    training: Errors
    outside_range: float
    offsets_db: dict[str, float]
    predicted_db: np.ndarray
    note: str = ""

    def record(self) -> dict[str, Any]:
        """As JSON holds it."""
        errors = {"held_out": self.held_out._asdict(), "training": self.training._asdict()}
        more = {"outside_range": self.outside_range, "offsets_db": self.offsets_db, "note": self.note}
        return {"model": self.name} | errors | more


def predictor(setup: Setup) -> Predictor:
    """A model as it stands."""
    return lambda survey: survey.evaluate(setup)


def _decades(survey: Survey) -> np.ndarray:
    return np.log10(np.maximum(survey.distance_m, 1.0) / 1000.0)


def fit_line(survey: Survey) -> tuple[float, float]:
    """Loss at 1 km and dB per decade of distance, by least squares beside the group offsets."""
    x, y = (survey.less_offsets(each - each.mean()) for each in (_decades(survey), survey.loss_db))
    slope = float(x @ y / (x @ x)) if x @ x > 1e-12 else 0.0
    return float(np.mean(survey.loss_db - slope * _decades(survey))), slope


def baseline(training: Survey) -> Predictor:
    """The line through these measurements."""
    level_db, slope_db = fit_line(training)
    return lambda survey: (level_db + slope_db * _decades(survey), np.zeros(len(survey), np.uint8))


def validate(
    name: str, fit: Callable[[Survey], Predictor], split: Split, final: Predictor | None = None
) -> Outcome:
    """Fit on each training part, which is all that ``fit`` and the offsets see, and predict the rest.

    The training error is that of the fit to all rows, which is ``final`` if it has been made already.
    """
    survey = split.survey
    held_db, flags = np.full(len(survey), np.nan), np.zeros(len(survey), np.uint8)
    own_db = (final or fit(survey))(survey)[0]
    offsets = survey.offsets(survey.loss_db - own_db)
    training = errors_of(survey.loss_db, own_db + offsets[survey.group])
    for train, test in split.folds:
        seen, unseen = survey.select(train), survey.select(test)
        model = fit(seen)
        held_db[test], flags[test] = model(unseen)
        held_db[test] += seen.offsets(seen.loss_db - model(seen)[0])[unseen.group]
    outside = float(np.mean(flags & Flag.OUTSIDE_MODEL_RANGE > 0))
    named = dict(zip(survey.group_names, offsets.tolist(), strict=False))
    held_out = errors_of(survey.loss_db, held_db)
    note = f"no value for {len(survey) - held_out.n:,} rows" if held_out.n < len(survey) else ""
    return Outcome(name, held_out, training, outside, named, held_db, note)
