"""Analyses that rest on the randomisation. They use cell means y, and count clusters alike."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from swcore.arrays import Floats
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.errors import UndefinedError
from swcore.families import LINKS, Family, Link
from swcore.fitting.direct.estimator import CellMeans, Direct, DirectFit
from swcore.fitting.direct.synthetic import synthetic_control
from swcore.fitting.estimator import Estimator
from swcore.fitting.record import Interval

_CLUSTERS_ALIKE = "the effect in the average cluster"
_FIRST_PERIOD = f"{_CLUSTERS_ALIKE} in its first treated period"
_BOTH_ARMS = f"{_CLUSTERS_ALIKE}, over the periods that hold both arms"


def within_period(cells: CellMeans, schedule: Schedule, link: Link = LINKS["identity"]) -> Floats:
    """Σ wⱼdⱼ / Σ wⱼ. In period j, dⱼ is the difference of the arms' means on the scale of `link`,
    and wⱼ = kⱼ/sⱼ², with kⱼ = 1/(1/c₁ + 1/c₀) for their counts and sⱼ² their pooled variance
    (Thompson et al. 2018). If some sⱼ² is zero or undefined, the trial's weights are the kⱼ."""
    treated, seen = schedule.treatment > 0, cells.sizes > 0
    means = [cells.average(arm) for arm in (treated, ~treated)]
    counts = [(seen & arm).sum(1) for arm in (treated, ~treated)]
    centres = np.where(treated, means[0][:, None], means[1][:, None])
    squares = np.where(seen, cells.means - centres, 0) ** 2
    difference = link.forward(means[0]) - link.forward(means[1])
    pooled = squares.sum(1) / (counts[0] + counts[1] - 2)
    usable = (pooled > 1e-20 * np.nan_to_num(centres**2).max(1)) | np.isnan(difference)
    pooled = np.where(usable.all(1, keepdims=True), pooled, 1.0)
    estimate = cells.over_periods(difference, 1 / (1 / counts[0] + 1 / counts[1]) / pooled)
    return np.where(np.isinf(difference).any(1), np.nan, estimate)


@dataclass(frozen=True, kw_only=True)
class WithinPeriod(Direct):
    def on_scale(self, family: Family, link: Link) -> Estimator:
        return replace(self, family=family, link=link, statistic=partial(within_period, link=link))


def crossover(
    cells: CellMeans, schedule: Schedule, *, all_others: bool = False, harmonic: bool = False
) -> Floats:
    """The mean over periods of the change from the period before in the a clusters that have just
    switched, less that in b comparators: those still in control, or `all_others` that did not
    switch. With `harmonic`, a period's weight is 1/(1/a + 1/b)."""
    seen, treated = cells.sizes > 0, schedule.treatment > 0
    changes = CellMeans(np.diff(cells.means), seen[..., 1:] & seen[..., :-1])
    switched = treated[:, 1:] & ~treated[:, :-1]
    others = ~switched if all_others else ~treated[:, 1:]
    a, b = ((changes.sizes & group).sum(1) for group in (switched, others))
    difference = changes.average(switched) - changes.average(others)
    return cells.over_periods(difference, 1 / (1 / a + 1 / b) if harmonic else 1.0)


def design_based(cells: CellMeans, schedule: Schedule) -> Floats:
    """Σ (xᵢ − x̄)'yᵢ / Σ |xᵢ − x̄|², for each cluster's treatments xᵢ (Hughes et al. 2020)."""
    seen = cells.sizes > 0
    mean = (schedule.treatment * seen).sum(1) / np.maximum(seen.sum(1), 1)
    centred = (schedule.treatment - mean[:, None]) * seen
    return (centred * cells.means).sum((1, 2)) / (centred**2).sum((1, 2))


@dataclass(frozen=True, kw_only=True)
class DesignBased(Direct):
    own_intervals = ("inverted",)

    def check(self, data: CellMeans, schedule: Schedule, mean: MeanModel) -> None:
        super().check(data, schedule, mean)
        if not schedule.measured[:, schedule.measured.any(0)].all():
            raise UndefinedError(f"{self.name} needs every cluster measured in every period.")

    def intervals(self, fit: DirectFit, alpha: float) -> dict[str, Interval]:
        """The effects δ with (estimate − δ)² ≤ z² q(y − δx, y − δx). That is the estimate's exact
        variance over all reallocations, where q(u, v) = Σ (uᵢ − ū)'S(vᵢ − v̄) / (Σ |xᵢ − x̄|²)² and
        S is the covariance of the xᵢ. Within strata it is too large, and so on the safe side."""
        x = fit.schedule.treatment * fit.schedule.measured
        x, y = x - x.mean(0), fit.data.means - fit.data.means.mean(1, keepdims=True)
        form = x.T @ x / (len(x) - 1) / (x**2).sum() ** 2
        xx, xy, yy = ((u @ form * v).sum((-2, -1)) for u, v in ((x, x), (x, y), (y, y)))
        z2, estimate = special.ndtri(alpha / 2) ** 2, fit.values
        a, b, c = 1 - z2 * xx, estimate - z2 * xy, estimate**2 - z2 * yy
        with np.errstate(invalid="ignore", divide="ignore"):
            p_value = special.chdtrc(1, estimate**2 / yy)
            half_width = np.sqrt(np.maximum(b**2 - a * c, 0)) / a if a > 0 else np.inf
        centre = b / a if a > 0 else estimate
        return {"inverted": Interval(p_value, centre - half_width, centre + half_width)}


_one_way = partial(Direct, source="Kennedy-Shaffer et al. (2020)", needs_periods=True, one_way=True)

RANDOMISED = (
    WithinPeriod(
        name="within-period",
        title="Arms compared within each period",
        source="Thompson et al. (2018)",
        aim=_BOTH_ARMS,
        statistic=within_period,
        in_stress_test=True,
        nonlinear_in_outcomes=True,
    ),
    DesignBased(
        name="design-based",
        title="Design-based estimator",
        source="Hughes et al. (2020)",
        aim=_BOTH_ARMS,
        statistic=design_based,
        fixed_weights=True,
        in_stress_test=True,
    ),
    _one_way(
        name="CO1",
        title="Change at the switch, against controls",
        aim=_FIRST_PERIOD,
        statistic=crossover,
        fixed_weights=True,
    ),
    _one_way(
        name="CO2",
        title="Change at the switch, against controls, weighted by counts",
        aim=_FIRST_PERIOD,
        statistic=partial(crossover, harmonic=True),
        fixed_weights=True,
        in_stress_test=True,
    ),
    _one_way(
        name="CO3",
        title="Change at the switch, against all other clusters",
        aim=f"{_FIRST_PERIOD}, if that then stays constant",
        statistic=partial(crossover, all_others=True),
        fixed_weights=True,
    ),
    _one_way(
        name="SC1",
        title="Synthetic controls",
        aim=_BOTH_ARMS,
        statistic=synthetic_control,
        nonlinear_in_outcomes=True,
    ),
)
