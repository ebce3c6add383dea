"""Tables of other shapes, turned into one with a row for each measurement."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from swcore import limits
from swcore.errors import InputError
from swcore.io.delimited import fold
from swcore.io.options import Reading, commas
from swcore.io.periods import period_times
from swcore.io.reading import locate
from swcore.io.rows import clean_rows
from swcore.io.tables import Table
from swcore.io.visits import by_dates

# Each may name one column for all periods, or as many as there are periods.
_BY_PERIOD = ("treated", "trials", "size", "sd", "person_time")
_ARMS = 12  # Each arm is an analysis of its own, so this bounds the work.


def in_long_form(table: Table, reading: Reading) -> tuple[Table, Reading]:
    """The table with any columns that its options ask for, and the reading that names them."""
    if table.unchosen and reading.sheet is None:
        raise InputError(
            f"{table.name} holds {len(table.sheets)} tables: {', '.join(table.sheets[:30])}. "
            "Say which is the trial (--sheet)."
        )
    if reading.wide:
        table, reading = _stacked(table, reading)
    if reading.period_length or reading.period_start or reading.switch_date or reading.transition:
        table, reading = by_dates(table, reading)
    return table, reading


def _stacked(table: Table, reading: Reading) -> tuple[Table, Reading]:
    """Each row once for every period. The copies keep their line's number."""
    count = len(reading.wide)
    if reading.outcome or reading.period:
        raise InputError(
            "The columns of --wide are the outcome in each period, so name no other outcome or "
            "period."
        )
    if not 2 <= len({*map(fold, reading.wide)}) == count <= limits.PERIODS:
        raise InputError(
            f"wide: name 2 to {limits.PERIODS} different columns, one for each period."
        )
    groups = {"outcome": [locate(table.columns, name, "wide") for name in reading.wide]}
    for role in _BY_PERIOD:
        if "," in (names := getattr(reading, role) or "") and names not in table.columns:
            groups[role] = [locate(table.columns, name, role) for name in commas(names)]
            if len(groups[role]) != count:
                raise InputError(
                    f"{role}: name one column, or one for each of the {count} periods."
                )
    periods, width = [table.columns[p] for p in groups["outcome"]], len(table.columns)
    added = {role: ", ".join(table.columns[p] for p in group) for role, group in groups.items()}
    added["period"] = table.new_name("period")
    own = "person" in map(fold, table.columns) and reading.find_by_name
    if not (own or reading.person or reading.trials or reading.size):
        added["person"] = table.new_name("row")

    def read(labels: Collection[int], rows: int | None) -> pd.DataFrame:
        sources = list(groups.values())
        texts = [p for new, group in enumerate(sources, width) if new in labels for p in group]
        frame = table.read([*texts, *(p for p in labels if p < width)], rows)
        frame = frame[frame.notna().any(axis=1)]
        if len(frame) * count > limits.PERSON_PERIODS:
            raise InputError(f"wide: rows × periods may be at most {limits.PERSON_PERIODS:,}.")
        row, period = np.divmod(np.arange(len(frame) * count), count)
        # A column that has been stacked is not needed again in every copy.
        used = {p for group in sources for p in group} - {*labels}
        used -= {p for p in used if table.columns[p] in reading.covariates}
        long = frame.drop(columns=list(used)).iloc[row]
        for new, group in enumerate(sources, width):
            long[new] = frame[group].to_numpy().ravel()
        long[width + len(sources)] = pd.Categorical.from_codes(period, periods)
        if "person" in added:
            long[width + len(sources) + 1] = row
        return long

    order = reading.period_order or tuple(periods)
    with suppress(InputError):  # Names such as y0, y6 and y24 also give the spacing.
        times = period_times(periods, np.zeros(count), "", order=(), dates=reading.dates)
        order = reading.period_order if (np.diff(times) > 0).all() else order
    note = f"Each {table.unit} is read as {count} rows, one for each of {', '.join(periods)}."
    long = replace(
        table, columns=[*table.columns, *added.values()], read=read, notes=(*table.notes, note)
    )
    return long, replace(reading, period_order=order, **added)  # type: ignore[arg-type]


def one_arm_at_a_time(table: Table, reading: Reading) -> dict[str, Reading]:
    """For each arm but the control, the reading that leaves the other arms out."""
    if not reading.control_values or reading.switch_date:
        raise InputError(
            "each_arm: name the column of arms (--treated) and its control (--control-values), "
            "and no switch date."
        )
    long, plain = in_long_form(table, replace(reading, treated_values=()))
    rows = clean_rows(long, plain)
    treated = np.unique(rows.codes["treated"][rows.numbers["treated"] > 0])
    names = reading.treated_values or [rows.names["treated"][code] for code in treated]
    if not 0 < len(names) <= _ARMS:
        raise InputError(
            f"Column {rows.headers['treated']!r} has {len(names):,} arms beside the control; "
            f"1 to {_ARMS} can be compared."
        )
    return {name: replace(reading, treated_values=(name,), each_arm=False) for name in names}
