"""The layers of a result, and the attributes that say how it was made."""

import json
from enum import IntFlag
from typing import Any, NamedTuple

import xarray as xr


class Flag(IntFlag):
    """Bits of the ``flags`` layer."""

    OUTSIDE_MODEL_RANGE = 1
    INDOORS = 2
    PATH_CROSSES_NO_DATA = 4


class Layer(NamedTuple):
    """Type of a layer, its value where no site reaches, and its CF attributes."""

    dtype: str
    empty: float
    attrs: dict[str, Any]


def level(long_name: str, units: str) -> Layer:
    """A layer of real numbers."""
    return Layer("float32", float("nan"), {"long_name": long_name, "units": units})


DEFAULT_LAYERS = {
    "path_loss_db": level("path loss to the best server", "dB"),
    "rx_power_dbm": level("received power of the best server", "dBm"),
    "best_server": Layer("int32", -1, {"long_name": "row of the best server in the site table, -1 for none"}),
    "sinr_db": level("signal to interference and noise ratio", "dB"),
    "flags": Layer(
        "uint8",
        0,
        {
            "long_name": "cautions",
            "flag_masks": [int(flag) for flag in Flag],
            "flag_meanings": " ".join(str(flag.name).lower() for flag in Flag),
        },
    ),
}

# Of the best server too, and computed only when asked for.
RADIO_LAYERS = {
    "rsrp_dbm": level("reference signal received power", "dBm"),
    "rsrq_db": level("reference signal received quality", "dB"),
    "throughput_mbps": level("downlink throughput of one user", "Mbit/s"),
    "uplink_margin_db": level("uplink margin", "dB"),
    "spreading_factor": level("lowest spreading factor that closes the link", "1"),
    "field_dbuv_m": level("field strength", "dB(uV/m)"),
    "second_server": Layer("int32", -1, {"long_name": "row of the second best server, -1 for none"}),
    "server_count": Layer("int32", 0, {"long_name": "sectors that meet the threshold"}),
    "sigma_db": level("spread of the true level about the prediction", "dB"),
    "probability": level("chance of meeting the threshold", "1"),
}

# These have a leading dimension ``site``: the row in the site table.
PER_SITE_LAYERS = {
    "site_path_loss_db": level("path loss to each site", "dB"),
    "site_rx_power_dbm": level("received power of each site", "dBm"),
}

#: Strictest first. The middle one serves where one is needed.
USUAL_THRESHOLDS: dict[str, tuple[float, ...]] = {
    "rx_power_dbm": (-80, -95, -110),
    "path_loss_db": (120, 135, 150),
    "sinr_db": (20, 10, 0),
    "rsrp_dbm": (-90, -100, -110),
    "rsrq_db": (-10, -15, -20),
    "throughput_mbps": (30, 10, 2),
    "uplink_margin_db": (10, 0),
    "spreading_factor": (7, 10, 12),
    "field_dbuv_m": (74, 60, 48),
    "server_count": (3, 1),
    "sigma_db": (6, 9, 12),
    "probability": (0.95, 0.9, 0.5),
}
#: The layers that hold rows of the site table.
SERVER_LAYERS = ("best_server", "second_server")


def sites_of(result: xr.Dataset) -> list[dict[str, Any]]:
    """The site table that a result records: the fields of ``Site``, with both kinds of position.

    ``best_server`` indexes this list. ``x`` and ``y`` are None for a site that the CRS cannot hold.
    """
    return json.loads(result.attrs["sites"])
