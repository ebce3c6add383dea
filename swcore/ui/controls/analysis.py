"""Controls for the working models, and for the size of the run."""

import copy
from functools import partial
from typing import Any

import streamlit as st

from swcore.errors import InputError
from swcore.fitting.estimators import ESTIMATORS
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS
from swcore.rules.analysis import model_labels
from swcore.scenario.keys import keys_of, needing
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.study import parameters
from swcore.ui import state
from swcore.ui.controls import edits
from swcore.ui.controls.axes import freed
from swcore.ui.controls.fields import Fields, format_numbers, parse_numbers, section
from swcore.ui.widgets import choose, mirrored
from swcore.wording import inline, label

TIME_MODELS, EFFECT_MODELS = (
    dict(keys_of(AnalysisSpec)[key].choices) for key in ("time", "effect")
)


def model_title(name: str) -> str:
    return (
        "true: the structure that made the data"
        if name == "true"
        else f"{name}: {inline(ESTIMATORS[name].title)}"
    )


def error_title(name: str) -> str:
    return "Model-based" if name == "model" else f"{name}: {STANDARD_ERRORS[name].title}"


def df_title(name: str) -> str:
    return DEGREES_OF_FREEDOM[name].title


def _listed(analyses: list[dict[str, Any]], key: str) -> list[str]:
    values = (Fields("analysis", [spec])[key] for spec in analyses)
    return list(
        dict.fromkeys(
            name for value in values for name in ([value] if isinstance(value, str) else value)
        )
    )


def analysis_controls() -> None:
    draft = state.draft()
    analyses = draft.setdefault("analysis", [])
    offered, chosen = edits.offered_models(draft), _listed(analyses, "model")

    def set_models(names: list[str]) -> None:
        template = {
            k: v for k, v in (analyses or [{}])[0].items() if k not in ("label", "family", "link")
        }
        analyses[:] = [spec for spec in analyses if spec.get("model", "EXCH") in names]
        for name in names:
            if name not in chosen:
                family = {"family": offered[name]} if offered.get(name) else {}
                analyses.append(copy.deepcopy(template) | {"model": name} | family)

    about = "The models fitted to every simulated trial. RI adds a random intervention effect."
    options = list(dict.fromkeys([*offered, *chosen]))
    st.multiselect(
        "Working models",
        options,
        format_func=model_title,
        help=about,
        select_all=False,
        wrap=True,
        **mirrored("models", chosen, set_models),
    )
    if not analyses:
        return
    everyone = Fields("analysis", analyses)
    errors, rules = edits.offered_methods(draft)
    for key, title, names, titles in (
        ("se", "Standard errors", errors, error_title),
        ("df", "Degrees of freedom", rules, df_title),
    ):
        current = _listed(analyses, key)
        st.multiselect(
            title,
            list(dict.fromkeys([*names, *current])),
            format_func=titles,
            select_all=False,
            wrap=True,
            **everyone.bind(key, current),
        )
    with st.expander("What each model adjusts for"):
        _mean_models(analyses)


def _mean_models(analyses: list[dict[str, Any]]) -> None:
    draft = state.draft()
    names = model_labels(edits.readable(draft).analysis)
    titles = dict(enumerate(names)) | {-1: "All working models"}
    about = "Change one analysis, or all at once."
    index = choose(
        "Edit", [-1, *range(len(names))], "edited-analysis", about, titles=titles.__getitem__
    )
    fields = Fields("analysis", analyses if index < 0 else [analyses[index]])

    def store(key: str, value: str) -> None:
        fields.store(key, value)
        for dependant in needing(AnalysisSpec, key):
            fields.store(dependant, None)

    if draft["design"].get("kind") != "four_level":
        for key in ("time", "effect"):
            fields.select(key, store=partial(store, key))
            fields.show(*needing(AnalysisSpec, key))
    if "covariate" in draft["truth"]:
        fields.show("covariate")
    if draft["truth"].get("outcome", "continuous") != "continuous":
        for key in ("family", "link"):
            titles_of = {"": "The usual one", **fields.declared(key).choices}
            bound = fields.bind(
                key,
                fields[key] or "",
                partial(lambda name, new: fields.store(name, new or None), key),
            )
            st.selectbox(label(key), list(titles_of), format_func=titles_of.__getitem__, **bound)
    fields.show("permutations")
    if index >= 0:
        st.text_input(
            "Name",
            max_chars=80,
            **fields.bind(
                "label",
                fields["label"] or "",
                lambda new: fields.store("label", new.strip() or None),
            ),
        )

        def duplicate() -> None:
            analyses.append(
                copy.deepcopy(analyses[index]) | {"label": f"{fields['model']} {len(analyses) + 1}"}
            )
            state.view()["edited-analysis"] = len(analyses) - 1

        with st.container(horizontal=True):
            st.button(
                "Add a copy",
                on_click=duplicate,
                help="The same model again, to give it another mean model.",
            )
            st.button(
                "Remove",
                on_click=analyses.__delitem__,
                args=(index,),
                help="Take this analysis out.",
            )


def run_controls() -> None:
    fields = section("")
    left, right = st.columns(2)
    with left:
        fields.show("replicates")
    with right:
        fields.show("seed")
    fields.show("alpha")


def _sweep_start(scenario: Scenario, key: str) -> list[float]:
    low, high = parameters.usual_range(scenario, key)
    if key == "clusters":
        return [
            count
            for step in (1, 2, 4)
            if (count := step * int(parameters.current(scenario, key))) <= 2000
        ]
    if key == "icc" and scenario.truth.icc_treated is not None:
        high = scenario.truth.icc_treated
    values = parameters.spaced(key, low, high, 4 if key in parameters.WHOLE else 5)
    return [int(v) if key in parameters.WHOLE else float(f"{v:.3g}") for v in values]


def sweep_controls() -> None:
    draft = state.draft()
    axes = draft.get("sweep", {})
    try:
        scenario = state.scenario(analyses=False)
        offered = parameters.parameters(scenario)
    except InputError:
        offered = []

    def set_keys(keys: list[str]) -> None:
        nonlocal scenario
        if offered and (held := freed(scenario, keys))[1]:
            scenario = held[0]
            edits.switch_key(draft, "icc_treated", "treatment_sd", 0.0)
            st.toast(held[1])
        draft["sweep"] = {key: axes.get(key) or _sweep_start(scenario, key) for key in keys}
        if not keys:
            del draft["sweep"]

    st.multiselect(
        "Sweep one or two parameters",
        list(dict.fromkeys([*offered, *axes])),
        format_func=label,
        max_selections=max(2, len(axes)),
        placeholder="None: one scenario",
        help="Simulate every combination of the values below, and draw curves.",
        select_all=False,
        wrap=True,
        **mirrored("sweep", list(axes), set_keys),
    )
    for key, values in axes.items():
        bound = mirrored(
            f"sweep.{key}",
            format_numbers(values),
            partial(lambda name, text: axes.update({name: parse_numbers(text)}), key),
        )
        st.text_input(f"{label(key)}: values", help="Separate the values with commas.", **bound)
