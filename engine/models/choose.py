"""From a model's name, or the path of a fitted model, to its setup."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lossmap.errors import unknown
from lossmap.models.setup import Setup
from lossmap.models.table import MODELS


def choose_model(model: str | Path, params: Mapping[str, Any] | None = None, arrays: bool = False) -> Setup:
    """Settle a model. Given parameters override those of a fitted file."""
    name = os.fspath(model) if isinstance(model, os.PathLike) else str(model)
    if name in MODELS:
        return Setup.of(MODELS[name], params or {}, arrays)
    raise unknown("model", name, [*MODELS, "or the path of a fitted .json file"])
