"""Power by simulation: for the analysis that will be run, and for the formula's own."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import streamlit as st

from swcore import wording
from swcore.errors import InputError
from swcore.formatting import percent
from swcore.report.figures import contours
from swcore.report.figures.power import simulated_powers
from swcore.report.sentences import simulation
from swcore.report.sentences.protocol import predicted_power
from swcore.report.sentences.simulated_power import real_answer, real_notes, with_simulation
from swcore.scenario.model import Scenario
from swcore.simulation.table import NO_RESULT, measured
from swcore.sizing.causes import no_effect
from swcore.sizing.planned_simulation import simulation_of_plan
from swcore.sizing.simulated_power import SimulatedPower, simulate_power
from swcore.sizing.solve import PowerCalculation
from swcore.ui import running, state, widgets
from swcore.ui.controls import analysis, edits
from swcore.ui.controls.fields import Fields, section
from swcore.ui.power_fallbacks import plannable
from swcore.ui.widgets import finding, footnote
from swcore.ui.work import frozen

_WANTED = {"power": "Its power", "clusters": "Clusters needed", "size": "Size needed"}


def _first_of(key: str, title: str, offered: list[str], titles: Callable[[str], str]) -> None:
    """The choice goes first in the analysis's list, where a file has it too."""
    fields = Fields("analysis", state.draft()["analysis"][:1])
    held = [fields[key]] if isinstance(fields[key], str) else fields[key]

    def store(name: str) -> None:
        fields.store(key, list(dict.fromkeys([name, *held])))

    options = {name: titles(name) for name in (*offered, held[0])}
    widgets.select(title, options, **widgets.mirrored(f"real-{key}", held[0], store))


def _controls() -> None:
    model, error, df, trials = st.columns([3, 3, 3, 2], vertical_alignment="bottom")
    with model:
        analysis.model_picker()
    draft = state.draft()
    errors, rules = edits.offered_methods(draft | {"analysis": draft["analysis"][:1]})
    with error:
        _first_of("se", "Standard error", errors, wording.error_words)
    with df:
        _first_of("df", "Degrees of freedom", rules, analysis.df_title)
    with trials:
        section("").show("replicates")
    plan = section("power")
    bound = widgets.mirrored(
        "real-find", plan["simulate"] or "power", partial(plan.store, "simulate")
    )
    st.segmented_control(
        "Find",
        list(_WANTED),
        format_func=_WANTED.__getitem__,
        required=True,
        label_visibility="collapsed",
        **bound,
    )


def _simulated_scenario() -> Scenario:
    draft = state.draft()
    plan = {"simulate": "power"} | draft.get("power", {})
    first = draft.get("analysis", [])[:1]
    return state.scenario_of(draft | {"analysis": first, "sweep": {}, "power": plan})


def _simulate(
    asked: Scenario, formula: PowerCalculation | None, steps: running.Steps
) -> SimulatedPower:
    running.check_server_limits(asked)
    return simulate_power(asked, asked.power.simulate or "power", formula, steps)


def real(formula: PowerCalculation | None) -> None:
    _controls()
    asked, values = _simulated_scenario(), formula.values if formula else {}
    starts = [values.get(f"{key}_needed", 0.0) for key in ("clusters", "size")]
    key, like = frozen((_simulate, asked, starts)), frozen((_simulate, asked), shape=True)
    work = running.Work(key, partial(_simulate, asked, formula), like, asked.replicates)
    if (found := running.finished("power-real", work, doing="Simulating")) is None:
        return
    st.session_state["power-real-found"] = asked, found
    finding(lead := real_answer(found))
    widgets.chart(simulated_powers(found, values), "real", lead)
    footnote(*real_notes(found), "The dashed lines are the target and the nominal level.")


def joined_to(result: PowerCalculation) -> PowerCalculation:
    """With the visitor's simulation, if that was of the trial and analysis as they now are."""
    asked, found = st.session_state.get("power-real-found", (None, None))
    with suppress(InputError):
        if found and asked == _simulated_scenario():
            same = asked.model_copy(update={"analysis": ()})
            if plannable(same) == (result.scenario, ""):
                return with_simulation(asked, result, found)
    return result


def check(result: PowerCalculation) -> None:
    planned = state.scenario_of(simulation_of_plan(result.scenario).to_dict())
    spec = planned.analysis[0]
    about = (
        f"{planned.replicates:,} trials (seed {planned.seed}), analysed by {spec.model} with the "
        f"{spec.se[0]} correction"
    )
    work = running.simulation(planned)
    if (simulated := running.finished("power-simulated", work, doing="Simulating")) is None:
        return
    rows = measured(simulated.table, "rejection").dropna(subset="value")
    if rows.empty:
        finding(NO_RESULT)
    else:
        first = rows.iloc[0]
        predicted, basis = predicted_power(result, spec)
        what = "false positives" if no_effect(result.values) else "power"
        error = f" ± {1.96 * first['mcse']:.1%}" if first["mcse"] > 0 else ""
        finding(
            f"The formula predicts {percent(predicted, planned.power.target)} {what}{basis}. "
            f"Simulation with {first['method']} gives {first['value']:.1%}{error} "
            f"from {planned.replicates:,} trials."
        )
        powers = {"Predicted": predicted}
        powers |= {f"Simulated, {row.method}": row.value for row in rows.itertuples()}
        errors = [0, *(1.96 * rows["mcse"])]
        figure = contours.power_bars(powers, planned.power.target, "Predicted", errors)
        widgets.chart(figure, "simulated")
    footnote(
        f"{about}, on the same degrees of freedom as the formula.",
        wording.spell_out([spec.model], spec.se),
        simulation.fits_finding(simulated.table),
        *simulated.notes,
    )
    if st.button(
        "Open this on the Simulate page", help="To see coverage and bias, or try other analyses."
    ):
        state.open_in("simulate", planned)
