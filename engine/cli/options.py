"""Options that several commands share."""

import argparse
from typing import Any

from lossmap.errors import InputError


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
