"""Excel workbooks."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from lossmap.core.errors import InputError, some, unknown
from lossmap.core.storage.text import check_size
from lossmap.inputs.tables.table import (
    HEADER_ROWS,
    MOST_COLUMNS,
    MOST_MIB,
    HeaderScore,
    Table,
    cell_text,
    check_limit,
    find_header,
)


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some writers declare a single cell, others the whole million rows.
    for row in sheet.iter_rows(values_only=True):
        yield [cell_text(value) for value in row]


def _merged_ranges(sheet: Any) -> list[tuple[int, int, int, int]]:
    """Left, top, right and bottom of each. A streamed sheet offers them only as its XML."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:
        found = re.findall(rb'mergeCell ref="([A-Z0-9:]+)"', source.read())
    return [range_boundaries(cells.decode()) for cells in found]


def _choose_sheet(path: Path, book: Any, name: str | None, score: HeaderScore) -> Any:
    if name is not None:
        for sheet in book.worksheets:
            if sheet.title.strip().casefold() == name.strip().casefold():
                return sheet
        raise InputError(f"{path}: {unknown('sheet', name, book.sheetnames)}")
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"] or book.worksheets
    scores = [find_header(list(islice(_rows(sheet), HEADER_ROWS)), score)[0][0] for sheet in sheets]
    likely = [sheet.title for sheet, found in zip(sheets, scores, strict=True) if found >= 2]
    if len(likely) > 1:
        raise InputError(f"{path} has tables on the sheets {some(likely)}; choose one with --sheet")
    return sheets[scores.index(max(scores))]


def _check_formulas(table: Table, sheet: Any) -> None:
    """A workbook written by a program may hold formulas without results, which read as empty cells."""
    positions = {line: row for row, line in enumerate(table.lines.tolist())}
    for line, cells in enumerate(_rows(sheet), 1):
        for column, cell in enumerate(cells[: len(table.header)] if line in positions else []):
            row = positions[line]
            if cell.startswith("=") and '""' not in cell and not table.cells[row, column]:
                raise InputError(
                    f"{table.place(row, column)}: the formula {cell} has no stored result; "
                    "open the workbook in a spreadsheet program and save it"
                )


def _read_sheet(path: Path, sheet: Any, score: HeaderScore, most_rows: int) -> Table:
    source = f"{path}, sheet {sheet.title}"
    numbered = ((line, row) for line, row in enumerate(_rows(sheet), 1) if "".join(row).strip())
    rows = dict(islice(numbered, most_rows + HEADER_ROWS + 1))
    if not rows:
        raise InputError(f"{source} is empty; it needs a header and at least one row")
    header_line = list(rows)[find_header(list(islice(rows.values(), HEADER_ROWS)), score)[1]]
    lines = [line for line, row in rows.items() if line > header_line and row != rows[header_line]]
    check_limit(source, len(lines), most_rows)
    kept = [rows[line] for line in (header_line, *lines)]
    width = max(max(column for column, cell in enumerate(row) if cell.strip()) for row in kept) + 1
    check_limit(source, width, MOST_COLUMNS, "columns")
    header, *body = ((row + [""] * width)[:width] for row in kept)
    cells = np.array(body, dtype=object).reshape(len(lines), width)
    numbers = np.array(lines, dtype=int)
    for left, top, _, bottom in _merged_ranges(sheet):
        first, last = np.searchsorted(numbers, [top, bottom + 1])
        if left <= width and first < last and numbers[first] == top:
            cells[first:last, left - 1] = cells[first, left - 1]
    return Table(source, header, cells, numbers, header_line, "row")


def read_workbook(path: Path, score: HeaderScore, sheet: str | None, most_rows: int) -> Table:
    """Read the named sheet, or the only one that holds a table."""
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        check_size(path, size, MOST_MIB)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # Styles and extensions that it skips.
            with closing(load_workbook(path, read_only=True, data_only=True)) as book:
                chosen = _choose_sheet(path, book, sheet, score)
                table = _read_sheet(path, chosen, score, most_rows)
            if (table.cells == "").any():
                with closing(load_workbook(path, read_only=True)) as book:
                    _check_formulas(table, book[chosen.title])
    except InputError:
        raise
    except Exception as error:  # A damaged archive surfaces as almost any exception.
        raise InputError(f"{path} is not a readable xlsx workbook ({error}); save it again") from None
    return table
