"""Power when the ICC, the CAC and the effect have a prior distribution.

With ψ the correlations, P(ψ) the power and v(ψ) the variance, expected power is E[P(ψ)]. For an
effect distributed N(δ, ω²) and a z test, assurance is E[Φ((δ − z√v) / √(v + ω²))].
The approach is that of Sarkodie, Wason and Grayling (doi:10.1177/17407745221123507).
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial, reduce

import numpy as np
from scipy import special

from swcore import limits
from swcore.arrays import Floats
from swcore.errors import InputError
from swcore.scenario.model import Scenario
from swcore.sizing.beliefs import Beta, beliefs
from swcore.sizing.power import alpha_of, null_se_ratio, power_grid, two_sided_power
from swcore.sizing.searching import cluster_step, fewest_clusters
from swcore.sizing.surfaces import resolution
from swcore.study.parameters import holding_effect_sd

# Each quantity, with the name of the clusters that it needs.
NEEDED = {
    "expected_power": "clusters_needed_expected_power",
    "chance_of_target": "clusters_needed_chance_of_target",
    "power_10th_percentile": "clusters_needed_10th_percentile",
    "assurance": "clusters_needed_assurance",
}

_SAMPLES = 90_000  # Equally likely points of the prior, from which percentiles are read.


@dataclass(frozen=True, eq=False)
class _PriorNodes:
    """Nodes with `weights`, for means; and equally likely `shifts`, sorted, for percentiles. A
    shift is the effect in standard errors. The hoped-for direction is positive. `se_ratio` is as
    in `two_sided_power`; it hardly varies, so percentiles take its mean."""

    weights: Floats
    effect: Floats
    variance: Floats
    se_ratio: Floats
    shifts: Floats
    impossible: float


def _levels(count: int) -> Floats:
    return (np.arange(count) + 0.5) / count


def _prior_nodes(scenario: Scenario, changes: dict[str, float]) -> _PriorNodes:
    """Nodes are evenly spaced in the normal score of each belief, where power is smooth, so the
    trapezoid rule and splines suit. Where some are impossible, they are equally likely instead."""
    from scipy.interpolate import CubicSpline  # Slow to import, and most plans have no prior.

    held = beliefs(scenario)
    uncertain = {key: belief for key, belief in held.items() if isinstance(belief, Beta)}
    varied = holding_effect_sd(scenario) if "icc" in held else scenario

    def at(levels: Floats) -> tuple[Floats, Floats, Floats]:
        axes = np.meshgrid(*(each.quantile(levels) for each in uncertain.values()), indexing="ij")
        found = power_grid(varied, held | dict(zip(uncertain, axes, strict=True)) | changes)
        hoped = found.get("expected_estimate", found["effect"]) * np.sign(found["effect"])
        return hoped, found["variance"], null_se_ratio(found)

    count = max(resolution(scenario, 41), 41 if len(uncertain) < 2 else 13)
    z = np.linspace(-1, 1, count) * min(6, np.sqrt(np.pi * count / 2))
    effect, variance, se_ratio = at(special.ndtr(z))
    weights = reduce(np.multiply.outer, [np.exp(-(z**2) / 2)] * len(uncertain), np.ones(()))
    shifts = np.abs(effect) / np.sqrt(variance)
    if np.isnan(shifts).any():
        count = 2 * count if len(uncertain) > 1 else resolution(scenario, 2000)
        effect, variance, se_ratio = at(_levels(count))
        shifts = np.abs(effect) / np.sqrt(variance)
        weights = np.isfinite(shifts).astype(float)
        if not weights.any():
            raise InputError(
                "power.prior: none of these values is possible with the rest of the truth. Move "
                "the prior towards the truth's own."
            )
    else:
        for axis in range(len(uncertain)):
            fine = special.ndtri(_levels(round(_SAMPLES ** (1 / len(uncertain)))))
            shifts = CubicSpline(z, shifts, axis=axis)(fine)
    used, possible = weights > 1e-12, np.isfinite(shifts)
    weights, effect, variance, se_ratio = (
        np.asarray(each)[used] for each in (weights / weights.sum(), effect, variance, se_ratio)
    )
    impossible = float(1 - possible.mean())
    return _PriorNodes(weights, effect, variance, se_ratio, np.sort(shifts[possible]), impossible)


def _quantities(
    scenario: Scenario, found: _PriorNodes, df: float, multiple: float
) -> dict[str, Callable[[], float]]:
    """For a trial with this `multiple` of the information. Each is computed when called."""
    plan, alpha = scenario.power, alpha_of(scenario)
    test = "z" if np.isinf(df) and plan.test != "shifted_t" else plan.test
    error = np.sqrt(found.variance / multiple)
    mean_ratio = found.weights @ found.se_ratio

    def power(shift: Floats, se_ratio: Floats = mean_ratio) -> Floats:
        return two_sided_power(shift, np.array(df), alpha, test, se_ratio)

    def expected_power() -> float:
        return float(found.weights @ power(found.effect / error, found.se_ratio))

    def power_at_shift(shift: Floats) -> float:
        return float(power(shift * np.sqrt(multiple)))

    def chance() -> float:
        first = bisect_left(found.shifts, plan.target, key=power_at_shift)
        return 1 - first / len(found.shifts)

    def assurance() -> float:
        spread = np.hypot(error, getattr(plan.prior, "effect_sd", 0))
        centre = found.effect / spread
        threshold = -special.stdtrit(df, alpha / 2) * found.se_ratio * error / spread
        if test != "t":
            return found.weights @ special.stdtr(df, centre - threshold)
        beyond = special.nctdtr(df, -np.clip(centre, -40, 1e4), -threshold)
        return found.weights @ np.where(np.isnan(beyond), centre > threshold, beyond)

    return {
        "expected_power": expected_power,
        "chance_of_target": chance,
        "power_10th_percentile": lambda: power_at_shift(np.quantile(found.shifts, 0.1)),
        "assurance": assurance,
    }


def under_prior(scenario: Scenario, values: dict[str, float]) -> dict[str, float]:
    """The four quantities and the clusters that each needs. While the allocation is kept,
    information is proportional to the clusters."""
    plan, clusters, step = scenario.power, int(values["clusters"]), cluster_step(scenario)
    planned = _prior_nodes(scenario, {})
    found = {name: get() for name, get in _quantities(scenario, planned, values["df"], 1).items()}
    whole = step * -(-clusters // step)
    if whole > limits.CLUSTERS:
        whole -= step
    unit = planned if whole == clusters else _prior_nodes(scenario, {"clusters": whole})

    @cache
    def at(count: int) -> dict[str, Callable[[], float]]:
        df = float(power_grid(scenario, {"clusters": count})["df"])
        return {} if np.isnan(df) else _quantities(scenario, unit, df, count / whole)

    def enough(name: str, count: int) -> bool:
        threshold = plan.prior.chance if plan.prior and name == "chance_of_target" else plan.target
        return name in at(count) and at(count)[name]() >= threshold

    near = np.nan_to_num(values["clusters_needed"], nan=clusters)
    for name, needed in NEEDED.items():
        found[needed] = fewest_clusters(scenario, partial(enough, name), near)
    held = beliefs(scenario)
    means = {k: b.a / (b.a + b.b) if isinstance(b, Beta) else b for k, b in held.items()}
    varied = holding_effect_sd(scenario) if "icc" in held else scenario
    found["power_at_prior_means"] = float(power_grid(varied, means)["power"])
    return found | {"prior_impossible_share": planned.impossible}
