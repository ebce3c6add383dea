"""Which keys a grid can hold as arrays, and the scenario at each value of the others."""

from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from swcore import limits
from swcore.arrays import Flags, Floats
from swcore.correlation.conversion import keys_either_way
from swcore.correlation.resolved import resolve
from swcore.errors import InputError, suggest
from swcore.outcomes import BASELINE_KEYS, TYPED_EFFECTS
from swcore.rules.check import checked
from swcore.scenario.model import DesignSpec, Scenario, TruthSpec
from swcore.scenario.sweep import CORRELATION_LEVELS, SWEEPABLE, changed
from swcore.study.parameters import WHOLE
from swcore.truth.means import EFFECT_EXTRAS
from swcore.truth.sizes import is_informative

_FIELDS = Scenario.model_fields | DesignSpec.model_fields | TruthSpec.model_fields


def check_keys(changes: Mapping[str, Any]) -> None:
    if unknown := [key for key in changes if key not in SWEEPABLE]:
        raise InputError(
            f"{key}: this cannot be varied. {suggest(key, SWEEPABLE)}" for key in unknown
        )


def array_keys(scenario: Scenario) -> set[str]:
    """The keys that enter by arithmetic alone. Any other needs a scenario for each value."""
    design, truth = scenario.design, scenario.truth
    optional = set(keys_either_way(resolve(scenario).structure))
    optional |= {"total_sd", "residual_sd", "across_arms", *BASELINE_KEYS}
    optional |= {*EFFECT_EXTRAS, "size_baseline", "batch_trend"}
    keys = {k for k in (*optional, *TYPED_EFFECTS) if isinstance(getattr(truth, k), float | int)}
    keys |= {"alpha", "effect", "clusters", "size"}
    if design.sizes is None:
        keys.add("size_cv")
    if is_informative(truth):
        keys -= {"size", "size_cv"}
    if design.sampling == "open_cohort":
        keys.add("churn" if design.attrition is None else "attrition")
    if design.kind == "four_level":
        return keys | {"divisions", "providers", "control_share", *CORRELATION_LEVELS}
    return keys | {"trend"}


@cache
def _validator(key: str) -> TypeAdapter[Any]:
    field = _FIELDS[key]
    annotated: Any = Annotated[field.annotation, field]
    return TypeAdapter(annotated)


def in_range(key: str, values: Floats) -> Flags:
    """Counts may be fractional, for smooth contours, and size unlimited, for the limit of power."""
    if key in CORRELATION_LEVELS:
        return np.abs(values) <= 1
    if key in WHOLE:
        values = np.floor(np.minimum(values, limits.CELL_SIZE))

    def allowed(value: float) -> bool:
        try:
            _validator(key).validate_python(value)
        except ValidationError:
            return False
        return True

    distinct, position = np.unique(values, return_inverse=True)
    return np.array([allowed(value) for value in distinct.tolist()], dtype=bool)[position]


def scenario_at(scenario: Scenario, values: Mapping[str, float]) -> Scenario:
    """The checked scenario with `values` set. Its analyses play no part in planning."""
    if not values:
        return scenario
    typed = {
        key: round(value) if key in WHOLE or (key == "estimand" and value % 1 == 0) else value
        for key, value in values.items()
    }
    return checked(changed(scenario.model_copy(update={"analysis": ()}), typed))
