"""All that a linear mixed model's likelihood needs from a batch of trials.

Let F hold a cluster's period indicators and then its variables, about their cell means, and let R
be the covariance within people, in units of the residual variance. For both kinds of R here,
F'R⁻¹F = Σₖ wₖ(θ) Sₖ with a few fixed matrices Sₖ, so no step of a fit goes back to the people.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from swcore import kernels
from swcore.arrays import Floats, diagonal
from swcore.correlation.autodiff import Jet
from swcore.design.trials import CellTrials, PersonTrials
from swcore.fitting.capacity import check_numbers
from swcore.kernels.calling import Kernel
from swcore.scenario.variances import lags

_COUNT_LEVELS = Kernel("swcore.kernels.cohort_sums", "count_levels")
_SUM_PEOPLE = Kernel("swcore.kernels.cohort_sums", "sum_people")


@dataclass(frozen=True, eq=False)
class PersonSums:
    """`products` (replicates, clusters, k, columns, columns) are the Sₖ. `counts` (replicates,
    levels) are of people with each number of visits or, if `serial`, of successive visits at each
    gap in time; `levels` are those numbers or gaps. With `same_people`, every replicate has one
    pattern of attendance."""

    cells: CellTrials
    products: Floats
    counts: Floats
    levels: Floats
    serial: bool
    same_people: bool = False

    def weights(self, value: Any) -> tuple[Jet, Jet, Floats]:
        """At `value` (replicates, 1) of the person variance φ or decay s: the wₖ, and each level's
        share of |R| and of tr(R⁻¹R′R⁻¹R′).

        t visits with a lasting effect have R⁻¹ = I − 11'φ/(1 + tφ). A visit that follows another
        by d adds (f − ρf₋)²/(1 − ρ²) to the quadratic form, with ρ = sᵈ.
        """
        theta, one = Jet(value, {0: np.ones_like(value)}), Jet(np.ones_like(value))
        if not self.serial:
            variance = 1 + theta * self.levels
            return _joined([one, variance**-1.0 - 1]), variance, (self.levels / variance.value) ** 2
        rho = theta**self.levels
        variance = 1 - rho * rho
        inverse = variance**-1.0
        information = 2 * (1 + rho.value**2) * (rho.first[0] / variance.value) ** 2
        return _joined([one, inverse - 1, -rho * inverse]), variance, information


def _joined(jets: list[Jet]) -> Jet:
    def part(pick: Any) -> Floats:
        return np.hstack([np.broadcast_to(pick(jet), jet.value.shape) for jet in jets])

    first, second = part(lambda j: j.first.get(0, 0.0)), part(lambda j: j.second.get((0, 0), 0.0))
    return Jet(part(lambda j: j.value), {0: first}, {(0, 0): second})


def person_sums(trials: PersonTrials, times: Floats | None = None) -> PersonSums:
    """With a lasting person effect, Sₖ is F'F and then Σ ff'/t over the people with each t visits,
    f being a person's total.

    Given the `times`, the residuals decay. Sₖ is then F'F, Σ (ff' + f₋f₋') for each gap and
    Σ (ff₋' + f₋f') for each gap, over the visits f that follow a person's visit f₋ by that gap.
    Only the kernels use these.
    """
    if times is None and not kernels.wanted():
        return _by_visits(trials)
    present, (replicates, clusters, _, periods) = trials.present, trials.variables[0].shape
    levels, gaps = np.arange(1.0, periods + 1), np.zeros((0, 0), dtype=int)
    if serial := times is not None:
        levels, gaps = np.unique(np.round(lags(times), 9), return_inverse=True)
    counts = np.zeros((len(present), len(levels)))
    _COUNT_LEVELS(present, gaps, counts)
    used, count = counts.any(0), len(trials.variables)
    shape = (clusters, 1 + (2 if serial else 1) * used.sum(), periods + count, periods + count)
    check_numbers(int(np.prod(shape)))
    products = np.zeros((replicates, *shape))
    means = np.zeros((replicates, clusters, periods, count))
    variables = np.stack(trials.variables) if count > 1 else trials.variables[0][None]
    spans = periods * (periods + 1) // 2 + 1
    work = (
        np.empty((1 + count, *present.shape[2:])),
        np.empty(present.shape[2] + 1, dtype=np.uintp),
        np.zeros((spans, count + 1, count + 1)),
        np.empty(spans, dtype=int),
    )
    _SUM_PEOPLE(present, variables, gaps, np.cumsum(used), work, means, products)
    total = products[:, :, 0]
    cells = CellTrials(diagonal(total)[..., :periods], means, total[..., periods:, periods:])
    counts = np.broadcast_to(counts[:, used], (replicates, used.sum()))
    return PersonSums(cells, products, counts, levels[used], serial, len(present) == 1)


def _by_visits(trials: PersonTrials) -> PersonSums:
    cells = trials.cells()
    present = np.broadcast_to(trials.present, trials.variables[0].shape).astype(float)
    visits, periods = present.sum(-1), present.shape[-1]
    totals = np.stack([variable.sum(-1) for variable in trials.variables], axis=-1)
    totals = np.concatenate([present, totals - present @ cells.means], axis=-1)
    levels = np.unique(visits[visits > 0])
    shape = (len(levels) + 1, totals.shape[-1], totals.shape[-1])
    check_numbers(visits.shape[1] * int(np.prod(shape)))
    products = np.zeros((*visits.shape[:2], *shape))
    products[:, :, 0, np.arange(periods), np.arange(periods)] = cells.sizes
    products[:, :, 0, periods:, periods:] = cells.within
    for index, level in enumerate(levels, 1):
        products[:, :, index] = (totals * ((visits == level) / level)[..., None]).mT @ totals
    counts = (visits[..., None] == levels).sum((1, 2))
    cells = replace(cells, sizes=present.sum(2))
    return PersonSums(cells, products, counts, levels, False, len(trials.present) == 1)
