"""Power over a grid of scenarios. Every page, plot and export takes its power and df from here."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from swcore.arrays import Floats
from swcore.errors import InputError
from swcore.inference.methods import DEGREES_OF_FREEDOM, Counts, counts_of
from swcore.planning import four_level
from swcore.planning.grid import Grid, Results, over_grid
from swcore.planning.variance import (
    LINEAR_RISKS,
    PlannedFit,
    arm_means,
    linear_variance,
    may_miss,
    planned_analysis,
)
from swcore.scenario.model import Scenario
from swcore.truth.means import is_conditional, link_of


def alpha_of(scenario: Scenario) -> float:
    return scenario.power.alpha or scenario.alpha


def two_sided_power(shift: Floats, df: Floats, alpha: Any, test: str) -> Floats:
    """Power of a two-sided test when the effect is `shift` standard errors from zero."""
    shift = np.abs(shift)
    if test == "z":
        critical = -special.ndtri(alpha / 2)
        return special.ndtr(shift - critical) + special.ndtr(-shift - critical)
    critical = -special.stdtrit(df, alpha / 2)
    if test == "shifted_t":
        return special.stdtr(df, shift - critical)
    # Far out in a tail SciPy answers NaN; there the chance is 0 or 1 to full precision.
    near = special.nctdtr(df, -np.minimum(shift, 1e4), -critical)
    far = special.nctdtr(df, np.minimum(shift, 40), -critical)
    power = np.where(np.isnan(near), shift > critical, near) + np.nan_to_num(far)
    return np.where(np.isnan(shift + critical), np.nan, np.minimum(power, 1))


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


def power_at(grid: Grid, shift: Floats, df: Floats) -> Floats:
    """Of the planned test, on these degrees of freedom."""
    test = grid.scenario.power.test
    if test != "shifted_t":
        test = "z" if np.isinf(df).any() else "t"
    return two_sided_power(shift, df, grid.get("alpha", alpha_of(grid.scenario)), test)


def power_of(grid: Grid, individuals: bool = False) -> Results:
    scenario, plan = grid.scenario, grid.scenario.power
    fit = PlannedFit(grid, planned_analysis(scenario), individuals)
    variance = fit.variance() if grid.schedule.nesting is None else four_level.variance(grid)
    effect = fit.target
    tends_to = fit.expectation() if may_miss(scenario) and grid.schedule.nesting is None else effect
    spreads = four_level.arm_spreads(grid)
    if plan.approximation in LINEAR_RISKS:
        control, treated = arm_means(grid, effect)
        tends_to = link_of(scenario.truth).inverse(grid.baseline_and_curve[0][:, 0] + tends_to)
        tends_to = tends_to - control
        effect, spreads = treated - control, (np.sqrt(linear_variance(grid)),) * 2
    counts = planned_counts(fit)
    df = counted_df("normal" if plan.test == "z" else plan.df, counts)
    individual = 2 * (spreads[0] ** 2 + spreads[1] ** 2) / counts.observations
    found = {
        "effect": effect,
        "variance": variance,
        "df": df,
        "power": power_at(grid, tends_to / np.sqrt(variance), df),
        "observations": counts.observations,
        "design_effect": variance / individual,
    }
    if may_miss(scenario):
        found["expected_estimate"] = tends_to
    return {name: np.where(np.isnan(variance), np.nan, values) for name, values in found.items()}


def check_plannable(scenario: Scenario) -> None:
    truth, plan = scenario.truth, scenario.power
    problems = []
    if scenario.sweep:
        problems.append("sweep: power is computed for one scenario; remove the sweep.")
    if is_conditional(truth):
        problems.append(
            f"truth.cluster_sd: power for a {truth.outcome} outcome uses the marginal model; "
            "type the truth with an icc."
        )
    if truth.size_effect or truth.size_baseline:
        problems.append(
            f"truth.{'size_effect' if truth.size_effect else 'size_baseline'}: power has no "
            "formula where the outcome depends on cluster size. Simulate, or set this to 0."
        )
    if plan.approximation in LINEAR_RISKS and (truth.outcome != "binary" or truth.correlations):
        problems.append(
            "power.approximation: Hussey and Hughes's approximation and the pooled one are for "
            "binary outcomes in designs with periods."
        )
    if problems:
        raise InputError(problems)


def effect_link(scenario: Scenario) -> str:
    """The scale of the effect and variance that power reports."""
    return (
        "identity" if scenario.power.approximation in LINEAR_RISKS else link_of(scenario.truth).name
    )


def power_grid(
    scenario: Scenario, changes: Mapping[str, Any] | None = None, *, individuals: bool = False
) -> Results:
    """Effect, variance, df, power, observations and design effect at each point of `changes`."""
    check_plannable(scenario)
    if scenario.design.kind == "four_level":
        return over_grid(
            scenario, changes or {}, power_of, numbers=lambda schedule: schedule.periods
        )
    return over_grid(scenario, changes or {}, partial(power_of, individuals=individuals))
