"""The options that say how to read a command's tables.

A command keeps the paths of its tables in the arguments ``sites``, ``points`` and ``measurements``.
"""

import argparse
from typing import TYPE_CHECKING, Any

from lossmap.cli.options import add_pairs, pairs
from lossmap.core.errors import InputError, unknown

if TYPE_CHECKING:
    from lossmap.core.site import Site
    from lossmap.inputs.tables.measurements import Measurements
    from lossmap.inputs.tables.points import Points

_TABLES = ("sites", "points", "measurements")


def add_table_options(parser: argparse.ArgumentParser) -> None:
    """``--column``, ``--encoding``, ``--sheet`` and ``--table-crs``."""
    add_pairs(
        parser,
        "--column",
        "[TABLE.]FIELD=HEADER",
        "the column that holds a field, as in height_ft=Mast or points.lat=North; none leaves it unread",
    )
    group = parser.add_argument_group("tables", "TABLE is sites, points or measurements; without it, all")
    for flag, value, summary in (
        ("--encoding", "NAME", "encoding of text that is not Unicode (default: Windows-1252)"),
        ("--sheet", "NAME", "sheet or layer, where a file has several"),
        ("--table-crs", "CRS", "CRS of x and y columns (default: the scene's)"),
    ):
        group.add_argument(flag, action="append", default=[], metavar=f"[TABLE=]{value}", help=summary)


def _value(items: list[str], table: str) -> str | None:
    """The last value given for this table, or else for all."""
    values: dict[str, str] = {}
    for item in items:
        name, equals, value = item.partition("=")
        values |= {name: value} if equals and name in _TABLES else {"": item}
    return values.get(table, values.get(""))


def _columns(args: argparse.Namespace, table: str) -> dict[str, str]:
    """The mappings meant for this table. A field without a table belongs to the first that has it."""
    from lossmap.inputs.tables.fields import MEASUREMENT_FIELDS, POINT_FIELDS, SITE_FIELDS
    from lossmap.inputs.tables.headers import Vocabulary

    given = {
        name: Vocabulary(fields)
        for name, fields in zip(_TABLES, (SITE_FIELDS, POINT_FIELDS, MEASUREMENT_FIELDS), strict=True)
        if name == table or getattr(args, name, None)
    }
    columns: dict[str, str] = {}
    for key, header in pairs(args.column, "--column").items():
        owner, _, field = key.rpartition(".")
        if owner and owner not in given:
            raise InputError(f"--column {key}: {unknown('table', owner, given)}")
        owners = [name for name, known in given.items() if field in known.fields]
        owners += [name for name, known in given.items() if known.meaning(field)]
        if not owners:
            names = dict.fromkeys(name for known in given.values() for name in known.fields)
            raise InputError(f"--column {key}: {unknown('field', field, names)}")
        if (owner or owners[0]) == table and columns.setdefault(field, header) != header:
            raise InputError(f"--column gives {field} twice for the {table}; keep one")
    return columns


def _options(args: argparse.Namespace, table: str) -> dict[str, Any]:
    return {
        "columns": _columns(args, table),
        "encoding": _value(args.encoding, table),
        "sheet": _value(args.sheet, table),
        "crs": _value(args.table_crs, table),
        "report": print,
    }


def load_sites(args: argparse.Namespace, path: str) -> "list[Site]":
    """Read the sites, and print how their columns were read."""
    from lossmap.inputs.tables.sites import read_sites

    return read_sites(path, **_options(args, "sites"))


def load_points(args: argparse.Namespace, path: str) -> "Points":
    """Read the points, and print how their columns were read."""
    from lossmap.inputs.tables.points import read_points

    return read_points(path, **_options(args, "points"))


def load_measurements(args: argparse.Namespace, path: str) -> "Measurements":
    """Read the measurements, and print how their columns were read."""
    from lossmap.inputs.tables.measurements import read_measurements

    return read_measurements(path, **_options(args, "measurements"))
