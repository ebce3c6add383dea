"""Clean rows arranged as a trial: clusters, periods in order, and a treatment for each cell."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import compress

import numpy as np
import pandas as pd

from swcore import limits
from swcore.arrays import Flags, Floats, Ints
from swcore.design.observed import Observed, rank_within
from swcore.design.schedule import Schedule
from swcore.errors import InputError
from swcore.families import FAMILIES
from swcore.io.arrivals import with_arrivals
from swcore.io.history import History, whole_history
from swcore.io.options import Reading
from swcore.io.outcomes import implied_family, read_outcome, read_person_time
from swcore.io.periods import period_times
from swcore.io.read_warnings import ReadWarning, find_warnings
from swcore.io.reading import guess_columns
from swcore.io.rows import (
    CleanRows,
    Covariate,
    Grouping,
    clean_rows,
    covariate_columns,
    take_groupings,
)
from swcore.io.shapes import in_long_form
from swcore.io.tables import Table
from swcore.io.values import identities, recode, text_of
from swcore.outcomes import OUTCOME_OF_FAMILY, Outcome


@dataclass(frozen=True, eq=False)
class Trial:
    """`loglik_constant` is the part of a binomial or Poisson log-likelihood that has no
    parameter. `covariates` describes each of `observed.covariates`. `cohort` is the person
    column, if anybody in it has more than one row. `doubts` are among the `notes`. `groupings`
    are adjusted for too, but have no columns until a model is fitted."""

    observed: Observed
    family: str
    clusters: list[str]
    periods: list[str]
    covariates: tuple[Covariate, ...]
    outcome: str
    unit: str
    left_out: dict[str, Ints]
    loglik_constant: float
    notes: tuple[str, ...]
    cohort: str | None = None
    strata: str | None = field(default=None, kw_only=True)
    doubts: tuple[ReadWarning, ...] = ()
    groupings: tuple[Grouping, ...] = field(default=(), kw_only=True)

    @property
    def schedule(self) -> Schedule:
        return self.observed.schedule

    @property
    def kind(self) -> Outcome:
        return OUTCOME_OF_FAMILY[self.family]

    def with_covariates(self, kept: Sequence[bool]) -> "Trial":
        observed = replace(self.observed, covariates=(*compress(self.observed.covariates, kept),))
        return replace(self, observed=observed, covariates=(*compress(self.covariates, kept),))

    def left_out_table(self) -> pd.DataFrame:
        pairs = [
            (line, reason) for reason, lines in self.left_out.items() for line in lines.tolist()
        ]
        return pd.DataFrame(sorted(pairs), columns=[self.unit, "reason"])


def read_trial(table: Table, reading: Reading, family: str | None = None) -> Trial:
    table, reading = in_long_form(table, reading)
    rows = clean_rows(table, reading)
    timed = bool(reading.person_time)
    implied = implied_family(person_time=timed, out_of_totals="trials" in rows.numbers).name
    family = family or implied
    if timed and family != implied:
        raise InputError(f"Person-time goes with counts, so the family is {implied}, not {family}.")
    mean, size, squares, constant = read_outcome(rows, FAMILIES[family])
    time = read_person_time(rows, size)
    if time is not None:
        constant += float(rows.numbers["outcome"] @ np.log(time))
    cluster, clusters = _used_labels(rows, "cluster")
    if len(clusters) < 2:
        raise InputError(
            f"Column {rows.headers['cluster']!r} holds one cluster only ({clusters[0]!r}); "
            "a cluster trial needs at least two."
        )
    column, periods, times, nesting = _columns(rows, reading, cluster)
    most = limits.PERIODS if nesting is None else 2 * limits.PROVIDERS
    for role, names, limit in (
        ("cluster", clusters, limits.CLUSTERS),
        (next((r for r in ("provider", "division") if r in rows.codes), "period"), periods, most),
    ):
        if len(names) > limit:
            raise InputError(
                f"Column {rows.headers[role]!r} gives {len(names):,} {role}s; the limit "
                f"is {limit:,}."
            )

    cell, shape = cluster * len(periods), (len(clusters), len(periods))
    cell += column
    sizes = np.bincount(cell, size, shape[0] * shape[1]).reshape(shape).astype(float)
    grid = _treatment_grid(rows, cell, clusters, periods)
    history = History(grid, periods, times, np.arange(len(periods)))
    if rows.others is not None and nesting is None:
        history, said = whole_history(history, rows.others, clusters, reading)
        rows.notes += said
    elif reading.baseline_periods:
        raise InputError("A baseline (--baseline-periods) needs a period column.")
    if np.ptp(treated := history.grid[:, history.analysed][sizes > 0]) == 0:
        state = "no cell is treated" if treated.max() == 0 else "every cell is treated"
        raise InputError(
            f"Column {rows.headers['treated']!r}: {state}, so there is nothing to compare."
        )
    clock = history.exposure if nesting is None else None
    schedule = Schedule(*_sequences(history, sizes > 0), sizes, times, nesting, clock)
    if "batch" in rows.codes:
        schedule = replace(schedule, batches=_batches(rows, cluster, clusters))
    if "strata" in rows.codes:
        schedule = replace(schedule, strata=_by_cluster(rows, "strata", cluster, clusters))
    doubts = find_warnings(rows, reading, schedule, cluster, periods)
    groupings = tuple(take_groupings(rows, cluster, clusters))
    covariates = dict(covariate_columns(rows, sizes.size))
    weights_only = size is not None and squares is None
    measured = (mean, size, squares, tuple(covariates.values()))
    observed = Observed(schedule, cell, *measured, time=time, weights_only=weights_only)
    cohort = None
    # In a wide table with a line for each cluster, a line is no person.
    line_a_cluster = reading.wide and len(np.unique(rows.lines)) == len(clusters)
    if rows.people is not None and not line_a_cluster:
        person = rank_within(cluster, identities(rows.people.iloc[rows.codes["person"]]))
        observed = replace(observed, identify=_People(rows, person, cell))
        if pd.Series(cluster * (person.max() + 1) + person).duplicated().any():
            cohort = rows.headers["person"]
    observed = with_arrivals(observed, table, rows, reading)
    notes = (*_notes(rows, observed, family), *rows.notes, *_unnamed_totals(table, rows, observed))
    return Trial(
        observed,
        family,
        clusters,
        periods,
        tuple(covariates),
        rows.headers["outcome"],
        rows.unit,
        rows.left_out,
        constant,
        (*notes, *(doubt.note for doubt in doubts)),
        cohort,
        doubts,
        strata=rows.headers.get("strata"),
        groupings=groupings,
    )


def _by_cluster(rows: CleanRows, role: str, cluster: Ints, clusters: list[str]) -> Ints:
    """Each cluster's batch or stratum."""
    group, found = _used_labels(rows, role)[0], np.zeros(len(clusters), dtype=int)
    found[cluster], noun = group, role.replace("strata", "stratum")
    if (split := cluster[found[cluster] != group]).size:
        raise InputError(
            f"Column {rows.headers[role]!r}: cluster {clusters[split[0]]!r} is in more than one "
            f"{noun}. If each {noun} numbers its clusters afresh, give them distinct names."
        )
    return found


