"""The permutation test of sequences across clusters, and the interval that inverts it.

The statistic is the estimator's own estimate, refitted for each allocation (Ouyang et al. 2024,
section 3.6.5.2). With M allocations, the observed one included, p is twice the smaller tail's
share. To test an effect δ, it is first taken off the cells that were really treated; the interval
holds the δ with p > α, up to the first rejection on each side (Thompson et al. 2018).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from swcore.arrays import Floats, Ints
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.fitting.estimator import Estimator
from swcore.fitting.record import Estimates
from swcore.formatting import as_stated
from swcore.inference import allocations
from swcore.notes import Note, note

_SCREENED = 8  # Batches of refits that are screened at a time.
_TIE = 1e-6  # In standard errors.
_MOST_STEPS = 60  # In the search for an end of the interval.
# The rest are in half-widths of a rough interval.
_ROUGHNESS = 0.1  # How far a statistic that was only approximated may be from its refit.
_DRIFT = 0.3  # The further error of an extrapolated statistic, for each unit of distance.
_TOLERANCE = 1e-6  # An end has converged once it moves by less.
_UNBOUNDED = 1e3  # An interval that reaches further is taken to be unbounded.


class Permuted(NamedTuple):
    """By trial. Ends are NaN where there is no interval, and `failed` counts the test's refits."""

    p_value: Floats
    lower: Floats
    upper: Floats
    failed: Ints


def allocations_used(schedule: Schedule, permutations: int) -> int:
    count = allocations.count_allocations(schedule)
    return count if count <= permutations else permutations + 1


def _can_reject(allocations: int, alpha: float) -> bool:
    """The least two-sided p-value is 2/M."""
    return allocations * alpha >= 2 - 1e-9


def no_interval(fitter: Estimator, used: int, alpha: float) -> str:
    """Why there is no interval, if there is none."""
    if not _can_reject(used, alpha):
        return (
            f"A {as_stated(1 - alpha)} interval needs {int(np.ceil(2 / alpha - 1e-9)):,} "
            f"allocations, and there are {used:,}."
        )
    if not fitter.can_shift:
        return "It is offered for linear models and for differences of cell means."
    return ""


def permutation_notes(
    label: str, fitter: Estimator, schedule: Schedule, permutations: int, alpha: float, failed: int
) -> Iterator[Note]:
    if (used := allocations_used(schedule, permutations)) <= permutations:
        yield note("exact_permutations", label, count=used)
    if not _can_reject(used, alpha):
        yield note("few_allocations", label, count=used)
    if reason := no_interval(fitter, used, alpha):
        yield note("no_interval", label, reason=reason)
    elif fitter.nonlinear_in_outcomes:
        yield note("first_rejection", label)
    if failed:
        yield note("failed_refits", label, count=failed)


@dataclass(frozen=True, eq=False)
class _Refits:
    fitter: Estimator
    fit: Estimates
    schedule: Schedule
    mean: MeanModel
    batch: int
    pulse: Callable[[], None]

    def __call__(
        self, data: Any, rows: Ints, trials: Ints, orders: Ints, against: Floats | None
    ) -> Floats:
        """The estimates of these `rows` of `data`, which came from the fit's `trials`, in `orders`.
        Each need only be on the right side of `against`; with None, only roughly right."""
        estimates = np.empty(len(rows))
        for start in range(0, len(rows), _SCREENED * self.batch):
            some = slice(start, start + _SCREENED * self.batch)
            estimates[some] = self.fit.screen(
                lambda some=some: data.reallocated(rows[some], orders[some]),  # type: ignore[misc]
                (self.schedule, self.mean),
                trials[some],
                None if against is None else against[some],
            )
            self.pulse()
        doubtful = np.flatnonzero(np.isnan(estimates))
        for start in range(0, len(doubtful), self.batch):
            part = doubtful[start : start + self.batch]
            moved = data.reallocated(rows[part], orders[part])
            estimates[part] = self.fitter.fit(moved, self.schedule, self.mean).estimate
            self.pulse()
        return estimates


