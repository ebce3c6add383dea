"""The nearest scenario and method that the power formulas can take."""

from functools import lru_cache

from swcore.formatting import listed
from swcore.scenario.model import Scenario
from swcore.sizing.exact import exact_needs
from swcore.sizing.variance import LINEAR_RISKS
from swcore.study.marginal import as_marginal
from swcore.truth.means import is_conditional


@lru_cache(maxsize=32)
def plannable(scenario: Scenario) -> tuple[Scenario, str]:
    """The scenario without its simulated power, and a sentence on whatever else was changed."""
    method, said = scenario.power.approximation, ""
    if method in LINEAR_RISKS and is_conditional(scenario.truth):
        scenario = as_marginal(scenario)
        said = (
            "Your truth is a mixed model. This formula is for the population-average model with "
            "the same means and nearly the same correlations."
        )
    elif method == "exact" and (needs := exact_needs(scenario)):
        method = "marginal"
        said = f"The usual formula stands in, as the exact one needs {listed(needs)}."
    elif method == "linearised" and not is_conditional(scenario.truth):
        method = "marginal"
    plan = scenario.power.model_copy(update={"simulate": None, "approximation": method})
    return scenario.model_copy(update={"power": plan}), said
