"""An uploaded design: a row for each sequence with 0, 1 or blank, as the Shiny CRT calculator
saves it."""

import csv
import io

from swcore import limits
from swcore.design.patterns import format_grid, parse_grid
from swcore.errors import InputError
from swcore.io.delimited import find_delimiter, fold
from swcore.io.text import check_length, decode
from swcore.io.values import MISSING_WORDS, YES_OR_NO, text_of
from swcore.io.workbooks import is_workbook, read_sheet


def _cell(cell: object) -> str:
    text = "" if cell is None else fold(text_of(cell))
    if text in MISSING_WORDS:
        return ""
    return f"{YES_OR_NO[text]:g}" if text in YES_OR_NO else text.replace(",", ".")


def _is_word(cell: str) -> bool:
    try:
        float(cell or 0)
    except ValueError:
        return True
    return False


def _is_heading(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    numbered = [cell for cell in filled if not _is_word(cell)]
    return not numbered or (
        len(numbered) > 1 and numbered == [str(i + 1) for i in range(len(numbered))]
    )


def read_design_grid(content: bytes, name: str) -> list[str]:
    """The rows of `design.pattern`. Titles, a header and a column of sequence names are skipped."""
    check_length(len(content), limits.SCENARIO_BYTES, name)
    if is_workbook(content):
        raw = read_sheet(content, name, None)[0]
    else:
        text = decode(content, name)
        raw = list(csv.reader(io.StringIO(text), delimiter=find_delimiter(text)))
    rows = [row for row in ([_cell(cell) for cell in row] for row in raw) if any(row)]
    while rows and _is_heading(rows[0]):
        rows.pop(0)
    if not rows:
        raise InputError(f"{name}: no row of 0, 1 and blanks was found.")
    width = max(map(len, rows))
    if width > limits.PERIODS + 2 or len(rows) > limits.CLUSTERS:
        raise InputError(
            f"{name}: a design has at most {limits.PERIODS} periods and "
            f"{limits.CLUSTERS:,} sequences."
        )
    # Spreadsheets drop blanks at the end of a row, and add empty columns around a table.
    columns = list(zip(*(row + [""] * (width - len(row)) for row in rows), strict=True))
    counting = tuple(str(index + 1) for index in range(len(rows)))
    while (
        not any(columns[0])
        or all(map(_is_word, columns[0]))
        or (columns[0] == counting and len(rows) > 1)
    ):
        columns.pop(0)
        if not columns:
            raise InputError(f"{name}: no row of 0, 1 and blanks was found.")
    while not any(columns[-1]):
        columns.pop()
    return format_grid(parse_grid([",".join(row) for row in zip(*columns, strict=True)], name, 1))
