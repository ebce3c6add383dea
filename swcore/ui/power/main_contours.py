"""The headline and the contours, which follow the controls."""

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import streamlit as st

from swcore import api, wording
from swcore.errors import InputError
from swcore.formatting import inline
from swcore.report.figures.power import contours
from swcore.report.sentences import power as sentences
from swcore.report.sentences.protocol import describe_test
from swcore.scenario.model import Scenario
from swcore.sizing.solve import PowerCalculation, Ranges, WorstCase, worst_case
from swcore.sizing.surfaces import PowerSurface, span_finding
from swcore.sizing.variance import method_of
from swcore.ui import running, state, widgets
from swcore.ui.controls.axes import freed
from swcore.ui.power import choices
from swcore.ui.power_fallbacks import plannable

_GOALS = ("Power", "Clusters", "Cluster size", "Detectable effect")
_SLOW_SECONDS = 1.5  # A plan that took longer is shown before its figure is ready.


@dataclass(frozen=True, eq=False)
class Overview:
    """The first screen. While there is no `grid`, `problem` says why, unless it is on its way."""

    result: PowerCalculation
    worst: WorstCase | None = None
    grid: PowerSurface | None = None
    problem: str = ""
    note: str = ""


def _compute(
    scenario: Scenario, axes: dict[str, Any], ranges: Ranges, steps: running.Steps
) -> Overview:
    start = time.monotonic()
    found = Overview(steps.call(api.power, scenario))
    if time.monotonic() - start > _SLOW_SECONDS:
        steps.show(found)
    ranged, range_note = freed(scenario, list(ranges))
    if ranges:
        found = replace(found, worst=steps.call(worst_case, ranged, ranges))
    varied, note = freed(scenario, list(axes))
    try:
        grid = steps.call(partial(api.power_grid, varied, **axes))
    except InputError as error:
        return replace(found, problem=f"No point in these ranges is possible. {error.problems[0]}")
    return replace(found, grid=grid, note=note or range_note)


def show_answer() -> Overview | None:
    headline, row, figure, status = (st.container() for _ in range(4))
    scenario, fallback = plannable(state.scenario(analyses=False))
    with row, st.container(horizontal=True, vertical_alignment="center"):
        wanted = widgets.switch("Solve for", _GOALS, "goal")
        st.space("stretch")
        widgets.menu("Axes", "more-axes", partial(choices.axis_controls, scenario), type="tertiary")
    ranges = choices.ranges(scenario)
    work = running.stepwise(_compute, scenario, choices.axes(scenario), ranges)
    if (found := running.live("power", work, status=status).value) is None:
        return None
    result, worst = found.result, found.worst
    lead = sentences.prior_answer(result, wanted)
    if worst:
        lead = sentences.worst_answer(result, worst, wanted)
    with headline:
        widgets.headline(lead)
    with figure:
        if found.grid:
            drawn = contours(found.grid, worst.ranges if worst else None)
            widgets.chart(drawn, "main", f"{lead} {span_finding(found.grid)}")
        elif found.problem:
            st.info(widgets.as_text(found.problem))
        plain = sentences.answer(result, wanted)
        aside = f"At the star: {inline(plain)}"
        if lead.lower().endswith(plain.lower()):
            aside = sentences.ways_to_target(result, wanted)
        widgets.footnote(aside, sentences.other_answers(result), fallback)
    _assumptions(found)
    return found


def _assumptions(found: Overview) -> None:
    result, scenario = found.result, found.result.scenario
    method, drawn = method_of(scenario), []
    if found.grid:
        drawn = [span_finding(found.grid), "Blue is above the target and orange below.", found.note]
        if np.isnan(found.grid.values["power"]).any():
            drawn.append(
                "Grey points are impossible: their correlations contradict each other or the "
                "risks, or there are too few clusters."
            )
    widgets.assumptions(
        f"Assumed: {inline(wording.describe_correlation(scenario))}",
        f"Power is for {describe_test(result)}, of {wording.describe_estimand(scenario)}.",
        f"Variance: {inline(choices.APPROXIMATIONS[method])}." if method != "marginal" else "",
        *drawn,
        notes=result.notes,
    )
