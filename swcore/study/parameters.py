"""The numbers of a scenario that can be varied, and the range over which each usually is."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from swcore import limits
from swcore.arrays import Floats
from swcore.correlation.conversion import keys_either_way
from swcore.correlation.resolved import resolve
from swcore.outcomes import TYPED_EFFECTS
from swcore.rules.truth import CORRELATION_KEYS
from swcore.scenario.keys import keys_of
from swcore.scenario.model import KEYS, DesignSpec, Scenario, TruthSpec
from swcore.scenario.sweep import CORRELATION_LEVELS, value_of

WHOLE = tuple(name for name, key in keys_of(DesignSpec).items() if key.whole)


def _axes(spec: DesignSpec | TruthSpec) -> list[str]:
    """The keys that can be an axis, apply, and have a value. The schedule counts the clusters."""
    return [
        name
        for name, key in keys_of(type(spec)).items()
        if key.axis
        and key.applies(spec.__getattribute__)
        and (getattr(spec, name) is not None or name in ("clusters", "sequences"))
    ]


def correlation_parameters(scenario: Scenario) -> list[str]:
    if scenario.truth.correlations:
        return list(CORRELATION_LEVELS)[:: 1 if resolve(scenario).structure.has("provider") else 2]
    used = {*keys_either_way(resolve(scenario).structure), "across_arms"}
    return [key for key in _axes(scenario.truth) if key in used]


def parameters(scenario: Scenario) -> list[str]:
    """Correlations first, then the design, then the effect."""
    design, truth = scenario.design, scenario.truth
    fixed = {*CORRELATION_KEYS, "across_arms"}
    if design.sizes is not None:
        fixed |= {"clusters", "size", "size_cv", "sequences"}
    by_period = truth.trend_values is not None or resolve(scenario).structure.has("typed")
    if by_period or len(design.clusters_per_sequence or ()) > 1:
        fixed.add("sequences")
    if truth.effect_shape == "general":
        fixed |= {"effect", *TYPED_EFFECTS}
    elif any(getattr(truth, key) is not None for key in TYPED_EFFECTS):
        fixed.add("effect")
    if design.kind == "four_level" or len(truth.trend) > 1:
        fixed.add("trend")
    free = [key for key in (*_axes(design), *_axes(truth)) if key not in fixed]
    return correlation_parameters(scenario) + free


def usual_axes(scenario: Scenario, offered: Sequence[str]) -> list[str]:
    """The two of `offered` over which a surface starts."""
    usual = ("alpha1", "alpha2") if scenario.truth.correlations else (offered[0], "cac", "size")
    return list(dict.fromkeys(key for key in (*usual, *offered) if key in offered))[:2]


def current(scenario: Scenario, key: str) -> float:
    if key == "clusters":
        return resolve(scenario).schedule.clusters
    value: Any = value_of(scenario, key)
    return value[0] if isinstance(value, tuple) else value


def usual_range(scenario: Scenario, key: str) -> tuple[float, float]:
    """It always includes the scenario's own value."""
    value, truth = current(scenario, key), scenario.truth
    if usual := KEYS[key].usual_range:
        low, high = sorted(usual(value) if callable(usual) else usual)
        if key == "cac" and resolve(scenario).structure.shared_decay:
            high = 0.95
    elif key == "clusters":
        step = max(len(resolve(scenario).schedule.pattern), 2)
        low, high = max(step, 4), min(step * -(-3 * value // step), limits.CLUSTERS)
    elif key in WHOLE:
        most = current(scenario, "clusters") if key == "sequences" else 20
        low, high = 2, min(2 * value, 20, most)
    elif key == "icc_treated":
        low, high = truth.icc or 0.0, min(2 * value + 0.05, 0.95)
    elif key in ("p_control", "p_treated"):
        difference = abs(truth.p_treated - (truth.p_control or 0)) if truth.p_treated else 0
        reach = max(difference, 0.1)
        low, high = max(value - reach, min(value, 0.01)), min(value + reach, 0.99)
    else:
        low, high = sorted((0.0, 2 * value or 0.5))
    return float(f"{min(low, value):.6g}"), float(f"{max(high, value):.6g}")


def around(scenario: Scenario, key: str) -> list[float]:
    """The scenario's value, with a plausible one on either side."""
    value, (low, high) = current(scenario, key), usual_range(scenario, key)
    if isinstance(KEYS[key].usual_range, tuple) or key.startswith("p_") or not value:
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
    effect_varies = truth.icc_treated is not None and resolve(scenario).structure.has("treatment")
    if not (effect_varies and truth.kind.linear):
        return scenario
    spread = float(np.sqrt(resolve(scenario).components.treatment))
    truth = truth.model_copy(update={"icc_treated": None, "treatment_sd": spread})
    return scenario.model_copy(update={"truth": truth})