def _batches(rows: CleanRows, cluster: Ints, clusters: list[str]) -> Ints:
    if "period" not in rows.codes:
        raise InputError("Batches (--batch) have period effects, so they need a period column.")
    found = _by_cluster(rows, "batch", cluster, clusters)
    if found.max() >= limits.PERIODS:
        raise InputError(
            f"Column {rows.headers['batch']!r} gives {found.max() + 1:,} batches; the limit is "
            f"{limits.PERIODS}."
        )
    return found


def _used_labels(rows: CleanRows, role: str) -> tuple[Ints, list[str]]:
    """Codes and names without the labels whose rows were all left out."""
    present = np.bincount(rows.codes[role]) > 0
    names = [rows.names[role][index] for index in np.flatnonzero(present)]
    return recode(rows.codes[role], np.cumsum(present) - 1), names


def _columns(
    rows: CleanRows, reading: Reading, cluster: Ints
) -> tuple[Ints, list[str], Floats, Ints | None]:
    """Each row's column, and the columns' names, times and nesting."""
    treated = rows.numbers["treated"]
    if "division" in rows.codes:
        return _nested_columns(rows, cluster)
    if "period" not in rows.codes:
        return np.zeros_like(cluster), ["all"], np.ones(1), None
    codes, names = _used_labels(rows, "period")
    if len(names) > limits.PERIODS:
        return codes, names, np.ones(1), None
    shares = np.bincount(codes, treated) / np.bincount(codes)
    placed_by = partial(
        period_times,
        treated=shares,
        column=rows.headers["period"],
        order=reading.period_order,
        dates=reading.dates,
    )
    try:
        found = placed_by(names)
    except InputError:
        if not rows.period_codes or reading.period_order:
            raise
        found = placed_by([rows.period_codes[name] for name in names])
        rows.notes.append(
            f"The periods are placed in time by the codes of their labels: "
            f"{', '.join(names[k] for k in np.argsort(found))}."
        )
    times, first, position = np.unique(found, return_index=True, return_inverse=True)
    periods = [names[index] for index in first]
    if len(periods) < len(names):
        twin = np.setdiff1d(np.arange(len(names)), first)[0]
        rows.notes.append(
            f"Labels such as {periods[position[twin]]!r} and {names[twin]!r} are taken "
            "as one period."
        )
    if (np.diff(times) != 1).any():
        pairs = zip(periods, times, strict=True)
        placed = ", ".join(f"{name} at {time:.4g}" for name, time in pairs)
        rows.notes.append(f"The periods are not evenly spaced. They lie in time as: {placed}.")
    return recode(codes, position), periods, times, None


