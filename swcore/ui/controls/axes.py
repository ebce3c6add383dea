"""Choose parameters to vary, and their ranges."""

from collections.abc import Sequence

import streamlit as st

from swcore.errors import InputError
from swcore.scenario.model import Scenario
from swcore.scenario.parse import parse
from swcore.scenario.sweep import changed
from swcore.study import parameters
from swcore.ui import state
from swcore.ui.controls.fields import format_numbers, parse_numbers
from swcore.ui.widgets import remembered
from swcore.wording import label


def allowed(scenario: Scenario, key: str, values: Sequence[object]) -> list[float]:
    """The values, if each is a number that the key can take."""
    for value in values:
        if problems := parse(changed(scenario, {key: value})).problems:
            raise InputError(problems)
    return [float(value) for value in values]  # type: ignore[arg-type]


def typed_values(
    scenario: Scenario, key: str, name: str, title: str, usual: Sequence[float], about: str
) -> list[float]:
    """Numbers typed in a box; it follows `usual` until the user changes it."""
    text = state.view().get(name)
    if not (isinstance(text, str) and text.strip()):
        text = format_numbers([int(v) if key in parameters.WHOLE else v for v in usual])
    st.text_input(title, help=about, **remembered(name, text))
    return allowed(scenario, key, parse_numbers(text)[:12])


def typed_range(
    scenario: Scenario, key: str, name: str, usual: tuple[float, float] | None = None
) -> tuple[float, float]:
    about = "The lowest and the highest value. Empty the box to go back to the usual range."
    usual = usual or parameters.usual_range(scenario, key)
    title = f"{label(key)}: from, to"
    values = typed_values(scenario, key, f"{name}-range-{key}", title, usual, about)
    if len(values) != 2 or values[0] >= values[1]:
        raise InputError(f"{label(key)}: give two numbers, the lower one first.")
    return values[0], values[1]


def freed(scenario: Scenario, keys: Sequence[str]) -> tuple[Scenario, str]:
    """The scenario to vary, with a note if `icc_treated` had to become `treatment_sd`."""
    if "icc" in keys and "icc_treated" not in keys:
        held = parameters.holding_effect_sd(scenario)
        if held is not scenario:
            sd = held.truth.treatment_sd
            note = f"As the ICC moves, the SD of the effect across clusters stays at {sd:.3g}."
            return held, note
    return scenario, ""
