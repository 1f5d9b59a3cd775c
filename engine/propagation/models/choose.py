"""From a model's name, or the path of a fitted model, to its setup."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lossmap.core.errors import InputError, unknown
from lossmap.propagation.models.fitted import read_fitted
from lossmap.propagation.models.fitted_weights import LEARNERS
from lossmap.propagation.models.setup import Setup
from lossmap.propagation.models.table import MODELS


def choose_model(model: str | Path, params: Mapping[str, Any] | None = None, arrays: bool = False) -> Setup:
    """Settle a model. Given parameters override those of a fitted file."""
    if hasattr(model, "fitted"):
        return model.fitted.setup(params, arrays)
    name = os.fspath(model) if isinstance(model, os.PathLike) else str(model)
    if name in MODELS:
        return Setup.of(MODELS[name], params or {}, arrays)
    if name in LEARNERS:
        raise InputError(f"{name} must be trained first: give the file from 'lossmap train --learner {name}'")
    if name.lower().endswith(".json") or os.path.isfile(name):
        return read_fitted(name).setup(params, arrays)
    raise unknown("model", name, [*MODELS, "or the path of a fitted .json file"])
