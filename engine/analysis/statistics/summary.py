"""A result in a few lines."""

import warnings
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from lossmap.analysis.statistics.changes import Change
from lossmap.analysis.statistics.thresholds import Thresholds
from lossmap.analysis.statistics.weights import known_cover
from lossmap.core.classes import Cover
from lossmap.core.errors import InputWarning
from lossmap.core.grid import Grid
from lossmap.core.layers import Flag, sites_of
from lossmap.network.results.ground import scene_under

CAUTIONS = {
    Flag.OUTSIDE_MODEL_RANGE: "outside the model's range",
    Flag.INDOORS: "indoors",
    Flag.PATH_CROSSES_NO_DATA: "with unknown ground on the path",
}
_TITLES = {
    "rx_power_dbm": "Covered",
    "rsrp_dbm": "RSRP",
    "throughput_mbps": "Throughput",
    "uplink_margin_db": "Uplink margin",
    "spreading_factor": "Spreading factor",
    "field_dbuv_m": "Field strength",
}


def _measures(result: xr.Dataset, limits_dbm: Sequence[float] | None) -> dict[str, dict[str, Any]]:
    """By line and by its words, how far each cell counts."""
    if "difference_of" in result.attrs:
        found = {
            change.name.lower(): result["change"].data == change.value
            for change in (Change.GAINED, Change.LOST)
        }
        if "server_changed" in result:
            found["with another server"] = result["server_changed"].data > 0
        return {f"Change of {result.attrs['difference_of']} at {float(result.attrs['change_at']):g}": found}
    lines: dict[str, dict[str, Any]] = {}
    for name, title in _TITLES.items():
        if name in result:
            limits = Thresholds.on(result[name], (limits_dbm or None) if name.endswith("_dbm") else None)
            meets = np.less_equal if limits.less_is_better else np.greater_equal
            lines[title] = {
                f"at {limit:g} {limits.units}".strip(): meets(result[name].data, limit)
                for limit in limits.limits
            }
    if "probability" in result:
        level = "RSRP of " * (result.attrs.get("threshold_of") == "rsrp_dbm")
        text = f"at {level}{result.attrs['threshold_dbm']:g} dBm"
        lines["Expected, as the mean of the chances"] = {text: np.fmax(result["probability"].data, 0)}
    return lines


def summarise(
    result: xr.Dataset, limits_dbm: Sequence[float] | None = None, scene: xr.Dataset | None = None
) -> str:
    """The model, the covered share of the known land, and the share of flagged cells.

    ``scene`` is the result's own, on the same cells; by default it is looked for.
    """
    grid = Grid.of(result)
    if scene is None:
        with warnings.catch_warnings(
            action="ignore", category=InputWarning
        ):  # The lines say what they count.
            scene = scene_under(result)
    cells, cell_km2 = grid.rows * grid.cols, grid.cell_m**2 / 1e6
    lines = [
        f"Model {result.attrs['model']}, sectors listed: {len(sites_of(result)):,}, "
        f"{grid.cols:,} x {grid.rows:,} cells of {grid.cell_m:g} m ({cells * cell_km2:,.4g} km2)"
    ]
    measures, land, flagged = _measures(result, limits_dbm), None, {}
    if "flags" in result:
        flagged = {text: (result["flags"].data & int(flag) > 0).sum() for flag, text in CAUTIONS.items()}
    if scene is not None and measures:
        cover = known_cover(scene).data
        land = (cover != int(Cover.NODATA)) & (cover != int(Cover.WATER))

    def sums(where: Any) -> dict[str, dict[str, Any]]:
        return {
            title: {text: (each if where is None else each * where).sum() for text, each in line.items()}
            for title, line in measures.items()
        }

    whole, counts, flagged = dask.compute(0 if land is None else land.sum(), sums(land), flagged)
    basis = f"the known land, {whole * cell_km2:,.4g} km2"
    if not whole:
        whole, basis = cells, "the whole area, since no land is known"
        counts = counts if land is None else dask.compute(sums(None))[0]
    for title, found in counts.items():
        shares = ", ".join(f"{count / whole:.1%} {text}" for text, count in found.items())
        lines.append(f"{title}: {shares} (of {basis})")
    if flagged:
        lines.append(
            "Flagged: " + ", ".join(f"{count / cells:.1%} {text}" for text, count in flagged.items())
        )
    return "\n".join(lines)
