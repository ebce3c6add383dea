"""An uploaded design: a row for each sequence with 0, 1 or blank, as the Shiny CRT calculator
saves it."""

import csv
import io
from collections.abc import Sequence
from itertools import dropwhile, zip_longest
from typing import Any

from swcore import limits
from swcore.design.patterns import format_grid, parse_grid
from swcore.errors import InputError
from swcore.io.delimited import MISSING_WORDS, find_delimiter, fold
from swcore.io.text import check_length, decode
from swcore.io.values import YES_OR_NO, text_of
from swcore.io.workbooks import is_workbook, read_sheet

_HEADING_ROWS = 10  # Room for titles above the grid.
_WIDEST = limits.PERIODS + 2  # Room for two columns of names beside it.


def _cell(cell: object) -> str:
    text = "" if cell is None else fold(text_of(cell))
    return "" if text in MISSING_WORDS else text.replace(",", ".")


def _is_word(cell: str) -> bool:
    try:
        float(cell or 0)
    except ValueError:
        return True
    return False


def _is_numbering(cells: Sequence[str]) -> bool:
    """1, 2, 3 ... or 0, 1, 2 ...: numbers that label the rows or columns, and cannot be cells."""
    return any(
        len(cells) + first > 2 and list(cells) == [str(first + i) for i in range(len(cells))]
        for first in (0, 1)
    )


def _is_heading(row: list[str], *, numeric: bool) -> bool:
    """In a `numeric` grid, "pre" and "post" head columns; otherwise they fill cells."""
    cells = [
        cell for cell in row if cell and (not _is_word(cell) or (cell in YES_OR_NO and not numeric))
    ]
    return not cells or _is_numbering(cells)


def _are_names(column: Sequence[str]) -> bool:
    """Names differ from row to row; a column of one word is a slip, such as O for 0."""
    words = all(map(_is_word, column)) and not all(cell in YES_OR_NO for cell in column)
    return _is_numbering(column) or (words and len(set(column)) == len(column))


def _rows(content: bytes, name: str) -> list[list[Any]]:
    if is_workbook(content):
        return read_sheet(content, name, None)[0]
    text = decode(content, name)
    reader = csv.reader(io.StringIO(text), delimiter=find_delimiter(text))
    try:
        return list(reader)
    except csv.Error:
        raise InputError(f"{name}: line {reader.line_num} is not a row of a table.") from None


def read_design_grid(content: bytes, name: str) -> list[str]:
    """The rows of `design.pattern`. Titles, a header and a column of sequence names are skipped."""
    check_length(len(content), limits.SCENARIO_BYTES, name)
    cleaned = ([_cell(cell) for cell in row] for row in _rows(content, name))
    rows = [row for row in cleaned if any(row)]
    if len(rows) > limits.CLUSTERS + _HEADING_ROWS or any(any(row[_WIDEST:]) for row in rows):
        raise InputError(
            f"{name}: a design has at most {limits.PERIODS} periods and "
            f"{limits.CLUSTERS:,} sequences."
        )
    numeric = bool(rows) and not any(cell in YES_OR_NO for cell in rows[-1][1:])
    rows = list(dropwhile(lambda row: _is_heading(row, numeric=numeric), rows))
    # Spreadsheets drop blanks at the end of a row, and add empty columns around a table.
    columns = list(zip_longest(*(row[:_WIDEST] for row in rows), fillvalue=""))
    columns = list(dropwhile(lambda column: not any(column) or _are_names(column), columns))
    if not columns:
        raise InputError(f"{name}: no row of 0, 1 and blanks was found.")
    while not any(columns[-1]):
        columns.pop()
    typed = [",".join(str(YES_OR_NO.get(c, c)) for c in row) for row in zip(*columns, strict=True)]
    return format_grid(parse_grid(typed, name, 1))