def permute(
    fitter: Estimator,
    data: Any,
    fit: Estimates,
    permutations: int,
    alpha: float,
    *,
    streams: Callable[[int], np.random.Generator],
    varying: bool,
    pulse: Callable[[], None] = lambda: None,
) -> Permuted:
    """`streams` gives each trial's random generator. With `varying`, clusters differ in size.
    `pulse` is called after each batch of refits."""
    schedule, observed = fit.schedule, fit.estimate
    allocations.check_permutable(schedule)
    batch = fitter.batch(data, schedule, fit.mean, varying=varying)
    refits = _Refits(fitter, fit, *allocations.completed(schedule, fit.mean), batch, pulse)
    count = allocations_used(schedule, permutations) - 1
    others = allocations.other_allocations(schedule) if count < permutations else None
    result = Permuted._make([*np.full((3, len(observed)), np.nan), np.zeros(len(observed), int)])
    fitted, together = np.flatnonzero(fit.converged), max(1, 4 * _SCREENED * batch // count)
    for first in range(0, len(fitted), together):
        group = fitted[first : first + together]
        if others is None:
            generators = [streams(trial) for trial in group.tolist()]
            orders = allocations.random_allocations(schedule, count, generators)
        else:
            orders = np.broadcast_to(others, (len(group), *others.shape))
        trials, flat = np.repeat(group, count), orders.reshape(-1, schedule.clusters)
        lead = refits(data, trials, trials, flat, observed[trials]) - observed[trials]
        lead, tie = lead.reshape(-1, count), _TIE * np.sqrt(fit.rough_variance[group, None])
        tail = np.minimum((lead >= -tie).sum(1), (lead <= tie).sum(1))
        done = np.isfinite(lead).sum(1)
        share = np.where(done > 0, (1 + tail) / (1 + done), np.nan)
        result.p_value[group], result.failed[group] = np.minimum(1, 2 * share), count - done
        if not no_interval(fitter, count + 1, alpha):
            with np.errstate(invalid="ignore", divide="ignore"):
                ends = _ends(refits, data, group, orders, alpha)
            result.lower[group], result.upper[group] = ends
    return result


def _unit_effect(fit: Estimates) -> Floats:
    """(clusters, periods): what an effect of 1 adds to each cell."""
    if fit.mean.effect_terms == 1:
        return fit.mean.columns[..., 0] / fit.mean.contrast[0]
    return fit.schedule.treatment * fit.schedule.measured


def _ends(refits: _Refits, data: Any, group: Ints, orders: Ints, alpha: float) -> Floats:
    """(2, trials): the lower and upper ends.

    Test an effect at a distance u from the estimate. An allocation's lead is the amount by which
    its statistic is more extreme than the observed one, and is nearly linear in u. The end is where
    the k-th largest lead is zero, for k = ⌊αM/2⌋. For a linear statistic the lines are exact, and
    their k-th crossing is the end. Otherwise the allocations with a lead near zero are refitted
    there and their lines updated, until the end converges.
    """
    fit, count = refits.fit, orders.shape[1]
    trials, side = np.tile(group, 2), np.repeat([-1.0, 1.0], len(group))
    scale = 2 * np.sqrt(fit.rough_variance[trials])

    def leads(pairs: Ints, chosen: Any, distance: Floats, *, rough: bool = False) -> Floats:
        effects = (fit.estimate[trials[pairs]] + side[pairs] * distance)[:, None, None]
        shifted = data.shifted(trials[pairs], -effects * _unit_effect(fit))
        rows, which = np.nonzero(chosen)
        own, sign = pairs[rows], side[pairs[rows]]
        against = None if rough else -sign * distance[rows]
        found = refits(shifted, rows, trials[own], orders[own % len(group), which], against)
        return -sign * found - distance[rows]

    live = np.arange(len(trials))
    lead = leads(live, np.ones((len(live), count)), scale, rough=True).reshape(-1, count)
    slope = -(lead + np.roll(lead, len(group), axis=0)) / (2 * scale[:, None])
    fitted_at = scale[:, None] + np.zeros(count)
    # One trial is cheap enough to refit whole, and some statistics are far from straight.
    whole = len(fit.converged) == 1 or refits.fitter.nonlinear_in_outcomes
    margin = np.full_like(lead, np.inf if whole else _ROUGHNESS) * scale[:, None]
    rank = np.floor(alpha * (1 + np.isfinite(lead).sum(1)) / 2 + 1e-9).astype(int)
    inside, outside = np.zeros(len(live)), np.full(len(live), np.inf)
    distance, tie = np.full(len(live), np.nan), _TIE * scale[:, None] / 2
    live = live[rank > 0]
    for step in range(_MOST_STEPS):
        crossing = fitted_at[live] + lead[live] / slope[live]
        ahead = np.where(lead[live] >= -tie[live], np.inf, -np.inf)
        crossing = np.where(slope[live] > _TIE, crossing, ahead)
        guess = np.sort(crossing)[np.arange(len(live)), -rank[live]]
        low, high, size = inside[live], outside[live], scale[live]
        tolerance = _TOLERANCE * size
        converged = (np.abs(guess - distance[live]) < tolerance) | (high - low < tolerance)
        # Steps outward are short, so as not to pass the first rejection; halving comes last.
        farthest = np.minimum(high, 1.5 * np.maximum(low, size))
        usable = (guess > low) & (guess <= farthest) & (step < 8 or step % 2 == 0)
        onward = np.where(usable, guess, np.where(np.isinf(high), farthest, (low + high) / 2))
        distance[live] = np.where(converged, np.clip(guess, low, high), onward)
        distance[live[low > _UNBOUNDED * size]] = np.inf
        if not (live := live[~converged & np.isfinite(distance[live])]).size:
            break
        moved = distance[live, None] - fitted_at[live]
        expected = lead[live] - slope[live] * moved
        chosen = np.abs(expected) <= margin[live] + _DRIFT * np.abs(moved)
        rows, which = np.nonzero(chosen)
        at, found = (live[rows], which), leads(live, chosen, distance[live])
        # A slope is kept if its last point is very close, or still has the rough margin.
        new_slope = margin[at] != _ROUGHNESS * scale[at[0]]
        new_slope &= np.abs(moved[chosen]) > 20 * tie[at[0], 0]
        slope[at] = np.where(new_slope, (lead[at] - found) / moved[chosen], slope[at])
        lead[at], fitted_at[at], expected[chosen] = found, distance[at[0]], found
        margin[at] = np.inf if whole else _ROUGHNESS / 4 * scale[at[0]]
        accepted = (expected >= -tie[live]).sum(1) >= rank[live]
        inside[live[accepted]] = distance[live[accepted]]
        outside[live[~accepted]] = distance[live[~accepted]]
    return (fit.estimate[trials] + side * distance).reshape(2, -1)
