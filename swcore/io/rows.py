"""A table's rows as clean values: what each row says, and why any was left out."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from swcore import limits
from swcore.arrays import Flags, Floats, Ints
from swcore.errors import InputError
from swcore.io import arms, values
from swcore.io.delimited import MISSING_WORDS, fold, may_be_rounded
from swcore.io.options import Reading
from swcore.io.reading import locate, locate_roles
from swcore.io.tables import Table
from swcore.io.values import Column

_LABEL_ROLES = ("cluster", "period", "treated", "division", "provider", "batch", "strata")
_TOTALS = ("total", "totals", "grand total", "sum")
_COVARIATE_LEVELS = 20  # A factor may always have this many levels, however large the trial.
# Past this many levels, a factor of whole clusters is kept as one code for each cluster.
_MANY_GROUPS = 40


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


@dataclass(frozen=True, eq=False)
class Grouping:
    """A factor with many levels, such as matched pairs, and the `level` of each cluster by name."""

    column: str
    level: dict[str, str]


@dataclass(eq=False)
class CleanRows:
    """`codes` index into `names`, and a person's into the cells of `people`. `left_out` maps each
    reason to its line or row numbers, and `others` holds what those rows say about treatment.
    `places` are the rows' positions in the table; in a wide one, several share a line."""

    unit: str
    headers: dict[str, str]
    lines: Ints
    places: Ints
    codes: dict[str, Ints] = field(default_factory=dict)
    names: dict[str, list[str]] = field(default_factory=dict)
    numbers: dict[str, Floats] = field(default_factory=dict)
    covariates: dict[str, Floats] = field(default_factory=dict)
    left_out: dict[str, Ints] = field(default_factory=dict)
    levels: dict[str, list[str]] = field(default_factory=dict)
    period_codes: dict[str, str] = field(default_factory=dict)
    people: pd.Series | None = None
    others: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)

    def fault(self, role: str, wrong: Flags, problem: str) -> None:
        if wrong.any():
            first = wrong.argmax()
            place, value = f"{self.unit} {self.lines[first]}", self.numbers[role][first]
            problem = f"{value:.10g} {problem}"
            raise values.cell_fault(self.headers[role], place, problem, int(wrong.sum()))

    def leave_out(self, reasons: dict[str, Flags]) -> None:
        """Each row is counted once, under the first reason that applies."""
        gone = np.zeros(len(self.lines), dtype=bool)
        for reason, rows in reasons.items():
            if (fresh := rows & ~gone).any():
                self.left_out[reason] = self.lines[fresh]
                gone |= fresh
        if gone.any():
            self.lines, self.places = self.lines[~gone], self.places[~gone]
            for store in (self.codes, self.numbers, self.covariates):
                store.update({key: array[~gone] for key, array in store.items()})
        if not self.lines.size:
            if not self.left_out:
                raise InputError("The table has no rows below its header.")
            why = (f"{len(lines):,} because {reason}" for reason, lines in self.left_out.items())
            raise InputError(f"No row is left to analyse: {'; '.join(why)}.")


def clean_rows(table: Table, reading: Reading) -> CleanRows:
    roles = locate_roles(table.columns, reading)
    filters = [(locate(table.columns, name, "where"), value) for name, value in reading.where]
    covariates = {locate(table.columns, n, "covariate"): "covariate" for n in reading.covariates}
    factors = {locate(table.columns, name, "factor"): "factor" for name in reading.factors}
    covariates |= factors
    in_model = {position for role, position in roles.items() if role != "strata"}
    if twice := [table.columns[position] for position in covariates if position in in_model]:
        raise InputError(
            f"Column {twice[0]!r} is in the model already, so it cannot be a covariate."
        )
    if "strata" in roles:
        covariates[roles["strata"]] = "factor"
    as_text = {roles[role] for role in _LABEL_ROLES if role in roles} | {p for p, _ in filters}
    as_text |= factors.keys()
    if table.decimal is None or reading.decimal not in (None, table.decimal):
        as_text |= {*roles.values(), *covariates}
    as_text |= _read_by_label(table, roles["outcome"], covariates)
    frame = table.read(as_text, None)
    if "person" in roles and may_be_rounded(frame[roles["person"]]):
        frame = table.read(as_text | {roles["person"]}, None)

    places = np.arange(len(frame))
    if (blank := frame[roles["cluster"]].isna().to_numpy(copy=True)).any():
        blank[blank] = frame[blank].isna().all(axis=1)
        frame, places = frame[~blank], places[~blank]
    headers = {role: table.columns[position] for role, position in roles.items()}
    rows = CleanRows(table.unit, headers, frame.index.to_numpy(), places, notes=[*table.notes])
    rows.leave_out(unwanted(table, frame, filters, roles["cluster"]))
    whole, asked = frame, rows.places
    frame = frame[np.isin(places, asked)] if rows.left_out else frame

    problems: list[str] = []
    for role, position in [*roles.items(), *((kind, p) for p, kind in covariates.items())]:
        name, codes = table.columns[position], table.labelled.get(position)
        column = Column(name, frame[position], table.unit, table.decimal, codes)
        try:
            _read_role(rows, role, column, reading)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(problems)

    if "sd" in roles:
        rows.numbers["sd"] = np.where(rows.numbers["size"] == 1, 0.0, rows.numbers["sd"])
    excluded = {reason: found[asked] for reason, found in table.excludes.items()}
    rows.leave_out(_unusable(rows, excluded, reading))
    lost = np.flatnonzero(~np.isin(places, rows.places)) if rows.left_out else places[:0]
    gone, wanted = whole.iloc[lost], np.isin(places[lost], asked if lost.size else lost)
    used = [*dict.fromkeys([*roles.values(), *covariates])]
    rows.notes += _sheet_errors(table, gone.loc[wanted, used])
    if "period" in roles:
        rows.others = _treatment_left_out(table, gone, roles, reading, wanted)
    return rows


