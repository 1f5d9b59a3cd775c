"""What a calibration found, as rows of text and as JSON."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lossmap.analysis.calibration.folds import Split
from lossmap.analysis.calibration.sensitivity import Sweep
from lossmap.analysis.calibration.solver import Estimate
from lossmap.analysis.calibration.validate import Outcome, fit_line


def _fixed(value: float, decimals: int = 2) -> str:
    return f"{round(value, decimals) + 0.0:.{decimals}f}" if math.isfinite(value) else "-"


def error_rows(outcomes: Sequence[Outcome]) -> list[list[str]]:
    """Held-out errors beside the training error, under a header."""
    rows = [["model", "RMSE", "bias", "MAE", "STD", "MRE", "R2", "r", "training RMSE", "out of range", ""]]
    for each in outcomes:
        held = each.held_out
        figures = held.rmse_db, held.bias_db, held.mae_db, held.std_db, held.mre, held.r2, held.pearson_r
        cells = map(_fixed, (*figures, each.training.rmse_db))
        rows.append([each.name, *cells, f"{each.outside_range:.0%}", each.note])
    return rows


def estimate_rows(estimates: Sequence[Estimate]) -> list[list[str]]:
    """Tuned parameters, under a header."""
    rows = [["parameter", "start", "tuned", "standard error", ""]]
    for name, start, value, error, problem in estimates:
        spread = f"{error:.3g}" if math.isfinite(error) else "undetermined"
        rows.append([name, f"{start:.5g}", f"{round(value, 8) + 0.0:.5g}", spread, problem])
    return rows


def sweep_rows(sweep: Sweep) -> list[list[str]]:
    """One parameter as a list; two as a grid of RMSE, at every other value of the second."""
    first = [f"{value:.4g}" for value in sweep.values[0]]
    if len(sweep.names) == 1:
        body = zip(first, map(_fixed, sweep.rmse_db), map(_fixed, sweep.mean_loss_db), strict=True)
        return [[sweep.names[0], "training RMSE", "mean loss"], *map(list, body)]
    head = [" \\ ".join(sweep.names), *(f"{value:.4g}" for value in sweep.values[1][::2])]
    return [head, *([name, *map(_fixed, row[::2])] for name, row in zip(first, sweep.rmse_db, strict=True))]


def report_of(split: Split, outcomes: Sequence[Outcome], seed: int) -> dict[str, Any]:
    """The survey, the split and the errors."""
    survey = split.survey
    return {
        "measurements": len(survey),
        "measurements_digest": survey.digest,
        "held_out": split.summary,
        "seed": seed,
        "baseline": dict(zip(("loss_at_1_km_db", "db_per_decade"), fit_line(survey), strict=True)),
        "models": [each.record() for each in outcomes],
    }


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(document: dict[str, Any], path: Path) -> None:
    """Strict JSON, with null for what is not a finite number."""
    path.write_text(json.dumps(_strict(document), indent=1, allow_nan=False) + "\n", encoding="utf-8")
