"""Ranking models, tuned models and learners on one split."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from lossmap.analysis.calibration.folds import Split
from lossmap.analysis.calibration.knobs import POLYNOMIAL, blank_polynomial
from lossmap.analysis.calibration.survey import Survey
from lossmap.analysis.calibration.train import train
from lossmap.analysis.calibration.tune import ROBUST_DB, Tuning, tune
from lossmap.analysis.calibration.validate import BASELINE, Outcome, Predictor, baseline, predictor, validate
from lossmap.core.errors import InputError, some
from lossmap.propagation.models.choose import choose_model
from lossmap.propagation.models.fitted import read_fitted
from lossmap.propagation.models.fitted_weights import LEARNERS
from lossmap.propagation.models.setup import Setup, params_of
from lossmap.propagation.models.table import MODELS

_SEEN = "fitted on these measurements, so not held out"


class Entry(NamedTuple):
    """One row of the table. An optional one that cannot run is listed with the reason."""

    name: str
    fit: Callable[[Survey], Predictor]
    optional: bool = False
    fitted_on: Any = None


def start_of(model: str, params: Mapping[str, Any]) -> tuple[str, Callable[[Survey], Setup]]:
    """The kind of a model or tuned file, and what gives its setup before tuning on a survey."""
    if model == "perez_vega" and POLYNOMIAL not in params:
        Setup.of(MODELS[model], {POLYNOMIAL: [0.0] * 25, **params})
        return model, lambda survey: Setup.of(MODELS[model], {**blank_polynomial(survey), **params})
    setup = choose_model(model, params)
    kind = model if model in MODELS else read_fitted(model).kind
    if kind in LEARNERS:
        raise InputError(f"{model} is a learned model, which cannot be tuned; train it again")
    return kind, lambda _survey: setup


def tuner(
    model: str, params: Mapping[str, Any], names: Sequence[str] | None = None, robust_db: float = ROBUST_DB
) -> Callable[[Survey], Tuning]:
    """What tunes this model on any survey."""
    kind, start = start_of(model, params)
    return lambda survey: tune(kind, start(survey), survey, names, robust_db)


def tuned_predictor(fit: Callable[[Survey], Tuning], survey: Survey) -> Predictor:
    """A model tuned on this survey."""
    return predictor(fit(survey).setup)


def trained_predictor(learner: str, land_cover: bool, seed: int, survey: Survey) -> Predictor:
    """A learner trained on this survey."""
    return predictor(train(learner, survey, land_cover, seed).setup())


def _as_it_is(setup: Setup, _survey: Survey) -> Predictor:
    return predictor(setup)


def entries(
    models: Sequence[str], params: Mapping[str, Any], fitted: bool, has_scene: bool, seed: int = 0
) -> list[Entry]:
    """The rows for these names and files, or for all. A parameter goes to every model that has it."""
    found, unused, optional = [Entry(BASELINE, baseline)], set(params), not models
    for name in dict.fromkeys(models or [*MODELS, *(LEARNERS if fitted else ())]):
        if name in LEARNERS:
            found.append(Entry(name, partial(trained_predictor, name, True, seed), optional))
            if fitted and has_scene and name != "boosted":
                bare = partial(trained_predictor, name, False, seed)
                found.append(Entry(f"{name}, no land cover", bare, optional))
            continue
        known = params_of(MODELS.get(name) or choose_model(name).model)
        own = {key: value for key, value in params.items() if key in known}
        unused -= set(own)
        blank = name == "perez_vega" and POLYNOMIAL not in own
        if not blank:
            origin = None if name in MODELS else read_fitted(name).report.get("measurements_digest")
            found.append(Entry(name, partial(_as_it_is, choose_model(name, own)), optional, origin))
        if blank or (fitted and name in MODELS):
            found.append(Entry(f"{name}, tuned", partial(tuned_predictor, tuner(name, own)), optional))
    if unused:
        raise InputError(
            f"none of these models has the parameter {some(sorted(unused))}; see 'lossmap models'"
        )
    return found


def compare(rows: Sequence[Entry], split: Split) -> tuple[list[Outcome], dict[str, str]]:
    """Outcomes, the best first, and why others could not run. One that misses rows or saw them ranks last."""
    outcomes, failed = [], {}
    for entry in rows:
        try:
            outcome = validate(entry.name, entry.fit, split)
        except InputError as error:
            if not entry.optional:
                raise
            failed[entry.name] = str(error)
            continue
        outcomes.append(outcome._replace(note=_SEEN) if entry.fitted_on == split.survey.digest else outcome)
    return sorted(outcomes, key=lambda each: (bool(each.note), each.held_out.rmse_db)), failed
