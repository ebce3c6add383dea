"""The scenario follows the visitor to pages that cannot take it as it is. These stand in, and
say so."""

import streamlit as st

from swcore.scenario.model import Scenario
from swcore.study.marginal import as_marginal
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
