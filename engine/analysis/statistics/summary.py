"""A result in a few lines."""

from collections.abc import Sequence

import dask
import xarray as xr

from lossmap.core.grid import Grid
from lossmap.core.layers import USUAL_THRESHOLDS, Flag, sites_of

CAUTIONS = {
    Flag.OUTSIDE_MODEL_RANGE: "outside the model's range",
    Flag.INDOORS: "indoors",
    Flag.PATH_CROSSES_NO_DATA: "with unknown ground on the path",
}


def summarise(result: xr.Dataset, limits_dbm: Sequence[float] | None = None) -> str:
    """The model, the covered share of the area, and the share of flagged cells."""
    grid, counts = Grid.of(result), dict[str, dict[str, object]]()
    if "rx_power_dbm" in result:
        power = result["rx_power_dbm"]
        limits = sorted(set(limits_dbm or USUAL_THRESHOLDS["rx_power_dbm"]), reverse=True)
        counts["Covered"] = {f"at {limit:g} dBm": (power.data >= limit).sum() for limit in limits}
    if "flags" in result:
        counts["Flagged"] = {
            text: (result["flags"].data & int(flag) > 0).sum() for flag, text in CAUTIONS.items()
        }
    cells = grid.rows * grid.cols
    lines = [
        f"Model {result.attrs['model']}, sectors listed: {len(sites_of(result)):,}, "
        f"{grid.cols:,} x {grid.rows:,} cells of {grid.cell_m:g} m ({cells * grid.cell_m**2 / 1e6:,.4g} km2)"
    ]
    for title, found in dask.compute(counts)[0].items():
        lines.append(f"{title}: " + ", ".join(f"{count / cells:.1%} {text}" for text, count in found.items()))
    return "\n".join(lines)
