"""A table's rows as clean values: what each row says, and why any was left out."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from swcore.arrays import Flags, Floats, Ints
from swcore.errors import InputError
from swcore.io import values
from swcore.io.delimited import MISSING_WORDS, fold, may_be_rounded
from swcore.io.reading import Reading, locate, locate_roles
from swcore.io.tables import Table
from swcore.io.values import YES_OR_NO, Column

_LABEL_ROLES = ("cluster", "period", "treated", "division", "provider")
_TOTALS = ("total", "totals", "grand total", "sum")
_COVARIATE_LEVELS = 20


@dataclass(frozen=True)
class Covariate:
    """A `column` of numbers, or the indicator of one `level` of a factor. The indicators of one
    factor share their `column` and `reference` level."""

    column: str
    level: str | None = None
    reference: str | None = None

    @property
    def name(self) -> str:
        return self.column if self.level is None else f"{self.column} = {self.level}"


@dataclass(eq=False)
class CleanRows:
    """`codes` index into `names`, and a person's into the cells of `people`. `left_out` maps each
    reason to its line or row numbers."""

    unit: str
    headers: dict[str, str]
    lines: Ints
    codes: dict[str, Ints] = field(default_factory=dict)
    names: dict[str, list[str]] = field(default_factory=dict)
    numbers: dict[str, Floats] = field(default_factory=dict)
    covariates: dict[str, Floats] = field(default_factory=dict)
    left_out: dict[str, Ints] = field(default_factory=dict)
    levels: dict[str, list[str]] = field(default_factory=dict)
    people: pd.Series | None = None
    notes: list[str] = field(default_factory=list)

    def fault(self, role: str, wrong: Flags, problem: str) -> None:
        if wrong.any():
            first, count = wrong.argmax(), int(wrong.sum())
            more = f" (and {count - 1:,} more like it)" if count > 1 else ""
            raise InputError(
                f"Column {self.headers[role]!r}, {self.unit} {self.lines[first]}: "
                f"{self.numbers[role][first]:.10g} {problem}{more}."
            )

    def leave_out(self, reasons: dict[str, Flags]) -> None:
        """Each row is counted once, under the first reason that applies."""
        gone = np.zeros(len(self.lines), dtype=bool)
        for reason, rows in reasons.items():
            if (fresh := rows & ~gone).any():
                self.left_out[reason] = self.lines[fresh]
                gone |= fresh
        if gone.any():
            self.lines = self.lines[~gone]
            for store in (self.codes, self.numbers, self.covariates):
                store.update({key: array[~gone] for key, array in store.items()})
        if not self.lines.size:
            why = "; ".join(
                f"{len(lines):,} because {reason}" for reason, lines in self.left_out.items()
            )
            raise InputError(
                f"No row is left to analyse: {why}."
                if why
                else "The table has no rows below its header."
            )


def clean_rows(table: Table, reading: Reading) -> CleanRows:
    roles = locate_roles(table.columns, reading)
    filters = [(locate(table.columns, name, "where"), value) for name, value in reading.where]
    covariates = [locate(table.columns, name, "covariate") for name in reading.covariates]
    if twice := [table.columns[p] for p in covariates if p in roles.values()]:
        raise InputError(
            f"Column {twice[0]!r} is in the model already, so it cannot be a covariate."
        )
    as_text = {roles[role] for role in _LABEL_ROLES if role in roles} | {p for p, _ in filters}
    if table.decimal is None or reading.decimal not in (None, table.decimal):
        as_text |= {*roles.values(), *covariates}
    frame = table.read(as_text, None)
    if "person" in roles and may_be_rounded(frame[roles["person"]]):
        frame = table.read(as_text | {roles["person"]}, None)

    blank = frame[roles["cluster"]].isna().to_numpy()
    if blank.any():
        frame = frame.drop(frame[blank].index[frame[blank].isna().all(axis=1)])
    headers = {role: table.columns[position] for role, position in roles.items()}
    rows = CleanRows(table.unit, headers, frame.index.to_numpy())
    rows.leave_out(_unwanted(table, frame, filters, roles["cluster"]))
    frame = frame.loc[rows.lines] if rows.left_out else frame

    def column(position: int) -> Column:
        return Column(table.columns[position], frame[position], table.unit, table.decimal)

    problems: list[str] = []
    for role, position in [*roles.items(), *(("covariate", p) for p in dict.fromkeys(covariates))]:
        try:
            _read_role(rows, role, column(position), reading)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(problems)

    reasons = {f"{headers[role]!r} is missing": codes < 0 for role, codes in rows.codes.items()}
    if (total := rows.numbers.get("trials", rows.numbers.get("size"))) is not None:
        events = rows.numbers["outcome"] > 0 if "trials" in roles else False
        reasons["nobody was measured"] = (total == 0) & ~np.asarray(events)
    if "sd" in roles:
        rows.numbers["sd"] = np.where(rows.numbers["size"] == 1, 0.0, rows.numbers["sd"])
    reasons |= {f"{headers[role]!r} is missing": np.isnan(v) for role, v in rows.numbers.items()}
    reasons |= {f"{name!r} is missing": np.isnan(v) for name, v in rows.covariates.items()}
    rows.leave_out(reasons)
    return rows


def _matches(names: list[str], wanted: list[str]) -> Flags:
    """By code, with a last entry for blanks."""
    keys = {fold(values.text_of(value)) for value in wanted}
    return np.array([*(fold(name) in keys for name in names), "" in keys])


def _unwanted(
    table: Table, frame: pd.DataFrame, filters: list[tuple[int, str]], cluster: int
) -> dict[str, Flags]:
    """Several values for one column are alternatives; different columns must all match."""
    reasons = {}
    for position in dict.fromkeys(position for position, _ in filters):
        name, wanted = table.columns[position], [value for p, value in filters if p == position]
        codes, names = values.labels(Column(name, frame[position], table.unit))
        kept = _matches(names, wanted)[codes]
        if not kept.any():
            raise InputError(
                f"No row has {name} = {' or '.join(wanted)}. Its values are: "
                f"{', '.join(names[:12])}."
            )
        reasons[f"{name!r} is not {' or '.join(wanted)}"] = ~kept
    if len(frame) and fold(frame[cluster].iloc[-1]) in _TOTALS:
        last = (frame[cluster] == frame[cluster].iloc[-1]).to_numpy()
        reasons["it is a row of totals"] = last & (last.sum() == 1)
    if pd.api.types.is_numeric_dtype(frame[cluster]):
        return reasons
    if table.columns[cluster] in values.possible_values(frame[cluster]):
        repeated = frame[cluster].isin([table.columns[cluster]]).to_numpy()
        same = (frame[repeated].astype(str) == table.columns).sum(axis=1) > 1
        reasons["it repeats the header"] = frame.index.isin(same.index[same])
    return reasons


def _read_role(rows: CleanRows, role: str, column: Column, reading: Reading) -> None:
    if role == "covariate":
        rows.covariates[column.name], rows.levels[column.name] = _covariate(column, reading)
    elif role == "person":
        rows.people = column.cells
        rows.codes[role] = np.where(values.missing(column.cells), -1, np.arange(len(column.cells)))
    elif role == "treated":
        rows.numbers[role] = _treatment(column, reading)
    elif role not in _LABEL_ROLES:
        whole = role in ("trials", "size") or (role == "outcome" and "trials" in rows.headers)
        rows.numbers[role] = values.numbers(
            column, reading.decimal, words=role == "outcome", whole=whole
        )
    else:
        codes, names = values.labels(column)
        doubtful = [
            code
            for code, name in enumerate(names)
            if role == "cluster" and fold(name) in MISSING_WORDS
        ]
        if doubtful and reading.na_cluster is None:
            raise column.fault(
                np.argmax(codes == doubtful[0]),
                "could be a cluster's name or a missing value. Say which (--na-cluster "
                "name or missing)",
            )
        keep_words = role == "cluster" and reading.na_cluster == "name"
        rows.codes[role] = codes if keep_words else values.without_missing_words(codes, names)
        rows.names[role] = names
        if role == "cluster":
            rows.notes += _spellings(column, names)


def _spellings(column: Column, names: list[str]) -> list[str]:
    """Case is usually a slip, but it could be all that tells two clusters apart."""
    if not any(name.lower() != name.upper() for name in names):
        return []
    kept = {fold(name): name for name in names}
    for text in map(values.text_of, values.possible_values(column.cells)):
        if (name := kept.get(fold(text), text)) != text:
            return [f"Labels such as {name!r} and {text!r} are taken as one cluster."]
    return []


def _treatment(column: Column, reading: Reading) -> Floats:
    codes, names = values.labels(column)
    codes = values.without_missing_words(codes, names)
    listing = ", ".join(name for name in names[:12] if fold(name) not in MISSING_WORDS)
    if reading.treated_values:
        if absent := [v for v in reading.treated_values if not _matches(names, [v])[:-1].any()]:
            raise InputError(
                f"Column {column.name!r} has no value {absent[0]!r}. Its values are: {listing}."
            )
        meanings = _matches(names, list(reading.treated_values))[:-1].astype(float)
    else:
        typed = pd.to_numeric(pd.Series(names, dtype=object).str.replace(",", "."), errors="coerce")
        meanings = np.array(
            [YES_OR_NO.get(fold(name), x) for name, x in zip(names, typed, strict=True)]
        )
        unclear = ~((meanings >= 0) & (meanings <= 1))
        if unclear.any() and (unknown := np.append(unclear, False)[codes]).any():
            raise column.fault(
                unknown.argmax(),
                "is not known to mean control or treated. Say which values mean treated "
                f"(--treated-values); the column has: {listing}",
            )
    return np.append(meanings, np.nan)[codes]


def _covariate(column: Column, reading: Reading) -> tuple[Floats, list[str]]:
    """Numbers as they are, or a column of words as codes with their levels."""
    try:
        return values.numbers(column, reading.decimal, words=True), []
    except InputError:
        codes, names = values.labels(column)
        numeric = sum(
            name.lstrip("-")[:1].isdigit() and name[-1].isdigit() and "-" not in name[1:]
            for name in names
        )
        if numeric > len(names) / 2 or len(names) > _COVARIATE_LEVELS:
            raise
    codes = values.without_missing_words(codes, names)
    return np.where(codes < 0, np.nan, codes), names


def covariate_columns(rows: CleanRows) -> Iterator[tuple[Covariate, Floats]]:
    """Labels become an indicator for each but the first, among the rows that are analysed."""
    for name, found in rows.covariates.items():
        if not (levels := rows.levels[name]) or found.min() == found.max():
            yield Covariate(name), found
            continue
        first, *others = np.unique(found).astype(int)
        for level in others:
            yield Covariate(name, levels[level], levels[first]), (found == level).astype(float)
