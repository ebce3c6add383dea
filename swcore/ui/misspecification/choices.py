"""What the map is of: its methods, its measure and its axes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import streamlit as st

from swcore.arrays import Floats
from swcore.correlation.structures import STRUCTURES, WORKING_MODELS
from swcore.inference.methods import DEGREES_OF_FREEDOM, errors_of, rules_of
from swcore.outcomes import TYPED_EFFECTS
from swcore.report.sentences.maps import MEASURES, TYPE_ONE
from swcore.robustness.maps import Methods, map_methods, robust_error
from swcore.rules.analysis import fitter_of
from swcore.scenario.keys import keys_of, needing
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.sizing.surfaces import Axes, resolution
from swcore.study import parameters
from swcore.study.marginal import as_marginal
from swcore.study.matrices import as_linear
from swcore.study.nulls import null_truth
from swcore.truth.means import is_conditional
from swcore.ui import state
from swcore.ui.controls import analysis, cards, edits
from swcore.ui.controls.axes import freed, typed_range
from swcore.ui.widgets import choose, chosen
from swcore.wording import error_words, label, model_words

SIMULATION, FORMULA, POWER = "Simulation", "Formula", "Power"

_TITLES = dict(list(MEASURES.items())[:2]) | {"type_one": TYPE_ONE} | MEASURES
_OF_POWER = ("attained_power", "power_gap")
_NOTHING = "nothing"
_SIMULATED_POINTS = 7
# Results change fastest at the low end of these keys, so the points lie closer there.
_STEEP = ("icc", "size", "clusters", "cluster_sd", "treatment_sd", "slope_sd", "alpha1", "alpha2")


@dataclass(frozen=True, eq=False)
class Request:
    """`scenario` is what is mapped, and `stand_in` says how it differs from the visitor's."""

    scenario: Scenario
    axes: Axes
    methods: Methods
    measure: str
    way: str
    stand_in: str
    note: str


def _measure(scenario: Scenario, model: str) -> tuple[list[str], str]:
    hidden = [] if model in WORKING_MODELS else ["efficiency"]
    if model not in STRUCTURES or scenario.design.kind == "four_level":
        hidden += _OF_POWER
    offered = [name for name in _TITLES if name not in hidden]
    # A link of format 1 that names no measure means the error in the SE. Later links name theirs.
    linked = "link" in st.session_state
    state.view().setdefault("map-measure", "se_error_pct" if linked else "coverage")
    return offered, chosen("map-measure", offered)


def _ways(model: str, measure: str) -> list[str]:
    if measure in (*_OF_POWER, "efficiency"):
        return [FORMULA]
    return (
        [SIMULATION, FORMULA] if model in WORKING_MODELS and measure != "failed" else [SIMULATION]
    )


def _spec(scenario: Scenario, base: AnalysisSpec, model: str, way: str) -> AnalysisSpec:
    """`base` with this working model, on the scale that suits it."""
    update: dict[str, Any] = {"model": model, "label": None, "permutations": 0}
    if model != base.model or way != SIMULATION:
        family = edits.offered_models(state.draft()).get(model) if way == SIMULATION else None
        update |= {"family": family, "link": None}
    if way != SIMULATION or scenario.truth.covariate is None:
        update["covariate"] = "none"
    return base.model_copy(update=update)


def _settings(scenario: Scenario, spec: AnalysisSpec, way: str) -> dict[str, dict[str, str]]:
    """The keys of the analysis that are folded away, each with its choices."""
    rules = rules_of(fitter_of(spec, scenario))
    counted = [name for name in rules if way == SIMULATION or DEGREES_OF_FREEDOM[name].count]
    found = {"df": {name: analysis.df_title(name) for name in counted}}
    if scenario.design.kind != "four_level":
        found |= {key: dict(keys_of(AnalysisSpec)[key].choices) for key in ("time", "effect")}
    return found


def _scenario_for(scenario: Scenario, way: str) -> tuple[Scenario, str]:
    truth = scenario.truth
    if way == POWER and is_conditional(truth):
        return as_marginal(scenario), (
            "Your truth is a mixed model. Power is for the population-average model with the same "
            "means and nearly the same correlations."
        )
    if way != FORMULA or (truth.kind.linear and truth.covariate is None):
        return scenario, ""
    return as_linear(scenario)[0], (
        "The formula leaves out the effect of age, and so any bias from it. Simulation includes it."
        if truth.kind.linear
        else "The formula is for continuous outcomes. It shows one with the correlations of your "
        f"{truth.outcome} outcome, and no effect or trend. Simulation handles yours exactly."
    )


