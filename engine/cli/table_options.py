"""The options that say how to read a command's tables.

A command keeps the paths of its tables in the arguments ``sites``, ``points`` and ``measurements``.
"""

import argparse
import json
import re
import shlex
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from lossmap.cli.options import add_pairs, pairs
from lossmap.core.errors import InputError, unknown

if TYPE_CHECKING:
    from lossmap.core.site import Site
    from lossmap.inputs.tables.measurements import Measurements
    from lossmap.inputs.tables.points import Points

_TABLES = ("sites", "points", "measurements")
_Read = TypeVar("_Read")


def add_table_options(parser: argparse.ArgumentParser) -> None:
    """``--column``, ``--encoding``, ``--sheet``, ``--table-crs`` and ``--mirror-pattern``."""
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
        name = flag.rpartition("-")[2]
        group.add_argument(
            flag, dest=name, action="append", default=[], metavar=f"[TABLE=]{value}", help=summary
        )
    group.add_argument(
        "--mirror-pattern",
        choices=("horizontal", "vertical", "both"),
        help="the cuts of MSI files whose angles run the other way",
    )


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


def _with_flags(args: argparse.Namespace, table: str, message: str) -> str:
    """A reader's advice as flags that reach this table and no other."""
    alone = not any(getattr(args, name, None) for name in _TABLES if name != table)

    def columns(match: re.Match[str]) -> str:
        flags = []
        for field, header in json.loads(match[1]).items():
            trial = argparse.Namespace(**vars(args) | {"column": [f"{field}={header}"]})
            owner = "" if _columns(trial, table) else f"{table}."
            flags.append(f"--column {shlex.quote(f'{owner}{field}={header}')}")
        return " ".join(flags)

    message = re.sub(r'`columns=(\{".*?"\})`', columns, message)
    if alone:
        return message
    message = re.sub(r'`crs="(.*?)"`', rf"--table-crs {table}=\1", message)
    return message.replace("`sheet`", f"--sheet {table}=NAME")


def table_options(args: argparse.Namespace, table: str) -> dict[str, Any]:
    """The arguments with which to read one of the command's tables."""
    options = {name: _value(getattr(args, name), table) for name in ("encoding", "sheet", "crs")}
    mirror = {"mirror_pattern": args.mirror_pattern} if table == "sites" else {}
    return {"columns": _columns(args, table), **options, **mirror}


def _load(args: argparse.Namespace, table: str, read: Callable[..., _Read], path: str) -> _Read:
    def report(line: str) -> None:
        print(_with_flags(args, table, line))

    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            found: Any = read(path, **table_options(args, table), report=report)
            if table == "sites":
                args.site_names = [site.name for site in found]
            elif hasattr(args, "site_names"):
                found = found.for_sites(args.site_names, report)
            return found
    except InputError as error:
        raise type(error)(_with_flags(args, table, str(error))) from None
    finally:
        for each in caught:
            warnings.warn(_with_flags(args, table, str(each.message)), each.category, stacklevel=2)


def load_sites(args: argparse.Namespace, path: str) -> "list[Site]":
    """Read the sites, and print how their columns were read."""
    from lossmap.inputs.tables.sites import read_sites

    return _load(args, "sites", read_sites, path)


def load_points(args: argparse.Namespace, path: str) -> "Points":
    """Read the points, after the sites, and print how their columns were read."""
    from lossmap.inputs.tables.points import read_points

    return _load(args, "points", read_points, path)


def load_measurements(args: argparse.Namespace, path: str) -> "Measurements":
    """Read the measurements, after the sites, and print how their columns were read."""
    from lossmap.inputs.tables.measurements import read_measurements

    return _load(args, "measurements", read_measurements, path)
