"""The scenario follows the visitor to pages that cannot take it as it is. These stand in, and
say so."""

import streamlit as st

from swcore.scenario.model import Scenario
from swcore.study.marginal import as_marginal
from swcore.study.matrices import as_linear
from swcore.truth.means import is_conditional


def plannable(scenario: Scenario) -> Scenario:
    place = st.container()
    if not is_conditional(scenario.truth):
        return scenario
    marginal = as_marginal(scenario)
    place.info(
        "Your truth is a mixed model. Power is for the population-average model with "
        "the same means "
        "and nearly the same correlations, whose values are given below."
    )
    return marginal


def mappable(scenario: Scenario) -> Scenario:
    place, truth = st.container(), scenario.truth
    linear = as_linear(scenario)[0]
    if truth.outcome != "continuous":
        place.info(
            "The map is for continuous outcomes. It shows one with the correlations of your "
            f"{truth.outcome} "
            "outcome, and no effect or trend, as a guide. The Simulate page handles yours exactly."
        )
    elif truth.covariate is not None:
        place.warning(
            "The map leaves out the effect of age, and so any bias from it. The Simulate "
            "page includes it."
        )
    return linear
