"""The cells of one column, read as labels, numbers or yes and no."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from swcore.arrays import Flags, Floats, Ints
from swcore.errors import InputError
from swcore.io.delimited import GROUPED, MISSING_SPELLINGS, MISSING_WORDS, fold

_NO = "no n false f control ctrl ctl untreated unexposed off pre before usual standard comparator"
_YES = "yes y true t intervention int treated treatment trt exposed on post after active"
YES_OR_NO = dict.fromkeys([*_NO.split(), "usual care", "standard care"], 0.0)
YES_OR_NO |= dict.fromkeys(_YES.split(), 1.0)

# In any language: #REF!, #¡DIV/0!, #NOM ?; the spellings of #N/A, which lack that ending; a cell
# too narrow to show; and LibreOffice's Err:502.
_SHEET_ERROR = re.compile(
    r"#[¡¿]?[^\W\d_][\w/. \u0307]+[!?]|#[^\W\d_][/.][^\W\d_]|#{3,}"
    r"|#(nv|yok|hiányzik|není_k_dispozici|nedostupný|getting_data)"
    r"|(err|erro|error|errore|fehler|fout|fel|błąd|chyba|hiba|ошибка) ?: ?[57]\d\d"
)


def is_sheet_error(cell: Any) -> bool:
    """Whether a spreadsheet wrote this in place of a value."""
    marked = isinstance(cell, str) and ("#" in cell or ":" in cell)
    return marked and bool(_SHEET_ERROR.fullmatch(fold(cell)))


@dataclass(frozen=True, eq=False)
class Column:
    """`decimal` is the mark that the rest of its file uses; None if that is in doubt.
    `numbers` are the codes behind its labels, if it has them."""

    name: str
    cells: pd.Series
    unit: str
    decimal: str | None = "."
    numbers: Mapping[str, float] | None = None

    def at(self, position: Any) -> str:
        return f"{self.unit} {self.cells.index[int(position)]}"

    def fault(self, position: Any, problem: str, count: int = 1) -> InputError:
        held = text_of(self.cells.iloc[int(position)])[:40]
        return cell_fault(self.name, self.at(position), f"{held!r} {problem}", count)


def cell_fault(column: str, place: str, problem: str, count: int) -> InputError:
    """The refusal of `count` cells, which names the first."""
    more = f" (and {count - 1:,} more like it)" if count > 1 else ""
    return InputError(f"Column {column!r}, {place}: {problem}{more}.")


def text_of(cell: Any) -> str:
    """A cell as it would be typed: 3.0 is 3, and a date has no midnight."""
    if isinstance(cell, date):
        return cell.isoformat()[:10] if not any(cell.timetuple()[3:6]) else cell.isoformat()
    if isinstance(cell, float | np.floating) and cell.is_integer():
        return str(int(cell))
    text = " ".join(str(cell).split())
    return re.sub(r"[.,]0{1,2}$", "", text) if re.fullmatch(r"-?\d+[.,]0{1,2}", text) else text


def natural_order(label: str) -> list[Any]:
    """Sorts "Site 2" before "Site 10"."""
    parts = re.split(r"(\d{1,18})", fold(label))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _largest_code(numbers: Ints) -> int:
    """Read as unsigned, a negative number is too large to be a code."""
    return int(numbers.view(np.uint64).max(initial=0))


def _factorized(cells: pd.Series) -> tuple[Ints, dict[int, Any]]:
    """Codes, and the cell behind each one in use, without hashing cells that are codes already."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        codes, distinct = cells.array.codes.astype(np.intp), cells.cat.categories
    elif cells.dtype == np.int64 and (most := _largest_code(cells.to_numpy())) < len(cells):
        codes, distinct = cells.to_numpy(), np.arange(most + 1)
    else:
        codes, distinct = pd.factorize(cells)
    used = np.zeros(len(distinct) + 1, dtype=bool)
    used[codes] = True
    return codes, dict(zip(np.flatnonzero(used[:-1]).tolist(), distinct[used[:-1]], strict=True))


def recode(codes: Ints, new: Ints) -> Ints:
    """`new[codes]`, without a pass over the rows where that changes nothing."""
    return codes if (new == np.arange(len(new))).all() else new[codes]


def labels(cells: pd.Series) -> tuple[Ints, list[str]]:
    """A code for each cell (-1 if blank or a spreadsheet's error) and the label of each code,
    ignoring case and spaces."""
    codes, distinct = _factorized(cells)
    texts = {code: "" if is_sheet_error(cell) else text_of(cell) for code, cell in distinct.items()}
    first: dict[str, str] = {}
    for text in texts.values():
        first.setdefault(fold(text), text)
    first.pop("", None)
    order = {key: code for code, key in enumerate(sorted(first, key=natural_order))}
    recoded = np.full(max(texts, default=0) + 2, -1)
    recoded[list(texts)] = [order.get(fold(text), -1) for text in texts.values()]
    # Whole numbers have no blanks, which the last entry is for.
    recoded = recoded[:-1] if cells.dtype == np.int64 else recoded
    return recode(codes, recoded), [first[key] for key in order]


def numbered(names: Sequence[str], numbers: Mapping[str, float]) -> list[str]:
    """The codes behind labels, as they would be typed."""
    codes = {fold(text_of(label)): text_of(number) for label, number in numbers.items()}
    return [codes.get(fold(name), name) for name in names]


