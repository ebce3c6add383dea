"""Power by simulation."""

import streamlit as st

from swcore import wording
from swcore.figures import planning
from swcore.planning.causes import no_effect
from swcore.planning.notes import percent
from swcore.planning.protocol import predicted_power, simulation_of_plan
from swcore.planning.solve import PowerResult
from swcore.simulation import findings
from swcore.ui import running, state, widgets
from swcore.ui.widgets import finding, footnote


def check(result: PowerResult) -> None:
    planned = state.scenario_of(simulation_of_plan(result.scenario).to_dict())
    spec = planned.analysis[0]
    about = (
        f"{planned.replicates:,} trials (seed {planned.seed}), analysed by {spec.model} with the "
        f"{spec.se[0]} correction"
    )
    work = running.simulation(planned)
    if (simulated := running.finished("power-simulated", work, doing="Simulating")) is None:
        return
    rows = findings.measured(simulated.table, "rejection").dropna(subset="value")
    if rows.empty:
        finding(findings.NO_RESULT)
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
        powers = {"Predicted": predicted} | {
            f"Simulated, {row.method}": row.value for row in rows.itertuples()
        }
        widgets.chart(
            planning.power_bars(
                powers,
                planned.power.target,
                "",
                highlight="Predicted",
                errors=[0, *(1.96 * rows["mcse"])],
            ),
            "simulated",
        )
    footnote(
        f"{about}, on the same degrees of freedom as the formula.",
        wording.spell_out([spec.model], spec.se),
        findings.fits_finding(simulated.table),
        *simulated.notes,
    )
    if st.button(
        "Open this on the Simulate page", help="To see coverage and bias, or try other analyses."
    ):
        state.open_in("simulate", planned)
