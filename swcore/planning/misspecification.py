"""What a wrong working model costs, without simulation. Weaker with few clusters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from swcore.correlation.components import Components
from swcore.correlation.structures import WORKING_MODELS, Structure
from swcore.design.mean_model import build_mean_model
from swcore.design.schedule import Schedule, build_schedule
from swcore.errors import InputError, UndefinedError
from swcore.inference.wald import critical_value
from swcore.planning.expected import SettledFit, best_variance
from swcore.planning.grid import LAYOUT_KEYS, Grid, Results, over_grid
from swcore.planning.power import counted_df, planned_counts, power_grid
from swcore.planning.variance import PlannedFit
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.study.restructure import with_structure


def working_structure(scenario: Scenario, spec: AnalysisSpec) -> Structure:
    """The linear model of `spec`, or an `InputError` if the large-sample method does not apply."""
    truth = scenario.truth
    name = truth.structure if spec.model == "true" else spec.model
    if truth.outcome != "continuous":
        raise InputError("The large-sample method covers continuous outcomes. Simulate this one.")
    if truth.covariate is not None:
        raise InputError(
            "The large-sample method has no covariate. Remove age from the truth, or simulate."
        )
    if name not in WORKING_MODELS:
        raise InputError(f"The large-sample method covers mixed models and OLS, not {name}.")
    return WORKING_MODELS[name]


def settled_components(scenario: Scenario, spec: AnalysisSpec) -> Components:
    structure, schedule = working_structure(scenario, spec), build_schedule(scenario.design)
    try:
        mean = build_mean_model(schedule, spec, scenario.estimand)
        with np.errstate(invalid="ignore", divide="ignore"):
            values = SettledFit(Grid(scenario, schedule, {}), structure, mean).values[0]
    except UndefinedError as reason:
        raise InputError(f"{structure.name}: {reason}") from None
    if np.isnan(values).any():
        raise InputError(f"{structure.name} does not settle on one answer under this truth.")
    return structure.components(dict(zip(structure.parameters, values, strict=True)), schedule)


def misspecification_grid(
    scenario: Scenario, spec: AnalysisSpec, changes: Mapping[str, Any] | None = None
) -> Results:
    """Measures of the model-based interval at each point of `changes`.

    The claimed SE is treated as fixed, and the interval uses the first df of `spec`.
    """
    structure = working_structure(scenario, spec)

    def measures(grid: Grid) -> Results:
        best = PlannedFit(grid, spec)
        estimate, claimed, actual = SettledFit(grid, structure, best.mean).summary
        spread, truth = np.sqrt(actual), grid.estimand
        df = counted_df(spec.df[0], planned_counts(best))
        reach = critical_value(df, scenario.alpha) * np.sqrt(claimed) / spread
        bias = np.where(np.abs(estimate - truth) < 1e-9 * spread, 0.0, estimate - truth)

        def outside(centre: Any) -> Any:
            return special.ndtr(centre / spread - reach) + special.ndtr(-centre / spread - reach)

        return {
            "se_error_pct": 100 * (np.sqrt(claimed) / spread - 1),
            "coverage": 1 - outside(bias),
            "rejection": outside(estimate),
            "bias": bias,
            "efficiency": best_variance(grid, best.mean) / actual,
            "empirical_se": spread,
            "mean_se": np.sqrt(claimed),
        }

    def numbers(schedule: Schedule) -> int:
        spans = (
            schedule.periods**2 // 4
            if structure.follows_people and scenario.design.attrition
            else 1
        )
        return (len(schedule.pattern) + schedule.clusters // 8) * (schedule.periods * spans) ** 2

    layout_keys = (*LAYOUT_KEYS, "clusters", "divisions", "providers")
    return over_grid(scenario, changes or {}, measures, layout_keys=layout_keys, numbers=numbers)


def null_truth(scenario: Scenario) -> Scenario:
    """The same scenario with no effect at any time, for the type I error."""
    cleared = dict.fromkeys(
        ("effect_fractions", "effect_slope", "effect_values", "effect_half_time")
    )
    truth = scenario.truth.model_copy(update=cleared | {"effect": 0.0, "effect_shape": "constant"})
    return scenario.model_copy(update={"truth": truth})


def planning_gap(
    scenario: Scenario, planned_structure: str, changes: Mapping[str, Any] | None = None
) -> Results:
    """Power as planned under another structure with the same ICC (and CAC, where it has one),
    and the power that a correct analysis attains under the truth."""
    assumed = with_structure(scenario, planned_structure)
    own = {key: values for key, values in (changes or {}).items() if _uses(assumed, scenario, key)}
    attained = power_grid(scenario, changes)["power"]
    planned = np.where(np.isnan(attained), np.nan, power_grid(assumed, own)["power"])
    return {"planned_power": planned, "attained_power": attained, "power_gap": attained - planned}


def _uses(assumed: Scenario, scenario: Scenario, key: str) -> bool:
    return getattr(scenario.truth, key, None) is None or getattr(assumed.truth, key) is not None
