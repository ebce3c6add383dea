"""Visit dates grouped into periods, and treatment from each cluster's switch date."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from swcore import limits
from swcore.arrays import Flags, Floats, Ints
from swcore.errors import InputError
from swcore.io import arms, values
from swcore.io.delimited import MISSING_WORDS, fold
from swcore.io.options import Reading, length_of
from swcore.io.periods import DAY_OR_MONTH_FIRST, calendar_days, day_first_choices
from swcore.io.reading import locate
from swcore.io.rows import unwanted
from swcore.io.tables import Table
from swcore.io.values import Column

_EPOCH = date(1970, 1, 1).toordinal()
_NAMED = 6  # Clusters that a note names; it counts the rest.
# From the year 2000. As days from 1960 or 1970, which SAS, Stata and R count, these lie far ahead.
_SERIALS = range(36_526, 60_000)


def by_dates(table: Table, reading: Reading) -> tuple[Table, Reading]:
    """Adds a column of periods if they have a length, and one of treatment if there is a switch
    date. Where the times are plain numbers, they count days or periods."""
    _check(table, reading)
    names = {"cluster": reading.cluster or "cluster", "period": reading.period or "period"}
    names |= {"switch_date": reading.switch_date} if reading.switch_date else {}
    stated = reading.treated or "treated"
    if reading.switch_date and (reading.treated or [*map(fold, table.columns)].count(stated) == 1):
        names["treated"] = stated
    places = {role: locate(table.columns, name, role) for role, name in names.items()}
    filters = [(locate(table.columns, name, "where"), value) for name, value in reading.where]
    frame = table.read({*places.values(), *(p for p, _ in filters)}, None)
    wanted = np.ones(len(frame), dtype=bool)
    for rows in unwanted(table, frame, filters, places["cluster"]).values():
        wanted &= ~rows
    columns = {
        role: Column(table.columns[p], frame[p].where(wanted), table.unit, table.decimal)
        for role, p in places.items()
    }
    timed = [columns[role] for role in ("period", "switch_date") if role in columns]
    if reading.period_start:
        timed.append(Column("--period-start", pd.Series([reading.period_start], [1]), "value"))
    times, dated = _times(timed, reading)
    day, added, excludes, notes = times[0], dict[str, Any](), {}, list[str]()
    lengths = filter(None, (reading.period_length, reading.transition))
    if not dated and any(text.endswith("m") for text in lengths):
        raise InputError(f"Column {names['period']!r} holds no dates, so give lengths in days.")

    edges = np.unique(day[np.isfinite(day)])
    if reading.period_length:
        start = times[-1][0] if reading.period_start else edges[0]
        if not reading.period_start and length_of(reading.period_length)[1] == "month":
            start += 1 - date.fromordinal(int(start)).day  # Months start on the first.
        edges = _edges(start, edges[-1], reading.period_length)
        excludes[f"{names['period']!r} is before {_day_label(start, dated)}"] = day < start
    period = np.where(day >= edges[0], np.searchsorted(edges, day, side="right") - 1, -1)
    if length := reading.period_length:
        labels = [_day_label(edge, dated) for edge in edges[:-1]]
        added["period"] = pd.Categorical.from_codes(period, labels)
        reading = replace(reading, period_order=tuple(labels))
        notes.append(
            f"{names['period']!r} is grouped into periods of {_in_words(length)} "
            f"from {labels[0]}. Each is named by its first day."
        )
    if reading.switch_date:
        cluster, clusters = values.labels(columns["cluster"].cells)
        switch = _switches(columns["switch_date"], times[1], cluster, clusters, notes)
        treated = day >= switch[cluster]
        settled = _later(switch, reading.transition) if reading.transition else switch
        in_transition = treated & (day < settled[cluster])
        if reading.transition:
            excludes[f"the visit is within {_in_words(reading.transition)} of the switch"] = (
                in_transition
            )
        counted = (period >= 0) & (cluster >= 0) & ~in_transition
        minority = _minority_rows(cluster * len(edges) + period, treated, counted)
        excludes["most of its cluster-period is on the other side of the switch"] = minority
        notes += _straddle_notes(switch, edges, clusters, dated, bool(reading.period_length))
        added["treated"] = np.where(np.isnan(day), np.nan, treated)
        notes.append(f"A cluster is treated from its {names['switch_date']!r} onwards.")
        if "treated" in columns:
            notes += _disagreement_notes(columns["treated"], reading, added["treated"])
        reading = replace(reading, treated_values=(), control_values=())
    width = len(table.columns)

    def read(labels: Collection[int], rows: int | None) -> pd.DataFrame:
        found = table.read([p for p in labels if p < width], rows).copy(deep=False)
        for position, cells in enumerate(added.values(), width):
            found[position] = cells[:rows]
        return found

    sources = {"period": f"period of {names['period']}", "treated": f"after {reading.switch_date}"}
    roles: dict[str, Any] = {role: table.new_name(sources[role]) for role in added}
    columns_now, said = [*table.columns, *roles.values()], (*table.notes, *notes)
    wider = replace(table, columns=columns_now, read=read, excludes=excludes, notes=said)
    return wider, replace(reading, **roles)


def _check(table: Table, reading: Reading) -> None:
    problems = []
    if reading.period_start and not reading.period_length:
        problems.append("period_start: say also how long a period is (--period-length).")
    if reading.transition and not reading.switch_date:
        problems.append("transition: this follows each cluster's switch (--switch-date).")
    if reading.no_period or not (reading.period or "period" in map(fold, table.columns)):
        problems.append("Name the column that holds the date of each visit (--period).")
    if problems:
        raise InputError(problems)


def _times(columns: list[Column], reading: Reading) -> tuple[list[Floats], bool]:
    """Each column in days, NaN where missing; and whether they are dates. All columns are read
    the same way round."""
    coded = [values.labels(column.cells) for column in columns]
    texts = [[*map(_as_date, names)] for _, names in coded]
    if not any(texts[0]):
        raise InputError(f"Column {columns[0].name!r} holds no dates.")
    readings = [
        [np.array([*calendar_days(own, day_first=way), None], dtype=float) for own in texts]
        for way in day_first_choices(reading.dates)
    ]

    def unread(days: list[Floats]) -> list[Flags]:
        given = (np.array([*map(bool, own), False]) for own in texts)
        return [np.isnan(own) & cells for own, cells in zip(days, given, strict=True)]

    best = min(readings, key=lambda days: sum(map(np.count_nonzero, unread(days))))
    if np.isnan(best[0]).all():
        numbers = [values.numbers(column, reading.decimal) for column in columns]
        return numbers, False
    for column, (codes, _), wrong in zip(columns, coded, unread(best), strict=True):
        if (rows := wrong[codes]).any():
            raise column.fault(rows.argmax(), "is not a date", rows.sum())
    for other in (days for days in readings if not any(map(np.any, unread(days)))):
        for column, (codes, _), one, two in zip(columns, coded, best, other, strict=True):
            if (rows := (np.abs(one - two) > 0)[codes]).any():
                raise column.fault(rows.argmax(), DAY_OR_MONTH_FIRST)
    return [days[codes] for days, (codes, _) in zip(best, coded, strict=True)], True


def _as_date(label: str) -> str:
    """Empty if missing. A spreadsheet's serial number becomes its date."""
    if (text := fold(label)).isdecimal() and len(text) == 5 and int(text) in _SERIALS:
        return (date(1899, 12, 30) + timedelta(int(text))).isoformat()
    return "" if text in MISSING_WORDS else text


