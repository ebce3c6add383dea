"""The scenario follows the visitor to pages that cannot take it as it is. These stand in."""

from functools import lru_cache

from swcore.scenario.model import Scenario
from swcore.study.marginal import as_marginal
from swcore.truth.means import is_conditional

STOOD_IN = (
    "Your truth is a mixed model. Power is for the population-average model with the same means "
    "and nearly the same correlations."
)

_as_marginal = lru_cache(maxsize=32)(as_marginal)


def plannable(scenario: Scenario) -> Scenario:
    return _as_marginal(scenario) if is_conditional(scenario.truth) else scenario