def _unusable(rows: CleanRows, excluded: dict[str, Flags], reading: Reading) -> dict[str, Flags]:
    """The rows that cannot be analysed, by reason, with the reasons in order of precedence."""
    headers, numbers, reasons = rows.headers, rows.numbers, {}
    if reading.treated_values and reading.control_values:
        other = np.isnan(numbers["treated"]) & (rows.codes["treated"] >= 0)
        labels = [rows.names["treated"][code] for code in np.unique(rows.codes["treated"][other])]
        named = " or ".join(labels[:6]) + (" …" if len(labels) > 6 else "")
        reasons[f"{headers['treated']!r} is {named}, neither treated nor control"] = other
    reasons |= excluded
    reasons |= {f"{headers[role]!r} is missing": codes < 0 for role, codes in rows.codes.items()}
    if (total := numbers.get("trials", numbers.get("size"))) is not None:
        events = numbers["outcome"] > 0 if "trials" in numbers else False
        reasons["nobody was measured"] = (total == 0) & ~np.asarray(events)
    if "person_time" in numbers:
        no_time = numbers["person_time"] == 0
        reasons["it has no time at risk"] = no_time & ~(numbers["outcome"] > 0)
    reasons |= {f"{headers[role]!r} is missing": np.isnan(v) for role, v in numbers.items()}
    return reasons | {f"{name!r} is missing": np.isnan(v) for name, v in rows.covariates.items()}


def _read_by_label(table: Table, outcome: int, covariates: Iterable[int]) -> set[int]:
    """The labelled numbers that are read by their labels: covariates, which become factors, and an
    outcome of yes and no, however that is coded."""
    labels = {*map(fold, table.labelled.get(outcome, ()))}
    yes_or_no = labels and labels <= {"yes", "no", "true", "false"}
    return table.labelled.keys() & ({*covariates, outcome} if yes_or_no else {*covariates})


def _treatment_left_out(
    table: Table, cells: pd.DataFrame, roles: dict[str, int], reading: Reading, wanted: Flags
) -> pd.DataFrame:
    """The distinct cluster, period and treatment of the rows left out."""
    found: dict[str, Any] = {"wanted": wanted}
    for role in ("cluster", "period", "treated"):
        codes, names = values.labels(cells[roles[role]])
        if role == "period":
            codes = values.without_missing_words(codes, names)
        if role == "treated":
            names = arms.labels_or_codes(names, table.labelled.get(roles[role]), reading)
        meanings = arms.meanings(names, reading) if role == "treated" else [*names, None]
        found[role] = pd.Series(meanings).to_numpy()[codes]
    return pd.DataFrame(found).dropna(subset=["cluster", "period"]).drop_duplicates()


def _sheet_errors(table: Table, cells: pd.DataFrame) -> list[str]:
    found = [
        f"{error.strip()} in {table.columns[position]!r}"
        for position in cells
        for error in islice(filter(values.is_sheet_error, cells[position].unique()), 3)
    ]
    return [f"Spreadsheet errors are taken as missing: {', '.join(found)}."] if found else []


def unwanted(
    table: Table, frame: pd.DataFrame, filters: list[tuple[int, str]], cluster: int
) -> dict[str, Flags]:
    """Several values for one column are alternatives; different columns must all match."""
    reasons = {}
    for position in dict.fromkeys(position for position, _ in filters):
        name, wanted = table.columns[position], [value for p, value in filters if p == position]
        codes, names = values.labels(frame[position])
        kept = values.matches(names, wanted)[codes]
        if not kept.any() and position in table.labelled:
            kept = values.matches(values.numbered(names, table.labelled[position]), wanted)[codes]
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
        same = (frame[repeated].astype(str) == [table.columns[p] for p in frame]).sum(axis=1) > 1
        reasons["it repeats the header"] = frame.index.isin(same.index[same])
    return reasons


