"""Which parameters of a model are tuned, from where and within what bounds."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lossmap.analysis.calibration.survey import Survey
from lossmap.core.errors import InputError, unknown
from lossmap.propagation.models.record import ANY, Range
from lossmap.propagation.models.setup import Setup, params_of
from lossmap.propagation.models.table import MODELS
from lossmap.propagation.paths.catalogue import FEATURES

POLYNOMIAL = "coefficients"
_DEGREES = 5
_RIDGE_DB = 0.03  # A coefficient of 1 costs as much as this error in every row.


class Knob(NamedTuple):
    """One number to fit. ``scale`` is a change that matters, and ``ridge_db`` pulls it toward its start."""

    name: str
    start: float
    bounds: Range
    scale: float
    ridge_db: float = 0.0
    term: int | None = None  # Its place in the polynomial.


def knob_of(setup: Setup, name: str) -> Knob:
    """A parameter that is one number. One that is read from each path starts at its default."""
    numeric = {
        key: param
        for key, param in params_of(setup.model).items()
        if not (param.options or isinstance(param.default, tuple))
    }
    if name not in numeric:
        raise unknown(f"numeric parameter of {setup.model.name}", name, numeric)
    start = numeric[name].default if setup.params[name] is None else setup.params[name]
    if start == numeric[name].default and numeric[name].start is not None:
        start = numeric[name].start
    if start is None:
        raise InputError(f'{name} has no value to start from; give `params={{"{name}": VALUE}}`')
    decibels = name.endswith("_db") or name in MODELS["ericsson"].tuned
    least = 10.0 if decibels else 0.1 if name.endswith("_per_m") else 0.0
    return Knob(name, start, numeric[name].bounds, max(abs(start), least) or 1.0)


def _terms(setup: Setup, survey: Survey) -> list[Knob]:
    """The terms of the polynomial, to no higher power of the height than the masts can show."""
    heights = np.unique(np.round(survey.radio.tx_height_m)).size
    return [
        Knob(f"a_{term // _DEGREES}{term % _DEGREES}", start, ANY, 1.0, _RIDGE_DB if term else 1e-4, term)
        for term, start in enumerate(setup.params[POLYNOMIAL][: _DEGREES * heights])
    ]


def usual_names(kind: str, setup: Setup, survey: Survey) -> list[str]:
    """What is tuned unless the user says otherwise. What a scene gives for each path stays with it."""
    names = [
        name
        for name in setup.model.tuned
        if name not in FEATURES or setup.params[name] is not None or not survey.has_scene
    ]
    if not survey.has_scene:  # Without a path, nothing is in sight or in leaves.
        names = [name for name in names if params_of(setup.model)[name].start is None]
    names += ["indoor_loss_db"] * survey.has_scene
    return [name for name in names if name != "offset_db" or not survey.group_names]


def knobs_of(setup: Setup, names: Sequence[str], survey: Survey) -> list[Knob]:
    """The numbers behind these parameters."""
    knobs = []
    for name in dict.fromkeys(names):
        if name in setup.params and params_of(setup.model)[name].shapes:
            raise InputError(f"{name} changes the loss in steps and cannot be fitted; try `sweep`")
        knobs += (
            _terms(setup, survey) if name == POLYNOMIAL and name in setup.params else [knob_of(setup, name)]
        )
    return knobs


def blank_polynomial(survey: Survey) -> dict[str, object]:
    """Parameters of ``perez_vega`` that give free space, with units that scale the survey to 1."""
    return {
        POLYNOMIAL: (2.0,) + (0.0,) * (_DEGREES**2 - 1),
        "distance_unit_m": max(math.ceil(survey.distance_m.max()), 1),
        "height_unit_m": math.ceil(survey.radio.tx_height_m.max()),
    }


def turned(setup: Setup, knobs: Sequence[Knob], values: Sequence[float] | np.ndarray) -> Setup:
    """The setup with these values."""
    params = dict(setup.params)
    for knob, value in zip(knobs, map(float, values), strict=True):
        if knob.term is None:
            params[knob.name] = value
        else:
            params[POLYNOMIAL] = (
                *params[POLYNOMIAL][: knob.term],
                value,
                *params[POLYNOMIAL][knob.term + 1 :],
            )
    return replace(setup, params=params)
