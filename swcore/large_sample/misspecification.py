"""What a wrong working model costs, without simulation. Weaker with few clusters."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from swcore.correlation.components import Components
from swcore.correlation.resolved import resolve
from swcore.correlation.structures import STRUCTURES, WORKING_MODELS, Structure
from swcore.design.schedule import Schedule
from swcore.design.weights import Weights
from swcore.errors import InputError, UndefinedError
from swcore.large_sample.limiting_drift import limiting_drift
from swcore.large_sample.limiting_parameters import LimitingFit, best_variance
from swcore.rules.truth import CORRELATION_KEYS
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.sizing.axes import array_keys
from swcore.sizing.grid import Grid, Results, like_clusters, over_grid
from swcore.sizing.power import counted_df, planned_counts, power_grid
from swcore.sizing.variance import PlannedFit
from swcore.study.restructure import with_structure

# In a four-level trial these change which providers and people are treated.
_FOUR_LEVEL_LAYOUT = ("clusters", "divisions", "providers", "control_share")
_ENOUGH_CLUSTERS = 30  # With fewer, taking the variances as known is optimistic.
_NO_LIMIT = "does not settle on one answer under this truth."


def working_structure(scenario: Scenario, spec: AnalysisSpec) -> Structure:
    """The linear model of `spec`, or an `InputError` if the large-sample method does not apply."""
    truth = scenario.truth
    name = truth.structure if spec.model == "true" else spec.model
    if not truth.kind.linear:
        raise InputError("The large-sample method covers continuous outcomes. Simulate this one.")
    if truth.covariate is not None:
        raise InputError(
            "The large-sample method has no covariate. Remove age from the truth, or simulate."
        )
    if scenario.sweep:
        raise InputError("sweep: the large-sample method takes one scenario; remove the sweep.")
    if name in STRUCTURES and STRUCTURES[name].drifts:
        raise InputError(f"The large-sample method has no formula for fitting {name}. Simulate it.")
    if name not in WORKING_MODELS:
        raise InputError(f"The large-sample method covers mixed models and OLS, not {name}.")
    return WORKING_MODELS[name]


def few_clusters_warning(scenario: Scenario, changes: Mapping[str, Any] | None = None) -> str:
    """Empty unless the scenario, or a point of `changes`, has few clusters in all or in an arm."""
    treated = resolve(scenario).schedule.treatment > 0
    clusters, arm = len(treated), int(min(treated.any(1).sum(), (~treated).any(1).sum()))
    if clusters < _ENOUGH_CLUSTERS:
        where = f"With {clusters} clusters"
    elif 2 * arm < _ENOUGH_CLUSTERS:
        where = f"With {arm} clusters in one arm"
    elif np.min((changes or {}).get("clusters", clusters)) < _ENOUGH_CLUSTERS:
        where = f"Below {_ENOUGH_CLUSTERS} clusters"
    else:
        return ""
    return (
        f"{where} this map is optimistic: it takes the variances as known, so real coverage can "
        "be several points lower, and type I error higher. Check by simulation."
    )


@contextmanager
def _limiting(scenario: Scenario, spec: AnalysisSpec, name: str) -> Iterator[PlannedFit]:
    """The plan to take a limit of. An `InputError` says why the model `name` has none."""
    try:
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            yield PlannedFit(Grid.of(scenario), spec)
    except UndefinedError as reason:
        raise InputError(f"{name}: {reason}") from None


def settled_components(scenario: Scenario, spec: AnalysisSpec) -> Components:
    """The variances to which the working model's estimates tend."""
    name = scenario.truth.structure if spec.model == "true" else spec.model
    drifts = name in STRUCTURES and STRUCTURES[name].drifts
    # The method's limits on the truth are the same for every model.
    structure = working_structure(scenario, AnalysisSpec() if drifts else spec)
    with _limiting(scenario, spec, name) as plan:
        if drifts:
            return limiting_drift(plan)
        values = LimitingFit(plan, structure).values[0]
    if np.isnan(values).any():
        raise InputError(f"{structure.name} {_NO_LIMIT}")
    named = dict(zip(structure.parameters, values, strict=True))
    return structure.components(named, plan.grid.schedule)


@dataclass(frozen=True, eq=False)
class Settled:
    """At the model's large-sample variances, which a wrong model for the effect changes."""

    weights: Weights
    tends_to: float
    target: float


