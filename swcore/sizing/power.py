"""Power over a grid of scenarios. Every page, plot and export takes its power and df from here."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from swcore.arrays import Floats
from swcore.errors import InputError
from swcore.inference.methods import DEGREES_OF_FREEDOM, Counts, counts_of
from swcore.scenario.model import Scenario
from swcore.sizing import four_level
from swcore.sizing.exact import exact_estimates, exact_needs
from swcore.sizing.grid import Grid, Results, over_grid
from swcore.sizing.variance import LINEAR_RISKS, PlannedFit, may_miss, method_of, planned_analysis
from swcore.truth.means import is_conditional, link_of


def alpha_of(scenario: Scenario) -> float:
    return scenario.power.alpha or scenario.alpha


def two_sided_power(shift: Floats, df: Floats, alpha: Any, test: str, se_ratio: Any = 1) -> Floats:
    """Power of a two-sided test when the effect is `shift` standard errors from zero, and the
    test's own standard error is `se_ratio` times the true one."""
    shift = np.abs(shift)
    if test == "z":
        critical = -special.ndtri(alpha / 2) * se_ratio
        return special.ndtr(shift - critical) + special.ndtr(-shift - critical)
    critical = -special.stdtrit(df, alpha / 2) * se_ratio
    if test == "shifted_t":
        return special.stdtr(df, shift - critical)
    # Far out in a tail SciPy answers NaN; there the chance is 0 or 1 to full precision.
    near = special.nctdtr(df, -np.minimum(shift, 1e4), -critical)
    far = special.nctdtr(df, np.minimum(shift, 40), -critical)
    power = np.where(np.isnan(near), shift > critical, near) + np.nan_to_num(far)
    return np.where(np.isnan(shift + critical), np.nan, np.minimum(power, 1))


def planned_df(scenario: Scenario, counts: Counts) -> Floats:
    return counted_df("normal" if scenario.power.test == "z" else scenario.power.df, counts)


def planned_counts(fit: PlannedFit) -> Counts:
    grid, schedule = fit.grid, fit.grid.schedule
    counts = counts_of(schedule, fit.mean, 0, fit.mean.columns.shape[-1])
    clusters = grid.get("clusters", schedule.clusters)
    if schedule.nesting is not None:
        divisions, providers, size = grid.cluster_shape
        cells = clusters * divisions * providers
        split = 2 if grid.scenario.design.randomised_level == 1 else 1
        return counts._replace(clusters=clusters, cells=cells * split, observations=cells * size)
    first, members = fit.groups
    cells = members @ schedule.measured[first].sum(1) * fit.mean.cells / schedule.measured.sum()
    observations = (members * grid.sizes(first).sum(2)).sum(1)
    return counts._replace(clusters=clusters, cells=cells, observations=observations)


def counted_df(rule: str, counts: Counts) -> Floats:
    """Infinite for a rule that is estimated from each trial, as it is in large samples."""
    count = DEGREES_OF_FREEDOM[rule].count
    df = np.atleast_1d(np.inf if count is None else count(counts))
    return np.where(df >= 1, df, np.nan)


def null_se_ratio(found: Mapping[str, Any]) -> Any:
    """The SE that sets the test's threshold, over the true one; 1 unless power is linearised."""
    return np.sqrt(found.get("variance_null", found["variance"]) / found["variance"])


def power_at(grid: Grid, shift: Floats, df: Floats, se_ratio: Any = 1) -> Floats:
    """Of the planned test, on these degrees of freedom."""
    test = grid.scenario.power.test
    if test != "shifted_t":
        test = "z" if np.isinf(df).any() else "t"
    return two_sided_power(shift, df, grid.get("alpha", alpha_of(grid.scenario)), test, se_ratio)


def follows_weights(scenario: Scenario) -> bool:
    """Whether what the estimate tends to is worked out from its weights on the cells."""
    periods = scenario.design.kind != "four_level"
    return may_miss(scenario) and periods and method_of(scenario) != "exact"


def as_tested(grid: Grid, effect: Floats) -> Floats:
    """An effect on the truth's link scale, moved to the scale of the planned test."""
    if grid.scenario.power.approximation not in LINEAR_RISKS:
        return effect
    mean, baseline = link_of(grid.scenario.truth).inverse, grid.baseline_and_curve[0][:, 0]
    return mean(baseline + effect) - mean(baseline)


