"""The options that describe the receiver, and choose the layers."""

import argparse
from typing import Any

from lossmap.cli.options import names

_NUMBERS = {
    "bandwidth_mhz": ("--bandwidth", "MHZ", "of sectors whose table gives none (default: 20)"),
    "noise_figure_db": ("--noise-figure", "DB", "of the receiver (default: 7)"),
    "rx_gain_dbi": ("--rx-gain", "DBI", "of the receiver's antenna (default: 0)"),
    "body_loss_db": ("--body-loss", "DB", "at the receiver (default: 0)"),
    "uplink_power_dbm": ("--uplink-power", "DBM", "that the receiver sends (default: 23; LoRa 14)"),
    "uplink_mbps": ("--uplink-mbps", "MBPS", "the rate that the uplink must carry (default: 0.5)"),
    "margin_db": ("--margin", "DB", "kept in hand for the uplink and the spreading factor (default: 0)"),
    "threshold_dbm": ("--threshold", "DBM", "for probability and server_count (default: -95)"),
}


def add_layers(parser: argparse.ArgumentParser, default: str) -> None:
    """``--layers``."""
    parser.add_argument(
        "--layers",
        type=names,
        metavar="A,B",
        help=f"default: {default}; choose from path_loss_db, rx_power_dbm, best_server, sinr_db, flags, "
        "rsrp_dbm, rsrq_db, throughput_mbps, uplink_margin_db, spreading_factor, field_dbuv_m, "
        "second_server, server_count, sigma_db, probability, site_path_loss_db, site_rx_power_dbm "
        "and the path features",
    )


def add_radio(parser: argparse.ArgumentParser) -> None:
    """The receiver and the band."""
    group = parser.add_argument_group("receiver")
    group.add_argument("--receiver", metavar="NAME", help="a preset: handset, fixed or lora")
    for name, (flag, value, summary) in _NUMBERS.items():
        group.add_argument(flag, dest=name, type=float, metavar=value, help=summary)
    group.add_argument("--band", metavar="BAND", help="let only these serve: b3, n78, lte, MHZ or LOW-HIGH")


def radio_options(args: argparse.Namespace) -> dict[str, Any]:
    """Those that were given, as keywords."""
    return {
        name: value for name in ("receiver", "band", *_NUMBERS) if (value := getattr(args, name)) is not None
    }
