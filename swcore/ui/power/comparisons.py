"""The same trial along curves, and under other structures and designs."""

import copy
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import streamlit as st

from swcore import wording
from swcore.correlation.resolved import resolve
from swcore.correlation.structures import STRUCTURES
from swcore.errors import InputError
from swcore.formatting import as_stated, percent
from swcore.outcomes import TYPED_EFFECTS
from swcore.report.figures import contours, trial
from swcore.report.sentences.power import count_or_not
from swcore.scenario.model import Scenario
from swcore.sizing.comparisons import brief_plan, power_curve
from swcore.sizing.solve import PowerCalculation
from swcore.study import parameters
from swcore.study.restructure import with_structure
from swcore.ui import running, state, widgets
from swcore.ui.controls import edits
from swcore.ui.controls.axes import freed
from swcore.ui.widgets import finding, footnote

_MOST_DESIGNS = 3
_FORMATS = {
    "Power": "percent",
    "Standard error": "%.4g",
    "Design effect": "%.3g",
    "Observations": "localized",
}


def curves(result: PowerCalculation) -> None:
    scenario, offered = result.scenario, parameters.parameters(result.scenario)
    target, ceiling = scenario.power.target, result.values["most_power_at_any_size"]
    reach = (
        "Large enough clusters can reach almost any power"
        if ceiling > max(0.995, target)
        else f"However large the clusters, power cannot pass {percent(ceiling, target)}"
    )
    finding(f"{reach}. The star is your scenario, and the dashed line the target.")
    usual = ("clusters", "size", "icc", "alpha2", "effect", *TYPED_EFFECTS)
    first = [key for key in offered if key in usual]
    about = "One curve for each, with all else as you set it."
    keys = widgets.choose_several(
        "Power against", offered, "power-curves", about, first, format_func=wording.label
    )
    axes = {key: parameters.spaced(key, *parameters.usual_range(scenario, key), 60) for key in keys}
    each = [(freed(scenario, [key])[0], {key: x}) for key, x in axes.items()]
    figures = []
    for key, power in zip(keys, running.each("power-tab", power_curve, each) or (), strict=False):
        own = (parameters.current(scenario, key), result.values["power"])
        figures.append(contours.power_curves(key, axes[key], {"Power": power}, target, own))
    widgets.panels(figures, "curves")
    footnote(*(freed(scenario, [key])[1] for key in keys))


def _row(scenario: Scenario, found: dict[str, float]) -> dict[str, Any]:
    return {
        "Power": float(found["power"]),
        f"Clusters for {as_stated(scenario.power.target)}": count_or_not(found["clusters_needed"]),
        "Standard error": float(np.sqrt(found["variance"])),
        "Design effect": float(found["design_effect"]),
        "Observations": float(found["observations"]),
    }


def _design_words(scenario: Scenario) -> str:
    return wording.describe_design(scenario.design)


def _compare(
    options: dict[str, Scenario], own: str, subject: str, describe: Callable[[Scenario], str]
) -> dict[str, Scenario]:
    """Returns the options that could be compared."""
    plans = running.each("power-tab", brief_plan, [(each,) for each in options.values()])
    if plans is None:
        return {}
    found: dict[str, Any] = dict(zip(options, plans, strict=True))
    left_out = [f"{name} is left out: {why}" for name, why in found.items() if isinstance(why, str)]
    options = {name: each for name, each in options.items() if isinstance(found[name], dict)}
    rows = pd.DataFrame(
        [{subject.capitalize(): name, **_row(each, found[name])} for name, each in options.items()]
    )
    powers = dict(zip(options, rows["Power"], strict=True))
    names, target = list(options), options[own].power.target
    low, high = names[rows["Power"].fillna(1).argmin()], names[rows["Power"].fillna(0).argmax()]
    least, most = (percent(powers[name], target) for name in (low, high))
    if len(options) == 1:
        finding(f"There is nothing to compare yet. Add another {subject} below.")
    elif least == most:
        finding(f"Power is {least} whichever the {subject}.")
    else:
        finding(f"Depending on the {subject}, power runs from {least} ({low}) to {most} ({high}).")
    widgets.chart(contours.power_bars(powers, target, own), subject)
    widgets.table(rows.round({"Power": 4}), _FORMATS)
    with st.expander("The settings of each"):
        for name, option in options.items():
            footnote(f"{name}.", describe(option))
    footnote(*left_out)
    return options


