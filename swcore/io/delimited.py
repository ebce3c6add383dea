"""Delimited text as people save it: any delimiter, with titles or blank lines above the header."""

import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from swcore.errors import InputError

_DELIMITERS = ",;\t|"
SAMPLE_ROWS = 200  # Rows from which the delimiter, header and decimal mark are told.
_NUMBER = re.compile(r"[-+−]?[\d.,]+([eE][-+]?\d+)?")
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_COUNT = re.compile(r"0|[1-9]\d{0,8}")
GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"
MISSING_WORDS = frozenset({"na", "n/a", "nan", "null", ".", "-", "#n/a", "missing", "<na>"})
MISSING_SPELLINGS = sorted(
    {"", "NaN"}
    | {case(word) for word in MISSING_WORDS for case in (str.lower, str.upper, str.title)}
)


class NoHeaderError(InputError):
    """No row looks like column names."""


def fold(text: object) -> str:
    """Text without the differences that a reader would not notice."""
    plain = unicodedata.normalize("NFKC", str(text)).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(plain.split()).casefold()


def _rows(text: str, delimiter: str, count: int) -> list[tuple[int, list[str]]]:
    """The first rows, each with the number of the line on which it ends."""
    lines = islice(_LINE.finditer(text, 0, 2000 * count), 2 * count)
    reader = csv.reader((line[0] for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, row) for row in islice(reader, count)]
    except csv.Error:
        raise InputError(
            f"Line {reader.line_num}: a quotation mark is opened and never closed."
        ) from None


def find_delimiter(text: str) -> str:
    if declared := re.match(r'"?sep=(.)', text, re.IGNORECASE):
        return declared[1]
    if re.match(r'"[^"\n]*"( "[^"\n]*")+ *\r?\n', text):  # As R's write.table begins.
        return " "

    def fit(delimiter: str) -> tuple[int, int, bool]:
        rows = [row for _, row in _rows(text, delimiter, SAMPLE_ROWS) if len(row) > 1]
        widths = Counter(map(len, rows))
        # A mark that stands inside quoted values cuts them in two.
        cut = sum(cell.count('"') % 2 for row in rows for cell in row)
        # With decimal commas both can fit every line; then the comma is not the delimiter.
        return max(widths.values(), default=0), -cut, delimiter != ","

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
        raise NoHeaderError(
            "No row of column names was found. The table needs a header row; or say that there "
            "is none (--no-header), and name the columns by number."
        )

    def likeness(index: int) -> tuple[int, int]:
        # One known word proves nothing: "intervention" is also a value.
        known = len({*filled[index]} & {*expected})
        return min(known, 4) if known > 1 else 0, -index

    return max(candidates, key=likeness)


def find_decimal(rows: Sequence[Sequence[str]], delimiter: str) -> str | None:
    """The file's decimal mark; None where semicolons suggest that its points group thousands."""
    cells = {cell.strip() for row in rows for cell in row}

    def marks_decimals(mark: str, other: str) -> bool:
        number = re.compile(rf"[-+−]?[\d{other}]*[{mark}]\d+")
        grouped = re.compile(GROUPED % re.escape(mark))
        return any(
            number.fullmatch(c) and not grouped.fullmatch(c) for c in cells if c.count(other) < 2
        )

    if delimiter == "," or marks_decimals(".", ","):
        return "."
    if marks_decimals(",", "."):
        return ","
    doubtful = delimiter == ";" and any(re.fullmatch(GROUPED % r"\.", cell) for cell in cells)
    return None if doubtful else "."


def column_names(header: Sequence[Any]) -> list[str]:
    names = [" ".join(str("" if cell is None else cell).split()) for cell in header]
    return [name or f"(column {index + 1})" for index, name in enumerate(names)]


def numbered_columns(width: int) -> list[str]:
    return [str(number + 1) for number in range(width)]


def _has_row_names(header: Sequence[str], body: Sequence[Sequence[str]], *, plain: bool) -> bool:
    """R's write.table gives each row a name, and that column no heading. Decimal commas also make
    rows longer than their header, so between commas the names must not be `plain`, but quoted."""
    rows = [row for row in body if any(row)]
    return (
        not plain
        and all(len(row) == len(header) + 1 for row in rows)
        and any(row[-1] for row in rows)
        and len({row[0] for row in rows}) == len(rows)
    )


def may_be_rounded(cells: pd.Series) -> bool:
    """Whether labels suffered by being read as numbers: "1.1" is not "1.10", and long ids lose
    digits."""
    if pd.api.types.is_float_dtype(cells):
        return bool(((cells % 1 > 0) | (cells.abs() > 1e15)).any())
    return bool(cells.dtype == object)


def _kept_as_text(cells: pd.Series) -> bool:
    return cells.dtype == "category" and cells.cat.categories.inferred_type == "string"