def possible_values(cells: pd.Series) -> Any:
    """At least the distinct cells; a categorical column may add some that no row has."""
    return cells.cat.categories if cells.dtype == "category" else pd.Index(cells.unique()).dropna()


def identities(cells: pd.Series) -> Ints:
    """Codes that are equal where `labels` would be, in no order: quick for a million ids."""
    codes, distinct = pd.factorize(cells)
    if pd.api.types.is_numeric_dtype(cells):
        return codes
    texts = pd.Series(distinct).astype(str).str.strip().str.lower()
    odd = texts.str.contains(r"[^!-~]|[.,]0", regex=True)
    texts[odd] = [fold(text_of(text)) for text in texts[odd]]
    return np.append(pd.factorize(texts)[0], -1)[codes]


def missing(cells: pd.Series) -> Flags:
    blank = cells.isna()
    if not pd.api.types.is_numeric_dtype(cells):
        errors = filter(is_sheet_error, possible_values(cells).tolist())
        blank |= cells.isin([*MISSING_SPELLINGS, " ", *errors])
    return blank.to_numpy()


def matches(names: Sequence[str], wanted: Sequence[str]) -> Flags:
    """Which labels are among those `wanted`, with a last entry for blanks."""
    keys = {"" if is_sheet_error(value) else fold(text_of(value)) for value in wanted}
    return np.array([*(fold(name) in keys for name in names), "" in keys])


def known_labels(cells: pd.Series) -> tuple[Ints, list[str]]:
    """As `labels`, with the code -1 also for a word such as NA."""
    codes, names = labels(cells)
    return without_missing_words(codes, names), names


def without_missing_words(codes: Ints, names: Sequence[str]) -> Ints:
    absent = np.array([*(fold(name) in MISSING_WORDS for name in names), True])
    return np.where(absent[codes], -1, codes) if absent[:-1].any() else codes


def numbers(
    column: Column, decimal: str | None = None, *, words: bool = False, whole: bool = False
) -> Floats:
    """NaN where missing. `words` also reads yes and no; `whole` numbers have no decimal mark."""
    cells = column.cells
    if pd.api.types.is_numeric_dtype(cells):
        values = cells.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, distinct = pd.factorize(cells)
        kept = ["" if is_sheet_error(cell) else cell for cell in distinct.tolist()]
        parsed = _parse(pd.Series(kept, dtype=object), column, decimal, words=words, whole=whole)
        values = np.append(parsed, np.nan)[codes]
    if (wrong := np.flatnonzero((values > 1e100) | (values < -1e100))).size:
        raise column.fault(wrong[0], "is not a number", len(wrong))
    return values


def _parse(
    cells: pd.Series, column: Column, decimal: str | None, *, words: bool, whole: bool
) -> Floats:
    """Text that is not a number comes back as infinity."""
    dated = cells.map(lambda cell: isinstance(cell, date | timedelta)).to_numpy(dtype=bool)
    values = np.array(pd.to_numeric(cells.mask(dated), errors="coerce"), dtype=float)
    unread, points = np.isnan(values), (decimal or column.decimal) == "."
    if points and not unread.any():
        return values
    typed = cells.map(lambda cell: isinstance(cell, str)).to_numpy(dtype=bool)
    if points and not cells[unread].astype(str).str.contains(",").any():
        typed = typed & unread
    values[unread] = np.inf
    text = cells[typed].astype(str).str.normalize("NFKC").str.strip().str.lower()
    plain = text.str.replace("−", "-")
    spaced = plain.str.fullmatch(GROUPED % "[ '’]" + r"(?:[.,]\d*)?")
    plain = plain.mask(spaced, plain.str.replace("[ '’]", "", regex=True))
    mark = decimal or _decimal_mark(plain, column, whole=whole)
    group = "," if mark == "." else "."
    grouped = plain.str.fullmatch(GROUPED % re.escape(group) + rf"({re.escape(mark)}\d*)?")
    plain = plain.mask(grouped, plain.str.replace(group, "", regex=False))
    readable = ~plain.str.contains(group, regex=False)
    plain = plain.str.replace(",", ".").where(readable)
    parsed = pd.to_numeric(plain, errors="coerce").astype(float)
    if words:
        parsed = parsed.fillna(text.map(YES_OR_NO).astype(float))
    values[typed] = parsed.fillna(np.inf).mask(text.isin(MISSING_WORDS | {""}))
    return values


def _decimal_mark(text: pd.Series, column: Column, *, whole: bool) -> str:
    commas = text[text.str.fullmatch(r"[-+\d.e]*,[-+\d.,e]*")]
    grouped = text.str.fullmatch(GROUPED % r"\.")
    points = text.str.fullmatch(r"[-+]?\d*\.\d+") & ~grouped
    if commas.empty:
        if points.any() or not grouped.any() or column.decimal == ".":
            return "."
        if column.decimal == "," or (whole and not text[grouped].str.endswith("000").all()):
            return ","
        raise _unclear_mark(column, "point", text[grouped].iloc[0])
    if column.decimal != "," and commas.str.fullmatch(GROUPED % "," + r"(?:\.\d*)?").all():
        if whole or text.str.contains(r"\d\.\d|,.*,").any():
            return "."
        raise _unclear_mark(column, "comma", commas.iloc[0])
    return "." if points.sum() > len(commas) else ","


def _unclear_mark(column: Column, mark: str, example: str) -> InputError:
    return InputError(
        f"Column {column.name!r}: the {mark} in {example!r} could mark decimals or thousands. "
        "Say which is the decimal mark (--decimal)."
    )
