"""What each cell contributes, the loss from unequal sizes, and a check by simulation."""

from functools import lru_cache

import numpy as np
import streamlit as st

from swcore import wording
from swcore.arrays import Floats
from swcore.correlation.resolved import resolve
from swcore.figures import planning
from swcore.planning.causes import no_effect
from swcore.planning.grid import Grid
from swcore.planning.notes import percent, power_range
from swcore.planning.over_sizes import powers_over_sizes
from swcore.planning.power import power_grid
from swcore.planning.protocol import predicted_power, simulation_of_plan
from swcore.planning.solve import PowerResult
from swcore.planning.variance import PlannedFit, planned_analysis
from swcore.scenario.model import Scenario
from swcore.simulation import findings
from swcore.ui import running, state, widgets
from swcore.ui.widgets import finding, footnote


@lru_cache(maxsize=8)
def _by_cv(scenario: Scenario, shown: float) -> tuple[Floats, Floats, Floats]:
    """CVs; the power at each; and its mean, 10th and 90th percentiles over sizes (3, CVs)."""
    cvs = np.union1d(np.linspace(0, max(1.0, shown), 6).round(9), [shown])
    planned = power_grid(scenario, {"size_cv": cvs})["power"]
    drawn = np.tile(planned, (3, 1))
    for index in np.flatnonzero((cvs > 0) & np.isfinite(planned)):
        design = scenario.design.model_copy(update={"size_cv": float(cvs[index])})
        powers = powers_over_sizes(scenario.model_copy(update={"design": design}))
        drawn[:, index] = powers.mean(), *np.percentile(powers, [10, 90])
    return cvs, planned, drawn


def _unequal_sizes(result: PowerResult) -> None:
    scenario, target = result.scenario, result.scenario.power.target
    shown = scenario.design.size_cv or 0.6
    cvs, planned, (mean, low, high) = _by_cv(scenario, shown)
    at = np.searchsorted(cvs, shown)
    if np.isnan(mean[at]):
        return
    equal, unequal = percent(planned[0], target), percent(mean[at], target)
    finding(
        f"Power is {equal} with equal sizes. With sizes that vary with a CV of {shown:g} it "
        f"averages {unequal}, and 8 in 10 draws of sizes give "
        f"{power_range(low[at], high[at], target)}."
    )
    curves = {"Mean over sizes": mean, "At the average information": planned}
    own = (scenario.design.size_cv, result.values.get("power_over_sizes", planned[0]))
    band = ("8 in 10 draws", low, high)
    widgets.chart(planning.power_curves("size_cv", cvs, curves, target, own, band=band), "unequal")


def cells(result: PowerResult) -> None:
    scenario, target = result.scenario, result.scenario.power.target
    schedule = resolve(scenario).schedule
    if schedule.nesting is not None:
        shares = np.linspace(0.1, 0.9, 81)
        best = result.values["optimal_control_share"]
        powers = power_grid(scenario, {"control_share": np.append(shares, best)})["power"]
        finding(
            f"Giving {best:.1%} to control gives the smallest variance, and a power of "
            f"{percent(powers[-1], target)}. Wang et al.'s formula has no cells to lose, and "
            "takes sizes as equal."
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
        else f"raises the variance by {100 * (content[row, period] - 1):.3g}%"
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
        _unequal_sizes(result)
    else:
        data = scenario.to_dict()
        del data["design"]["sizes"]
        mean = float(schedule.sizes[schedule.measured].mean())
        equal = power_grid(
            state.scenario_of(data | {"design": data["design"] | {"size": 1}}), {"size": mean}
        )
        finding(
            "With the same people spread equally over the cells, power would be "
            f"{percent(float(equal['power']), target)}; with your sizes it is "
            f"{percent(result.values['power'], target)}."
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
