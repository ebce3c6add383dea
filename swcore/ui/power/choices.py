"""The Power page's own choices: the target, the test, what is in doubt, and the figure's axes."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import streamlit as st

from swcore.errors import InputError
from swcore.inference.methods import DEGREES_OF_FREEDOM
from swcore.scenario.model import KEYS, Scenario
from swcore.sizing.power import alpha_of
from swcore.sizing.surfaces import drawn_range, resolution
from swcore.sizing.variance import LINEAR_RISKS
from swcore.study import parameters
from swcore.truth.means import is_conditional
from swcore.ui import state, widgets
from swcore.ui.controls import cards, edits
from swcore.ui.controls.analysis import TIME_MODELS
from swcore.ui.controls.axes import allowed, typed_range, typed_values
from swcore.ui.controls.fields import format_numbers, parse_numbers, section
from swcore.ui.power import beliefs
from swcore.ui.power_fallbacks import plannable
from swcore.wording import label

KNOWN, RANGES, PRIOR = "known", "ranges", "prior"
APPROXIMATIONS = {
    "marginal": "Marginal model",
    "hussey_hughes": "Hussey and Hughes's approximation",
    "pooled": "Pooled approximation",
    "linearised": "Linearised mixed model",
    "exact": "Exact likelihood of a mixed model",
}
_DOUBTS = {KNOWN: "Known", RANGES: "A range", PRIOR: "A guess"}
_TESTS = {"t": "t test (noncentral)", "z": "z test", "shifted_t": "Shifted t (Wang et al.)"}
_NO_PANELS = "No panels"
_MOST_UNCERTAIN, _MOST_PANELS = 4, 6


def planned() -> Scenario:
    return plannable(state.scenario(analyses=False))[0]


def doubt() -> str:
    """A prior belongs to the scenario, and ranges to the page."""
    return widgets.chosen("doubt", [KNOWN, RANGES]) if beliefs.prior() is None else PRIOR


def _set_doubt(kind: str) -> None:
    state.view()["doubt"] = kind
    beliefs.set_prior(kind == PRIOR)


def aim_card() -> None:
    with cards.card("Aim and doubt", "test", _more):
        section("power").show("target")
        st.segmented_control(
            "The correlations are",
            list(_DOUBTS),
            format_func=_DOUBTS.__getitem__,
            required=True,
            help="A range plans for the least favourable values in it. A guess weighs each value "
            "by how likely it is.",
            **widgets.mirrored("view-doubt", doubt(), _set_doubt),
        )
        if doubt() == PRIOR:
            beliefs.controls()
        if doubt() == RANGES:
            with suppress(InputError):  # The error is shown in place of the answer.
                scenario = planned()
                for key in _uncertain(scenario):
                    with suppress(InputError):
                        _range_control(scenario, key)


def _more() -> None:
    fields, draft = section("power"), state.draft()
    if fields.select("test", _TESTS) != "z":
        rules = {name: rule.title for name, rule in DEGREES_OF_FREEDOM.items() if rule.count}
        fields.select("df", rules, "Degrees of freedom")
    fields.number("alpha", step=0.01, otherwise=alpha_of(edits.readable(draft)))
    if draft["design"].get("kind") != "four_level":
        times = TIME_MODELS | {"polynomial": "Quadratic"}
        fields.select("time", times, "Calendar time in the analysis")
    truth = edits.readable(draft).truth
    if not truth.kind.linear and not truth.correlations:
        mixed, binary = is_conditional(truth), truth.kind.family.one_event
        offered = ["marginal"]
        if binary:
            offered += ["exact"] if mixed else [*LINEAR_RISKS, "exact"]
        titles = APPROXIMATIONS | {
            "marginal": APPROXIMATIONS["linearised" if mixed else "marginal"]
        }
        offered.append(fields["approximation"])
        fields.select("approximation", {name: titles[name] for name in offered}, "Variance")
    elif fields["approximation"] != "marginal":
        fields.select("approximation", APPROXIMATIONS, "Variance")
    if doubt() == PRIOR:
        beliefs.fields().show("chance")
    if doubt() == RANGES:
        scenario = planned()
        widgets.choose_several(
            "What lies in a range",
            _continuous_keys(scenario),
            "uncertain",
            "Up to four parameters that you cannot pin down.",
            _uncertain(scenario),
            format_func=label,
            max_selections=_MOST_UNCERTAIN,
        )


def _continuous_keys(scenario: Scenario) -> list[str]:
    return [key for key in parameters.parameters(scenario) if key not in parameters.WHOLE]


def _uncertain(scenario: Scenario) -> list[str]:
    offered = _continuous_keys(scenario)
    usual = [key for key in ("icc", "cac", "alpha1", "alpha2") if key in offered] or offered[:1]
    return widgets.several_chosen("uncertain", offered, usual)[:_MOST_UNCERTAIN]


def _stored(scenario: Scenario, key: str, name: str, usual: Sequence[float]) -> list[float]:
    """What `typed_values` will return, without drawing its box."""
    text = state.view().get(name)
    typed = parse_numbers(text)[:12] if isinstance(text, str) and text.strip() else usual
    return allowed(scenario, key, [int(v) if _whole(key, v) else v for v in typed])


def _whole(key: str, value: object) -> bool:
    return key in parameters.WHOLE and isinstance(value, float) and value.is_integer()


def _ends(scenario: Scenario, key: str, name: str, usual: Sequence[float]) -> tuple[float, float]:
    values = _stored(scenario, key, f"{name}-range-{key}", usual)
    # A plausible range may be one value; an axis may not.
    if len(values) != 2 or values[0] > values[1] or (values[0] == values[1] and name == "power"):
        raise InputError(f"{label(key)}: give two numbers, the lower one first.")
    return values[0], values[1]


def _plausible(scenario: Scenario, key: str) -> tuple[float, float]:
    around = parameters.around(scenario, key)
    return _ends(scenario, key, "plausible", (around[0], around[-1]))


def _range_control(scenario: Scenario, key: str) -> None:
    name, title, ends = f"plausible-range-{key}", f"{label(key)}: from, to", None
    with suppress(InputError):
        ends = _plausible(scenario, key)
    if ends is None or not KEYS[key].slider or state.view().get("exact") is True:
        typed_values(scenario, key, name, title, ends or (), "The lowest and the highest value.")
        return

    def store(new: tuple[float, float]) -> None:
        state.view()[name] = format_numbers(new)

    low, high, step = map(float, KEYS[key].slider or ())
    high = min(high, round(1.5 * parameters.usual_range(scenario, key)[1], 2) or high)
    bound = widgets.mirrored(f"range-{key}", ends, store)
    st.slider(title, min(low, ends[0]), max(high, ends[1]), step=step, format="%.3g", **bound)


def ranges(scenario: Scenario) -> dict[str, tuple[float, float]]:
    keys = _uncertain(scenario) if doubt() == RANGES else []
    return {key: _plausible(scenario, key) for key in keys}


def _axis_choices(scenario: Scenario) -> dict[str, tuple[list[str], str]]:
    """For each choice in the view, what is offered and what is chosen."""
    offered, found = parameters.parameters(scenario), {}
    nested = scenario.truth.correlations is not None
    usual = ("alpha1", "alpha2") if nested else (offered[0], "cac" if "cac" in offered else "size")
    for name, default in zip(("Across", "Up", "panels"), (*usual, "alpha0"), strict=True):
        options = [_NO_PANELS, *offered] if name == "panels" else offered
        found[name] = options, widgets.chosen(f"power-{name}", options, default)
        offered = [key for key in offered if key != found[name][1]]
    return found


def axis_controls(scenario: Scenario) -> None:
    for name, (options, key) in _axis_choices(scenario).items():
        title = "A panel for each value of" if name == "panels" else name
        titles = {key: key if key == _NO_PANELS else label(key) for key in options}.get
        widgets.choose(title, options, f"power-{name}", default=key, titles=titles)
        with suppress(InputError):  # The error is shown in place of the answer.
            if name != "panels":
                typed_range(scenario, key, "power", _axis_range(scenario, key))
            elif key != _NO_PANELS:
                usual, about = parameters.around(scenario, key), "One panel for each, up to six."
                title = f"{label(key)}: values"
                typed_values(scenario, key, f"power-panel-{key}", title, usual, about)


def _axis_range(scenario: Scenario, key: str) -> tuple[float, float]:
    """The default range of an axis, widened to include the plausible range."""
    ends = (*drawn_range(scenario, key), *ranges(scenario).get(key, ()))
    return min(ends), max(ends)


def axes(scenario: Scenario) -> dict[str, Any]:
    *plane, third = (key for _, key in _axis_choices(scenario).values())
    found, points = dict[str, Any](), resolution(scenario, 50)
    for key in plane:
        ends = _ends(scenario, key, "power", _axis_range(scenario, key))
        found[key] = parameters.spaced(key, *ends, points)
    if third != _NO_PANELS:
        usual = parameters.around(scenario, third)
        values = _stored(scenario, third, f"power-panel-{third}", usual)
        found[third] = list(dict.fromkeys(values))[:_MOST_PANELS]
    return found
