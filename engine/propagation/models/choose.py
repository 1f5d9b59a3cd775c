"""From a model's name, the path of a fitted model or a fit, to its setup."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol

from lossmap.core.errors import InputError, some, unknown, warn
from lossmap.propagation.models.fitted import Fitted, read_fitted
from lossmap.propagation.models.fitted_weights import LEARNERS
from lossmap.propagation.models.setup import Setup, params_of
from lossmap.propagation.models.table import MODELS


class HasFitted(Protocol):
    """What ``lossmap.tune`` and ``lossmap.train`` return."""

    @property
    def fitted(self) -> Fitted: ...


AnyModel = str | Path | HasFitted

_ONLY_AUTO_1 = params_of(MODELS["auto_1"]).keys() - params_of(MODELS["auto"]).keys()


def meant_by(name: str, parameters: Iterable[str]) -> str:
    """The model that a name stands for: ``auto`` with a parameter of its former formula is ``auto_1``."""
    if name == "auto" and (old := sorted(_ONLY_AUTO_1.intersection(parameters))):
        warn(
            f"{some(old)}: only auto_1, the default model of version 0.1, has this, so auto_1 is used; "
            "name that model, or drop the parameter to get auto"
        )
        return "auto_1"
    return name


def choose_model(model: AnyModel, params: Mapping[str, Any] | None = None, arrays: bool = False) -> Setup:
    """Settle a model. Given parameters override those of a fitted one."""
    if isinstance(fitted := getattr(model, "fitted", None), Fitted):
        return fitted.setup(params, arrays)
    name = os.fspath(model) if isinstance(model, os.PathLike) else str(model)
    if name in MODELS:
        return Setup.of(MODELS[meant_by(name, params or ())], params or {}, arrays)
    if name in LEARNERS:
        raise InputError(f"{name} must be trained first: give the file from `lossmap.train`")
    if name.lower().endswith(".json") or os.path.isfile(name):
        return read_fitted(name).setup(params, arrays)
    raise unknown("model", name, [*MODELS, "or the path of a fitted .json file"])
