"""A table from any supported file, behind one interface."""

import io
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass

import pandas as pd

from swcore import limits
from swcore.errors import InputError
from swcore.io.delimited import SAMPLE_ROWS, column_names, find_header, open_delimited
from swcore.io.text import check_length, decode_start
from swcore.io.workbooks import is_workbook, read_sheet

_SAS_MARK = bytes.fromhex("c2ea8160b31411cf")
_OTHER_FILES = {
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"\x1f\x8b": "a compressed or R data file",
    b"$FL": "an SPSS file",
    b"PAR1": "a Parquet file",
}
SUPPORTED = "CSV, TSV, Excel, Stata or SAS"


@dataclass(frozen=True, eq=False)
class Table:
    """`read(labels, rows)` gives columns by position, indexed by `unit` (line or row) number.

    The columns at `labels` are kept exactly as typed; `rows` limits how many are read.
    `decimal` is the mark with which the others are read, or None if the file leaves it in doubt.
    """

    name: str
    columns: list[str]
    read: Callable[[Collection[int], int | None], pd.DataFrame]
    unit: str = "line"
    sheets: tuple[str, ...] = ()
    sheet: str | None = None
    decimal: str | None = "."


def table_of_frame(frame: pd.DataFrame, name: str = "the data") -> Table:
    if frame.empty:
        raise InputError(f"{name}: there are no rows.")
    numbered = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
    return Table(
        name, column_names(list(frame.columns)), lambda _, rows: numbered.iloc[:rows], "row"
    )


def open_table(
    content: bytes, name: str, *, sheet: str | None = None, expected: Collection[str] = ()
) -> Table:
    """The kind of file is told from its content. `expected` names help to find the header."""
    check_length(len(content), limits.TRIAL_BYTES, name)
    if is_workbook(content):
        rows, sheets, sheet = read_sheet(content, name, sheet)
        if not rows:
            raise InputError(f"{name}: the sheet {sheet!r} is empty.")
        header = find_header(rows[:SAMPLE_ROWS], expected)
        width = max(map(len, rows[header:]))
        padded = [row + [None] * (width - len(row)) for row in rows[header:]]
        body = pd.DataFrame(padded, dtype=object, index=range(header + 1, len(rows) + 1))
        names = column_names([None if pd.isna(cell) else cell for cell in body.iloc[0]])
        frame = body.iloc[1:].infer_objects()
        return Table(name, names, lambda _, count: frame.iloc[:count], "row", tuple(sheets), sheet)
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheet {sheet!r}.")
    if content.startswith(b"<stata_dta>") or (
        name.lower().endswith(".dta") and content[1:3] in (b"\1\1", b"\2\1")
    ):
        return _from_package(_read_stata, content, name, "Stata")
    if content[12:20] == _SAS_MARK or content.startswith(b"HEADER RECORD"):
        kind = "xport" if content.startswith(b"HEADER") else "sas7bdat"
        return _from_package(lambda file: _read_sas(file, kind), content, name, "SAS")
    for mark, kind in _OTHER_FILES.items():
        if content.startswith(mark):
            raise InputError(f"{name}: this is {kind}, not a table. Use {SUPPORTED}.")
    text, content = decode_start(content, name)
    if (
        text[:200]
        .lstrip()
        .lower()
        .startswith(("<html", "<!doctype", "<?xml", "<table", '{"', "{\n", "[{", "{\\rtf"))
    ):
        raise InputError(f"{name}: this is a web or text document, not a table. Use {SUPPORTED}.")
    delimited = open_delimited(text, content, expected)
    return Table(name, delimited.columns, delimited.read, decimal=delimited.decimal)


def _read_stata(file: io.BytesIO) -> pd.DataFrame:
    content = file.getvalue()
    try:
        return pd.read_stata(file)
    except ValueError:  # Stata lets two values share a label, and pandas does not.
        return pd.read_stata(io.BytesIO(content), convert_categoricals=False)


def _read_sas(file: io.BytesIO, kind: str) -> pd.DataFrame:
    frame = pd.read_sas(file, format="xport" if kind == "xport" else "sas7bdat", encoding="latin-1")
    # pandas reads a transport file's zero as 5.4e-79.
    numbers = frame.select_dtypes("float")
    return frame.assign(**{str(c): numbers[c].mask(numbers[c].abs() < 1e-77, 0.0) for c in numbers})


def _from_package(
    read: Callable[[io.BytesIO], pd.DataFrame], content: bytes, name: str, package: str
) -> Table:
    try:
        with warnings.catch_warnings(action="ignore"):
            frame = read(io.BytesIO(content))
    except Exception:  # The readers raise many unrelated types on a damaged file.
        raise InputError(f"{name}: this {package} file cannot be read. Export it as CSV.") from None
    return table_of_frame(frame, name)
