"""Controls for the scenario's prior: how far each correlation may be from its likely value."""

from contextlib import suppress
from functools import partial
from typing import Any

import streamlit as st

from swcore.errors import InputError
from swcore.scenario.model import KEYS
from swcore.sizing.beliefs import Beta, beliefs
from swcore.ui import state, widgets
from swcore.ui.controls.fields import Fields

# The limit on the side that lowers power: its name, its percentile and its words.
_ADVERSE = {"icc": ("upper", 0.95, "high"), "cac": ("lower", 0.05, "low")}


def prior() -> dict[str, Any] | None:
    return state.draft().get("power", {}).get("prior")


def _likely(key: str) -> float | None:
    value = state.draft()["truth"].get(key)
    return float(value) if isinstance(value, int | float) and 0 <= value <= 1 else None


def _first_prior(key: str, likely: float) -> dict[str, float]:
    """A start for the slider, and no claim about any field."""
    limit = likely + max(min(likely, (1 - likely) / 2), 0.01) if key == "icc" else likely * 0.6
    return {_ADVERSE[key][0]: min(round(limit, 2), 1)}


def set_prior(wanted: bool) -> None:
    plan = state.draft().setdefault("power", {})
    if not wanted:
        plan.pop("prior", None)
    elif "prior" not in plan:
        likely = {key: value for key in _ADVERSE if (value := _likely(key)) is not None}
        plan["prior"] = {key: _first_prior(key, value) for key, value in likely.items()}


def follow_truth() -> None:
    """Reset a limit that is on the wrong side of the likely value; drop one that has no value."""
    held = prior() or {}
    for key in held.keys() & _ADVERSE.keys():
        if (likely := _likely(key)) is None:
            del held[key]
        elif len(held[key]) == 1:
            ((limit, value),) = held[key].items()
            if (limit == "upper" and value < likely) or (limit == "lower" and value > likely):
                held[key] = _first_prior(key, likely)


def fields() -> Fields:
    return Fields("power.prior", [state.draft()["power"]["prior"]])


def _store(key: str, likely: float, value: float | None) -> None:
    limit = _ADVERSE[key][0]
    value = likely if value is None else (max if limit == "upper" else min)(value, likely)
    fields().store(key, {limit: min(max(value, 0), 1)})


def controls() -> None:
    for key, (limit, level, word) in _ADVERSE.items():
        if (likely := _likely(key)) is None:
            continue
        belief, (low, high, step) = fields()[key] or {}, map(float, KEYS[key].slider or ())
        value = belief.get(limit, likely)
        if belief and limit not in belief:  # A file gave it in another form.
            with suppress(InputError):
                found = beliefs(state.scenario(analyses=False))[key]
                value = round(float(found.quantile(level)), 3) if isinstance(found, Beta) else found
        title = f"{KEYS[key].label} could be as {word} as"
        about = (
            f"One chance in 20 that it is {word}er still. The value under “What is true” is taken "
            "as the likely one: the median."
        )
        bound = widgets.mirrored(f"prior-{key}", float(value), partial(_store, key, likely))
        if state.view().get("exact") is True:
            st.number_input(title, step=step, format="%g", help=about, **bound)
        else:
            st.slider(title, low, max(high, value), step=step, format="%.3g", help=about, **bound)
    fields().show("effect_sd")
