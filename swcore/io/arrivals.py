"""Each person's time of measurement, from a column of periods or dates."""

from dataclasses import replace

import numpy as np
import pandas as pd

from swcore.arrays import Floats
from swcore.design.arrivals import ARRIVAL
from swcore.design.observed import Observed
from swcore.errors import InputError
from swcore.io import values
from swcore.io.delimited import fold
from swcore.io.options import Reading
from swcore.io.periods import DAY_OR_MONTH_FIRST, calendar_days, day_first_choices
from swcore.io.reading import locate
from swcore.io.rows import CleanRows
from swcore.io.tables import Table
from swcore.io.values import Column

_CLOCK = r"[ tT](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([aApP][mM])?[zZ]?$"


def with_arrivals(observed: Observed, table: Table, rows: CleanRows, reading: Reading) -> Observed:
    """A fault in the column stops no model but those that need it. It is noted if the column was
    named: one that is only found by its name may mean something else."""
    if reading.arrival is None:
        used = (*rows.headers.values(), *reading.covariates, *reading.factors)
        free = {*map(fold, table.columns)} - {*map(fold, used)}
        if not (reading.find_by_name and ARRIVAL in free):
            return observed
    else:
        locate(table.columns, reading.arrival, "arrival")
    try:
        position = locate(table.columns, reading.arrival or ARRIVAL, "arrival")
        cells = table.read({position}, None)[position].iloc[rows.places]
        column = Column(table.columns[position], cells, table.unit, table.decimal)
        return replace(observed, arrival=_times(column, observed, reading, rows.notes))
    except InputError as error:
        if reading.arrival is not None:
            rows.notes.append(f"The times of arrival cannot be used. {error}")
        return replace(observed, no_arrival=str(error))


def _times(column: Column, observed: Observed, reading: Reading, notes: list[str]) -> Floats:
    if observed.size is not None or observed.schedule.nesting is not None:
        raise InputError(
            f"Column {column.name!r}: times of arrival need a row for each person, in a trial "
            "with periods."
        )
    if (absent := values.missing(column.cells)).any():
        raise column.fault(absent.argmax(), "is no time, and each person needs one", absent.sum())
    readings = _dates(column, reading.dates)
    unit = "days" if readings else "of its units"
    readings = readings or [values.numbers(column, reading.decimal)]
    ordered = [found for found in readings if _too_early(found, observed) is None]
    if not ordered:
        raise column.fault(
            _too_early(readings[0], observed),
            "is before the time of somebody in an earlier period of that cluster",
        )
    if not np.array_equal(ordered[0], ordered[-1]):
        raise column.fault(np.argmax(ordered[0] != ordered[-1]), DAY_OR_MONTH_FIRST)
    found = ordered[0]
    cluster, period = np.divmod(observed.cell, observed.schedule.periods)
    times = observed.schedule.times[period]
    inside = pd.Series(found - times).groupby(cluster)
    if unit != "days" and (inside.max() - inside.min()).max() <= 1 + 1e-6:
        return found - found.min()
    # The length of a period only sets the unit of the decay.
    centred = times - pd.Series(times).groupby(cluster).transform("mean").to_numpy()
    found = found - found.min()
    length = (centred @ found / (centred @ centred) if centred.any() else found.max()) or 1.0
    notes.append(
        f"From the times in {column.name!r}, a period lasts about {length:.3g} {unit}. A decay in "
        "continuous time is given for that length."
    )
    return found / length


def _dates(column: Column, way: str | None) -> list[Floats]:
    """In days, for each way that all the cells can be read as dates."""
    codes, names = values.labels(column.cells)
    texts = pd.Series(names, dtype=object)
    if not any(calendar_days([fold(names[0])], day_first=first)[0] for first in (True, False)):
        return []
    clock = texts.str.extract(_CLOCK)
    hours, minutes, seconds = (clock[k].astype(float).fillna(0).to_numpy() for k in range(3))
    half = clock[3].fillna("").astype(str).str.lower().to_numpy()
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "pm"))
    day, labels = pd.factorize(texts.str.replace(_CLOCK, "", regex=True))
    readings = [
        np.array(calendar_days([*map(fold, labels)], day_first=first), dtype=float)[day]
        for first in day_first_choices(way)
    ]
    readings = [(days + hours / 24 + minutes / 1440 + seconds / 86400)[codes] for days in readings]
    unread = min((np.isnan(days) for days in readings), key=np.count_nonzero)
    if unread.any() and not unread.all() and not texts.str.fullmatch(r"[\d.,]+").all():
        raise column.fault(unread.argmax(), "is not a date", unread.sum())
    return [days for days in readings if not np.isnan(days).any()]


def _too_early(times: Floats, observed: Observed) -> int | None:
    """A row whose time is before one in an earlier period of its cluster."""
    order = np.lexsort((times, observed.cell))
    cluster = observed.cell[order] // observed.schedule.periods
    back = (np.diff(times[order]) < 0) & (np.diff(cluster) == 0)
    return int(order[back.argmax() + 1]) if back.any() else None
