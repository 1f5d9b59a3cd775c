"""The receiver, and what is asked of it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, TypedDict

from lossmap.core import channels
from lossmap.core.bands import LTE_BANDS, NR_BANDS
from lossmap.core.errors import InputError, finite, positive, some, unknown
from lossmap.core.site import Site

RECEIVERS: dict[str, dict[str, float]] = {
    "handset": {"rx_gain_dbi": 0, "body_loss_db": 3, "noise_figure_db": 7, "uplink_power_dbm": 23},
    "fixed": {"rx_gain_dbi": 10, "body_loss_db": 0, "noise_figure_db": 7, "uplink_power_dbm": 23},
    "lora": {"rx_gain_dbi": 2, "body_loss_db": 0, "noise_figure_db": 6, "uplink_power_dbm": 14},
}
_BANDS = {"lte": LTE_BANDS, "nr": NR_BANDS}
_NEAR_BAND = 0.1  # A frequency names the bands within this share of it.


class RadioOptions(TypedDict, total=False):
    """The keywords that maps and points share; None is the default, or the preset's value."""

    receiver: str | None
    rx_gain_dbi: float | None
    body_loss_db: float | None
    uplink_power_dbm: float | None
    uplink_mbps: float | None
    margin_db: float | None
    threshold_dbm: float | None
    band: str | float | Sequence[float] | None


class Usual(float):
    """A default in a signature, which gives way to a receiver's preset."""


USUAL_NOISE_FIGURE_DB = Usual(7.0)


@dataclass(frozen=True, kw_only=True)
class Reception:
    """The settled options. ``bandwidth_mhz`` serves the sectors that have none of their own."""

    rx_gain_dbi: float = 0.0
    body_loss_db: float = 0.0
    noise_figure_db: float = float(USUAL_NOISE_FIGURE_DB)
    bandwidth_mhz: float = 20.0
    uplink_power_dbm: float | None = None
    uplink_mbps: float = 0.5
    margin_db: float = 0.0
    threshold_dbm: float = -95.0
    band: Any = None

    @classmethod
    def of(cls, receiver: str | None = None, band: Any = None, **given: Any) -> "Reception":
        """Check the options. A given value replaces the preset's."""
        known = [each.name for each in fields(cls)]
        if strange := [name for name in given if name not in known]:
            raise TypeError(str(unknown("keyword argument", strange[0], [*known, "receiver"])))
        if receiver is not None and str(receiver).lower() not in RECEIVERS:
            raise unknown("`receiver`", receiver, RECEIVERS)
        chosen = {name: value for name, value in given.items() if not isinstance(value, Usual | None)}
        values = RECEIVERS.get(str(receiver).lower(), {}) | chosen
        checked = {
            name: (positive if name in ("bandwidth_mhz", "uplink_mbps") else finite)(name, value)
            for name, value in values.items()
        }
        if checked.get("body_loss_db", 0.0) < 0:
            raise InputError(f"`body_loss_db` is a loss, so give it as {-checked['body_loss_db']:g}")
        return cls(band=band if band is None or isinstance(band, str) else _listed(band), **checked)

    @property
    def gain_db(self) -> float:
        """What the receiver adds to the power at an isotropic antenna."""
        return self.rx_gain_dbi - self.body_loss_db

    def serving(self, sites: Sequence[Site]) -> list[bool]:
        """Which sectors are on air and in the band."""
        if not any(site.active for site in sites):
            raise InputError("every sector is inactive; set active for at least one")
        chosen = [site.active and (self.band is None or self._holds(site)) for site in sites]
        if not any(chosen):
            found = some(f"{mhz:g}" for mhz in sorted({site.frequency_mhz for site in sites if site.active}))
            raise InputError(f"no active sector is in `band` {self.band}; the frequencies are {found} MHz")
        return chosen

    def _holds(self, site: Site) -> bool:
        band = self.band
        if isinstance(band, str):
            if band.lower() in channels.TECHNOLOGIES:
                return site.technology == band.lower()
            if named := re.fullmatch(r"([bn])(\d+)", band.strip().lower()):
                technology = "lte" if named[1] == "b" else "nr"
                edges = [each for each in _BANDS[technology] if each.number == int(named[2])]
                within = any(each.down_low_mhz <= site.frequency_mhz <= each.down_high_mhz for each in edges)
                return within and site.technology in (technology, None)
            band = _listed(re.split(r"[-:,]", band))
        low, high = band if len(band) == 2 else (band[0] * (1 - _NEAR_BAND), band[0] * (1 + _NEAR_BAND))
        return low <= site.frequency_mhz <= high


def _listed(band: Any) -> list[float]:
    try:
        found = [float(each) for each in (band if hasattr(band, "__len__") else [band])]
    except (TypeError, ValueError):
        found = []
    if len(found) not in (1, 2):
        raise InputError(
            f"`band` is a name such as b3, n78 or lte, a frequency in MHz, or two of them; got {band!r}"
        )
    return sorted(found)
