"""One sector of a radio site."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from lossmap.core.errors import InputError, finite, positive

_POSITIVE = ("height_m", "frequency_mhz", "beamwidth_deg", "vertical_beamwidth_deg", "radius_m")
_FINITE = ("lat", "lon", "x", "y", "power_dbm", "gain_dbi", "azimuth_deg", "tilt_deg", "electrical_tilt_deg")
_REQUIRED = ("height_m", "frequency_mhz", "power_dbm", "gain_dbi", "beamwidth_deg")
_LIMITS = {
    "lat": (-90, 90),
    "lon": (-180, 360),
    "azimuth_deg": (-360, 360),
    "beamwidth_deg": (0, 360),
    "tilt_deg": (-90, 90),
    "electrical_tilt_deg": (-90, 90),
    "vertical_beamwidth_deg": (0, 180),
    "power_dbm": (-100, 120),
    "gain_dbi": (-100, 100),
}


@dataclass(frozen=True, kw_only=True)
class Site:
    """One sector: where it stands, what it sends and where it points.

    Attributes
    ----------
    lat, lon, x, y
        WGS 84 degrees, or coordinates in the scene's CRS. With both pairs, ``lat`` and ``lon`` count.
    height_m
        Antenna height above ground, not above the roof.
    gain_dbi
        Peak gain. Left at 0, it gives way to the gain in the ``antenna`` file.
    azimuth_deg
        Clockwise from true north; None is omnidirectional.
    tilt_deg
        Total tilt, down positive. With an ``antenna`` file, all but ``electrical_tilt_deg`` is
        mechanical, and rotates the pattern.
    electrical_tilt_deg
        The electrical part of ``tilt_deg``. The beam of an ``antenna`` file is moved to this angle;
        None leaves it where the file has it.
    vertical_beamwidth_deg
        10 if only a tilt is given. With neither, there is no vertical pattern.
    antenna
        Pattern file; without one, the pattern is that of 3GPP TR 36.814.
    radius_m
        How far to compute this sector, in place of the radius of the run.
    origin
        File, line and columns from which the position was read, for messages.
    """

    name: str
    height_m: float
    frequency_mhz: float
    lat: float | None = None
    lon: float | None = None
    x: float | None = None
    y: float | None = None
    power_dbm: float = 43.0
    gain_dbi: float = 0.0
    azimuth_deg: float | None = None
    beamwidth_deg: float = 65.0
    tilt_deg: float | None = None
    electrical_tilt_deg: float | None = None
    vertical_beamwidth_deg: float | None = None
    antenna: str | Path | None = None
    radius_m: float | None = None
    origin: str | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", str(self.name))
        if self.antenna is not None:
            object.__setattr__(self, "antenna", os.fspath(self.antenna))
        for key in (*_POSITIVE, *_FINITE):
            value, label = getattr(self, key), f"site {self.name}: {key}"
            if value is None and key not in _REQUIRED:
                continue
            number = positive(label, value) if key in _POSITIVE else finite(label, value)
            low, high = _LIMITS.get(key, (number, number))
            if not low <= number <= high:
                raise InputError(f"{label} must be between {low} and {high}, got {number:g}")
            object.__setattr__(self, key, number)
        half_given = (self.lat is None) != (self.lon is None) or (self.x is None) != (self.y is None)
        if half_given or (self.lat is None and self.x is None):
            raise InputError(f"site {self.name}: give lat and lon, or x and y")
