"""One compiled pass over a cohort's people, for `swcore.fitting.linear.sums`.

`present` is (replicates or 1, clusters, people, periods). `gaps` (periods, periods) numbers the gap
between two periods; it is empty for a lasting person effect, whose levels are numbers of visits.
"""

from typing import Any

from swcore.kernels.routines import routine


@routine
def count_levels(scratch: Any, present: Any, gaps: Any, counts: Any) -> None:
    for r in range(len(present)):
        for cluster in present[r]:
            for person in cluster:
                visits, last = 0, 0
                for j in range(len(person)):
                    if len(gaps) and person[j]:
                        counts[r, gaps[last, j]] += visits > 0
                        last = j
                    visits += person[j]
                if visits and not len(gaps):
                    counts[r, visits - 1] += 1


@routine
def _add_pair(out: Any, j: int, k: int, left: Any, right: Any, periods: int) -> None:
    """out += fg', for a visit f in period j with the variables `left`, and g likewise."""
    out[j, k] += 1
    for a in range(len(left)):
        out[j, periods + a] += right[a]
        out[periods + a, k] += left[a]
        for b in range(len(left)):
            out[periods + a, periods + b] += left[a] * right[b]


@routine
def _add_successive(out: Any, here: Any, values: Any, gaps: Any, slots: Any) -> None:
    """One person's pairs of successive visits. `values` is (periods, variables)."""
    periods, k = len(here), -1
    for j in range(periods):
        if here[j] and k >= 0:
            slot, now, before = slots[gaps[k, j]], values[j], values[k]
            _add_pair(out[slot], j, j, now, now, periods)
            _add_pair(out[slot], k, k, before, before, periods)
            _add_pair(out[slot + slots[-1]], j, k, now, before, periods)
            _add_pair(out[slot + slots[-1]], k, j, before, now, periods)
        k = j if here[j] else k


@routine
def _add_totals(out: Any, here: Any, moments: Any, slots: Any) -> None:
    """Add Σ ff'/t for people who all attend as `here` says. `moments` has their number, their
    totals of the variables, and those totals' products, and is left at zero."""
    periods, count, visits = len(here), len(moments) - 1, 0
    for j in range(periods):
        visits += here[j] > 0
    into, share = out[slots[visits - 1]], 1 / visits
    for j in range(periods):
        for k in range(j + 1 if here[j] else 0):
            into[j, k] += share * moments[0, 0] * here[k]
    for a in range(count):
        for j in range(periods):
            into[periods + a, j] += share * moments[1 + a, 0] * here[j]
        for b in range(a + 1):
            into[periods + a, periods + b] += share * moments[1 + a, 1 + b]
    moments[:] = 0


@routine
def _add_lasting(out: Any, here: Any, values: Any, slots: Any, spans: Any, examples: Any) -> None:
    """A cluster's Σ ff'/t. Most people attend one unbroken span of periods. They are pooled by its
    ends first, which spares the work on matrices; the last of the `spans` is for anyone else."""
    count, (people, periods), broken = len(values), here.shape, len(spans) - 1
    examples[:] = -1
    for p in range(people):
        visits, first, last = 0, periods, 0
        for j in range(periods):
            visits += here[p, j] > 0
            first, last = min(first, j if here[p, j] else periods), j if here[p, j] else last
        span = last * (last + 1) // 2 + first if visits == last - first + 1 else broken
        examples[span] = p
        spans[span, 0, 0] += 1
        for a in range(count):
            total = 0.0
            for j in range(periods):
                total += values[a, p, j]
            spans[span, 1 + a, 0] += total
            spans[span, 0, 1 + a] = total  # The first row is free to hold this person's.
            for b in range(a + 1):
                spans[span, 1 + a, 1 + b] += total * spans[span, 0, 1 + b]
        if span == broken:
            _add_totals(out, here[p], spans[span], slots)
    for span in range(broken):
        if examples[span] >= 0:
            _add_totals(out, here[examples[span]], spans[span], slots)


@routine
def sum_people(
    scratch: Any,
    present: Any,
    variables: Any,
    gaps: Any,
    slots: Any,
    work: Any,
    means: Any,
    products: Any,
) -> None:
    """`variables` is (variables, replicates, clusters, people, periods), zero where absent. `slots`
    gives each level's place among the `products`. `work` is room for one cluster's
    attendance and variables about their means, for a list of its people, and for `_add_lasting`."""
    count, replicates, clusters, _, periods = variables.shape
    room, listed, spans, examples = work
    for r in range(replicates):
        for c in range(clusters):
            everyone, out, mean = present[min(r, len(present) - 1), c], products[r, c], means[r, c]
            people = 0
            for p in range(len(everyone)):  # Most places are padding.
                visits = 0
                for j in range(periods):
                    visits += everyone[p, j]
                listed[people] = p
                people += visits > 0
            here, values = room[0, :people], room[1:, :people]
            for j in range(periods):
                seen = 0.0
                for p in range(people):
                    here[p, j] = everyone[listed[p], j]
                    seen += here[p, j]
                out[0, j, j] = seen
                for a in range(count):
                    total = squares = 0.0
                    for p in range(people):
                        values[a, p, j] = variables[a, r, c, listed[p], j]
                        total += values[a, p, j]
                    mean[j, a] = centre = total / max(seen, 1)
                    for p in range(people):
                        values[a, p, j] -= centre * here[p, j]
                        squares += values[a, p, j] ** 2
                    out[0, periods + a, periods + a] += squares
                    for b in range(a):
                        for p in range(people):
                            out[0, periods + a, periods + b] += values[a, p, j] * values[b, p, j]
            if len(gaps):
                for p in range(people):
                    _add_successive(out, here[p], values[:, p].T, gaps, slots)
            else:
                _add_lasting(out, here, values, slots, spans, examples)
            for matrix in out:
                for j in range(periods + count):
                    for k in range(j):
                        matrix[k, j] = matrix[j, k]
