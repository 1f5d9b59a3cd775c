"""The units that headers and cells may name, and their conversion to lossmap's."""

from dataclasses import dataclass

import numpy as np

from lossmap.core.pattern import DIPOLE_DBI


@dataclass(frozen=True)
class Unit:
    """``value * scale + offset``; a linear power is then taken to decibels."""

    symbol: str
    scale: float = 1.0
    offset: float = 0.0
    linear_power: bool = False

    def convert(self, values: np.ndarray) -> np.ndarray:
        if (self.scale, self.offset, self.linear_power) == (1, 0, False):
            return values  # With its sign, even in -0 degrees 30 minutes.
        scaled = values * self.scale + self.offset
        if self.linear_power:
            return 10 * np.log10(scaled)
        # 1.805 GHz must equal 1805 MHz to the bit, or two sectors on one frequency would not interfere.
        return np.round(scaled, 9)

    def invert(self, value: float) -> float:
        """A value of lossmap's unit in this one."""
        return ((10 ** (value / 10) if self.linear_power else value) - self.offset) / self.scale


#: Units by their spellings in lower case. The first is lossmap's own.
Units = dict[str, Unit]


def _spelled(*entries: tuple[Unit, str]) -> Units:
    return {word: unit for unit, more in entries for word in (unit.symbol.lower(), *more.split())}


LENGTH = _spelled(
    (Unit("m"), "metre metres meter meters mtr metros mètres"),
    (Unit("ft", 0.3048), "feet foot '"),
    (Unit("km", 1000), "kilometres kilometers"),
    (Unit("mi", 1609.344), "mile miles"),
)
FREQUENCY = _spelled(
    (Unit("MHz"), ""), (Unit("GHz", 1e3), ""), (Unit("kHz", 1e-3), ""), (Unit("Hz", 1e-6), "")
)
BANDWIDTH = dict(FREQUENCY)
SPACING = _spelled((Unit("kHz"), ""), (Unit("MHz", 1e3), ""), (Unit("Hz", 1e-3), ""))
SHARE = _spelled((Unit("share"), "fraction ratio"), (Unit("percent", 0.01), "% pct"))
NUMBER = _spelled((Unit("number"), "no num"))
POWER = _spelled(
    (Unit("dBm"), ""),
    (Unit("dBW", offset=30), ""),
    (Unit("W", 1e3, linear_power=True), "watt watts vatios"),
    (Unit("kW", 1e6, linear_power=True), "kilowatt kilowatts"),
    (Unit("mW", linear_power=True), "milliwatt milliwatts"),
)
GAIN = _spelled((Unit("dBi"), "db"), (Unit("dBd", offset=DIPOLE_DBI), ""))
LOSS = _spelled((Unit("dB"), ""))
_DEGREES = "degree degrees degs grad ° º ˚"
ANGLE = _spelled((Unit("deg"), _DEGREES), (Unit("rad", 180 / np.pi), "radians"))
#: A tilt may also count upward, or in the tenths of a degree that remote tilt units report.
TILT = ANGLE | _spelled((Unit("down"), "degdown"), (Unit("up", -1), "degup"), (Unit("tenths", 0.1), "01deg"))
LATITUDE = _spelled((Unit("deg"), f"{_DEGREES} dms n degn north"))
LONGITUDE = _spelled((Unit("deg"), f"{_DEGREES} dms e dege east"))

#: Units that are recognised as such, but cannot be converted.
FOREIGN = {"cm", "mm", "in", "yd", "asu", "dbuv", "dbk", "gon", "mil"}
SPELLINGS = {*LENGTH, *FREQUENCY, *POWER, *GAIN, *ANGLE, *FOREIGN}
