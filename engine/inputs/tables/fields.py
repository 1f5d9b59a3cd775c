"""The fields that tables may hold, and the headers by which they are known."""

from dataclasses import dataclass

from lossmap.inputs.tables.units import (
    ANGLE,
    BANDWIDTH,
    FREQUENCY,
    GAIN,
    LATITUDE,
    LENGTH,
    LONGITUDE,
    LOSS,
    NUMBER,
    POWER,
    SHARE,
    SPACING,
    TILT,
    Units,
)

#: The fields of a site without which there is still a map. A bad value in one is left out, with a warning.
SPARE = (
    *("technology", "bandwidth_mhz", "subcarrier_khz", "rs_power_dbm", "load", "feeder_loss_db", "active"),
    *("earfcn", "nrarfcn", "channel"),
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
    prefixes
        Words of which any number may stand before an alias. Such a header gives way to an alias itself.
    narrow
        Its hints count before those of other fields, as EIRP says more than power.
    """

    name: str
    aliases: str
    units: Units | None = None
    hints: str = ""
    needs_unit: bool = False
    ranked: bool = False
    prefixes: str = ""
    narrow: bool = False


def _joined(prefixes: str, stems: str) -> str:
    """The stems, alone and after each prefix."""
    return " ".join(prefix + stem for prefix in ("", *prefixes.split()) for stem in stems.split())


def _position(prefixes: str, more: str) -> tuple[Field, ...]:
    every = f"{prefixes} {more} position location coordinates coordinate coord geo"
    return (
        Field("lat", _joined(prefixes, "lat latitude latitud breitengrad"), LATITUDE, prefixes=every),
        Field(
            "lon", _joined(prefixes, "lon long lng longitude longitud längengrad"), LONGITUDE, prefixes=every
        ),
        Field(
            "x", _joined(f"{prefixes} utm coord", "x easting east xcoord xcoordinate"), LENGTH, prefixes=every
        ),
        Field(
            "y",
            _joined(f"{prefixes} utm coord", "y northing north ycoord ycoordinate"),
            LENGTH,
            prefixes=every,
        ),
    )


_TX = "antenna ant tx transmit transmitter sector cell"
_CARRIER = "tx transmit transmitter sector cell dl downlink carrier channel lte nr lora"
_SENT = f"{_TX} {_CARRIER} site output max maximum total rf"
_SECTOR_NAMES = "sectorname cellname transmitter transmittername txname cell"
_SITE_NAMES = "sitename siteid sitecode station stationname nodebid enodebid enbid gnbid bts btsid"

POWERS = ("power_dbm", "eirp_dbm", "erp_dbm")
TILTS = ("tilt_deg", "electrical_tilt_deg", "mechanical_tilt_deg")

SITE_FIELDS = (
    Field(
        "name",
        f"name {_SECTOR_NAMES} site {_SITE_NAMES} callsign id label nom nombre nome standort",
        ranked=True,
    ),
    Field("sector", "sector sectorid sectorno sectornumber cellid", ranked=True),
    *_position("site tx antenna gps point", f"{_TX} mast tower station gateway node"),
    Field(
        "height_m",
        _joined(f"{_TX} mast tower", "height ht hgt") + " hb htx agl radcenter höhe antennenhöhe",
        LENGTH,
        prefixes=f"{_TX} mast tower siteantenna siteant",
    ),
    Field(
        "frequency_mhz",
        _joined("tx dl downlink carrier center centre", "frequency freq f frequenz"),
        FREQUENCY,
        prefixes=f"{_CARRIER} center centre site",
    ),
    Field(
        "power_dbm",
        _joined("tx transmit transmitter output max", "power pwr") + " ptx leistung",
        POWER,
        "power pwr watt dbm dbw txw txp potencia potência potenza puissance vermogen leistung",
        needs_unit=True,
        prefixes=_SENT,
    ),
    *(
        Field(
            f"{kind}_dbm",
            _joined("tx max", f"{kind} {kind}power power{kind}"),
            POWER,
            hints,
            needs_unit=True,
            prefixes=_SENT,
            narrow=True,
        )
        for kind, hints in (("eirp", "eirp pire"), ("erp", "erp"))
    ),
    Field(
        "gain_dbi",
        _joined(f"{_TX} max peak", "gain") + " gewinn",
        GAIN,
        "gain dbi dbd txg ganho ganancia guadagno gewinn",
        prefixes=f"{_TX} max peak site",
    ),
    Field(
        "azimuth_deg",
        _joined(_TX, "azimuth azimut azim azi az bearing direction dir heading orientation") + " azimuthde",
        ANGLE,
        "azi az azimut bearing direction richting richtung",
        prefixes=f"{_TX} site main beam",
    ),
    Field(
        "beamwidth_deg",
        _joined("h hor horiz horizontal azimuth antenna", "beamwidth hpbw") + " hbw",
        ANGLE,
        "beam hpbw meiapotencia",
        prefixes=_TX,
    ),
    Field(
        "vertical_beamwidth_deg",
        "vbw vbeamwidth verbeamwidth vertbeamwidth verticalbeamwidth elevationbeamwidth beamwidthv "
        "beamwidthvertical vhpbw verticalhpbw verticalb",
        ANGLE,
        "vert",
        prefixes=_TX,
    ),
    Field(
        "tilt_deg",
        _joined("total antenna ant", "tilt downtilt"),
        TILT,
        "tilt tlt elevationangle antennaelevation anguloelevacao",
        prefixes=f"{_TX} total",
    ),
    Field(
        "electrical_tilt_deg",
        "etilt edowntilt eltilt electilt elecdowntilt electricaltilt electricaldowntilt tiltelectrical "
        "tilte edt ret electrical",
        TILT,
        "tilt electrical",
        prefixes=_TX,
    ),
    Field(
        "mechanical_tilt_deg",
        "mtilt mdowntilt mechtilt mechdowntilt mechanicaltilt mechanicaldowntilt tiltmechanical "
        "tiltm mdt mechanical",
        TILT,
        "tilt mechanical",
        prefixes=_TX,
    ),
    Field(
        "antenna",
        "antenna antennafile antennapattern pattern patternfile",
        None,
        "pattern msi antennamodel antennatype",
    ),
    Field("mirror_pattern", "mirrorpattern patternmirror mirror mirrored", ranked=True),
    Field(
        "radius_m",
        _joined("max calculation cell", "radius"),
        LENGTH,
        "radius",
        prefixes="max main calculation cell",
    ),
    Field(
        "technology",
        "technology tech rat radioaccesstechnology technologie tecnologia tecnología radiotype networktype "
        "radio system standard generation",
        ranked=True,
        prefixes="cell sector radio network access",
    ),
    Field(
        "bandwidth_mhz",
        "bandwidth bw channelwidth bandbreite bandwidthdl",
        BANDWIDTH,
        "bandwidth",
        prefixes=f"{_CARRIER} system",
    ),
    Field("subcarrier_khz", "subcarrier subcarrierspacing scs", SPACING, "subcarrier", prefixes=_CARRIER),
    Field(
        "rs_power_dbm",
        _joined("rs crs ssb sss reference referencesignal refsignal", "epre")
        + " rspower rspwr crspower ssbpower ssspower referencepower referencesignalpower referencesignalpwr "
        "refsignalpower refpower sspbchblockpower rsepreperport",
        POWER,
        "rs epre rspower referencesignal",
        prefixes=_CARRIER,
        narrow=True,
    ),
    Field(
        "load",
        "load loaddl loading loadfactor prbutilisation prbutilization prbusage",
        SHARE,
        prefixes=f"{_CARRIER} traffic prb",
    ),
    Field(
        "feeder_loss_db",
        " ".join(
            _joined("feeder feedline cable line coax transmission system", word)
            for word in ("loss", "losses")
        )
        + " feederattenuation cableattenuation kabeldämpfung",
        LOSS,
        prefixes=f"{_TX} dl downlink total transmission",
    ),
    Field(
        "active",
        "active isactive enabled onair inservice aktiv actif activo ativo "
        "inactive disabled offair status state",
        ranked=True,
        prefixes="site cell sector tx transmitter operational admin",
    ),
    Field("earfcn", "earfcn earfcndl", NUMBER, prefixes=_CARRIER),
    Field("nrarfcn", "nrarfcn nrarfcndl arfcnnr narfcn", NUMBER, prefixes=f"{_CARRIER} 5g"),
    Field("channel", "arfcn earfcnnrarfcn earfcnarfcn channel", NUMBER, ranked=True, prefixes="dl downlink"),
)

_RX = "rx receiver ue mobile"

POINT_FIELDS = (
    *_position("rx receiver ue gps point", "mobile device phone"),
    Field("site", f"site {_SECTOR_NAMES} servingcell server {_SITE_NAMES} sector cellid", ranked=True),
    Field(
        "rx_height_m",
        "rxheight receiverheight ueheight mobileheight rxantennaheight hm hrx rxantheight "
        "receiverantennaheight ueantennaheight mobileantennaheight",
        LENGTH,
        "height",
        prefixes=_RX,
    ),
)

_MEASURED = f"{_RX} measured received mean average avg"

MEASUREMENT_FIELDS = (
    *POINT_FIELDS,
    Field(
        "path_loss_db", _joined("measured", "pathloss loss pl attenuation"), LOSS, prefixes="measured mean dl"
    ),
    Field(
        "rx_power_dbm",
        _joined("measured", "rxpower receivedpower level rxlevel rxlev signal signallevel signalstrength")
        + " rsrp ssrsrp rscp rssi rss rsl prx power dbm",
        POWER,
        prefixes=f"{_MEASURED} serving servingcell pcell best dl downlink "
        "lte nr 4g 5g ss ssb lora packet gateway gw",
    ),
    Field("distance_m", "distance dist d", LENGTH),
    Field(
        "rx_terrain_m",
        "rxterrain terrain elevation groundelevation groundheight rxelevation",
        LENGTH,
        prefixes=_RX,
    ),
    Field("tx_terrain_m", "txterrain txelevation siteelevation txgroundheight", LENGTH),
    Field("clutter_height_m", "clutterheight meanclutterheight", LENGTH),
)
