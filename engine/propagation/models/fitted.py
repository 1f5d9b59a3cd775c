"""The file of a tuned or trained model: versioned JSON that holds data and nothing to run."""

import hashlib
import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from lossmap import __version__
from lossmap.core.errors import InputError, InputWarning, unknown
from lossmap.core.storage.text import read_text
from lossmap.propagation.models.fitted_weights import LEARNERS, learned_model, member, numbers
from lossmap.propagation.models.record import Model, Range
from lossmap.propagation.models.setup import Setup, params_of
from lossmap.propagation.models.table import MODELS

FORMAT, VERSION = "lossmap model", 1
_RANGES = ("frequency_mhz", "distance_m", "tx_height_m", "rx_height_m")
_MOST_MIB = 16


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model as its file holds it.

    Attributes
    ----------
    kind
        The name of a model or of a learner.
    ranges
        What the measurements covered. It replaces the model's published range.
    learned
        A learner's inputs and weights.
    report
        How it was fitted and how well; predictions do not depend on it.
    """

    kind: str
    params: dict[str, Any]
    ranges: dict[str, list[float]] = field(default_factory=dict)
    learned: dict[str, Any] | None = None
    report: dict[str, Any] = field(default_factory=dict)
    name: str = ""
    digest: str = ""

    @cached_property
    def model(self) -> Model:
        """The record that the engine runs."""
        if self.kind not in (*MODELS, *LEARNERS):
            raise unknown("model", self.kind, [*MODELS, *LEARNERS])
        if self.kind in MODELS and self.learned is not None:
            raise InputError(f"{self.kind} takes no learned weights")
        base = MODELS.get(self.kind) or learned_model(self.kind, self.learned)
        limits: dict[str, Any] = {}
        for name in self.ranges:
            if name not in _RANGES:
                raise unknown("range", name, _RANGES)
            limits[name] = Range(*numbers(self.ranges, name, 2))
            if limits[name].low > limits[name].high:
                raise InputError(f"the range of {name} ends before it starts")
        return replace(base, name=self.name or self.kind, digest=self.digest, **limits)

    def setup(self, given: Mapping[str, Any] | None = None, arrays: bool = False) -> Setup:
        """The model with the stored parameters, or those given. A given preset sets all of its values."""
        own = {name: value for name, value in (given or {}).items() if value is not None}
        known, stored = params_of(self.model), dict(self.params)
        for name in own.keys() & known.keys():
            for other in known[name].presets.get(str(own[name]).lower(), {}):
                stored.pop(other, None)
        for name in self.model.reads:
            if name in known and name in (stored | own):
                raise InputError(f"{self.model.name} learned from each path's {name}; drop that parameter")
        setup = Setup.of(self.model, stored | own, arrays)
        if self.model.surroundings_m and setup.marches:
            raise InputError(
                f"{self.model.name} follows no rays; drop the parameters for diffraction and dB per metre"
            )
        return setup

    def document(self) -> dict[str, Any]:
        """What the file holds."""
        head = {"format": FORMAT, "version": VERSION, "lossmap_version": __version__, "model": self.kind}
        tail = {} if self.learned is None else {"learned": self.learned}
        return head | {"params": self.params, "ranges": self.ranges, "report": self.report} | tail


def read_fitted(path: str | Path) -> Fitted:
    """Read a model file, and check all of it: the kernels trust what they are given."""
    text = read_text(path, _MOST_MIB)[0]
    way_out = "make it again with 'lossmap tune' or 'lossmap train'"
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON, or is cut short ({error}); {way_out}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a model file; give one from 'lossmap tune' or 'lossmap train'")
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise InputError(
            f"{path} has format version {version}, and lossmap {__version__} reads up to {VERSION}; "
            "upgrade lossmap"
        )
    try:
        if type(version) is not int or version < 1:
            raise InputError("version must be a whole number from 1")
        fitted = Fitted(
            member(document, "model", str),
            member(document, "params", dict),
            member(document, "ranges", dict),
            document.get("learned"),
            member({"report": {}} | document, "report", dict),
            Path(path).name,
            hashlib.sha256(text.encode()).hexdigest()[:16],
        )
        if empty := [name for name, value in fitted.params.items() if value is None]:
            raise InputError(f"{empty[0]} has no value")
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # Its user will hear them.
            fitted.setup()
    except (InputError, OverflowError) as error:
        raise InputError(f"{path} is damaged: {error}; {way_out}") from None
    return fitted
