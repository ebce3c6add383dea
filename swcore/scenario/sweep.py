"""Change keys of a scenario by name, and spell out a sweep."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

from swcore.scenario.model import CovariateSpec, DesignSpec, Scenario, TruthSpec
from swcore.scenario.truth import LEVEL_KEYS

_SECTIONS = (
    dict.fromkeys(CovariateSpec.model_fields, ("truth", "covariate"))
    | dict.fromkeys(DesignSpec.model_fields, ("design",))
    | dict.fromkeys(TruthSpec.model_fields.keys() - {"covariate"}, ("truth",))
    | dict.fromkeys(("alpha", "estimand"), ())
)
CORRELATION_LEVELS = tuple(LEVEL_KEYS)
SWEEPABLE = (*sorted(_SECTIONS), *CORRELATION_LEVELS)

# Two ways to say one thing: setting the first clears the second.
_REPLACES = {"clusters": "clusters_per_sequence", "clusters_per_sequence": "clusters"}


def value_of(scenario: Scenario, key: str) -> Any:
    if key in CORRELATION_LEVELS:
        return (scenario.truth.correlations or (None,) * 3)[CORRELATION_LEVELS.index(key)]
    section: Any = scenario
    for name in _SECTIONS[key]:
        section = getattr(section, name)
    return getattr(section, key, None)


def changed(scenario: Scenario, values: Mapping[str, Any]) -> dict[str, Any]:
    """The scenario's data with `values` set and no sweep, still to be checked."""
    data = scenario.model_copy(update={"sweep": ()}).to_dict()
    for key, value in values.items():
        if key in CORRELATION_LEVELS:
            correlations = data["truth"].setdefault("correlations", [0, 0, 0])
            correlations[CORRELATION_LEVELS.index(key)] = value
            continue
        section = data
        for name in _SECTIONS[key]:
            section = section.setdefault(name, {})
        section.pop(_REPLACES.get(key, ""), None)
        section[key] = value
    return data


def points(scenario: Scenario) -> Iterator[dict[str, Any]]:
    """Every combination of the swept values; one empty point when nothing is swept."""
    axes = dict(scenario.sweep)
    for values in product(*axes.values()):
        yield dict(zip(axes, values, strict=True))


def describe(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in point.items())
