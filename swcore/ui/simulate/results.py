"""The tabs under the answer."""

import streamlit as st

from swcore import wording
from swcore.correlation.resolved import resolve
from swcore.errors import UndefinedError
from swcore.report.figures import performance, trial
from swcore.report.sentences import simulation
from swcore.rules.design import design_notes, size_problems
from swcore.scenario.model import Scenario
from swcore.simulation.result import Simulation, target_for
from swcore.study.nulls import is_null
from swcore.ui import widgets
from swcore.ui.controls.toolbar import about_preset
from swcore.ui.simulate import pins_and_downloads
from swcore.ui.simulate.averaging import show_averaging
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
    about = "The method whose intervals are drawn."
    name = choose("Method", list(methods), "zip-method", about, default=lowest)
    row = methods[name]
    own = estimates[estimates["model"] == row.model]
    finding(
        f"{round((1 - row.value) * row.replicates):,} of {row.replicates:,} intervals "
        "missed the truth. "
        "In the zip plot, a sound method turns from blue to orange at the dashed line."
    )
    link = target_for(result, row.model).link
    intervals = own[(own["se"] == row.se) & (own["df"] == row.df)]
    zip_plot = performance.zip_plot(intervals, result.scenario.alpha, f"Zip plot: {name}", link)
    panels([zip_plot, performance.estimate_histogram(own, link)], "trials")
    _design_and_example(result.scenario)


def _design_and_example(scenario: Scenario) -> None:
    schedule = resolve(scenario).schedule
    notes = design_notes(scenario.design, schedule)
    widgets.finding(" ".join([wording.describe_design(scenario.design), *notes]))
    figures = [trial.design_grid(schedule)]
    if not any(size_problems(scenario, schedule)):
        try:
            figures.append(trial.example_trial(scenario, schedule))
        except UndefinedError as reason:
            widgets.show_problems([str(reason)])
    widgets.panels(figures, "example")


def _table(result: Simulation) -> None:
    finding(
        "Each measure with its Monte Carlo standard error in brackets. All methods saw the "
        "same trials."
    )
    widgets.table(performance.wide_table(result.table, null=is_null(result.scenario)))
    pins_and_downloads.downloads(result)
