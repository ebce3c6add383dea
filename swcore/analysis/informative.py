"""A real trial without the periods and covariate levels that say nothing about treatment."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from swcore.analysis.covariates import without_redundant
from swcore.analysis.groupings import levels_of
from swcore.arrays import Flags, Ints
from swcore.design.mean_model import MeanModel
from swcore.errors import UndefinedError
from swcore.fitting.estimator import Estimator
from swcore.fitting.separation import can_separate, resized, uninformative
from swcore.formatting import listed
from swcore.io.trial import Trial
from swcore.notes import Note, note

_NAMED = 6  # Periods or levels that a note names; it counts the rest.


class Informative(NamedTuple):
    trial: Trial
    mean: MeanModel
    notes: list[Note]


def informative(trial: Trial, estimator: Estimator, mean: MeanModel) -> Informative:
    """Leaving one group out can leave another without events, so the search repeats."""
    observed, kept = trial.observed, np.ones(len(trial.observed.cell), dtype=bool)
    if not can_separate(estimator) or separation_on_treatment(trial, estimator):
        return Informative(trial, mean, [])
    people = observed.weighted(np.ones(len(kept)))
    effects = mean.columns[..., : mean.effect_terms].reshape(-1, mean.effect_terms)
    found: dict[str, list[str]] = {}
    searching = True
    while searching:
        searching = False
        for name, members in _groups(trial, mean):
            rows = members[kept[members]]
            events, total = people[rows] @ observed.mean[rows], people[rows].sum()
            if uninformative(estimator, events, total, False) and uninformative(
                estimator, events, total, np.ptp(effects[observed.cell[rows]], axis=0).any()
            ):
                found.setdefault("everybody" if events else "nobody", []).append(name)
                kept[rows], searching = False, True
    if not found:
        return Informative(trial, mean, [])
    parts = {who: listed(names, most=_NAMED) for who, names in found.items()}
    sizes = observed.by_cell(people * kept)
    try:
        smaller = mean.without(sizes == 0)
    except UndefinedError as reason:
        causes = (f"In {part}, {who} has the event." for who, part in parts.items())
        raise UndefinedError(" ".join([*causes, str(reason)])) from None
    rest = replace(
        trial,
        observed=observed.only(kept, resized(trial.schedule, sizes)),
        clusters=list(compress(trial.clusters, sizes.sum(1))),
    )
    notes = [note("uninformative", estimator.name, part=p, who=who) for who, p in parts.items()]
    # In reverse, a factor that lost its reference level takes the next one in its place.
    return Informative(_reversed(without_redundant(_reversed(rest), smaller)[0]), smaller, notes)


def _reversed(trial: Trial) -> Trial:
    observed = replace(trial.observed, covariates=trial.observed.covariates[::-1])
    return replace(trial, observed=observed, covariates=trial.covariates[::-1])


def _groups(trial: Trial, mean: MeanModel) -> Iterator[tuple[str, Ints]]:
    """Each set of rows to which the model gives a mean of its own."""
    observed = trial.observed
    if mean.period_effects:
        strata = mean.strata.ravel()[observed.cell]
        for number in np.unique(mean.strata):
            batch, merged = divmod(number, len(mean.merged))
            names = map(repr, compress(trial.periods, mean.merged == merged))
            whose = f" of batch {batch + 1}" if mean.batch.any() else ""
            yield f"period {listed(list(names))}{whose}", np.flatnonzero(strata == number)
    for grouping in trial.groupings:
        codes, levels = levels_of(grouping, trial)
        by_row = codes[observed.cell // trial.schedule.periods]
        members = np.split(np.argsort(by_row), np.cumsum(np.bincount(by_row))[:-1])
        for level, rows in zip(levels, members, strict=True):
            yield repr(f"{grouping.column} = {level}"), rows
    references: dict[str, Flags] = {}
    for covariate, values in zip(trial.covariates, observed.covariates, strict=True):
        lowest, highest = values == values.min(), values == values.max()
        if covariate.level is not None:
            yield repr(covariate.name), np.flatnonzero(highest)
            name = repr(f"{covariate.column} = {covariate.reference}")
            references[name] = references.get(name, lowest) & lowest
        elif (lowest | highest).all():
            yield f"the lower value of {covariate.name!r}", np.flatnonzero(lowest)
            yield f"the higher value of {covariate.name!r}", np.flatnonzero(highest)
    yield from ((name, np.flatnonzero(rows)) for name, rows in references.items())


def separation_on_treatment(trial: Trial, estimator: Estimator) -> str:
    """A sentence on an arm without events, or with only events; else empty."""
    schedule, means = trial.schedule, trial.observed.cells().means[0, ..., -1]
    for arm, cells in (("control", schedule.treatment == 0), ("treated", schedule.treatment > 0)):
        inside = means[schedule.measured & cells]
        if inside.size and not estimator.family.allows(inside.mean()):
            return f"In the {arm} arm, {'everybody' if inside.any() else 'nobody'} has the event."
    return ""
