"""Excel workbooks, read cell by cell so that a hostile size is refused before it is built."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

from swcore import limits
from swcore.errors import InputError, suggest
from swcore.io.delimited import fold

ZIP_MARK = b"PK\x03\x04"
OLE_MARK = b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    return content.startswith((ZIP_MARK, OLE_MARK))


def read_sheet(
    content: bytes, name: str, sheet: str | None
) -> tuple[list[list[Any]], list[str], str]:
    """The rows of `sheet` (by default the first that holds a table), all sheet names, and
    its own."""
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = _modern(content, name) if content.startswith(ZIP_MARK) else _legacy(content)
            titles = [title for title in sheets if sheet is None or fold(title) == fold(sheet)]
            if not titles:
                raise InputError(f"{name} has no sheet {sheet!r}. {suggest(sheet, sheets)}")
            first = None
            for title in titles:
                rows = _bounded(sheets[title], name)
                first = first or (rows, list(sheets), title)
                if sum(sum(cell is not None for cell in row) > 1 for row in rows[:60]) > 2:
                    return rows, list(sheets), title
            assert first is not None
            return first
    except InputError:
        raise
    except Exception:  # The readers raise many unrelated types on a damaged file.
        raise InputError(
            f"{name}: this is not an Excel workbook that can be read. It may be damaged, locked "
            "with a password, or another kind of file. Save it as .xlsx or CSV."
        ) from None


def _modern(content: bytes, name: str) -> dict[str, Iterable[Iterable[Any]]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > limits.WORKBOOK_BYTES:
        raise InputError(
            f"{name}: this workbook unpacks to {unpacked / 1e6:,.0f} MB; the limit is "
            f"{limits.WORKBOOK_BYTES / 1e6:g} MB. Save the sheet as CSV."
        )
    book = openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=True, keep_links=False
    )
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
    return {sheet.title: sheet.iter_rows(values_only=True) for sheet in book.worksheets}


def _legacy(content: bytes) -> dict[str, Iterable[Iterable[Any]]]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, ragged_rows=True, on_demand=True, logfile=io.StringIO()
    )

    def rows(title: str) -> Iterator[list[Any]]:
        special = {
            xlrd.XL_CELL_DATE: lambda value: xlrd.xldate_as_datetime(value, book.datemode),
            xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
        }
        for row in book.sheet_by_name(title).get_rows():
            yield [special[c.ctype](c.value) if c.ctype in special else c.value for c in row]

    return {title: rows(title) for title in book.sheet_names()}


def _bounded(rows: Iterable[Iterable[Any]], name: str) -> list[list[Any]]:
    kept: list[list[Any]] = []
    width = seen = 0
    for row in rows:
        cells = [None if cell == "" else cell for cell in row]
        seen += len(cells) + 1
        while cells and cells[-1] is None:
            cells.pop()
        kept.append(cells)
        width = max(width, len(cells))
        if max(seen, width * len(kept) if cells else 0) > limits.SHEET_CELLS:
            raise InputError(
                f"{name}: a sheet spans more than {limits.SHEET_CELLS:,} cells. Save it as CSV."
            )
    while kept and not kept[-1]:
        kept.pop()
    return kept
