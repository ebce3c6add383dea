"""The analysis that a manuscript reports."""

from typing import Any

import streamlit as st

from swcore.fitting.estimators import ESTIMATORS
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS, errors_of, rules_of
from swcore.rules.analysis import fitter_of
from swcore.scenario.model import AnalysisSpec
from swcore.study.prepare import PERMUTATION
from swcore.ui import state
from swcore.ui.controls.analysis import EFFECT_MODELS, TIME_MODELS, df_title
from swcore.ui.controls.edits import offered_models, readable
from swcore.ui.widgets import choose, chosen
from swcore.wording import error_words, model_words

REALLOCATIONS = 199
_MEAN_MODEL = {
    "time": ("Time", TIME_MODELS, "How its model adjusts for calendar time."),
    "effect": (
        "Intervention effect",
        EFFECT_MODELS | {"delayed": "Half in the first period"},
        "How its model lets the effect change with time.",
    ),
    "age": (
        "Age",
        {"none": "Not adjusted", "baseline": "Age at entry", "current": "Current age"},
        "How its model adjusts for age.",
    ),
}


def _model() -> str:
    return chosen("claim-model", list(offered_models(state.draft())), "EXCH")


def _errors() -> list[str]:
    estimator = ESTIMATORS.get(_model())
    errors = errors_of(estimator) if estimator else STANDARD_ERRORS
    return list(dict.fromkeys([*errors, PERMUTATION]))


def _rules() -> list[str]:
    estimator = ESTIMATORS.get(_model())
    return rules_of(estimator) if estimator else list(DEGREES_OF_FREEDOM)


def _mean_model_keys() -> list[str]:
    return [name for name in _MEAN_MODEL if name != "age" or "covariate" in state.draft()["truth"]]


def main_controls() -> None:
    left, right = st.columns(2, gap="xsmall")
    with left:
        models, about = list(offered_models(state.draft())), "The model that the manuscript fits."
        choose("Its model", models, "claim-model", about, default="EXCH", titles=model_words)
    with right:
        about = "How the manuscript gets its interval. The degrees of freedom are under More."
        choose("Its standard error", _errors(), "claim-se", about, titles=error_words)


def other_controls() -> None:
    about = "What its intervals and tests refer to."
    choose("Degrees of freedom", _rules(), "claim-df", about, default="clusters-2", titles=df_title)
    for name in _mean_model_keys():
        label, titles, about = _MEAN_MODEL[name]
        choose(label, list(titles), f"claim-{name}", about, titles=titles.__getitem__)


def link() -> str:
    """The scale of the model's effect."""
    return fitter_of(method(), readable(state.draft())).link.name


def method() -> AnalysisSpec:
    model, se = _model(), chosen("claim-se", _errors())
    more: dict[str, Any] = {
        name.replace("age", "covariate"): chosen(f"claim-{name}", list(_MEAN_MODEL[name][1]))
        for name in _mean_model_keys()
    }
    if se == PERMUTATION:
        se, more["permutations"] = _errors()[0], REALLOCATIONS
    more["family"] = offered_models(state.draft())[model]
    df = chosen("claim-df", _rules(), "clusters-2")
    return AnalysisSpec(model=model, se=(se,), df=(df,), **more)