def _analysis_card(
    scenario: Scenario, models: list[str], model: str, ways: list[str], way: str
) -> Methods:
    spec = _spec(scenario, edits.first_analysis(state.draft()), model, way)
    settings = _settings(scenario, spec, way)
    own = {"df": spec.df[0] if spec.df[0] in settings["df"] else "clusters-2"}
    values = {
        key: chosen(f"map-{key}", list(options), own.get(key) or getattr(spec, key))
        for key, options in settings.items()
    }

    def more() -> None:
        for key, options in settings.items():
            title = {"df": "Degrees of freedom"}.get(key) or keys_of(AnalysisSpec)[key].label
            choose(title, list(options), f"map-{key}", default=values[key], titles=options.get)
        analysis.run_controls()

    update: dict[str, Any] = values | {"df": (values["df"],)}
    for key in ("time", "effect"):
        if values.get(key, getattr(spec, key)) != getattr(spec, key):
            update |= {k: AnalysisSpec.model_fields[k].default for k in needing(AnalysisSpec, key)}
    spec = spec.model_copy(update=update)
    errors = errors_of(fitter_of(spec, scenario)) if way == SIMULATION else ["model"]
    with cards.card("How it is analysed", "analysis", more):
        cards.working_model(models, model)
        se = choose("Standard error", errors, "map-se", titles=error_words)
        rivals = [name for name in models if way == SIMULATION or name in WORKING_MODELS]
        rivals = [name for name in (*errors, *rivals) if name not in (se, model) and way != POWER]
        rival = choose(
            "Side by side with",
            [_NOTHING, *rivals],
            "map-versus",
            "Another standard error or working model, on the same simulated trials.",
            default=robust_error(scenario, spec) if se == "model" else "model",
            titles=lambda name: error_words(model_words(name)).replace(_NOTHING, "Nothing"),
        )
        about = (
            "Simulation suits any outcome and standard error. The formula is instant, but covers "
            "only the model-based standard error of a linear model, and assumes many clusters."
        )
        choose("Found by", ways, "map-way", about)
    spec = spec.model_copy(update={"se": (se,)})
    if rival in models:
        other = _spec(scenario, spec, rival, way)
        fitter = fitter_of(other, scenario)
        usable = {
            "se": spec.se if se in errors_of(fitter) else ("model",),
            "df": spec.df if spec.df[0] in rules_of(fitter) else ("clusters-2",),
        }
        other = other.model_copy(update=usable)
        return _methods(scenario, spec, False) + _methods(scenario, other, False)
    return _methods(scenario, spec, rival if rival in errors else False)


def _methods(scenario: Scenario, spec: AnalysisSpec, versus: Any) -> Methods:
    return map_methods(scenario.model_copy(update={"analysis": (spec,)}), {}, versus)


def _simulated_axis(key: str, low: float, high: float) -> Floats:
    steps = np.linspace(0, 1, _SIMULATED_POINTS) ** (1.6 if key in _STEEP else 1)
    values = low + (high - low) * steps
    digits = 0 if key in parameters.WHOLE else 2 - int(np.floor(np.log10(high - low)))
    return np.unique([low, *values[1:-1].round(digits), high])


def _axes(scenario: Scenario, model: str, measure: str, way: str, places: Any) -> Axes:
    """`places` are for the two pickers, and then for their ranges."""
    fixed = [] if way == SIMULATION else ["control_share", "size_cv"]
    if measure == "type_one":
        fixed += ["effect", *TYPED_EFFECTS]
    offered = [key for key in parameters.parameters(scenario) if key not in fixed]
    people = model in WORKING_MODELS and WORKING_MODELS[model].follows_people
    count = resolution(scenario, 13 if people and scenario.design.attrition is not None else 25)
    axes: Axes = {}
    usual = parameters.usual_axes(scenario, offered)
    for index, (side, default) in enumerate(zip(("Across", "Up"), usual, strict=True)):
        with places[index]:
            free = [key for key in offered if key not in axes]
            key = choose(side, free, f"map-{side}", default=default, titles=label)
        with places[index + 2]:
            ends = typed_range(scenario, key, "map")
        if way == SIMULATION:
            axes[key] = _simulated_axis(key, *ends)
        else:
            axes[key] = parameters.spaced(key, *ends, count)
    return axes


def choose_map(card: Any, row: Any, ranges: Any) -> Request:
    """Draws the analysis in `card`, the measure and axes in `row`, and the axes' `ranges`."""
    scenario = state.scenario(analyses=False)
    models = [name for name in edits.offered_models(state.draft()) if name != "true"]
    model = chosen("working-model", models, edits.first_model(state.draft(), models))
    measures, measure = _measure(scenario, model)
    ways = _ways(model, measure)
    way = POWER if measure in _OF_POWER else chosen("map-way", ways)
    scenario, stand_in = _scenario_for(scenario, way)
    scenario = null_truth(scenario) if measure == "type_one" else scenario
    first, *pickers = row.columns([3, 2, 2])
    with first:
        about = (
            "Coverage is how often the interval holds the true effect. The last two compare power "
            "planned under the working model's structure with power under the truth."
        )
        choose("Show", measures, "map-measure", about, titles=_TITLES.get)
    with card:
        methods = _analysis_card(scenario, models, model, ways, way)
    axes = _axes(scenario, model, measure, way, [*pickers, *ranges.columns(2)])
    scenario, note = freed(scenario, list(axes))
    measure = "rejection" if measure == "type_one" else measure
    return Request(scenario, axes, methods, measure, way, stand_in, note)
