"""Options that several commands share."""

import argparse
from typing import Any

from lossmap.core.errors import InputError


def add_output(parser: argparse.ArgumentParser, metavar: str, required: bool = True) -> None:
    """``-o`` and ``--overwrite``."""
    parser.add_argument("-o", "--output", metavar=metavar, required=required, help="where to write")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")


def add_pairs(parser: argparse.ArgumentParser, flag: str, metavar: str, summary: str) -> None:
    """A repeatable ``KEY=VALUE`` option; ``pairs`` reads it."""
    parser.add_argument(flag, action="append", default=[], metavar=metavar, help=f"{summary}; repeatable")


def pairs(items: list[str], flag: str) -> dict[str, Any]:
    """The values of a ``KEY=VALUE`` option, as text by key."""
    found: dict[str, Any] = {}
    for item in items:
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals and value):
            raise InputError(f"{flag} {item}: write it as KEY=VALUE")
        if found.setdefault(key, value) != value:
            raise InputError(f"{flag} gives {key} twice; keep one")
    return found


def names(text: str) -> list[str]:
    """A comma-separated list, for argparse's ``type``."""
    return [part.strip() for part in text.split(",") if part.strip()]


def numbers(text: str) -> list[float]:
    """A comma-separated list of numbers, for argparse's ``type``."""
    return [float(part) for part in names(text)]


def add_model(parser: argparse.ArgumentParser) -> None:
    """``--model``, ``--param`` and ``--rx-height``."""
    parser.add_argument(
        "--model",
        default="auto",
        metavar="NAME",
        help="see 'lossmap models', or a fitted .json file (default: auto)",
    )
    add_pairs(parser, "--param", "K=V", "a parameter of the model")
    add_rx_height(parser)


def add_rx_height(parser: argparse.ArgumentParser) -> None:
    """``--rx-height``."""
    parser.add_argument(
        "--rx-height", type=float, default=1.5, metavar="M", help="receiver above ground (default: 1.5)"
    )