def _read_role(rows: CleanRows, role: str, column: Column, reading: Reading) -> None:
    if role == "covariate":
        rows.covariates[column.name], rows.levels[column.name] = _covariate(column, reading)
    elif role == "factor":
        rows.covariates[column.name], rows.levels[column.name] = _factor(column)
    elif role == "person":
        rows.people = column.cells
        rows.codes[role] = np.where(values.missing(column.cells), -1, np.arange(len(column.cells)))
    elif role == "treated":
        rows.codes[role], rows.names[role], rows.numbers[role] = arms.read_arms(column, reading)
        names = rows.names[role]
        if column.numbers and names != arms.labels_or_codes(names, column.numbers, reading):
            coded = ", ".join(f"{number:g} = {label!r}" for label, number in column.numbers.items())
            rows.notes.append(f"Column {column.name!r} is read by its codes: {coded}.")
    elif role not in _LABEL_ROLES:
        whole = role in ("trials", "size") or (role == "outcome" and "trials" in rows.headers)
        rows.numbers[role] = values.numbers(
            column, reading.decimal, words=role == "outcome", whole=whole
        )
    else:
        codes, names = values.labels(column.cells)
        doubtful = (code for code, name in enumerate(names) if fold(name) in MISSING_WORDS)
        asking = role == "cluster" and reading.na_cluster is None
        if asking and (first := next(doubtful, None)) is not None:
            raise column.fault(
                np.argmax(codes == first),
                "could be a cluster's name or a missing value. Say which (--na-cluster "
                "name or missing)",
            )
        keep_words = role == "cluster" and reading.na_cluster == "name"
        rows.codes[role] = codes if keep_words else values.without_missing_words(codes, names)
        rows.names[role] = names
        if role == "period" and column.numbers:
            numbers = values.numbered(names, column.numbers)
            rows.period_codes = dict(zip(names, numbers, strict=True))
        if role == "cluster":
            rows.notes += _spelling_notes(column, names)


def _spelling_notes(column: Column, names: list[str]) -> list[str]:
    """Case is usually a slip, but it could be all that tells two clusters apart."""
    if not any(name.lower() != name.upper() for name in names):
        return []
    kept = {fold(name): name for name in names}
    for text in map(values.text_of, values.possible_values(column.cells)):
        if (name := kept.get(fold(text), text)) != text:
            return [f"Labels such as {name!r} and {text!r} are taken as one cluster."]
    return []


def _covariate(column: Column, reading: Reading) -> tuple[Floats, list[str]]:
    """Numbers as they are, or a column of words as a factor."""
    try:
        return values.numbers(column, reading.decimal, words=True), []
    except InputError as error:
        codes, names = _factor(column)
        numeric = sum(
            name.lstrip("-")[:1].isdigit() and name[-1].isdigit() and "-" not in name[1:]
            for name in names
        )
        if numeric > len(names) / 2:
            raise
        if len(names) > max(_COVARIATE_LEVELS, len(codes) / 2):  # Ids, or free text.
            raise InputError(
                f"{error} If its {len(names):,} labels are groups, make it a factor (--factor)."
            ) from None
    return codes, names


def _factor(column: Column) -> tuple[Floats, list[str]]:
    codes, names = values.known_labels(column.cells)
    return np.where(codes < 0, np.nan, codes), names


def take_groupings(rows: CleanRows, cluster: Ints, clusters: list[str]) -> Iterator[Grouping]:
    """Removes from the covariates each factor of whole clusters that has many levels."""
    for name, found in list(rows.covariates.items()):
        if len(levels := rows.levels[name]) > _MANY_GROUPS:
            own = np.empty(len(clusters), dtype=int)
            own[cluster] = found
            if (own[cluster] == found).all() and len(np.unique(own)) > _MANY_GROUPS:
                del rows.covariates[name]
                yield Grouping(name, {c: levels[k] for c, k in zip(clusters, own, strict=True)})


def covariate_columns(rows: CleanRows, cells: int) -> Iterator[tuple[Covariate, Floats]]:
    """Labels become an indicator for each but the first, among the rows that are analysed."""
    work = max(len(rows.lines), limits.ROWS_PER_CELL * cells)
    most = int(np.clip(np.sqrt(limits.FACTOR_WORK / work), _COVARIATE_LEVELS, limits.FACTOR_LEVELS))
    for name, found in rows.covariates.items():
        if not (levels := rows.levels[name]) or found.min() == found.max():
            yield Covariate(name), found
            continue
        first, *others = np.unique(found).astype(int)
        if len(others) >= most:
            raise InputError(
                f"Column {name!r} has {len(others) + 1:,} levels; in a trial of this size a factor "
                f"may have {most}, unless each cluster has one level."
            )
        for level in others:
            yield Covariate(name, levels[level], levels[first]), (found == level).astype(float)