def _nested_columns(rows: CleanRows, cluster: Ints) -> tuple[Ints, list[str], Floats, Ints]:
    """Ids are nested: division 1 of one cluster has nothing to do with division 1 of another.
    With three levels, each division is its own one provider."""
    division = rank_within(cluster, rows.codes["division"])
    parent = cluster * (division.max() + 1) + division
    provider = rank_within(parent, rows.codes.get("provider", np.zeros_like(parent)))
    arm = rank_within(
        parent * (provider.max() + 1) + provider, (rows.numbers["treated"] > 0).astype(int)
    )
    shape = (division.max() + 1, provider.max() + 1, arm.max() + 1)
    used, column = np.unique(
        np.ravel_multi_index((division, provider, arm), shape), return_inverse=True
    )
    divisions, providers, _ = np.unravel_index(used, shape)
    names = [f"{d + 1}.{p + 1}" for d, p in zip(divisions, providers, strict=True)]
    names = names if "provider" in rows.codes else [str(d + 1) for d in divisions]
    return column, names, np.arange(1.0, len(used) + 1), np.stack([divisions, used // shape[2]])


def _treatment_grid(rows: CleanRows, cell: Ints, clusters: list[str], periods: list[str]) -> Floats:
    treated, header = rows.numbers["treated"], rows.headers["treated"]
    grid = np.full(len(clusters) * len(periods), np.nan)
    grid[cell] = treated
    if (differs := grid[cell] != treated).any():
        first = differs.argmax()
        other = np.argmax((cell == cell[first]) & (treated != treated[first]))
        cluster, period = divmod(cell[first], len(periods))
        where = (
            f"period {periods[period]!r}"
            if "period" in rows.codes
            else "and no period column is named (--period)"
        )
        lines = sorted(rows.lines[[first, other]])
        raise InputError(
            f"Column {header!r}: treatment varies inside cluster {clusters[cluster]!r}, {where} "
            f"({rows.unit}s {lines[0]} and {lines[1]}). Everyone in a cluster-period shares "
            "one condition."
        )
    return grid.reshape(len(clusters), -1)


def _sequences(history: History, analysed: Flags) -> tuple[Floats, Ints]:
    """Distinct rows, earliest switch first. A cluster's missing cells do not make a new sequence
    where they lie inside a stretch of one condition, or continue one to either end."""
    grid = history.grid
    frame = pd.DataFrame(grid)
    before, after = frame.ffill(axis=1).fillna(0.0), frame.bfill(axis=1).fillna(1.0)
    filled = np.where(before == after, before, np.nan_to_num(grid, nan=-1))
    # A cluster that left before its switch joins the latest sequence that it could belong to.
    seen = ~np.isnan(grid)
    for cluster in np.flatnonzero(~(grid > 0).any(1) & ~seen[:, -1]):
        fits = np.flatnonzero(
            (grid[:, seen[cluster]] == 0).all(1) & seen[:, -1] & (seen.sum(1) > seen[cluster].sum())
        )
        if fits.size:
            filled[cluster] = filled[fits[(filled[fits] <= 0).sum(1).argmax()]]
    untreated = (filled <= 0).cumprod(1).sum(1)
    rows, sequence = np.unique(np.column_stack([untreated, filled]), axis=0, return_inverse=True)
    sequence = sequence.ravel()
    measured = np.array([analysed[sequence == index].any(0) for index in range(len(rows))])
    return np.where(measured, rows[:, 1 + history.analysed], np.nan), sequence


@dataclass(eq=False)
class _People:
    """`Observed.identify`, worked out at the first call. Unlike a cached function, it pickles."""

    rows: CleanRows
    person: Ints
    cell: Ints

    def __call__(self) -> tuple[Ints | None, str]:
        return self._identified

    @cached_property
    def _identified(self) -> tuple[Ints | None, str]:
        rows, person = self.rows, self.person
        if rows.numbers.keys() & {"trials", "size"}:
            return None, "The rows are totals or means, so people cannot be followed."
        repeated = pd.Series(self.cell * (person.max() + 1) + person).duplicated().to_numpy()
        if not repeated.any():
            return person, ""
        assert rows.people is not None
        first = repeated.argmax()
        name = text_of(rows.people.iloc[rows.codes["person"][first]])
        where = f"{rows.unit} {rows.lines[first]}"
        return None, f"Person {name!r} appears twice in one cluster-period ({where})."


def _unnamed_totals(table: Table, rows: CleanRows, observed: Observed) -> list[str]:
    """Events read as a bare cell value give a wrong answer that looks sound."""
    if observed.size is not None or observed.schedule.sizes.max() > 1:
        return []
    guesses = guess_columns([name for name in table.columns if name not in rows.headers.values()])
    if "sd" in guesses:
        return [
            f"If {guesses['size']!r} and {guesses['sd']!r} describe each mean, name them "
            "(--size, --sd)."
        ]
    if "trials" in guesses:
        return [f"If the outcome counts events out of {guesses['trials']!r}, name it (--trials)."]
    return []


def _notes(rows: CleanRows, observed: Observed, family: str) -> tuple[str, ...]:
    notes = []
    for reason, lines in rows.left_out.items():
        shown = ", ".join(map(str, lines[:5])) + (" …" if len(lines) > 5 else "")
        plural = "s" if len(lines) > 1 else ""
        notes.append(
            f"Left out {len(lines):,} row{plural} because {reason} ({rows.unit}{plural} {shown})."
        )
    if not rows.codes.keys() & {"period", "division"}:
        notes.append("There is no period column, so this is taken as a trial with one period.")
    if observed.time is not None:
        offset = (
            f"The log of {rows.headers['person_time']!r} is an offset, so effects compare rates. "
            f"The total time at risk is {rows.numbers['person_time'].sum():,.6g}."
        )
        if observed.size is None:
            offset += " Each row counts as one observation."
        notes.append(offset)
    if observed.weights_only:
        notes.append(
            f"Each mean is weighted by {rows.headers['size']!r}. Without an SD, the variance among "
            "people is inferred from the scatter of the means, so the correlations are rough."
        )
    if FAMILIES[family].linear and observed.size is None:
        if observed.schedule.sizes.max() == 1:
            notes.append(
                "Each cluster-period has one value, so all count equally, whatever their size."
            )
        elif np.isin(observed.mean[:1000], (0, 1)).all():
            notes.append(
                "The outcome is 0 or 1 and is analysed as continuous; the binomial family "
                "gives odds ratios."
            )
    if FAMILIES[family].repeated_events and observed.size is not None:
        notes.append(
            "Counts are totals over people, so the spread among them is taken to be Poisson."
        )
    return tuple(notes)
