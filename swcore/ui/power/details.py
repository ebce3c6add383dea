"""What each cell contributes, the loss from unequal sizes, and a check by simulation."""

import numpy as np
import streamlit as st

from swcore import wording
from swcore.design.schedule import build_schedule
from swcore.figures import planning
from swcore.planning.grid import Grid
from swcore.planning.power import power_grid
from swcore.planning.protocol import simulation_of_plan
from swcore.planning.solve import PowerResult
from swcore.planning.variance import PlannedFit, planned_analysis
from swcore.simulation import findings
from swcore.ui import running, state, widgets
from swcore.ui.widgets import finding, footnote


def cells(result: PowerResult) -> None:
    scenario = result.scenario
    schedule = build_schedule(scenario.design)
    if schedule.nesting is not None:
        shares = np.linspace(0.1, 0.9, 81)
        best = result.values["optimal_control_share"]
        powers = power_grid(scenario, {"control_share": np.append(shares, best)})["power"]
        finding(
            f"Giving {best:.1%} to control is best, for a power of {powers[-1]:.1%}. Wang et "
            "al.'s formula has no cells to lose, and ignores unequal sizes; the check by "
            "simulation includes them."
        )
        own = (scenario.design.control_share, result.values["power"])
        widgets.chart(
            planning.power_curves(
                "control_share", shares, {"Power": powers[:-1]}, scenario.power.target, own
            ),
            "allocation",
        )
        return
    fit = PlannedFit(Grid(scenario, schedule, {}), planned_analysis(scenario))
    content, sequences = fit.information_content(), schedule.sequence[fit.groups[0]] + 1
    row, period = np.unravel_index(np.nanargmax(content), content.shape)
    cost = (
        "makes the effect impossible to estimate"
        if np.isinf(content[row, period])
        else f"raises the variance by {content[row, period] - 1:.1%}"
    )
    finding(
        f"The most informative cell is period {period + 1} of sequence {sequences[row]}: "
        f"losing it in one cluster {cost}."
    )
    widgets.chart(
        planning.information_heatmap(
            content, [f"Sequence {number}" for number in sequences], schedule
        ),
        "information",
    )
    if scenario.design.sizes is None:
        cv = np.linspace(0, max(1.0, scenario.design.size_cv), 11)
        found = power_grid(scenario, {"size_cv": np.append(cv, scenario.design.size_cv or 0.6)})
        loss, shown = (
            1 - found["variance"][0] / found["variance"][-1],
            scenario.design.size_cv or 0.6,
        )
        finding(
            f"Sizes that vary with a CV of {shown:g} lose {loss:.1%} of the information: "
            f"power goes from {found['power'][0]:.1%} to {found['power'][-1]:.1%}."
        )
        own = (scenario.design.size_cv, result.values["power"])
        widgets.chart(
            planning.power_curves(
                "size_cv", cv, {"Power": found["power"][:-1]}, scenario.power.target, own
            ),
            "unequal",
        )
    else:
        data = scenario.to_dict()
        del data["design"]["sizes"]
        mean = float(schedule.sizes[schedule.measured].mean())
        equal = power_grid(
            state.scenario_of(data | {"design": data["design"] | {"size": 1}}), {"size": mean}
        )
        finding(
            "With the same people spread equally over the cells, power would be "
            f"{equal['power']:.1%} instead of {result.values['power']:.1%}."
        )


def by_simulation(result: PowerResult) -> None:
    planned = state.scenario_of(simulation_of_plan(result.scenario).to_dict())
    spec = planned.analysis[0]
    about = (
        f"{planned.replicates:,} trials (seed {planned.seed}), analysed by {spec.model} with the "
        f"{spec.se[0]} correction"
    )
    asked = st.session_state.get("power-check") == planned
    if not (asked or running.runs_unasked(planned, batches=8)):
        finding(
            "The formula takes the correlations as known; a real analysis must estimate "
            f"them. This check simulates {about}."
        )
        st.button(
            "Check by simulation",
            type="primary",
            on_click=st.session_state.update,
            args=({"power-check": planned},),
            help="This design takes a little while.",
        )
        return
    if (simulated := running.simulate("power", planned)) is None:
        return
    rows = findings.measured(simulated.table, "rejection").dropna(subset="value")
    if rows.empty:
        finding(findings.NO_RESULT)
    else:
        first = rows.iloc[0]
        finding(
            f"The formula predicts {result.values['power']:.1%} power. Simulation with "
            f"{first['method']} gives {first['value']:.1%} ± {1.96 * first['mcse']:.1%}."
        )
        powers = {"Predicted": result.values["power"]} | {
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
