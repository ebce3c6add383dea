"""A finished simulation on the page."""

import streamlit as st

from swcore import wording
from swcore.figures import performance
from swcore.figures.effects import effect_curves
from swcore.figures.sweeps import SweepFigures
from swcore.figures.tables import wide_table
from swcore.simulation import findings
from swcore.simulation.performance import MEASURES
from swcore.simulation.result import SimulationResult, study_of, target_for
from swcore.simulation.summary import SCORED_AGAINST
from swcore.study.nulls import is_null
from swcore.ui import widgets
from swcore.ui.simulate import keeping
from swcore.ui.widgets import chart, choose, finding, footnote, panels

_BAND = (
    "The grey band is where a sound method lands 95 times in 100; whiskers are 95% Monte "
    "Carlo intervals."
)


def show_result(result: SimulationResult) -> None:
    scenario = result.scenario
    views = {
        "Overview": _overview,
        "Every trial": _every_trial,
        "Effect over time": _effect_over_time,
    }
    if scenario.sweep:
        views = {"Curves": _sweep}
        keys = [key for key, _ in scenario.sweep]
        widgets.headline(
            findings.sweep_finding(
                result.table, "coverage", keys, [wording.inline(wording.label(k)) for k in keys]
            )
        )
    else:
        widgets.headline(findings.coverage_finding(result.table, scenario.alpha))
    footnote(wording.describe_run(scenario))
    with st.container():
        notes = result.notes
        if scenario.truth.outcome != "continuous" and not scenario.sweep:
            finding(findings.targets_finding(result))
            notes = tuple(note for note in notes if SCORED_AGAINST not in note)
        widgets.show_notes(notes)
    views |= {"Table": _table, "Compare": keeping.pins, "Download": keeping.downloads}
    name, tab = widgets.tabs(list(views), "sweep-tab" if scenario.sweep else "result-tab")
    with tab:
        views[name](result)


def _overview(result: SimulationResult) -> None:
    table, alpha, null = result.table, result.scenario.alpha, bool(is_null(result.scenario))
    if findings.defined(table, "mean_se"):
        finding(findings.se_error_finding(table))
        panels(
            [
                performance.by_method(table, m, alpha, null=null)
                for m in ("coverage", "se_error_pct")
            ],
            "accuracy",
        )
        specs = result.scenario.analysis
        footnote(
            _BAND, wording.spell_out((s.model for s in specs), (se for s in specs for se in s.se))
        )
        finding(
            f"{findings.rejection_finding(table, alpha, null=null)} "
            f"{findings.spread_finding(table)}"
        )
        panels(
            [
                performance.by_method(table, "rejection", alpha, null=null),
                performance.claimed_and_actual(table),
            ],
            "rejection",
        )
    footnote(findings.fits_finding(table))


def _every_trial(result: SimulationResult) -> None:
    estimates = result.estimates()
    if not (rows := findings.defined(result.table, "coverage")):
        finding(findings.NO_RESULT)
        return
    methods = {f"{row.model}, {row.method}": row for row in rows}
    lowest = min(methods, key=lambda name: methods[name].value)
    name = choose(
        "Method",
        list(methods),
        "zip-method",
        "The method whose intervals are drawn.",
        default=lowest,
    )
    row = methods[name]
    own = estimates[estimates["model"] == row.model]
    finding(
        f"{round((1 - row.value) * row.replicates):,} of {row.replicates:,} intervals "
        "missed the truth. "
        "In the zip plot, a sound method turns from blue to orange at the dashed line."
    )
    link = target_for(result, row.model).link
    intervals = own[(own["se"] == row.se) & (own["df"] == row.df)]
    panels(
        [
            performance.zip_plot(intervals, result.scenario.alpha, f"Zip plot: {name}", link=link),
            performance.estimate_histogram(own, link),
        ],
        "trials",
    )


def _effect_over_time(result: SimulationResult) -> None:
    table, scenario = result.table, result.scenario
    if not (biases := findings.defined(table, "bias")):
        finding(findings.NO_RESULT)
        return
    # A bias that is shown comes before a larger one that may be noise.
    worst = max(biases, key=lambda row: (findings.is_clear(row), abs(row.value)))
    target, clear = target_for(result, worst.model), findings.is_clear(worst)
    verdict = (
        "and no standard error can repair that"
        if clear
        else "which simulation error alone could give"
    )
    finding(
        f"The estimand is {wording.describe_estimand(scenario)}: a {target}. The largest "
        f"{'clear ' * clear}bias is {worst.value:+.3g}"
        f"{' on the log scale' * (target.link != 'identity')}, for {worst.model}, {verdict}."
    )
    figures = effect_curves(result)
    if (table["measure"] == "global_rejection").any():
        null = not any(model.target.curve.any() for model in study_of(result).models)
        figures.append(
            performance.by_method(
                table,
                "global_rejection",
                scenario.alpha,
                null=null,
                title="Global test: no effect at any time",
            )
        )
    panels(figures, "effect")


def _sweep(result: SimulationResult) -> None:
    scenario, table = result.scenario, result.table
    keys, null = [key for key, _ in scenario.sweep], is_null(scenario)
    left, right = st.columns(2, vertical_alignment="bottom")
    with left:
        offered = [name for name in MEASURES if (table["measure"] == name).any()]
        measure = choose(
            "Measure",
            offered,
            "sweep-measure",
            "What is drawn.",
            default="coverage",
            titles=lambda m: performance.measure_title(m, null=null),
        )
    with right:
        styles = ["Small multiples", "Curves", "Nested loop"]
        style = choose(
            "Layout", styles, "sweep-style", "Three ways to draw the same numbers.", buttons=True
        )
    with st.container():
        if measure != "coverage":
            finding(
                findings.sweep_finding(
                    table, measure, keys, [wording.inline(wording.label(key)) for key in keys]
                )
            )
    figures = SweepFigures(table, keys, measure, scenario.alpha, null=null)
    if style == "Small multiples":
        panels(figures.small_multiples(), "sweep")
    else:
        chart(figures.curves() if style == "Curves" else figures.nested_loop(), "sweep")
    failed, singular = (
        findings.measured(table, name)["value"].fillna(0).max()
        for name in ("not_converged", "singular")
    )
    footnote(
        _BAND,
        f"At worst, {findings.percent(failed)} of a model's fits failed, and "
        f"{findings.percent(singular)} of those that succeeded were singular.",
    )


def _table(result: SimulationResult) -> None:
    finding(
        "Each measure with its Monte Carlo standard error in brackets. All methods saw the "
        "same trials."
    )
    widgets.table(wide_table(result.table, null=is_null(result.scenario)))
    widgets.download_table("Download the table", result.table, "summary.csv")
