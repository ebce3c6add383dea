"""The same trial under another correlation structure."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from swcore.correlation.conversion import correlation_keys
from swcore.correlation.resolved import resolve
from swcore.correlation.structures import STRUCTURES
from swcore.errors import InputError
from swcore.rules.check import checked
from swcore.rules.truth import CORRELATION_KEYS
from swcore.scenario.model import KEYS, Scenario
from swcore.truth.means import is_conditional


def with_structure(
    scenario: Scenario, name: str, values: Mapping[str, Any] | None = None
) -> Scenario:
    """Keep the total SD and the correlations that `name` shares; `values` or typical ones fill the
    rest."""
    if name not in STRUCTURES:
        raise InputError(f"truth.structure: there is no {name}.")
    truth, schedule = scenario.truth, resolve(scenario).schedule
    described = resolve(scenario).described
    known = {key: value for key, value in described.items() if np.isfinite(value)}
    known |= {key: value for key, value in truth if value is not None} | dict(values or {})
    data = scenario.model_copy(update={"analysis": (), "sweep": ()}).to_dict()
    kept = {key: value for key, value in data["truth"].items() if key not in CORRELATION_KEYS}
    people = STRUCTURES[name].has("person"), resolve(scenario).structure.has("person")
    # A residual SD means the same total only while the person's share stays as it is.
    if truth.kind.linear and (truth.cluster_sd is not None or people[0] != people[1]):
        kept = {k: v for k, v in kept.items() if k != "residual_sd"}
        kept["total_sd"] = known["total_sd"]
    # The SDs of a binary or count mixed model are on the link scale, and have no ICC to become.
    for key in correlation_keys(STRUCTURES[name], as_sd=is_conditional(truth)):
        key = "treatment_sd" if key == "icc_treated" and truth.treatment_sd is not None else key
        kept[key] = known[key] if key in known else KEYS[key].start(known, schedule.periods)
    return checked(data | {"truth": kept | {"structure": name}})