def power_of(grid: Grid, individuals: bool = False) -> Results:
    scenario, plan = grid.scenario, grid.scenario.power
    fit = PlannedFit(grid, planned_analysis(scenario), individuals)
    method, periods, found = method_of(scenario), grid.schedule.nesting is None, Results()
    if method == "exact":
        effect, variance, found["cluster_sd"] = exact_estimates(fit)
    else:
        effect, variance = fit.target, fit.variance() if periods else four_level.variance(grid)
    if method == "linearised":
        found["variance_null"] = replace(fit, null=True).variance()
    tends_to = as_tested(grid, fit.expectation() if follows_weights(scenario) else effect)
    spreads = four_level.arm_spreads(grid)
    if plan.approximation in LINEAR_RISKS:
        control, treated = grid.arm_means(effect)
        effect, spreads = treated - control, (np.sqrt(fit.linear_variance),) * 2
    counts = planned_counts(fit)
    df = planned_df(scenario, counts)
    individual = 2 * (spreads[0] ** 2 + spreads[1] ** 2) / counts.observations
    se_ratio = null_se_ratio(found | {"variance": variance})
    found = {
        "effect": effect,
        "variance": variance,
        "df": df,
        "power": power_at(grid, tends_to / np.sqrt(variance), df, se_ratio),
        "observations": counts.observations,
        "design_effect": variance / individual,
    } | found
    if may_miss(scenario):
        found["expected_estimate"] = tends_to
    return {name: np.where(np.isnan(variance), np.nan, values) for name, values in found.items()}


def no_formula(scenario: Scenario) -> list[str]:
    """What only simulation can give the power of."""
    truth = scenario.truth
    instead = 'Simulate it (power.simulate = "power")'
    if truth.size_effect or truth.size_baseline:
        return [
            f"truth.{'size_effect' if truth.size_effect else 'size_baseline'}: power has no "
            f"formula where the outcome depends on cluster size. {instead}, or set this to 0."
        ]
    if truth.covariate and is_conditional(truth):
        return [
            f"truth.covariate: power has no formula for a {truth.outcome} outcome that depends "
            f"on age. {instead}, or leave age out."
        ]
    return []


def check_plannable(scenario: Scenario) -> None:
    truth, plan = scenario.truth, scenario.power
    problems, linear = no_formula(scenario), plan.approximation in LINEAR_RISKS
    if scenario.sweep:
        problems.append("sweep: power is computed for one scenario; remove the sweep.")
    if plan.approximation == "exact" and (needs := exact_needs(scenario)):
        problems.append(
            f"power.approximation: the exact method needs {', and '.join(needs)}. The nearest that "
            f'suits this trial is "{"linearised" if is_conditional(truth) else "marginal"}".'
        )
    elif plan.approximation == "linearised" and not is_conditional(truth):
        problems.append(
            'power.approximation: "linearised" is for a binary or count mixed model, typed with '
            'cluster_sd. For this truth, use "marginal".'
        )
    elif linear and is_conditional(truth):
        problems.append(
            f'power.approximation: "{plan.approximation}" needs a truth typed with an icc. For '
            'one typed with cluster_sd, use "linearised".'
        )
    elif linear and (not truth.kind.family.one_event or truth.correlations):
        problems.append(
            "power.approximation: Hussey and Hughes's approximation and the pooled one are for "
            "binary outcomes in designs with periods."
        )
    if problems:
        raise InputError(problems)


def effect_link(scenario: Scenario) -> str:
    """The scale of the effect and variance that power reports."""
    if scenario.power.approximation in LINEAR_RISKS:
        return "identity"
    return link_of(scenario.truth).name


def power_grid(
    scenario: Scenario, changes: Mapping[str, Any] | None = None, *, individuals: bool = False
) -> Results:
    """Effect, variance, df, power, observations and design effect at each point of `changes`."""
    check_plannable(scenario)
    if scenario.design.kind == "four_level":
        return over_grid(scenario, changes or {}, power_of, numbers=lambda each: each.periods)
    return over_grid(scenario, changes or {}, partial(power_of, individuals=individuals))
