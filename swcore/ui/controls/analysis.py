"""Controls for the working models, and for the size of the run."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import streamlit as st

from swcore.errors import InputError
from swcore.fitting.estimators import ESTIMATORS
from swcore.inference.methods import DEGREES_OF_FREEDOM
from swcore.rules.analysis import model_labels
from swcore.scenario.keys import keys_of, needing
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.study import parameters
from swcore.ui import state
from swcore.ui.controls import edits
from swcore.ui.controls.axes import freed
from swcore.ui.controls.fields import Fields, format_numbers, parse_numbers, section
from swcore.ui.widgets import choose, mirrored, select
from swcore.wording import error_words, label, model_words

_MEAN_MODEL = ("time", "effect", "anticipation_term")
TIME_MODELS = dict(keys_of(AnalysisSpec)["time"].choices)
EFFECT_MODELS = dict(keys_of(AnalysisSpec)["effect"].choices)


def df_title(name: str) -> str:
    return DEGREES_OF_FREEDOM[name].title


def _distinct(analyses: list[dict[str, Any]], key: str) -> list[str]:
    """The distinct values of `key`, which holds one name or several in each analysis."""
    names: list[str] = []
    for spec in analyses:
        value = Fields("analysis", [spec])[key]
        names += [value] if isinstance(value, str) else value
    return list(dict.fromkeys(names))


def _as_model(spec: dict[str, Any], name: str) -> dict[str, Any]:
    """The same mean model and methods, with another working model."""
    family = edits.offered_models(state.draft()).get(name)
    own = {"label", "family", "link", "size_adjustment"}
    if name in ESTIMATORS and not ESTIMATORS[name].models_mean:
        own |= {*_MEAN_MODEL, *(key for k in _MEAN_MODEL for key in needing(AnalysisSpec, k))}
    kept = {key: value for key, value in spec.items() if key not in own}
    return copy.deepcopy(kept) | {"model": name} | ({"family": family} if family else {})


def some_analyses() -> list[dict[str, Any]]:
    """The draft's analyses. A draft from a planning page has none, and is given one."""
    draft = state.draft()
    if not draft.get("analysis"):
        draft["analysis"] = [{"model": "EXCH", "se": ["model", "CR3"]}]
        edits.repair_analyses(draft)
    return draft["analysis"]


def model_picker() -> AnalysisSpec | None:
    """The working model of the first analysis, and of any others that share it."""
    draft = state.draft()
    analyses = some_analyses()
    first = _distinct(analyses, "model")[0]

    def store(name: str) -> None:
        if name in _distinct(analyses, "model"):  # Already compared, so it moves to the front.
            analyses.sort(key=lambda spec: spec.get("model", "EXCH") != name)
            return
        for index, spec in enumerate(analyses):
            if spec.get("model", "EXCH") == first:
                own_label = {"label": spec["label"]} if "label" in spec else {}
                analyses[index] = _as_model(spec, name) | own_label

    titles = {name: model_words(name) for name in (*edits.offered_models(draft), first)}
    select("Working model", titles, label_visibility="collapsed", **mirrored("model", first, store))
    return next(iter(edits.readable(draft).analysis), None)


def _method_picker(key: str, title: str, offered: list[str], titles: Callable[[str], str]) -> None:
    """Methods for every analysis. Taking away the last one brings back the default."""
    analyses = state.draft()["analysis"]
    fields, current = Fields("analysis", analyses), _distinct(analyses, key)
    options = list(dict.fromkeys([*offered, *current]))
    bound = fields.bind(key, current, lambda names: fields.store(key, names or None))
    st.multiselect(title, options, format_func=titles, select_all=False, wrap=key != "se", **bound)