@lru_cache(maxsize=32)
def settled_weights(scenario: Scenario, spec: AnalysisSpec) -> Settled:
    """What a linear working model averages, and what its estimate then tends to."""
    structure = working_structure(scenario, spec)
    with _limiting(scenario, spec, structure.name) as plan:
        fit = LimitingFit(plan, structure)
        weights, tends_to = fit.weights, float(fit.summary[0][0])
    if np.isnan(tends_to):
        raise InputError(f"{structure.name} {_NO_LIMIT}")
    return Settled(weights, tends_to, float(plan.target[0]))


def misspecification_grid(
    scenario: Scenario, spec: AnalysisSpec, changes: Mapping[str, Any] | None = None
) -> Results:
    """Measures of the model-based interval at each point of `changes`.

    The claimed SE is treated as fixed, and the interval uses the first df of `spec`.
    """
    structure = working_structure(scenario, spec)

    def measures(grid: Grid) -> Results:
        best = PlannedFit(grid, spec)
        estimate, claimed, actual = LimitingFit(best, structure).summary
        spread, truth = np.sqrt(actual), best.target
        df = counted_df(spec.df[0], planned_counts(best))
        alpha = grid.get("alpha", scenario.alpha)
        critical = np.where(np.isinf(df), special.ndtri(alpha / 2), special.stdtrit(df, alpha / 2))
        half_width = -critical * np.sqrt(claimed) / spread
        bias = np.where(np.abs(estimate - truth) < 1e-9 * spread, 0.0, estimate - truth)

        def outside(centre: Any) -> Any:
            shift = centre / spread
            return special.ndtr(shift - half_width) + special.ndtr(-shift - half_width)

        return {
            "se_error_pct": 100 * (np.sqrt(claimed) / spread - 1),
            "coverage": 1 - outside(bias),
            "rejection": outside(estimate),
            "bias": bias,
            "efficiency": best_variance(best) / actual,
            "empirical_se": spread,
            "mean_se": np.sqrt(claimed),
        }

    design = scenario.design

    def numbers(schedule: Schedule) -> int:
        groups = len(like_clusters(schedule)[0])
        if design.size_cv or "size_cv" in (changes or {}):
            groups = max(2 * groups, 32)
        if design.attrition is not None:
            groups *= schedule.periods
        return groups * schedule.periods**2

    layout_keys = list(_FOUR_LEVEL_LAYOUT) if design.kind == "four_level" else []
    if layout_keys and design.randomised_level == 1:
        layout_keys.append("size")
    return over_grid(scenario, changes or {}, measures, layout_keys=layout_keys, numbers=numbers)


def _as_correlations(grid: Grid) -> Results:
    """The truth at each point as a planner would quote it, however it is typed."""
    parts = grid.parts
    lasting, between = parts.variance("lasting"), parts.variance("lasting", "passing")
    person, rest = parts.variance("person"), parts.variance("person", "residual")
    found = {"icc": between / (between + rest), "total_sd": np.sqrt(parts.variance())}
    if parts.cluster_period is not None:
        share = np.where(between > 0, lasting / between, 1.0)
        found["cac" if parts.decay is None else "lasting_share"] = share
    return found | ({} if parts.person is None else {"iac": person / rest})


def planning_gap(
    scenario: Scenario, planned_structure: str, changes: Mapping[str, Any] | None = None
) -> Results:
    """Power as planned under another structure with the same ICC (and CAC, where it has one),
    and the power that a correct analysis attains under the truth."""
    changes = dict(changes or {})
    assumed = with_structure(scenario, planned_structure)
    if assumed.truth.kind.linear:
        # Its value at each point follows below.
        truth = assumed.truth.model_copy(update={"residual_sd": None, "total_sd": 1.0})
        assumed = assumed.model_copy(update={"truth": truth})
    spreads = {*CORRELATION_KEYS, "total_sd", "residual_sd"}
    planned_keys = spreads & array_keys(assumed)
    only_planned = planned_keys - array_keys(scenario) - {"icc", "total_sd"}
    true = {key: values for key, values in changes.items() if key not in only_planned}
    attained = power_grid(scenario, true)["power"]
    quoted = over_grid(scenario, true, _as_correlations)
    own = {k: v for k, v in (quoted | changes).items() if k in planned_keys or k not in spreads}
    planned, attained = np.broadcast_arrays(power_grid(assumed, own)["power"], attained)
    planned = np.where(np.isnan(attained), np.nan, planned)
    return {"planned_power": planned, "attained_power": attained, "power_gap": attained - planned}
