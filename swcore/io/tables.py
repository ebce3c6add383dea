"""A table from any supported file, behind one interface."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from swcore import limits
from swcore.arrays import Flags
from swcore.errors import InputError, suggest
from swcore.io import delimited
from swcore.io.delimited import MISSING_WORDS, SAMPLE_ROWS, column_names, fold
from swcore.io.packages import Stored, read_parquet, read_sas, read_spss, read_stata
from swcore.io.packed import unpacked
from swcore.io.r_data import is_r_data, r_tables
from swcore.io.text import check_length, decode_start
from swcore.io.workbooks import is_workbook, read_sheet

_SAS_MARK = bytes.fromhex("c2ea8160b31411cf")
_OTHER_FILES = {
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"\x1f\x8b": "a file that was compressed twice",
}
_DOCUMENT_MARKS = ("<html", "<!doctype", "<?xml", "<table", '{"', "{\n", "[{", "{\\rtf")
SUPPORTED = "CSV, TSV, Excel, R, SPSS, Stata, SAS or Parquet"


@dataclass(frozen=True, eq=False)
class Table:
    """`read(labels, rows)` gives columns by position, indexed by `unit` (line or row) number.

    The columns at `labels` are kept exactly as typed; `rows` limits how many are read.
    `decimal` is the mark with which the others are read, or None if the file leaves it in doubt.
    `sheets` are those of a workbook, or the tables of an R file, of which the user must pick one:
    until then the first is `unchosen`. `labelled` gives the number behind each label, for the
    columns in which every number has one. A reshaped table has `notes`, and the rows that it
    `excludes` for each reason.
    """

    name: str
    columns: list[str]
    read: Callable[[Collection[int], int | None], pd.DataFrame]
    unit: str = "line"
    sheets: tuple[str, ...] = ()
    sheet: str | None = None
    decimal: str | None = "."
    unchosen: bool = False
    labelled: Mapping[int, Mapping[str, float]] = field(default_factory=dict)
    excludes: Mapping[str, Flags] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def new_name(self, name: str) -> str:
        """For a column to be added."""
        return self.new_name(f"({name})") if fold(name) in map(fold, self.columns) else name


def table_of_frame(frame: pd.DataFrame, name: str = "the data") -> Table:
    if frame.empty:
        raise InputError(f"{name}: there are no rows.")
    numbered = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
    names = column_names(list(frame.columns))
    return Table(name, names, lambda _, rows: numbered.iloc[:rows], "row")


def open_table(
    content: bytes,
    name: str,
    *,
    sheet: str | None = None,
    expected: Collection[str] = (),
    no_header: bool = False,
) -> Table:
    """The kind of file is told from its content. `expected` names help to find the header.
    With `no_header`, the columns of text or a sheet are called 1, 2, 3 and so on."""
    check_length(len(content), limits.TRIAL_BYTES, name)
    content = unpacked(content, name)
    if is_workbook(content):
        rows, sheets, sheet = read_sheet(content, name, sheet)
        if not rows:
            raise InputError(f"{name}: the sheet {sheet!r} is empty.")
        header = 0 if no_header else delimited.find_header(rows[:SAMPLE_ROWS], expected)
        width = max(map(len, rows[header:]))
        padded = [row + [None] * (width - len(row)) for row in rows[header:]]
        body = pd.DataFrame(padded, dtype=object, index=range(header + 1, len(rows) + 1))
        names = column_names([None if pd.isna(cell) else cell for cell in body.iloc[0]])
        names = delimited.numbered_columns(width) if no_header else names
        frame = body.iloc[0 if no_header else 1 :].infer_objects()
        return Table(name, names, lambda _, count: frame.iloc[:count], "row", tuple(sheets), sheet)
    if is_r_data(content):
        return _r_table(content, name, sheet)
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheet {sheet!r}.")
    old_stata = name.lower().endswith(".dta") and content[1:3] in (b"\1\1", b"\2\1")
    for package, read, found in (
        ("Stata", read_stata, old_stata or content.startswith(b"<stata_dta>")),
        ("SAS", read_sas, content[12:20] == _SAS_MARK or content.startswith(b"HEADER RECORD")),
        ("SPSS", read_spss, content.startswith((b"$FL2", b"$FL3"))),
        ("Parquet", read_parquet, content.startswith(b"PAR1\x15") or content[-5:] == b"\0PAR1"),
    ):
        if found:
            with _reading(name, package):
                return _labelled(read(content, name), name)
    for mark, kind in _OTHER_FILES.items():
        if content.startswith(mark):
            raise InputError(f"{name}: this is {kind}, not a table. Use {SUPPORTED}.")
    text, content = decode_start(content, name)
    if text[:200].lstrip().lower().startswith(_DOCUMENT_MARKS):
        raise InputError(f"{name}: this is a web or text document, not a table. Use {SUPPORTED}.")
    opened = delimited.open_delimited(text, content, expected, no_header=no_header)
    return Table(name, opened.columns, opened.read, decimal=opened.decimal)


@contextmanager
def _reading(name: str, package: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception:  # The readers raise many unrelated types on a damaged file.
        raise InputError(f"{name}: this {package} file cannot be read. Export it as CSV.") from None


def _r_table(content: bytes, name: str, sheet: str | None) -> Table:
    with _reading(name, "R"):
        tables = r_tables(content, name)
        if not tables:
            raise InputError(f"{name}: this R file holds no data frame.")
        if sheet not in (None, *tables):
            raise InputError(f"{name} has no table {sheet!r}. {suggest(sheet, tables)}")
        chosen = next(iter(tables)) if sheet is None else sheet
        table = _labelled(tables[chosen](), name)
    if len(tables) == 1:
        return table
    return replace(table, sheets=tuple(tables), sheet=chosen, unchosen=sheet is None)


def _labelled(stored: Stored, name: str) -> Table:
    """A labelled value is its label where labels are asked for, and otherwise its number. Labels
    that do not tell the values apart are ignored."""
    table = table_of_frame(stored.frame, name)
    plain, worded, labelled = table.read((), None), {}, {}
    for position, labels in stored.labels.items():
        seen = plain[position].dropna().unique()
        used = {value: labels[value] for value in seen if value in labels}
        absent = [value for value, label in used.items() if fold(label) in MISSING_WORDS]
        plain[position] = plain[position].mask(plain[position].isin(absent))
        used = {value: label for value, label in used.items() if value not in absent}
        if used and len({*map(fold, used.values())}) == len(used):
            codes, distinct = pd.factorize(plain[position])
            texts = np.array([*(used.get(value, value) for value in distinct), None], dtype=object)
            worded[position] = pd.Series(texts[codes], plain.index, dtype=object)
            if len(used) == len(distinct) and pd.api.types.is_numeric_dtype(plain[position]):
                labelled[position] = {label: float(value) for value, label in used.items()}

    def read(labels: Collection[int], rows: int | None) -> pd.DataFrame:
        frame = plain.iloc[:rows].copy(deep=False)
        for position in worded.keys() & {*labels}:
            frame[position] = worded[position].iloc[:rows]
        return frame

    return replace(table, read=read, labelled=labelled)
