"""One compiled pass over a cohort's people, for `swcore.fitting.linear.sums`.

`present` is (replicates or 1, clusters, people, periods). `gaps` (periods, periods) numbers the gap
between two periods; it is empty for a lasting person effect, whose levels are numbers of visits.
"""

from typing import Any

from swcore.compiled.kernel import kernel, routine


@routine
def _visits(periods: Any, present: Any) -> int:
    """List the periods that one person attends, and count them."""
    count = 0
    for j in range(len(present)):
        periods[count] = j
        count += present[j]
    return count


@kernel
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


@kernel
def sum_people(
    scratch: Any, present: Any, variables: Any, gaps: Any, slots: Any, means: Any, products: Any
) -> None:
    """`variables` is (variables, replicates, clusters, people, periods), zero where absent. `slots`
    gives each level's place among the `products`."""
    count, replicates, clusters, people, periods = variables.shape
    attended, size = scratch[: periods + 1], periods + count
    for r in range(replicates):
        for c in range(clusters):
            here, out, mean = present[min(r, len(present) - 1), c], products[r, c], means[r, c]
            for j in range(periods):
                for a in range(count):
                    seen, outcomes = 0, 0.0
                    for p in range(people):
                        seen += here[p, j]
                        outcomes += variables[a, r, c, p, j]
                    out[0, j, j], mean[j, a] = seen, outcomes / max(seen, 1)
            for p in range(people):
                visits = _visits(attended, here[p])
                if visits == 0:
                    continue
                total = scratch[size : size + count]
                total[:] = 0
                for v in range(visits):
                    j, now = int(attended[v]), scratch[size + (1 + v % 2) * count :][:count]
                    for a in range(count):
                        now[a] = variables[a, r, c, p, j] - mean[j, a]
                        total[a] += now[a]
                        for b in range(a + 1):
                            out[0, periods + a, periods + b] += now[a] * now[b]
                    if v and len(gaps):
                        k, before = int(attended[v - 1]), scratch[size + (2 - v % 2) * count :]
                        slot, before = slots[gaps[k, j]], before[:count]
                        _add_pair(out[slot], j, j, now, now, periods)
                        _add_pair(out[slot], k, k, before, before, periods)
                        _add_pair(out[slot + slots[-1]], j, k, now, before, periods)
                        _add_pair(out[slot + slots[-1]], k, j, before, now, periods)
                if not len(gaps):
                    slot, share = slots[visits - 1], 1 / visits
                    for v in range(visits):
                        j = int(attended[v])
                        for u in range(v + 1):
                            out[slot, j, int(attended[u])] += share
                        for a in range(count):
                            out[slot, periods + a, j] += share * total[a]
                    for a in range(count):
                        for b in range(a + 1):
                            out[slot, periods + a, periods + b] += share * total[a] * total[b]
            for matrix in out:
                for j in range(size):
                    for k in range(j):
                        matrix[k, j] = matrix[j, k]
