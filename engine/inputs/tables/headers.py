"""Which column holds which field, and in which unit."""

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from lossmap.core.errors import InputError, some, unknown
from lossmap.inputs.tables.fields import Field
from lossmap.inputs.tables.table import Table
from lossmap.inputs.tables.units import SPELLINGS, Unit

#: In place of a header, leaves a field unread.
NO_COLUMN = "none"

_FILLER = re.compile(r"\b(in(?= \w)|agl|above ground( level)?|wgs ?84|dd|dec|decimal|true)\b")
_SEA_LEVEL = re.compile(r"\b(m?asl|a?msl|sea|altitude|alt|elevation|elev)\b")
_BRACKETS = re.compile(r"[(\[{].*")


@dataclass(frozen=True)
class Column:
    """A column and its meaning. ``unit`` is None where nothing names one."""

    field: Field
    index: int
    unit: Unit | None
    chosen: bool = False


def _words(header: str) -> list[str]:
    text = unicodedata.normalize("NFKC", re.sub("[°º˚]", " deg ", header)).casefold()
    spaced = " ".join(re.findall(r"[^\W_]+", text))
    return _FILLER.sub(" ", spaced).split() or spaced.split()


def _plain(header: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", header).casefold().split())


def ends_in(header: str, unit: str) -> bool:
    """Whether a header already names this unit."""
    return _words(header)[-1:] == _words(unit)


def find_column(table: Table, header: str, purpose: str = "") -> int:
    """The position of the column that the user names, in any letter case."""
    found = [index for index, title in enumerate(table.header) if title.strip() == header.strip()]
    found = found or [index for index, title in enumerate(table.header) if _plain(title) == _plain(header)]
    if not found:
        titles = [table.title(index) for index in range(len(table.header))]
        raise InputError(f"{table.place(None)}: {purpose}{unknown('column', header, titles)}")
    if len(found) > 1:
        raise InputError(f"{table.place(None)}: {len(found)} columns are called {header}; rename all but one")
    return found[0]


class Vocabulary:
    """The headers that a kind of table may have, with those that the user adds."""

    def __init__(self, fields: Sequence[Field], columns: Mapping[str, str] | None = None) -> None:
        self.fields = {field.name: field for field in fields}
        self._known: dict[str, tuple[Field, Unit | None]] = {}
        for field in fields:
            for alias in field.aliases.split():
                self._known.setdefault(alias, (field, None))
        for field in fields:
            for alias in field.aliases.split():
                for spelling, unit in (field.units or {}).items():
                    self._known.setdefault(alias + spelling, (field, unit))
        self._choices: dict[str, tuple[str, str]] = {}
        for key, header in (columns or {}).items():
            meaning = self.meaning(key)
            if meaning is None:
                raise unknown("field", key, self.fields)
            if self._choices.setdefault(meaning[0].name, (key, header)) != (key, header):
                raise InputError(f"two columns are given for {meaning[0].name}; keep one")

    def meaning(self, header: str) -> tuple[Field, Unit | None] | None:
        """The field and unit that a header names."""
        return self._known.get("".join(_words(header))) if len(header) < 100 else None

    def score(self, row: Sequence[str]) -> int:
        """How many fields a row names, were it the header."""
        chosen = {_plain(header) for _, header in self._choices.values()}
        found = {meaning[0].name for cell in set(row) if (meaning := self.meaning(cell))}
        return len(found) + len(chosen & {_plain(cell) for cell in row})

    def match(self, table: Table, defaults: Mapping[str, str]) -> dict[str, Column]:
        """The column of each field that the table has. ``defaults`` are a known format's choices."""
        choices = {**{name: (name, header) for name, header in defaults.items()}, **self._choices}
        found = {}
        for name, (key, header) in choices.items():
            if _plain(header) != NO_COLUMN:
                found[name] = self._chosen(table, self.fields[name], key, header)
        taken = {column.index for column in found.values()}
        candidates: dict[str, list[Column]] = {}
        for index, header in enumerate(table.header):
            if index not in taken and (meaning := self.meaning(header)) and meaning[0].name not in choices:
                candidates.setdefault(meaning[0].name, []).append(Column(meaning[0], index, meaning[1]))
        for name, columns in candidates.items():
            found[name] = self._only(table, columns)
        for index, header in enumerate(table.header):
            field = None if index in taken else self._with_unknown_unit(header)
            if field and field.name not in found and field.name not in choices:
                symbols = dict.fromkeys(unit.symbol for unit in (field.units or {}).values())
                raise InputError(
                    f"{table.place(None, index)}: this looks like {field.name}, but not in a known unit "
                    f"({', '.join(symbols)}); convert it, or pass --column {field.name}={NO_COLUMN}"
                )
        return dict(sorted(found.items(), key=lambda item: item[1].index))

    def _chosen(self, table: Table, field: Field, key: str, header: str) -> Column:
        index = find_column(table, header, f"for {field.name}, ")
        if field.units is None:
            return Column(field, index, None, True)
        named = self.meaning(table.header[index])
        units = (field.units[word] for word in _words(table.header[index])[::-1] if word in field.units)
        stated = named[1] if named and named[0] is field else next(units, None)
        asked = self._known["".join(_words(key))][1]
        # A field's own name says what the column means; only another spelling overrules the header's unit.
        unit = (stated or asked) if key == field.name else (asked or stated)
        return Column(field, index, unit, True)

    def _only(self, table: Table, columns: list[Column]) -> Column:
        field = columns[0].field
        columns = [
            column for column in columns if any(map(str.strip, table.cells[:, column.index]))
        ] or columns[:1]
        if field.ranked:
            aliases = field.aliases.split()
            ranks = [aliases.index("".join(_words(table.header[column.index]))) for column in columns]
            columns = [column for column, rank in zip(columns, ranks, strict=True) if rank == min(ranks)]
        if len(columns) > 1:
            raise InputError(
                f"{table.place(None, *(column.index for column in columns))}: each could be {field.name}; "
                f"remove all but one, or choose with --column '{field.name}={table.title(columns[0].index)}'"
            )
        return columns[0]

    def _with_unknown_unit(self, header: str) -> Field | None:
        words = _words(header)
        if self.meaning(header) or _SEA_LEVEL.search(" ".join(words)):
            return None
        last_is_unit = words and words[-1] in SPELLINGS
        meaning = self.meaning(_BRACKETS.sub("", header))
        meaning = meaning or (self.meaning(" ".join(words[:-1])) if last_is_unit else None)
        return meaning[0] if meaning and meaning[0].units else None

    def doubts(self, table: Table, found: Mapping[str, Column]) -> dict[int, str]:
        """Unread columns whose headers resemble a field that is missing, with that field."""
        taken = {column.index for column in found.values()}
        missing = [
            field for name, field in self.fields.items() if name not in found and name not in self._choices
        ]
        doubts = {}
        for index, header in enumerate(table.header):
            if index in taken or self.meaning(header):
                continue
            words = _words(header)
            key = "".join(words)
            likeness = {}
            for field in (field for field in missing if field.hints):
                hints = field.hints.split()
                hinted = sum(hint in words or (len(hint) > 3 and hint in key) for hint in hints)
                spellings = [field.name.replace("_", ""), *field.aliases.split()]
                if hinted or (len(key) > 3 and difflib.get_close_matches(key, spellings, 1, 0.85)):
                    likeness[field.name] = hinted
            if likeness:
                doubts[index] = max(likeness, key=likeness.__getitem__)
        return doubts


def missing_column(table: Table, what: str, example: str) -> InputError:
    """The error for a table that lacks a field."""
    titles = [table.title(index) for index in range(len(table.header))]
    above_sea = [title for title in titles if _SEA_LEVEL.search(" ".join(_words(title)))]
    note = ""
    if example == "height_m" and above_sea:
        note = f"{some(above_sea)} looks like a height above sea level, not above ground; "
    return InputError(
        f"{table.place(None)}: no column for {what} among {some(titles, 30)}; {note}"
        f"add one, or name it with --column {example}=HEADER"
    )
