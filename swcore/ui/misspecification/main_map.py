"""The headline and the map, which follow the controls."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import plotly.graph_objects as go
import streamlit as st

from swcore import wording
from swcore.errors import InputError, UndefinedError
from swcore.formatting import inline
from swcore.large_sample.misspecification import few_clusters_warning
from swcore.report.figures.maps import map_figure
from swcore.report.sentences.maps import caveats, extremes, map_headline
from swcore.robustness.maps import PerformanceMap
from swcore.simulation.verdicts import rule_words
from swcore.ui import running, widgets
from swcore.ui.controls.analysis import df_title
from swcore.ui.misspecification import work
from swcore.ui.misspecification.check import check_point
from swcore.ui.misspecification.choices import POWER, SIMULATION, Request, choose_map

_HEIGHT = 350


@dataclass(frozen=True, eq=False)
class _ShownMap:
    """A map with the request that it answers. It stays until there is a better one."""

    result: PerformanceMap
    request: Request

    @cached_property
    def headline(self) -> str:
        return map_headline(self.result, self.request.measure)

    @cached_property
    def figure(self) -> go.Figure:
        return map_figure(self.result, self.request.measure, _HEIGHT, "Awaiting simulation")


def _map_to_show(request: Request, answer: running.LiveResult[PerformanceMap]) -> _ShownMap | None:
    last, result = st.session_state.get("map-picture"), answer.value
    if not answer.current or result is None or request.measure not in result.values:
        return last
    if last and last.result is result and last.request.measure == request.measure:
        return last
    # Between two simulated maps, the formula would only flicker.
    if last and last.result.trials and not result.trials and answer.busy:
        return last
    st.session_state["map-picture"] = _ShownMap(result, request)
    return st.session_state["map-picture"]


def _how_found(picture: _ShownMap, *, final: bool) -> str:
    result = picture.result
    if not result.trials:
        waiting = picture.request.way == SIMULATION
        return "A first view by formula." if waiting else "These are large-sample approximations."
    so_far = "" if final else " so far"
    return f"{result.trials:,} simulated trials at each dot{so_far}; smoothed between them."


def _on_click(keys: list[str], x: float, y: float) -> None:
    if len(keys) == 2:
        st.session_state["map-point"] = dict(zip(keys, (x, y), strict=True))
        st.session_state["map-clicked"] = True
        st.rerun()


def _draw(request: Request, answer: running.LiveResult[PerformanceMap]) -> None:
    if (picture := _map_to_show(request, answer)) is None:
        return
    widgets.headline(picture.headline)
    ranges = extremes(picture.result, picture.request.measure)
    widgets.chart(picture.figure, "map", ranges, partial(_on_click, list(picture.result.axes)))
    # While there is more to come, the line of progress needs the room on the first screen.
    settled = answer.final and answer.current
    doubts = caveats(picture.result, picture.request.measure)
    widgets.footnote(doubts, _how_found(picture, final=settled), ranges if settled else "")


def _assumptions(picture: _ShownMap) -> None:
    result, request = picture.result, picture.request
    scenario, spec = result.scenario, result.methods[0]
    if request.stand_in:
        st.info(request.stand_in)
    warning = few_clusters_warning(scenario, result.axes)
    if warning and request.way not in (SIMULATION, POWER) and request.measure != "bias":
        st.warning(warning)
    mean = wording.planned_mean_model(spec, scenario.design)
    method = (
        "Both powers use the test on the Power page. The planned one keeps the truth's ICC, and "
        "its CAC where the structure has one."
        if request.way == POWER
        else f"The analysis has {mean}, and {inline(df_title(spec.df[0]))}. "
        f"{rule_words(scenario.alpha)} The colours for coverage and type I error count it too."
    )
    errors = (
        f"Every point uses seed {scenario.seed}, so their simulation errors run together. The "
        "surface passes within one Monte Carlo error of each dot."
    )
    design, correlation, _ = wording.describe_plan(scenario)
    widgets.assumptions(
        f"{design} Truth: {inline(correlation)} {request.note} {method}",
        errors if result.trials else "",
        notes=[note for note in result.notes if note != warning],
    )


def show_map(card: Any, row: Any) -> None:
    """`card` is the place for the controls of the analysis, and `row` for measure and axes.

    The last map stays until there is a better one, also while the settings are not valid.
    """
    problems, place, under, ranges = (st.container() for _ in range(4))
    try:
        request = choose_map(card, row, ranges)
        parts = request.scenario, request.axes, request.methods
        if request.way == SIMULATION:
            task = running.stepwise(work.simulated, *parts, size=request.scenario.replicates)
        else:
            task = running.stepwise(work.by_formula, *parts, request.way == POWER)
        draw = partial(_draw, request)
        running.live("map", task, doing="Mapping", status=place, draw=draw, wait=0.2)
    except (InputError, UndefinedError) as error:
        with problems:
            widgets.show_problems(str(error).splitlines())
        if last := st.session_state.get("map-picture"):
            with place:
                widgets.chart(last.figure, "map", last.headline)
                widgets.footnote("The map shown is for earlier settings.")
        return
    with under, widgets.explained():
        if picture := st.session_state.get("map-picture"):
            _assumptions(picture)
        check_point(request)
        if st.session_state.pop("map-clicked", False):
            st.toast("That point's numbers are under the map.")