@dataclass(frozen=True, eq=False)
class Delimited:
    """`integers` and `texts` are the columns that hold plain whole numbers, and those that hold
    text, in their first rows."""

    content: bytes
    delimiter: str
    header_line: int
    columns: list[str]
    decimal: str | None = "."
    integers: frozenset[int] = frozenset()
    texts: frozenset[int] = frozenset()

    def read(self, labels: Collection[int], rows: int | None = None) -> pd.DataFrame:
        """Columns by position, indexed by line number. `labels` stay exactly as typed."""
        # Text is slow to read. Whole numbers and categories lose nothing, but that needs checking:
        # later rows can differ, and some pandas releases turn categories into numbers.
        integers, texts = self.integers & {*labels}, self.texts & {*labels}
        types = {p: "category" if p in texts else "object" for p in labels if p not in integers}
        frame = self._read(labels, types, rows)
        rounded = any(may_be_rounded(frame[position]) for position in integers)
        if rounded or not all(_kept_as_text(frame[position]) for position in texts):
            return self._read(labels, dict.fromkeys(labels, "object"), rows)
        return frame

    def _read(
        self, labels: Collection[int], types: dict[int, str], rows: int | None
    ) -> pd.DataFrame:
        start, width = 0, len(self.columns)
        for _ in range(self.header_line):
            start = self.content.find(b"\n", start) + 1 or len(self.content)
        # With a made-up header and first row, pandas notices a row that is too long. Their spare
        # column lets a line end in a delimiter.
        lines = (map(str, range(width + 1)), ["0"] * width + [""])
        top = "".join(f"{self.delimiter.join(line)}\n" for line in lines).encode()
        try:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                frame = pd.read_csv(
                    io.BytesIO(top + memoryview(self.content)[start:]),
                    engine="c",
                    sep=self.delimiter,
                    dtype={str(position): kind for position, kind in types.items()},
                    keep_default_na=False,
                    na_values={
                        str(position): [""] if position in labels else MISSING_SPELLINGS
                        for position in range(width + 1)
                    },
                    decimal=self.decimal or ".",
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    nrows=None if rows is None else rows + 1,
                ).iloc[1:]
        except pd.errors.ParserError as error:
            found = re.search(r"(line|row) (\d+)", str(error))
            line = int(found[2]) + self.header_line - 1 - (found[1] == "line") if found else "?"
            raise InputError(
                self._too_long(line)
                if "fields" in str(error)
                else f"Line {line}: a quotation mark is opened and never closed."
            ) from None
        frame.index = pd.RangeIndex(len(frame)) + self.header_line + 1
        frame.columns = range(width + 1)
        if (overflow := frame.pop(width).dropna()).size:
            raise InputError(self._too_long(overflow.index[0]))
        for position in (position for position, kind in types.items() if kind == "object"):
            codes, distinct = pd.factorize(frame[position].to_numpy())
            frame[position] = pd.Categorical.from_codes(codes, distinct, validate=False)
        return frame

    def _too_long(self, line: object) -> str:
        problem = f"Line {line} has more values than the header has columns ({len(self.columns)})."
        if self.delimiter == ",":
            return f"{problem} A decimal comma in a comma-separated file does this."
        return problem


def open_delimited(
    text: str, content: bytes, expected: Collection[str], *, no_header: bool = False
) -> Delimited:
    """`content` is the whole file in UTF-8, and `text` at least its start."""
    delimiter = find_delimiter(text)
    rows = _rows(text, delimiter, SAMPLE_ROWS)
    cells = [row for _, row in rows]
    if delimiter == " ":  # Spaces at the end of a line are no column.
        cells = [row[:-1] if row[-1:] == [""] else row for row in cells]
    if no_header:
        line, body = 0, cells
        width = max((p + 1 for row in body for p, c in enumerate(row) if c), default=1)
        names = numbered_columns(width)
    else:
        index = find_header(cells, expected)
        line, header, body = rows[index][0], cells[index], cells[index + 1 :]
        lines = (found[0].strip() for found in islice(_LINE.finditer(text), line, None))
        following = next(filter(None, lines), "")
        if delimiter == " " and 2 * sum(len(row) > len(header) for row in body) > len(body):
            # There a space at the end of a short line stands before a blank last value.
            pairs = zip(body, rows[index + 1 :], strict=True)
            body = [whole if len(row) == len(header) else row for row, (_, whole) in pairs]
        named = _has_row_names(header, body, plain=delimiter == "," and following[:1] != '"')
        names = column_names(["", *header] if named else header)
    decimal = find_decimal(body, delimiter)
    samples = [{row[p] for row in body if p < len(row)} for p in range(len(names))]
    integers = frozenset(p for p, seen in enumerate(samples) if all(map(_COUNT.fullmatch, seen)))
    texts = frozenset(
        p for p, seen in enumerate(samples) if any(c and not _NUMBER.fullmatch(c) for c in seen)
    )
    return Delimited(content, delimiter, line, names, decimal, integers, texts)
