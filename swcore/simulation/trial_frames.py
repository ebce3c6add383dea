"""Simulated trials as data frames, with a row for each observation."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from swcore import limits
from swcore.arrays import Ints
from swcore.correlation.resolved import resolve
from swcore.design.arrivals import ARRIVAL, Arrivals, arrivals_of
from swcore.design.schedule import Schedule
from swcore.design.trials import PersonTrials
from swcore.errors import InputError, UndefinedError
from swcore.rules.check import sweep_points
from swcore.scenario.model import Scenario
from swcore.study.prepare import generator_of
from swcore.truth.generator import Generator

# In the `attrs` of a drawn frame, so that `analyse` does not pool several trials.
DRAWN = "swcore.draw"
_PEOPLE_AT_ONCE = 1_000_000

Columns = dict[str, Any]


def _from_people(trial: PersonTrials, schedule: Schedule) -> tuple[Ints, Columns]:
    cluster, period, slot = np.nonzero(trial.present[0].mT)
    place, columns = (0, cluster, slot, period), {}
    if schedule.nesting is None:
        # Numbered through the trial, so that no software takes two clusters' people for one.
        seen = trial.present[0].any(-1)
        columns["person"] = seen.cumsum().reshape(seen.shape)[cluster, slot]
    if len(trial.variables) > 1:
        columns["age"] = trial.variables[0][place]
        columns["entry_age"] = trial.adjusted_for("baseline").variables[0][place]
    return cluster * schedule.periods + period, columns | {"outcome": trial.variables[-1][place]}


def _frame(generator: Generator, trial: Arrivals | PersonTrials, index: int) -> pd.DataFrame:
    scenario, schedule = generator.scenario, generator.schedule
    if isinstance(trial, Arrivals):
        cell = np.repeat(np.arange(trial.sizes.size), trial.sizes.ravel())
        columns = {"outcome": trial.variables[-1]}
    else:
        cell, columns = _from_people(trial, schedule)
    if not scenario.truth.kind.linear:
        columns["outcome"] = columns["outcome"].astype(int)
    cluster, period = np.divmod(cell, schedule.periods)
    when = {"period": period + 1}
    if resolve(scenario).structure.drifts:
        when[ARRIVAL] = (trial if isinstance(trial, Arrivals) else arrivals_of(trial)).times
    if schedule.nesting is not None:
        when = dict(zip(("division", "provider"), schedule.nesting[:, period] + 1, strict=True))
    share = schedule.treatment if (schedule.treatment % 1).any() else schedule.treatment.astype(int)
    treatment = {"treated": share[cluster, period], "exposure": schedule.exposure[cluster, period]}
    return pd.DataFrame(
        {"replicate": index + 1, "cluster": cluster + 1, **when, **treatment, **columns}
    )


def trial_frames(scenario: Scenario, start: int, stop: int) -> Iterator[pd.DataFrame]:
    """Trials `start` to `stop`, counted from 0, of a scenario without a sweep."""
    generator = generator_of(scenario)
    step = max(1, min(generator.block, _PEOPLE_AT_ONCE // int(generator.schedule.sizes.sum())))
    for first in range(start, stop, step):
        last = min(first + step, stop)
        try:
            drawn = generator.draw(first, last)
            trials = drawn if isinstance(drawn, PersonTrials) else arrivals_of(drawn)
        except UndefinedError as error:
            raise InputError(f"Among simulated trials {first + 1} to {last}: {error}") from None
        for index in range(last - first):
            yield _frame(generator, trials.take(slice(index, index + 1)), first + index)


def check_rows(rows: float, key: str, what: str) -> None:
    if rows > limits.DRAWN_ROWS:
        raise InputError(
            f"{key}: {what} would have about {rows:,.0f} rows; the limit is {limits.DRAWN_ROWS:,}."
        )


def draw_people(scenario: Scenario, replicates: int = 1) -> pd.DataFrame:
    """The first trials of each point, led by a column for each swept key."""
    points = sweep_points(scenario)
    rows = sum(generator_of(single).schedule.sizes.sum() for _, single in points)
    check_rows(rows, "design", "one replicate")
    check_rows(rows * replicates, "replicates", f"{replicates:,} replicates")
    parts = []
    for values, single in points:
        part = pd.concat(trial_frames(single, 0, replicates), ignore_index=True)
        for place, (key, value) in enumerate(values.items()):
            shown = str(value) if isinstance(value, list) else value
            part.insert(place, f"swept_{key}" if key in part else key, shown)
        parts.append(part)
    people = pd.concat(parts, ignore_index=True)
    people.attrs[DRAWN] = list(people.columns[: len(scenario.sweep) + 1])
    return people


def check_one_trial(people: pd.DataFrame) -> None:
    keys = [key for key in people.attrs.get(DRAWN, ()) if key in people]
    if several := [key for key in keys if people[key].nunique() > 1]:
        raise InputError(
            f"These are several simulated trials, which differ in {several[-1]!r}. Analyse one at "
            'a time, as in people.query("replicate == 1").'
        )