def main_controls() -> None:
    draft = state.draft()
    analyses = draft["analysis"]
    first, *rivals = _distinct(analyses, "model")

    def store(names: list[str]) -> None:
        analyses[:] = [spec for spec in analyses if spec.get("model", "EXCH") in (first, *names)]
        analyses.extend([_as_model(analyses[0], name) for name in names if name not in rivals])

    count = len(_distinct(analyses, "se"))  # One line cannot show them all.
    _method_picker("se", f"Standard errors ({count})", edits.offered_methods(draft)[0], error_words)
    st.multiselect(
        "Compare with",
        [name for name in dict.fromkeys([*edits.offered_models(draft), *rivals]) if name != first],
        format_func=model_words,
        placeholder="Another model",
        help="Other working models, fitted to the same simulated trials.",
        select_all=False,
        wrap=False,
        **mirrored("rivals", rivals, store),
    )


def other_controls() -> None:
    draft = state.draft()
    if not draft.get("analysis"):
        return
    _method_picker("df", "Degrees of freedom", edits.offered_methods(draft)[1], df_title)
    run_controls()
    sweep_controls()
    with st.expander("What each model adjusts for"):
        _mean_model_controls(draft["analysis"])


def _mean_model_controls(analyses: list[dict[str, Any]]) -> None:
    draft = state.draft()
    names = model_labels(edits.readable(draft).analysis)
    titles = dict(enumerate(names)) | {-1: "All working models"}
    about = "Change one analysis, or all at once."
    index = choose("Edit", sorted(titles), "edited-analysis", about, titles=titles.get)
    fields = Fields("analysis", analyses if index < 0 else [analyses[index]])

    def store(key: str, value: str) -> None:
        fields.store(key, value)
        for dependant in needing(AnalysisSpec, key):
            fields.store(dependant, None)

    if draft["design"].get("kind") != "four_level":
        for key in ("time", "effect"):
            fields.select(key, store=partial(store, key))
            unbatched = {"batch_time"} if "batches" not in draft["design"] else set()
            fields.show(*(name for name in needing(AnalysisSpec, key) if name not in unbatched))
        fields.show("anticipation_term")
    models = (ESTIMATORS.get(spec.get("model", "")) for spec in fields.targets)
    if all(model and model.adjusts_size for model in models):
        fields.show("size_adjustment")
    if "covariate" in draft["truth"]:
        fields.show("covariate")
    if not edits.outcome_of(draft).linear:
        _optional_choice(fields, "family")
        _optional_choice(fields, "link")
        if all(spec.get("model", "EXCH") == "EXCH" for spec in fields.targets):
            fields.show("quadrature")
    fields.show("permutations")
    if index >= 0:
        _name_copy_or_remove(fields, analyses, index)


def _optional_choice(fields: Fields, key: str) -> None:
    titles = {"": "The usual one", **fields.declared(key).choices}
    bound = fields.bind(key, fields[key] or "", lambda new: fields.store(key, new or None))
    select(label(key), titles, **bound)


def _name_copy_or_remove(fields: Fields, analyses: list[dict[str, Any]], index: int) -> None:
    def rename(name: str) -> None:
        fields.store("label", name.strip() or None)

    def duplicate() -> None:
        name = f"{fields['model']} {len(analyses) + 1}"
        analyses.append(copy.deepcopy(analyses[index]) | {"label": name})
        state.view()["edited-analysis"] = len(analyses) - 1

    def remove() -> None:
        del analyses[index]

    st.text_input("Name", max_chars=80, **fields.bind("label", fields["label"] or "", rename))
    with st.container(horizontal=True):
        about = "The same model again, to give it another mean model."
        st.button("Add a copy", on_click=duplicate, help=about)
        st.button("Remove", on_click=remove, help="Take this analysis out.")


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
        now = int(parameters.current(scenario, key))
        return [count for count in (now, 2 * now, 4 * now) if count <= 2000]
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
        if offered:
            scenario, note = freed(scenario, keys)
            if note:
                edits.switch_key(draft, "icc_treated", "treatment_sd", 0.0)
                st.toast(note)
        draft["sweep"] = {key: axes.get(key) or _sweep_start(scenario, key) for key in keys}
        if not keys:
            del draft["sweep"]

    def set_values(key: str, text: str) -> None:
        axes[key] = parse_numbers(text)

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
        bound = mirrored(f"sweep.{key}", format_numbers(values), partial(set_values, key))
        st.text_input(f"{label(key)}: values", help="Separate the values with commas.", **bound)
