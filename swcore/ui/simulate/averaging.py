"""What an analysis really averages: its weights, beside a true effect that the visitor shapes."""

import streamlit as st

from swcore.large_sample import averaged_effect
from swcore.large_sample.averaged_effect import Averaging, averagings
from swcore.report.figures import performance
from swcore.report.figures.effects import between_averages, effect_curves, target_and_estimate
from swcore.report.figures.weights import VIEWS, weights_figure
from swcore.simulation.result import Simulation
from swcore.study.nulls import is_null
from swcore.truth.sizes import is_informative
from swcore.truth.targets import effect_varies
from swcore.ui import widgets
from swcore.ui.controls import effects
from swcore.ui.controls.cards import card

_PREFIX = "averaged-"
_TESTS = {
    "equal_effects_rejection": "How often the test of a constant effect rejects",
    "size_test_rejection": "How often the test of informative size rejects",
    "global_rejection": "How often the test of no effect at any time rejects",
}


def show_averaging(result: Simulation) -> None:
    models, scenario = averagings(result), result.scenario
    controls, answer = st.columns([0.24, 0.76], gap="medium")
    if scenario.design.kind != "four_level":
        with controls, st.container(), card("The true effect", "effect"):
            effects.curve_controls(_PREFIX)
            effects.varying_controls(_PREFIX, typed=False)
    with answer:
        each = models[widgets.chosen("averaged-model", list(models))]
        with st.container(key="averaged"):
            widgets.finding(each.sentence())
        view = _choices(models, each)
        figures = [target_and_estimate(each, by_period=view == "period")]
        if each.weights:
            figures.insert(0, weights_figure(each.weights, each.wanted, view))
        widgets.panels(figures, "averaged")
        widgets.footnote(each.basis)
        if is_informative(scenario.truth):
            widgets.finding(averaged_effect.landing_sentence(next(iter(models.values()))))
            widgets.panels(between_averages(result), "landing")
        _tests(result, models)


def _choices(models: dict[str, Averaging], each: Averaging) -> str:
    first, second, third = st.columns([0.24, 0.36, 0.4], vertical_alignment="bottom")
    with first:
        widgets.choose("Analysis", list(models), "averaged-model")
    with second:
        effects.estimand_control(_PREFIX)
    views = [view for view in VIEWS if each.weights or view != "cell"]
    usual = "period" if each.by_period else "exposure"
    with third:
        return widgets.choose(
            "Show by", views, "averaged-by", default=usual, titles=VIEWS.get, buttons=True
        )


def _tests(result: Simulation, models: dict[str, Averaging]) -> None:
    table, alpha = result.table, result.scenario.alpha
    if sentence := averaged_effect.constancy_sentence(result):
        widgets.finding(sentence)
    elif add_analysis := effects.flexible_rival(result.scenario):
        about = "Adds a copy of the first analysis, with a separate effect for each time."
        st.button("Would a test of a constant effect notice?", on_click=add_analysis, help=about)
    flexible = any(each.model.mean.effect_terms > 1 for each in models.values())
    figures = effect_curves(result) if flexible else []
    truth = result.scenario.truth
    steady = not (effect_varies(truth) or truth.anticipation)
    for measure, title in _TESTS.items():
        if table.loc[table["measure"] == measure, "value"].notna().any():
            null = steady and (measure != "global_rejection" or bool(is_null(result.scenario)))
            figures.append(performance.by_method(table, measure, alpha, null=null, title=title))
    widgets.panels(figures, "effect")
