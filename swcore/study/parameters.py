"""The numbers of a scenario that can be varied, and the range over which each usually is."""

from typing import Any

import numpy as np

from swcore import limits
from swcore.arrays import Floats
from swcore.correlation.conversion import components_of, correlation_keys
from swcore.correlation.structures import STRUCTURES
from swcore.design.schedule import build_schedule
from swcore.scenario.model import Scenario
from swcore.scenario.sweep import CORRELATION_LEVELS, value_of
from swcore.truth.means import TYPED_EFFECTS

WHOLE = ("clusters", "size", "sequences", "periods", "divisions", "providers")

_CORRELATIONS = (
    "icc",
    "cac",
    "iac",
    "icc_treated",
    "lasting_share",
    "treatment_correlation",
    "cluster_sd",
    "cluster_period_sd",
    "person_sd",
    "treatment_sd",
    "slope_sd",
    "slope_correlation",
    "across_arms",
)
_FIXED_RANGES = {
    "cac": (0.2, 1.0),
    "iac": (0.0, 0.9),
    "lasting_share": (0.2, 1.0),
    "across_arms": (0.0, 1.0),
    "churn": (0.0, 1.0),
    "attrition": (0.0, 0.6),
    "size_cv": (0.0, 1.0),
    "control_share": (0.2, 0.8),
    "treatment_correlation": (-0.6, 0.6),
    "slope_correlation": (-0.9, 0.9),
}


def correlation_parameters(scenario: Scenario) -> list[str]:
    if scenario.truth.correlations:
        return list(CORRELATION_LEVELS)
    structure = STRUCTURES[scenario.truth.structure]
    used = {*correlation_keys(structure), *correlation_keys(structure, as_sd=True), "across_arms"}
    return [
        key for key in _CORRELATIONS if key in used and getattr(scenario.truth, key) is not None
    ]


def parameters(scenario: Scenario) -> list[str]:
    """Correlations first, then the design, then the effect."""
    design, truth = scenario.design, scenario.truth
    keys = correlation_parameters(scenario)
    keys += ["clusters", "size", "size_cv"] if design.sizes is None else []
    if design.kind == "four_level":
        keys += ["divisions", "providers", "control_share"]
    elif design.kind in ("stepped_wedge", "staircase") and design.sizes is None:
        keys += ["sequences"] * (
            len(design.clusters_per_sequence or ()) < 2
            and truth.trend_values is None
            and not STRUCTURES[truth.structure].has("typed")
        )
    if design.sampling == "open_cohort":
        keys.append("churn" if design.attrition is None else "attrition")
    typed = [key for key in TYPED_EFFECTS if getattr(truth, key) is not None]
    keys += (typed or ["effect"]) * (truth.effect_shape != "general")
    keys += [key for key in ("p_control", "rate_control") if getattr(truth, key) is not None]
    return keys + ["trend"] * (design.kind != "four_level" and len(truth.trend) == 1)


def current(scenario: Scenario, key: str) -> float:
    if key == "clusters":
        return build_schedule(scenario.design).clusters
    value: Any = value_of(scenario, key)
    return value[0] if isinstance(value, tuple) else value


def usual_range(scenario: Scenario, key: str) -> tuple[float, float]:
    """It always includes the scenario's own value."""
    value, truth = current(scenario, key), scenario.truth
    if key in _FIXED_RANGES:
        low, high = _FIXED_RANGES[key]
        high = (
            min(high, 0.95) if key == "cac" and STRUCTURES[truth.structure].shared_decay else high
        )
    elif key == "clusters":
        step = max(len(build_schedule(scenario.design).pattern), 2)
        low, high = max(step, 4), min(step * -(-3 * value // step), limits.CLUSTERS)
    elif key == "size":
        low, high = max(value // 10, 2), min(max(2 * value, 20), limits.CELL_SIZE)
    elif key in WHOLE:
        low, high = (
            2,
            min(2 * value, 20, current(scenario, "clusters") if key == "sequences" else 20),
        )
    elif key == "icc_treated":
        low, high = truth.icc or 0.0, min(2 * value + 0.05, 0.95)
    elif key in ("p_control", "p_treated"):
        reach = max(
            abs((truth.p_treated or 0.1) - (truth.p_control or 0)) * bool(truth.p_treated), 0.1
        )
        low, high = max(value - reach, min(value, 0.01)), min(value + reach, 0.99)
    elif key.endswith("_ratio"):
        low, high = sorted((1.0, value**2 if value != 1 else 2.0))
    elif key in ("effect", "risk_difference", "trend"):
        low, high = sorted((0.0, 2 * value or (0.5 if key == "effect" else 0.1)))
    elif key == "rate_control":
        low, high = value / 4, 2 * value
    elif key in ("icc", *CORRELATION_LEVELS):
        low, high = 0.0, min(max(2 * value, 0.2 if key == "icc" else 0.05), 0.95)
    else:
        low, high = 0.0, 2 * value or 0.5
    return float(f"{min(low, value):.6g}"), float(f"{max(high, value):.6g}")


def around(scenario: Scenario, key: str) -> list[float]:
    """The scenario's value, with a plausible one on either side."""
    value, (low, high) = current(scenario, key), usual_range(scenario, key)
    if key in _FIXED_RANGES or key.startswith("p_") or not value:
        sides = [value - (high - low) / 5, value + (high - low) / 5]
    elif key in CORRELATION_LEVELS and value > 0.3:
        sides = [value - 0.05, value + 0.05]
    else:
        sides = [value**0.5, value**1.5] if key.endswith("_ratio") else [value / 2, value * 2]
    rounded = (round(side) if key in WHOLE else float(f"{side:.2g}") for side in sides)
    return sorted({value, *(min(max(side, low), high) for side in rounded)})


def spaced(key: str, low: float, high: float, count: int) -> Floats:
    values = np.linspace(low, high, count)
    return np.unique(np.rint(values)) if key in WHOLE else values


def holding_effect_sd(scenario: Scenario) -> Scenario:
    """The same truth, typed so that the ICC can move without passing the treated ICC."""
    truth = scenario.truth
    if (
        truth.icc_treated is None
        or truth.outcome != "continuous"
        or not STRUCTURES[truth.structure].has("treatment")
    ):
        return scenario
    spread = float(np.sqrt(components_of(truth, build_schedule(scenario.design)).treatment))
    return scenario.model_copy(
        update={"truth": truth.model_copy(update={"icc_treated": None, "treatment_sd": spread})}
    )
