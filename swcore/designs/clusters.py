"""Clusters over sequences (Lawrie et al. 2015), with hybrids (Girling and Hemming 2016)."""

from dataclasses import dataclass, replace
from itertools import chain, combinations, product
from math import comb

import numpy as np

from swcore.arrays import Floats, Ints
from swcore.designs.information import Sequences, best_shares, covariance_of, total
from swcore.designs.layout import Layout, apportion, is_batched, times_matter
from swcore.scenario.model import DesignSpec, Scenario

_ENUMERATED_NUMBERS = 3_000_000  # Every split is tried if their informations hold no more.
_STEPS = 2_000  # The most in the search for the best shares.
_WORK = 30_000_000  # Bounds the time: a large design takes fewer steps.
_MOVES = 200  # The most clusters that are moved after rounding.
_SHORTLIST = 10  # The sequences that each move may take from, and give to.


@dataclass(frozen=True, eq=False)
class Allocation:
    """The best `shares`, with their `variance` and its `gap` from the least; then the best whole
    numbers, which are `certain` if every split was tried. `names` are those of the rows."""

    rows: Sequences
    names: list[str]
    shares: Floats
    variance: float
    gap: float
    variance_equal: float
    layout: Layout
    least: Ints
    certain: bool


def _splits(clusters: int, sequences: int) -> Ints:
    places = clusters + sequences - 1
    bars = np.fromiter(chain.from_iterable(combinations(range(places), sequences - 1)), int)
    return np.diff(bars.reshape(-1, sequences - 1), prepend=-1, append=places) - 1


def _exchanged(rows: Sequences, each: Floats, counts: Ints, least: Ints) -> Ints:
    """Move one cluster at a time while that helps, from the least informative sequences to the
    most."""
    one = np.eye(len(counts), dtype=int)
    for _ in range(_MOVES):
        weights = covariance_of(total(counts + 1e-6, each)) @ rows.contrast
        order = np.argsort(each @ weights @ weights)
        moves = product(order[(counts > least)[order]][:_SHORTLIST], order[-_SHORTLIST:])
        tried = np.array([counts, *(counts - one[out] + one[to] for out, to in moves)])
        variances = rows.variances(total(tried, each))
        if variances.min() > variances[0] * (1 - 1e-10):
            break
        counts = tried[variances.argmin()]
    return counts


def _allocate(rows: Sequences, layout: Layout, names: list[str], least: Ints) -> Allocation:
    each, clusters = rows.information(layout.sizes), int(layout.counts.sum())

    def evaluate(shares: Floats) -> tuple[float, Floats]:
        weights = covariance_of(total(clusters * shares, each)) @ rows.contrast
        return float(weights @ rows.contrast), clusters * each @ weights @ weights

    equal = np.full(len(each), 1 / len(each))
    shares, variance, gap = best_shares(evaluate, equal, min(_WORK // each.size + 50, _STEPS))
    free = clusters - int(least.sum())
    splits = comb(free + len(each) - 1, free)
    if certain := len(each) > 1 and splits * each[0].size <= _ENUMERATED_NUMBERS:
        tried = least + _splits(free, len(each))
    else:
        rounded = least + apportion(np.maximum(shares * clusters - least, 1e-9), free)
        tried = np.array([_exchanged(rows, each, c, least) for c in (rounded, layout.counts)])
    # The planned allocation goes first, so that it wins a tie.
    tried = np.vstack([layout.counts, tried])
    variances = rows.variances(total(tried, each))
    best = replace(layout, counts=tried[np.argmax(variances <= variances.min() * (1 + 1e-9))])
    return Allocation(rows, names, shares, variance, gap, evaluate(equal)[0], best, least, certain)


def _names(layout: Layout) -> list[str]:
    return [f"sequence_{index + 1}" for index in range(len(layout.counts))]


def _fewest_clusters(scenario: Scenario, layout: Layout) -> Ints:
    """A sequence may go unused, unless the estimand or a batch needs it."""
    return np.full(len(layout.counts), int(times_matter(scenario) or is_batched(scenario)))


def best_allocation(scenario: Scenario, rows: Sequences, layout: Layout) -> Allocation:
    return _allocate(rows, layout, _names(layout), _fewest_clusters(scenario, layout))


def best_hybrid(scenario: Scenario, layout: Layout) -> Allocation | str:
    """With always- and never-treated clusters too, which are measured in every period; or why
    there is none."""
    if is_batched(scenario):
        return "Hybrids are not tried in batches. Optimise one batch alone to see them."
    used = layout.sizes.any(0)
    # Always-treated clusters would bring a longer time on treatment into the estimand.
    always = not times_matter(scenario) and not (layout.pattern[:, used] == 1).all(1).any()
    never = not (layout.pattern[:, used] == 0).all(1).any()
    if not always and not never:
        return "There is no hybrid to try: the design has clusters that never switch already."
    ends = (int(always), int(never))
    sizes = np.pad(layout.sizes, (ends, (0, 0)))
    pattern = np.pad(layout.pattern, (ends, (0, 0)), constant_values=((1, 0), (0, 0)))
    added = np.pad(np.zeros(len(layout.counts), dtype=bool), ends, constant_values=True)
    sizes[added] = used * np.rint(layout.sizes[layout.sizes > 0].mean())
    pattern[added] = np.where(used, pattern[added], np.nan)
    wider = Layout(pattern, np.pad(layout.counts, ends), sizes)
    design = DesignSpec(**replace(wider, counts=np.ones_like(wider.counts)).keys(scenario.design))
    rows = Sequences.of(scenario.model_copy(update={"design": design}))
    if not np.isfinite(rows.information(sizes)).all():
        return "There is no hybrid: clusters that never switch cannot have these correlations."
    names = [*(["always"] if always else []), *_names(layout), *(["never"] if never else [])]
    return _allocate(rows, wider, names, np.pad(_fewest_clusters(scenario, layout), ends))
