"""The fields that tables may hold, and the headers by which they are known."""

from dataclasses import dataclass

from lossmap.inputs.tables.units import (
    ANGLE,
    FREQUENCY,
    GAIN,
    LATITUDE,
    LENGTH,
    LONGITUDE,
    LOSS,
    POWER,
    Units,
)


@dataclass(frozen=True)
class Field:
    """One thing that a column can mean.

    Attributes
    ----------
    aliases
        Headers in lower case, without spaces, punctuation or unit.
    units
        None for text.
    hints
        Parts of words that make an unknown header worth a warning while the field is missing.
    needs_unit
        A bare number is too often meant in another unit to assume ours.
    ranked
        Of several columns, the earliest alias counts: they label the same thing.
    """

    name: str
    aliases: str
    units: Units | None = None
    hints: str = ""
    needs_unit: bool = False
    ranked: bool = False


def _joined(prefixes: str, stems: str) -> str:
    """The stems, alone and after each prefix."""
    return " ".join(prefix + stem for prefix in ("", *prefixes.split()) for stem in stems.split())


def _position(prefixes: str) -> tuple[Field, ...]:
    return (
        Field("lat", _joined(prefixes, "lat latitude latitud breitengrad"), LATITUDE),
        Field("lon", _joined(prefixes, "lon long lng longitude longitud längengrad"), LONGITUDE),
        Field("x", _joined(f"{prefixes} utm coord", "x easting east xcoord xcoordinate"), LENGTH),
        Field("y", _joined(f"{prefixes} utm coord", "y northing north ycoord ycoordinate"), LENGTH),
    )


_TX = "antenna ant tx transmit transmitter sector cell"
_SECTOR_NAMES = "sectorname cellname transmitter transmittername txname cell"
_SITE_NAMES = "sitename siteid sitecode station stationname nodebid enodebid enbid gnbid bts btsid"

SITE_FIELDS = (
    Field(
        "name",
        f"name {_SECTOR_NAMES} site {_SITE_NAMES} callsign id label nom nombre nome standort",
        ranked=True,
    ),
    Field("sector", "sector sectorid sectorno sectornumber cellid", ranked=True),
    *_position("site tx antenna gps point"),
    Field(
        "height_m",
        _joined(f"{_TX} mast tower", "height ht hgt") + " hb htx agl radcenter höhe antennenhöhe",
        LENGTH,
    ),
    Field(
        "frequency_mhz",
        _joined("tx dl downlink carrier center centre", "frequency freq f frequenz"),
        FREQUENCY,
    ),
    Field(
        "power_dbm",
        _joined("tx transmit transmitter output max", "power pwr") + " ptx leistung",
        POWER,
        "power pwr watt dbm eirp erp",
        needs_unit=True,
    ),
    Field("eirp_dbm", _joined("tx max", "eirp eirppower powereirp"), POWER, needs_unit=True),
    Field("erp_dbm", _joined("tx max", "erp erppower powererp"), POWER, needs_unit=True),
    Field("gain_dbi", _joined(f"{_TX} max peak", "gain") + " gewinn", GAIN, "gain dbi dbd"),
    Field(
        "azimuth_deg",
        _joined(_TX, "azimuth azimut azim azi az bearing direction dir heading orientation") + " azimuthde",
        ANGLE,
        "azi az bearing direction",
    ),
    Field(
        "beamwidth_deg",
        _joined("h hor horiz horizontal azimuth antenna", "beamwidth hpbw") + " hbw",
        ANGLE,
        "beam hpbw",
    ),
    Field(
        "vertical_beamwidth_deg",
        "vbw vbeamwidth verbeamwidth vertbeamwidth verticalbeamwidth elevationbeamwidth beamwidthv "
        "beamwidthvertical vhpbw verticalhpbw verticalb",
        ANGLE,
        "vert",
    ),
    Field("tilt_deg", _joined("total antenna ant", "tilt downtilt"), ANGLE, "tilt"),
    Field(
        "electrical_tilt_deg",
        "etilt edowntilt eltilt electilt elecdowntilt electricaltilt electricaldowntilt tiltelectrical "
        "tilte edt ret electrical",
        ANGLE,
        "tilt electrical",
    ),
    Field(
        "mechanical_tilt_deg",
        "mtilt mdowntilt mechtilt mechdowntilt mechanicaltilt mechanicaldowntilt tiltmechanical "
        "tiltm mdt mechanical",
        ANGLE,
        "tilt mechanical",
    ),
    Field(
        "antenna",
        "antenna antennafile antennapattern pattern patternfile",
        None,
        "pattern msi antennamodel antennatype",
    ),
    Field("radius_m", _joined("max calculation cell", "radius"), LENGTH, "radius"),
)

POINT_FIELDS = (
    *_position("rx receiver ue gps point"),
    Field("site", f"site {_SECTOR_NAMES} servingcell server {_SITE_NAMES} sector cellid", ranked=True),
    Field(
        "rx_height_m",
        "rxheight receiverheight ueheight mobileheight rxantennaheight hm hrx",
        LENGTH,
        "height",
    ),
)

MEASUREMENT_FIELDS = (
    *POINT_FIELDS,
    Field("path_loss_db", _joined("measured", "pathloss loss pl attenuation"), LOSS),
    Field(
        "rx_power_dbm",
        _joined("measured", "rxpower receivedpower level rxlevel rxlev signal signallevel signalstrength")
        + " rsrp ssrsrp rscp rssi rss rsl prx power dbm",
        POWER,
    ),
    Field("distance_m", "distance dist d", LENGTH),
    Field("rx_terrain_m", "rxterrain terrain elevation groundelevation groundheight rxelevation", LENGTH),
    Field("tx_terrain_m", "txterrain txelevation siteelevation txgroundheight", LENGTH),
    Field("clutter_height_m", "clutterheight meanclutterheight", LENGTH),
)
