"""How many people, and which, are in a cluster in each period."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from swcore.arrays import Flags, Floats, Ints
from swcore.design.schedule import Schedule
from swcore.scenario.model import DesignSpec
from swcore.scenario.variances import lags


def replaced_share(spec: DesignSpec) -> float:
    """The share of a cluster's people who are new in each period after the first."""
    if spec.sampling == "cross_sectional":
        return 1.0
    return (spec.attrition or spec.churn or 0.0) if spec.sampling == "open_cohort" else 0.0


def replaced(spec: DesignSpec, sizes: Floats | Ints) -> Ints:
    """People replaced at each step, to the nearest whole person."""
    return np.floor(replaced_share(spec) * sizes + 0.5 + 1e-9).astype(int)


def size_dispersion(spec: DesignSpec, periods: int) -> tuple[float, float]:
    """Mean and variance of a period's negative-binomial part (Thompson et al. 2021)."""
    size = spec.size or 0
    return size - 2, (spec.size_cv * size) ** 2 * periods


def _stratified(sizes: Floats, schedule: Schedule) -> Floats:
    """The same clusters (trials, clusters, ...), with the smallest in the first stratum's places,
    and so on. Their order within a stratum stays random."""
    if schedule.strata is None:
        return sizes
    ranks = sizes.sum(2).argsort(1, kind="stable").argsort(1)
    by_stratum = np.sort(schedule.strata)[ranks].argsort(1, kind="stable")
    chosen = by_stratum[:, schedule.strata.argsort(kind="stable").argsort()]
    return np.take_along_axis(sizes, chosen[..., None], axis=1)


def draw_sizes(
    spec: DesignSpec, schedule: Schedule, trials: int, rng: np.random.Generator
) -> Floats:
    """People in each cell: (trials, clusters, periods)."""
    planned, cv = schedule.sizes, spec.size_cv
    shape = (trials, *planned.shape)
    if cv < 1e-6:
        return np.broadcast_to(planned, shape)
    if spec.size_distribution == "negative_binomial":
        mean, variance = size_dispersion(spec, schedule.periods)
        extra = rng.negative_binomial(mean**2 / (variance - mean), mean / variance, shape)
        return (2.0 + _stratified(extra, schedule)) * schedule.measured
    if schedule.nesting is None:
        relative = _stratified(rng.gamma(1 / cv**2, cv**2, (*shape[:2], 1)), schedule)
        return np.maximum(np.rint(planned * relative), schedule.measured)
    # Each provider has its own size, of at least two people (Wang et al. 2022).
    provider = schedule.nesting[1]
    relative = rng.gamma(1 / cv**2, cv**2, (*shape[:2], provider[-1] + 1))[..., provider]
    least = 1 if spec.randomised_level == 1 else 2
    return np.maximum(np.rint(planned * relative), least * schedule.measured)


@dataclass(frozen=True, eq=False)
class Roster:
    """Everyone who ever joins. `entry` (people,) is their first period, `exists` (trials, clusters,
    people) is false for padding, and `joining` (trials, clusters, periods) counts the newcomers."""

    entry: Ints
    exists: Flags
    joining: Ints


def roster(spec: DesignSpec, sizes: Floats, rng: np.random.Generator) -> Roster:
    """`sizes` is (trials, clusters, periods)."""
    joining = sizes.astype(int)
    if spec.sampling != "cross_sectional":
        cohort = joining.max(-1, keepdims=True)
        joining[...] = replaced(spec, cohort)
        if spec.leaver_count == "binomial":
            joining = rng.binomial(cohort, replaced_share(spec), joining.shape)
        joining[..., :1] = cohort
    slots = joining.max((0, 1))
    entry = np.repeat(np.arange(len(slots)), slots)
    rank = np.concatenate([np.arange(count) for count in slots])
    return Roster(entry, rank < joining[..., entry], joining)


def attendance(
    spec: DesignSpec, people: Roster, periods: int, ages: Floats | None, rng: np.random.Generator
) -> Flags:
    """Membership (trials, clusters, people, periods). `ages` are those in the first period."""
    order = np.arange(len(people.entry))
    present = np.zeros((*people.exists.shape, periods), dtype=bool)
    here = np.zeros_like(people.exists)
    for period in range(periods):
        leaving = people.joining[..., period, None]
        if spec.sampling == "cross_sectional":
            here[...] = False
        elif period and leaving.any():
            if spec.attrition is not None and spec.leavers == "random":
                joined = np.searchsorted(people.entry, period)
                draws = rng.random(here.shape)[..., :joined] * here[..., :joined]
                # The highest draws leave. They are never tied, so a threshold picks them.
                rank = (joined - np.maximum(leaving, 1)).ravel()
                ranked = np.sort(draws).reshape(len(rank), -1)
                threshold = ranked[np.arange(len(rank)), rank].reshape(leaving.shape)
                here[..., :joined] &= (draws < threshold) | (leaving == 0)
            elif spec.attrition is None:  # The newest leave, which keeps the core group.
                here &= here[..., ::-1].cumsum(-1, np.int32)[..., ::-1] > leaving
            elif ages is None:  # The oldest leave, who are then those who joined first.
                here &= here.cumsum(-1, np.int32) > leaving
            else:
                stays, by_age = np.empty_like(here), np.argsort(np.where(here, -ages, np.inf))
                np.put_along_axis(stays, by_age, order >= leaving, axis=-1)
                here &= stays
        here |= people.exists & (people.entry == period)
        present[..., period] = here
    return present


def overlap(spec: DesignSpec, periods: int, share: Any = None) -> Floats:
    """Expected share (..., periods, periods) of one period's people who are also in another.

    `share` (..., 1, 1) replaces the churn or attrition. The oldest are taken to be those who
    joined first.
    """
    share = replaced_share(spec) if share is None else share
    apart = lags(np.arange(periods))
    if spec.attrition is None or spec.sampling != "open_cohort":
        return np.where(apart == 0, 1.0, 1.0 - share)
    if spec.leavers == "random":
        return (1.0 - share) ** apart
    return np.maximum(1.0 - share * apart, 0)
