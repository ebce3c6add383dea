"""Power when the ICC, the CAC and the effect are believed and not known.

With ψ the correlations, P(ψ) the power and v(ψ) the variance, expected power is E[P(ψ)]. For an
effect distributed N(δ, ω²) and a z test, assurance is E[Φ((δ − z√v) / √(v + ω²))].
The approach is that of Sarkodie, Wason and Grayling (doi:10.1177/17407745221123507).
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from scipy import special

from swcore import limits
from swcore.arrays import Floats
from swcore.errors import InputError
from swcore.scenario.model import Scenario
from swcore.sizing.beliefs import Beta, beliefs
from swcore.sizing.power import alpha_of, power_grid, stretch_of, two_sided_power
from swcore.sizing.searching import first_enough
from swcore.sizing.surfaces import resolution
from swcore.study.parameters import holding_effect_sd

# Each quantity, with the name of the clusters that it needs.
NEEDED = {
    "expected_power": "clusters_needed_expected_power",
    "chance_of_target": "clusters_needed_chance_of_target",
    "power_10th_percentile": "clusters_needed_10th_percentile",
    "assurance": "clusters_needed_assurance",
}

_SAMPLES = 90_000


@dataclass(frozen=True, eq=False)
class _Plausible:
    """Nodes with `weights`, for means; and equally likely `shifts`, sorted, for percentiles. A
    shift is the effect in standard errors. The hoped-for direction is positive. `stretch` is as in
    `two_sided_power`; it hardly varies, so percentiles take its mean."""

    weights: Floats
    effect: Floats
    variance: Floats
    stretch: Floats
    shifts: Floats
    impossible: float


def _levels(count: int) -> Floats:
    return (np.arange(count) + 0.5) / count


def _plausible(scenario: Scenario, changes: dict[str, float]) -> _Plausible:
    """Nodes are evenly spaced in the normal score of each belief, where power is smooth, so the
    trapezoid rule and splines suit. Where some are impossible, they are equally likely instead."""
    from scipy.interpolate import CubicSpline  # Slow to import, and most plans have no prior.

    held = beliefs(scenario)
    doubted = {key: belief for key, belief in held.items() if isinstance(belief, Beta)}
    varied = holding_effect_sd(scenario) if "icc" in held else scenario

    def at(levels: Floats) -> tuple[Floats, Floats, Floats]:
        axes = np.meshgrid(*(each.quantile(levels) for each in doubted.values()), indexing="ij")
        found = power_grid(varied, held | dict(zip(doubted, axes, strict=True)) | changes)
        hoped = found.get("expected_estimate", found["effect"]) * np.sign(found["effect"])
        return hoped, found["variance"], stretch_of(found)

    count = max(resolution(scenario, 41), 41 if len(doubted) < 2 else 13)
    z = np.linspace(-1, 1, count) * min(6, np.sqrt(np.pi * count / 2))
    effect, variance, stretch = at(special.ndtr(z))
    weights = reduce(np.multiply.outer, [np.exp(-(z**2) / 2)] * len(doubted), np.ones(()))
    shifts = np.abs(effect) / np.sqrt(variance)
    if np.isnan(shifts).any():
        effect, variance, stretch = at(
            _levels(2 * count if len(doubted) > 1 else resolution(scenario, 2000))
        )
        shifts = np.abs(effect) / np.sqrt(variance)
        weights = np.isfinite(shifts).astype(float)
        if not weights.any():
            raise InputError(
                "power.prior: none of these values is possible with the rest of the truth. Move "
                "the prior towards the truth's own."
            )
    else:
        for axis in range(len(doubted)):
            fine = special.ndtri(_levels(round(_SAMPLES ** (1 / len(doubted)))))
            shifts = CubicSpline(z, shifts, axis=axis)(fine)
    used, possible = weights > 1e-12, np.isfinite(shifts)
    weights, effect, variance, stretch = (
        np.asarray(each)[used] for each in (weights / weights.sum(), effect, variance, stretch)
    )
    return _Plausible(
        weights, effect, variance, stretch, np.sort(shifts[possible]), float(1 - possible.mean())
    )


def _quantities(
    scenario: Scenario, found: _Plausible, df: float, times: float
) -> dict[str, Callable[[], float]]:
    """For a trial with `times` the information. Nothing is computed until it is called."""
    plan, alpha = scenario.power, alpha_of(scenario)
    test = "z" if np.isinf(df) and plan.test != "shifted_t" else plan.test
    error = np.sqrt(found.variance / times)

    usual = found.weights @ found.stretch

    def power(shift: Floats, stretch: Floats = usual) -> Floats:
        return two_sided_power(shift, np.array(df), alpha, test, stretch)

    def chance() -> float:
        first = bisect_left(
            found.shifts, plan.target, key=lambda s: float(power(s * np.sqrt(times)))
        )
        return 1 - first / len(found.shifts)

    def assurance() -> float:
        spread = np.hypot(error, getattr(plan.prior, "effect_sd", 0))
        centre, bar = (
            found.effect / spread,
            -special.stdtrit(df, alpha / 2) * found.stretch * error / spread,
        )
        if test != "t":
            return found.weights @ special.stdtr(df, centre - bar)
        beyond = special.nctdtr(df, -np.clip(centre, -40, 1e4), -bar)
        return found.weights @ np.where(np.isnan(beyond), centre > bar, beyond)

    return {
        "expected_power": lambda: float(found.weights @ power(found.effect / error, found.stretch)),
        "chance_of_target": chance,
        "power_10th_percentile": lambda: float(
            power(np.quantile(found.shifts, 0.1) * np.sqrt(times))
        ),
        "assurance": assurance,
    }


def under_prior(
    scenario: Scenario, values: dict[str, float], step: int, fewest: int
) -> dict[str, float]:
    """The four quantities and the clusters that each needs, counted in steps of `step`.

    While the allocation is kept, information is proportional to the clusters.
    """
    plan, clusters = scenario.power, int(values["clusters"])
    planned = _plausible(scenario, {})
    found = {name: get() for name, get in _quantities(scenario, planned, values["df"], 1).items()}
    whole = step * -(-clusters // step)
    whole -= step * (whole > limits.CLUSTERS)
    unit = planned if whole == clusters else _plausible(scenario, {"clusters": whole})

    @cache
    def with_steps(steps: int) -> dict[str, Callable[[], float]]:
        df = float(power_grid(scenario, {"clusters": steps * step})["df"])
        return {} if np.isnan(df) else _quantities(scenario, unit, df, steps * step / whole)

    near = int(np.nan_to_num(values["clusters_needed"], nan=clusters)) // step
    for name, needed in NEEDED.items():
        bar = plan.prior.chance if plan.prior and name == "chance_of_target" else plan.target

        def enough(steps: int, name: str = name, bar: float = bar) -> bool:
            return name in with_steps(steps) and with_steps(steps)[name]() >= bar

        steps = first_enough(enough, near, -(-fewest // step), max(limits.CLUSTERS // step, 1))
        found[needed] = np.nan if steps is None else steps * step
    held = beliefs(scenario)
    means = {k: b.a / (b.a + b.b) if isinstance(b, Beta) else b for k, b in held.items()}
    varied = holding_effect_sd(scenario) if "icc" in held else scenario
    found["power_at_prior_means"] = float(power_grid(varied, means)["power"])
    return found | {"prior_impossible_share": planned.impossible}
