"""How power depends on what is not known."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import streamlit as st

from swcore.figures import planning
from swcore.planning.causes import no_effect
from swcore.planning.notes import goal, percent
from swcore.planning.power import power_grid
from swcore.planning.solve import PowerResult, WorstCase, cluster_rule, worst_case
from swcore.planning.surfaces import power_over, resolution
from swcore.scenario.model import Scenario
from swcore.study import parameters
from swcore.ui import widgets
from swcore.ui.controls.axes import choose_plane, freed, typed_range, typed_values
from swcore.ui.widgets import choose, finding, footnote
from swcore.wording import counted, inline, label, listed

_NO_PANELS = "No panels"


def contours(result: PowerResult) -> None:
    scenario = result.scenario
    sentence, picture = st.container(), st.container()
    plane = choose_plane(scenario, "power", resolution(scenario, 50))
    left, right = st.columns(2)
    others = [key for key in parameters.parameters(scenario) if key not in plane.axes]
    with left:
        default = "alpha0" if "alpha0" in others else None
        third = choose(
            "Panels over",
            [_NO_PANELS, *others],
            "power-panels",
            "A third parameter, with one plot for each of its values.",
            default=default,
            titles=lambda key: key if key == _NO_PANELS else label(key),
        )
    varied, note, axes = plane.scenario, plane.note, dict[str, Any](plane.axes)
    own = None if third == _NO_PANELS else parameters.current(scenario, third)
    if own is not None:
        with right:
            values = typed_values(
                scenario,
                third,
                f"power-panel-{third}",
                f"{label(third)}: values",
                parameters.around(scenario, third),
                "One panel for each, up to six.",
            )
        axes[third] = list(dict.fromkeys(values))[:6]
        varied, note = freed(scenario, [*plane.axes, third])
    grid = power_over(varied, axes)
    everything = grid.values["power"]
    if not np.isfinite(everything).any():
        sentence.info(grid.headline)
        return
    with sentence:
        finding(grid.headline)
    with picture:
        widgets.panels(planning.power_panels(grid), "contour")
    masked = (
        "Grey points are impossible: their correlations contradict each other or the risks, "
        "or there are too few clusters." * bool(np.isnan(everything).any())
    )
    footnote("Blue is above the target and orange below.", note, masked)


@lru_cache(maxsize=32)
def _worst_case(
    scenario: Scenario, ranges: tuple[tuple[str, tuple[float, float]], ...]
) -> WorstCase:
    return worst_case(scenario, dict(ranges))


def _verdict(result: PowerResult, worst: WorstCase) -> str:
    target = result.values["target"]
    power = percent(worst.power, target)
    if no_effect(result.values) and percent(result.values["power"], target) == power:
        return f"With no effect, the chance of a significant result is only {power}."
    where = listed([f"{inline(label(key))} {value:.3g}" for key, value in worst.at.items()])
    found = f"Over these ranges the worst power is {power}"
    found += "." if power.startswith("over") else f", at {where}."
    if worst.power >= target:
        return f"{found} The trial as planned has {goal(target)} everywhere in them."
    remedies = []
    if not math.isnan(worst.clusters_needed):
        remedies.append(f"{worst.clusters_needed:,.0f} clusters ({cluster_rule(result.scenario)})")
    if not math.isnan(worst.size_needed):
        people = counted(worst.size_needed, "person")
        remedies.append(f"{people} in each cell of the present clusters")
    if not remedies:
        return (
            f"{found} Neither more clusters alone nor larger ones alone give {goal(target)} "
            "everywhere in them."
        )
    alone = " Larger clusters alone cannot do it." * math.isnan(worst.size_needed)
    takes = " or ".join(remedies)
    return f"{found} To have {goal(target)} everywhere in them takes {takes}.{alone}"


def uncertain(result: PowerResult) -> None:
    scenario = result.scenario
    sentence = st.container()
    offered = [key for key in parameters.parameters(scenario) if key not in parameters.WHOLE]
    first = [key for key in ("icc", "cac", "alpha1", "alpha2") if key in offered] or offered[:1]
    keys = widgets.choose_several(
        "What is uncertain",
        offered,
        "uncertain",
        "Up to four parameters that you cannot pin down.",
        first,
        format_func=label,
        max_selections=4,
    )
    if not keys:
        return
    ranges = {}
    for key, column in zip(keys, st.columns(len(keys)), strict=True):
        with column:
            values = parameters.around(scenario, key)
            ranges[key] = typed_range(scenario, key, "plausible", (values[0], values[-1]))
    varied, note = freed(scenario, keys)
    worst = _worst_case(varied, tuple(ranges.items()))
    with sentence:
        finding(_verdict(result, worst))
    if scenario.design.sizes is None:
        low, high = parameters.usual_range(scenario, "clusters")
        clusters = parameters.spaced(
            "clusters", low, np.fmax(high, 1.2 * worst.clusters_needed), 60
        )
        curves = {
            name: power_grid(varied, at | {"clusters": clusters})["power"]
            for name, at in (("As assumed", {}), ("At the worst point", worst.at))
        }
        own = (result.values["clusters"], result.values["power"])
        widgets.chart(
            planning.power_curves("clusters", clusters, curves, scenario.power.target, own), "worst"
        )
    footnote(
        note,
        f"{worst.impossible_share:.0%} of these combinations are impossible, and are left out."
        * (worst.impossible_share > 0),
    )


def curves(result: PowerResult) -> None:
    scenario, offered = result.scenario, parameters.parameters(result.scenario)
    first = [
        key
        for key in offered
        if key
        in (
            "clusters",
            "size",
            "icc",
            "alpha2",
            "effect",
            "p_treated",
            "odds_ratio",
            "risk_ratio",
            "risk_difference",
            "rate_ratio",
        )
    ]
    ceiling = result.values["most_power_at_any_size"]
    most = percent(ceiling, scenario.power.target)
    reach = (
        "Large enough clusters can reach almost any power"
        if ceiling > max(0.995, scenario.power.target)
        else f"However large the clusters, power cannot pass {most}"
    )
    finding(f"{reach}. The star is your scenario, and the dashed line the target.")
    keys = widgets.choose_several(
        "Power against",
        offered,
        "power-curves",
        "One curve for each, with all else as in the sidebar.",
        first,
        format_func=label,
    )
    figures, notes = [], []
    for key in keys:
        varied, note = freed(scenario, [key])
        x = parameters.spaced(key, *parameters.usual_range(scenario, key), 60)
        own = (parameters.current(scenario, key), result.values["power"])
        figures.append(
            planning.power_curves(
                key, x, {"Power": power_grid(varied, {key: x})["power"]}, scenario.power.target, own
            )
        )
        notes.append(note)
    widgets.panels(figures, "curves")
    footnote(*notes)