def structures(result: PowerCalculation) -> None:
    scenario = result.scenario
    if scenario.design.kind == "four_level":
        options = {}
        for level, unit in wording.RANDOMISED_UNITS.items():
            data = scenario.to_dict()
            data["design"]["randomised_level"] = level
            with suppress(InputError):
                options[f"Randomise {unit}"] = state.scenario_of(data)
        own = f"Randomise {wording.RANDOMISED_UNITS[scenario.design.randomised_level]}"
        _compare(options, own, "level", _design_words)
        return
    cohort = scenario.design.sampling != "cross_sectional"
    names = ["EXCH", "NE", "DTD", "DTD2", "EXCH-RI", "NE-RI", "DTD-RI"]
    if cohort:
        names = ["COHORT", "BLOCK", "COHORT-DTD", "PD", "BLENDED-DECAY", "BLOCK-RI"]
    offered = [
        name
        for name, s in STRUCTURES.items()
        if not s.has("division", "typed") and not (s.drifts if cohort else s.follows_people)
    ]
    results, about = st.container(), "Each keeps your ICC, and your CAC and IAC where it has them."
    chosen = widgets.choose_several("Structures", offered, "structures", about, names)
    options, skipped = {scenario.truth.structure: scenario}, []
    for name in chosen:
        try:
            options.setdefault(name, with_structure(scenario, name))
        except InputError as error:
            skipped.append(f"{name} is left out: {error.problems[0].partition(': ')[2]}")
    with results:
        _compare(options, scenario.truth.structure, "structure", wording.describe_correlation)
    footnote(
        "Yours is in orange. Where a structure needs a value that yours lacks, a typical one "
        "is used; see the settings.",
        *skipped,
    )


def _alternatives(scenario: Scenario) -> list[dict[str, Any]]:
    """Other designs with the same clusters and periods."""
    schedule, found = resolve(scenario).schedule, []
    for kind, extra in (
        ("parallel", {"periods": schedule.periods}),
        ("crossover", {"periods": max(schedule.periods, 2)}),
        ("stepped_wedge", {"sequences": max(min(schedule.periods - 1, schedule.clusters), 2)}),
    ):
        if scenario.design.kind not in (kind, "four_level"):
            data = scenario.to_dict()
            edits.set_kind(data, kind)
            found.append(data["design"] | extra)
    return found[: _MOST_DESIGNS - 1]


def designs(result: PowerCalculation) -> None:
    scenario, view = result.scenario, state.view()
    stored = view["designs"] if isinstance(view.get("designs"), list) else []
    kept = [design for design in stored if isinstance(design, dict)][: _MOST_DESIGNS - 1]
    options, skipped = {"Yours": scenario}, []
    for index, design in enumerate(kept or _alternatives(scenario)):
        try:
            option = state.scenario_of(scenario.to_dict() | {"design": design})
            name = wording.DESIGN_NAMES[option.design.kind].capitalize()
            options[f"Kept {index + 1}: {name.lower()}" if kept else name] = option
        except InputError as error:
            skipped.append(
                f"One design is left out, because it does not suit this truth: {error.problems[0]}"
            )
    options = _compare(options, "Yours", "design", _design_words)
    with st.container(horizontal=True):
        latest = [*kept, copy.deepcopy(state.draft()["design"])][1 - _MOST_DESIGNS :]
        keep = partial(view.update, designs=latest)
        about = "Then change the design above, to compare up to three."
        st.button("Keep this design", icon=":material/push_pin:", on_click=keep, help=about)
        forget, about = partial(view.pop, "designs"), "Go back to the usual alternatives."
        st.button("Forget kept designs", disabled=not kept, on_click=forget, help=about)
    footnote("All share the truth and the test above.", *skipped)
    grids = [
        trial.design_grid(resolve(option).schedule, title=name) for name, option in options.items()
    ]
    if scenario.design.sizes is None:
        clusters = parameters.spaced("clusters", *parameters.usual_range(scenario, "clusters"), 60)
        each = [(option, {"clusters": clusters}) for option in options.values()]
        if found := running.each("power-curves", power_curve, each):
            powers, title = dict(zip(options, found, strict=True)), "Power by clusters"
            target = scenario.power.target
            figure = contours.power_curves("clusters", clusters, powers, target, title=title)
            grids.insert(0, figure)
    widgets.panels(grids, "designs")
