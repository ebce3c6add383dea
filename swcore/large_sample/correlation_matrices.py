"""The true correlations beside those to which a working model's estimates tend."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from swcore.arrays import Floats
from swcore.correlation.components import Components
from swcore.correlation.resolved import resolve
from swcore.design.schedule import Schedule
from swcore.errors import InputError
from swcore.formatting import inline
from swcore.large_sample.misspecification import settled_components
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.study.labels import period_labels
from swcore.study.matrices import as_linear, correlations_for
from swcore.wording import model_words

TRUTH = "Truth"


@dataclass(frozen=True, eq=False, repr=False)
class MatrixComparison:
    """For one `sequence`, counted from 1. `matrices` holds the correlation of two different people
    by their periods, under "Truth" and the working model's name. `table` has a row for each
    entry, and in a cohort also for one person measured twice."""

    scenario: Scenario
    sequence: int
    components: dict[str, Components]
    notes: tuple[str, ...]

    @property
    def schedule(self) -> Schedule:
        return resolve(self.scenario).schedule

    @cached_property
    def pairs(self) -> dict[str, Floats]:
        """(2, periods, periods): two people, and one person; NaN where there is no such pair."""
        cohort = self.scenario.design.sampling != "cross_sectional"
        apart = np.where(np.eye(self.schedule.periods), np.nan, 1 if cohort else np.nan)
        found = {}
        for name, parts in self.components.items():
            others, own = correlations_for(parts, self.schedule, self.sequence - 1)
            found[name] = np.stack([others, own * apart])
        return found

    @property
    def matrices(self) -> dict[str, pd.DataFrame]:
        labels = period_labels(self.schedule)
        return {name: pd.DataFrame(both[0], labels, labels) for name, both in self.pairs.items()}

    @property
    def table(self) -> pd.DataFrame:
        schedule, (truth, *working) = self.schedule, self.pairs.values()
        nested = schedule.nesting is not None
        unit = schedule.unit
        labels = np.array(period_labels(schedule)) if nested else schedule.times.astype(int)
        place = pair, first, second = np.nonzero(~np.isnan(truth))
        columns = {
            "pair": np.array(["two people", "one person"])[pair],
            unit: labels[first],
            f"other_{unit}": labels[second],
            "truth": truth[place],
        }
        for settled in working:
            columns |= {"working": settled[place], "difference": (settled - truth)[place]}
        return pd.DataFrame(columns)


def middle_sequence(schedule: Schedule) -> int:
    return (len(schedule.pattern) + 1) // 2


def compare_matrices(typed: Scenario, spec: AnalysisSpec, sequence: int) -> MatrixComparison:
    scenario, notes = as_linear(typed)
    components = {TRUTH: resolve(scenario).components}
    try:
        name = scenario.truth.structure if spec.model == "true" else spec.model
        plain = {"family": None, "link": None, "covariate": "none", "permutations": 0}
        components[name] = settled_components(scenario, spec.model_copy(update=plain))
    except InputError as error:
        notes += error.problems
    return MatrixComparison(scenario, sequence, components, tuple(notes))


def gap_finding(result: MatrixComparison) -> str:
    schedule, ((_, truth), *working) = result.schedule, result.pairs.items()
    if not working:
        ends = dict.fromkeys(f"{pick(truth[0]):z.3g}" for pick in (np.nanmin, np.nanmax))
        return (
            f"Two people in one cluster have a correlation {'from' if len(ends) > 1 else 'of'} "
            f"{' to '.join(ends)}."
        )
    name, settled = working[0]
    name = f"The {inline(model_words(name))} model"
    gaps = np.abs(settled - truth)
    # With a small ICC, a gap in the fourth decimal can be all of it.
    if np.nanmax(gaps) < np.clip(0.01 * np.nanmax(np.abs(truth)), 1e-6, 5e-4):
        return (
            f"{name} matches this truth: it settles on the true correlation between any two people."
        )
    place = repeated, first, second = np.unravel_index(np.nanargmax(gaps), gaps.shape)
    labels, unit = period_labels(schedule), schedule.unit
    where = f"{unit}s {labels[first]} and {labels[second]}"
    if first == second:
        where = f"{unit} {labels[first]}"
    digits = 3 if gaps[place] >= 1e-3 else 6
    return (
        f"{name} is furthest off for {'one person' if repeated else 'two people'} in {where}: "
        f"the correlation is {truth[place]:z.{digits}f}, "
        f"and it believes {settled[place]:z.{digits}f}."
    )
