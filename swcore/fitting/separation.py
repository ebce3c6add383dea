"""Parts of a trial that say nothing about treatment.

A period or covariate level with a mean of its own and no events, or only events, sends that mean
to its limit, where its observations have no weight. The other coefficients converge to those of
the fit without it, so that is the fit which is made.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from swcore.arrays import Flags, Floats, Ints, select
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.errors import UndefinedError
from swcore.fitting.estimator import Estimator


def can_separate(estimator: Estimator) -> bool:
    return estimator.models_mean and not estimator.family.linear


def uninformative(estimator: Estimator, events: Floats, people: Floats, both_arms: Any) -> Flags:
    """Whether groups with these totals can be left out.

    Where the link reaches the limit at a finite value, a group with `both_arms` at that limit is
    evidence of no difference, and stays.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.round(events / people, 12)
        infinite = np.isinf(estimator.link.forward(mean))
    return (people > 0) & ~estimator.family.allows(mean) & (infinite | ~np.asarray(both_arms))


def _period_groups(schedule: Schedule, mean: MeanModel) -> tuple[Flags, Flags]:
    """(groups, clusters, periods): the cells that share a period effect; and whether the effect
    varies in each group."""
    groups = np.unique(mean.strata[schedule.measured])[:, None, None] == mean.strata
    groups = (groups if mean.period_effects else groups[:0]) & schedule.measured
    effects = mean.columns[..., : mean.effect_terms]
    cells = (effects[group] for group in groups)
    return groups, np.array([(rows != rows[:1]).any() for rows in cells], dtype=bool)


class Part(NamedTuple):
    """Some `trials` of a batch, ready to fit. `data` is None where too little remains."""

    trials: Ints | slice
    data: Any
    schedule: Schedule
    mean: MeanModel
    reduced: bool = False


def informative_parts(
    estimator: Estimator, data: Any, schedule: Schedule, mean: MeanModel
) -> Iterator[Part]:
    """The batch, split by which periods must be left out."""
    empty = np.zeros((1, 0), dtype=bool)
    if can_separate(estimator):
        groups, both_arms = _period_groups(schedule, mean)
        events, people = (
            np.tensordot(a.sum(3), groups, ((1, 2), (1, 2)))
            for a in (data.sizes * data.means, data.sizes)
        )
        empty = uninformative(estimator, events, people, both_arms)
    if not empty.any():
        yield Part(slice(None), data, schedule, mean)
        return
    patterns, which = np.unique(empty, axis=0, return_inverse=True)
    for index, gone in enumerate(patterns):
        trials, cells = np.flatnonzero(which == index), groups[gone].any(0)
        try:
            smaller = mean.without(cells)
        except UndefinedError:
            yield Part(trials, None, schedule, mean)
            continue
        kept = (schedule.measured & ~cells).any(1)
        rest = _units(data, trials, kept, ~cells)
        yield Part(trials, rest, resized(schedule, schedule.sizes * ~cells), smaller, gone.any())


def resized(schedule: Schedule, sizes: Floats) -> Schedule:
    """The schedule with fewer people, and without the clusters that have none."""
    kept = sizes.any(1)
    return replace(
        schedule,
        sizes=sizes[kept],
        sequence=schedule.sequence[kept],
        clock=schedule.exposure[kept],
        batches=None if schedule.batches is None else schedule.batches[kept],
        strata=None if schedule.strata is None else schedule.strata[kept],
    )


def _units(data: UnitTrials, trials: Ints, clusters: Flags, cells: Flags) -> UnitTrials:
    sizes, means, squares, *covariates = (
        select(array, trials)[:, clusters] * cells[clusters, :, None]
        for array in (data.sizes, data.means, data.squares, *data.covariates)
    )
    return UnitTrials(sizes, means, squares, tuple(covariates))
