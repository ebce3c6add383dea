"""One point of the map in detail: the formula beside the simulation."""

from contextlib import suppress

import numpy as np
import pandas as pd
import streamlit as st

from swcore.errors import InputError
from swcore.formatting import inline, percent
from swcore.report.sentences.maps import MEASURES, measure_title, method_titles
from swcore.robustness import maps
from swcore.robustness.maps import Methods, PerformanceMap
from swcore.scenario.model import Scenario
from swcore.simulation import table
from swcore.sizing.planned_simulation import simulation_of_plan
from swcore.sizing.surfaces import describe_point
from swcore.ui import running, state, widgets
from swcore.ui.misspecification.choices import POWER, Request

_ROWS = ("coverage", "se_error_pct", "rejection", "bias", "empirical_se")


def _formula_and_simulation(
    scenario: Scenario, methods: Methods, power: bool, steps: running.Steps
) -> tuple[dict[str, float], PerformanceMap]:
    """The formula's values for the first method, if it has any, and the simulation."""
    running.check_server_limits(scenario)
    formula, by_formula = {}, maps.power_map if power else maps.formula_map
    with suppress(InputError):
        own = steps.call(by_formula, scenario, {}, methods[:1]).own
        formula = {name: float(values[0]) for name, values in own.items()}
    if power:
        formula = {"rejection": formula.get("attained_power", np.nan)}
        scenario = simulation_of_plan(scenario)
        methods = maps.map_methods(scenario, {}, False)
    return formula, steps.call(maps.simulated_map, scenario, {}, methods)


def _table(formula: dict[str, float], simulated: PerformanceMap) -> pd.DataFrame:
    own = simulated.own
    names = [
        measure_title(simulated, m) if m in MEASURES else "Spread of the estimates" for m in _ROWS
    ]
    columns = {"Measure": [*names, "No interval"]}
    if formula:
        shown = [table.shown(m, formula[m]) if m in formula else "" for m in _ROWS]
        columns["Formula"] = [*shown, ""]
    for index, title in enumerate(method_titles(simulated)):
        cells = [table.with_error(m, own[m][index], own[f"{m}_mcse"][index]) for m in _ROWS]
        columns[title] = [*cells, percent(own["failed"][index])]
    return pd.DataFrame(columns)


def check_point(request: Request) -> None:
    session, power = st.session_state, request.way == POWER
    with st.container(horizontal=True, vertical_alignment="center"):
        if st.button("Check the star in detail"):
            session["map-point"] = {}
        widgets.footnote("Or click any point of the map.")
    point = session.get("map-point")
    if point is None or not set(point) <= set(request.axes):
        return
    at = maps.scenario_at_point(request.scenario, {k: float(f"{v:.10g}") for k, v in point.items()})
    place = st.container()
    task = running.stepwise(_formula_and_simulation, at, request.methods, power, size=at.replicates)
    answer = running.live("map-check", task, doing="Simulating this point")
    if answer.value is None or not answer.current:
        return
    formula, simulated = answer.value
    main = "rejection" if power else request.measure if request.measure in _ROWS else "coverage"
    predicted = f"the formula gives {table.shown(main, formula[main])}, and " if formula else ""
    with place:
        widgets.finding(
            f"{measure_title(simulated, main).removesuffix(' (%)')} at "
            f"{describe_point(point) or 'your scenario'}, for "
            f"{inline(method_titles(simulated)[0])}: {predicted}{simulated.trials:,} "
            f"simulated trials give {table.shown(main, simulated.own[main][0])}."
        )
        widgets.table(_table(formula, simulated))
        widgets.footnote("Monte Carlo errors are in brackets.", *simulated.notes)
        if st.button("Open this on the Simulate page"):
            state.open_in("simulate", maps.with_methods(simulated.scenario, simulated.methods))
