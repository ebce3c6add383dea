"""Choose parameters to vary, and their ranges."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import streamlit as st

from swcore.arrays import Floats
from swcore.errors import InputError
from swcore.scenario.model import Scenario
from swcore.scenario.parse import parse
from swcore.scenario.sweep import changed
from swcore.study import parameters
from swcore.ui import state
from swcore.ui.controls.fields import format_numbers, parse_numbers
from swcore.ui.widgets import choose, mirrored
from swcore.wording import inline, label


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
    stored = state.view().get(name)
    text = (
        stored
        if isinstance(stored, str) and stored.strip()
        else format_numbers([int(v) if key in parameters.WHOLE else v for v in usual])
    )
    st.text_input(
        title, help=about, **mirrored(f"view-{name}", text, partial(state.view().__setitem__, name))
    )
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
    """The scenario to vary, and a note if its varying effect had to be retyped for that."""
    if (
        "icc" in keys
        and "icc_treated" not in keys
        and (held := parameters.holding_effect_sd(scenario)) is not scenario
    ):
        return (
            held,
            "As the ICC moves, the SD of the effect across clusters stays at "
            f"{held.truth.treatment_sd:.3g}.",
        )
    return scenario, ""


@dataclass(frozen=True, eq=False)
class Plane:
    """Two parameters with their values, x first."""

    scenario: Scenario
    axes: dict[str, Floats]
    own: tuple[float, float]
    note: str

    @property
    def changes(self) -> dict[str, Floats]:
        (x_key, x), (y_key, y) = self.axes.items()
        return {x_key: x, y_key: y[:, None]}

    def at(self, row: int, column: int) -> str:
        return " and ".join(
            f"{inline(label(key))} {values[i]:.3g}"
            for (key, values), i in zip(self.axes.items(), (column, row), strict=True)
        )


def choose_plane(
    scenario: Scenario, name: str, points: int, offered: Sequence[str] | None = None
) -> Plane:
    offered = list(offered or parameters.parameters(scenario))
    nested = scenario.truth.correlations is not None
    defaults = (
        ("alpha1", "alpha2") if nested else (offered[0], "cac" if "cac" in offered else "size")
    )
    columns, axes = st.columns(4, vertical_alignment="bottom"), dict[str, Floats]()
    for index, (side, default) in enumerate(zip(("Across", "Up"), defaults, strict=True)):
        with columns[2 * index]:
            free = [key for key in offered if key not in axes]
            key = choose(
                side,
                free,
                f"{name}-{side}",
                "The parameter on this axis.",
                default=default,
                titles=label,
            )
        with columns[2 * index + 1]:
            axes[key] = parameters.spaced(key, *typed_range(scenario, key, name), points)
    x, y = (parameters.current(scenario, key) for key in axes)
    varied, note = freed(scenario, list(axes))
    return Plane(varied, axes, (x, y), note)