def _day_label(day: float, dated: bool) -> str:
    return date.fromordinal(int(day)).isoformat() if dated else f"{day:.10g}"


def _in_words(length: str) -> str:
    count, unit = length_of(length)
    return f"{count} {unit}" if count == 1 else f"{count} {unit}s"


def _later(days: Floats, length: str, times: int = 1) -> Floats:
    count, unit = length_of(length)
    if unit != "month":
        return days + times * count * (7 if unit == "week" else 1)
    known = np.isfinite(days)
    dates = pd.DatetimeIndex((np.where(known, days - _EPOCH, 0)).astype("datetime64[D]"))
    moved = (dates + pd.DateOffset(months=times * count)).to_numpy("datetime64[D]")
    return np.where(known, moved.astype(float) + _EPOCH, days)


def _edges(start: float, last: float, length: str) -> Floats:
    """The first day of each period, and of the one after the last."""
    if last < start:
        raise InputError("period_start: every visit is before it.")
    edges = [start]
    while edges[-1] <= last:
        if len(edges) > 10 * limits.PERIODS:
            raise InputError(
                f"period_length: the dates span over {10 * limits.PERIODS} periods of "
                f"{_in_words(length)}; the limit is {limits.PERIODS}. Is one of them mistyped?"
            )
        edges.append(_later(np.array([start]), length, len(edges))[0])
    return np.array(edges)


def _name_some(names: list[str]) -> str:
    rest = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + rest


def _switches(
    column: Column, days: Floats, cluster: Ints, clusters: list[str], notes: list[str]
) -> Floats:
    """Each cluster's date, which any of its rows may give; infinite for one that has none, and in
    a last entry for rows without a cluster."""
    switch, given = np.full(len(clusters) + 1, np.inf), np.isfinite(days) & (cluster >= 0)
    switch[cluster[given][::-1]] = days[given][::-1]
    if (differs := given & (switch[cluster] != days)).any():
        name = clusters[cluster[differs.argmax()]]
        raise column.fault(differs.argmax(), f"is a second switch date for cluster {name!r}")
    if never := [repr(clusters[index]) for index in np.flatnonzero(np.isinf(switch[:-1]))]:
        notes.append(f"Without a {column.name!r}, a cluster stays in control: {_name_some(never)}.")
    return switch


def _minority_rows(cell: Ints, treated: Flags, counted: Flags) -> Flags:
    """The rows on the smaller side of a cell that has both conditions; in a tie, the treated."""
    index = np.unique(cell, return_inverse=True)[1]
    mostly = np.bincount(index, treated & counted) > np.bincount(index, ~treated & counted)
    return counted & (treated != mostly[index])


def _straddle_notes(
    switch: Floats, edges: Floats, clusters: list[str], dated: bool, grouped: bool
) -> list[str]:
    inside = np.flatnonzero((switch > edges[0]) & (switch < edges[-1]) & ~np.isin(switch, edges))
    starts = edges[np.searchsorted(edges, switch[inside]) - 1]
    cells = [
        f"{clusters[index]!r} in the period from {_day_label(start, dated)}"
        for index, start in zip(inside, starts, strict=True)
    ]
    rule = (
        "A cluster-period has one condition, so only the side with more rows is kept."
        if grouped
        else "Such a period counts as control, as on its first day."
    )
    note = f"A period straddles the switch of cluster {_name_some(cells)}. {rule}"
    return [note] if cells else []


def _disagreement_notes(column: Column, reading: Reading, treated: Floats) -> list[str]:
    differs = np.zeros(1, dtype=bool)
    with suppress(InputError):
        differs = np.abs(arms.read_arms(column, reading)[2] - treated) > 0
    if not differs.any():
        return [f"Column {column.name!r} is not used."]
    return [
        f"Column {column.name!r} is not used. It disagrees with the switch dates in "
        f"{differs.sum():,} of the rows, first on {column.at(differs.argmax())}."
    ]
