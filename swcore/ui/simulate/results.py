"""The tabs under the answer."""

import streamlit as st

from swcore.report.figures import performance
from swcore.report.figures.tables import wide_table
from swcore.report.sentences import simulation
from swcore.simulation.result import Simulation, target_for
from swcore.study.nulls import is_null
from swcore.ui import widgets
from swcore.ui.controls.toolbar import about_preset
from swcore.ui.simulate import pins_and_downloads
from swcore.ui.simulate.averaging import show_averaging
from swcore.ui.simulate.example import design_and_example
from swcore.ui.widgets import choose, finding, panels

_RENAMED = {
    "Effect over time": "What is averaged",
    "Table": "Table and files",
    "Download": "Table and files",
}


def show_details(result: Simulation) -> None:
    swept = bool(result.scenario.sweep)
    views = {"In words": _in_words}
    if not swept:
        views |= {"Every trial": _every_trial, "What is averaged": show_averaging}
    views["Table and files"] = _table
    pins_and_downloads.pins(result)
    name, tab = widgets.tabs(list(views), "sweep-tab" if swept else "result-tab", _RENAMED)
    with tab:
        views[name](result)


def _in_words(result: Simulation) -> None:
    table, scenario = result.table, result.scenario
    sentences = [about_preset("simulate")]
    if not scenario.sweep:
        if simulation.defined(table, "mean_se"):
            sentences += [
                simulation.coverage_finding(table, scenario.alpha),
                f"{simulation.se_error_finding(table)} {simulation.spread_finding(table)}",
                simulation.rejection_finding(table, scenario.alpha, null=bool(is_null(scenario))),
            ]
        if not scenario.truth.kind.linear:
            sentences.append(simulation.targets_finding(result))
        sentences.append(simulation.fits_finding(table))
    sentences.append(
        "In the figure, the grey band is where a sound method lands 95 times in 100, and whiskers "
        "are 95% Monte Carlo intervals. Both shrink as trials are added."
    )
    st.markdown("\n".join(f"- {widgets.as_text(sentence)}" for sentence in sentences if sentence))


def _every_trial(result: Simulation) -> None:
    estimates = result.estimates()
    # An interval that inverts a test has no standard error to rank its trials by.
    if not (rows := [row for row in simulation.defined(result.table, "coverage") if row.df]):
        finding(simulation.NO_RESULT)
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
    design_and_example(result.scenario)


def _table(result: Simulation) -> None:
    finding(
        "Each measure with its Monte Carlo standard error in brackets. All methods saw the "
        "same trials."
    )
    widgets.table(wide_table(result.table, null=is_null(result.scenario)))
    pins_and_downloads.downloads(result)
