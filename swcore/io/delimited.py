"""Delimited text as people save it: any delimiter, with titles or blank lines above the header."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from swcore.errors import InputError

_DELIMITERS = ",;\t|"
SAMPLE_ROWS = 200
_NUMBER = re.compile(r"[-+−]?[\d.,]+([eE][-+]?\d+)?")


def fold(text: object) -> str:
    """Text without the differences that a reader would not notice."""
    return " ".join(str(text).replace("\u200b", "").replace("\ufeff", "").split()).casefold()


def _rows(text: str, delimiter: str, count: int) -> list[tuple[int, list[str]]]:
    """The first rows, each with the number of the line on which it ends."""
    reader = csv.reader(
        io.StringIO(text[: 2000 * count]), delimiter=delimiter, skipinitialspace=True
    )
    try:
        return [(reader.line_num, row) for row in islice(reader, count)]
    except csv.Error:
        raise InputError(
            f"Line {reader.line_num}: a quotation mark is opened and never closed."
        ) from None


def find_delimiter(text: str) -> str:
    if declared := re.match(r'"?sep=(.)', text, re.IGNORECASE):
        return declared[1]

    def fit(delimiter: str) -> tuple[int, bool]:
        widths = Counter(len(row) for _, row in _rows(text, delimiter, SAMPLE_ROWS) if len(row) > 1)
        # With decimal commas both can fit every line; then the comma is not the delimiter.
        return max(widths.values(), default=0), delimiter != ","

    best = max(_DELIMITERS, key=fit)
    return best if fit(best)[0] else " " if fit(" ")[0] > 1 else ","


def find_header(rows: Sequence[Sequence[Any]], expected: Collection[str]) -> int:
    """The first row that looks like column names, preferring one with the `expected` names."""
    filled = [
        [fold(cell) for cell in row if cell is not None and str(cell).strip()] for row in rows
    ]
    counts = sorted(len(cells) for cells in filled if cells)
    if not counts:
        raise InputError("The table is empty.")
    usual = counts[len(counts) // 2]
    candidates = [
        index
        for index, cells in enumerate(filled[:50])
        if cells
        and len(cells) >= min(usual, max(usual - 1, 2))
        and sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) < len(cells) / 2
    ]
    if not candidates:
        raise InputError("No row of column names was found. The table needs a header row.")
    return max(candidates, key=lambda index: (min(len({*filled[index]} & {*expected}), 4), -index))


def column_names(header: Sequence[Any]) -> list[str]:
    names = [" ".join(str("" if cell is None else cell).split()) for cell in header]
    return [name or f"(column {index + 1})" for index, name in enumerate(names)]


@dataclass(frozen=True, eq=False)
class Delimited:
    content: bytes
    delimiter: str
    header_line: int
    columns: list[str]

    def read(self, labels: Collection[int], rows: int | None = None) -> pd.DataFrame:
        """Columns by position, indexed by line number. `labels` stay text, exactly as typed."""
        width = len(self.columns)
        body = io.BytesIO(self.content)
        for _ in range(self.header_line):
            body.readline()
        try:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                frame = pd.read_csv(
                    # A made-up header with one spare column catches a row that is too long.
                    io.BytesIO(
                        self.delimiter.join(map(str, range(width + 1))).encode()
                        + b"\n"
                        + self.delimiter.encode() * width
                        + b"\n"
                        + body.read()
                    ),
                    sep=self.delimiter,
                    dtype=dict.fromkeys(map(str, labels), "category"),
                    keep_default_na=False,
                    na_values=[""],
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    nrows=rows,
                )
        except pd.errors.ParserError as error:
            found = re.search(r"(line|row) (\d+)", str(error))
            line = int(found[2]) + self.header_line - 1 - (found[1] == "line") if found else "?"
            raise InputError(
                self._too_long(line)
                if "fields" in str(error)
                else f"Line {line}: a quotation mark is opened and never closed."
            ) from None
        frame = frame.iloc[1:].set_axis(range(width + 1), axis=1)
        frame.index += self.header_line
        if (overflow := frame.pop(width).dropna()).size:
            raise InputError(self._too_long(overflow.index[0]))
        return frame

    def _too_long(self, line: object) -> str:
        hint = " A decimal comma in a comma-separated file does this." * (self.delimiter == ",")
        return (
            f"Line {line} has more values than the header has columns ({len(self.columns)}).{hint}"
        )


def open_delimited(text: str, expected: Collection[str]) -> Delimited:
    delimiter = find_delimiter(text)
    rows = _rows(text, delimiter, SAMPLE_ROWS)
    line, header = rows[find_header([row for _, row in rows], expected)]
    return Delimited(text.encode(), delimiter, line, column_names(header))
