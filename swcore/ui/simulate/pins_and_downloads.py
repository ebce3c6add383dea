"""Pinned results, and everything that can be downloaded."""

from functools import partial

import pandas as pd
import streamlit as st

from swcore import wording
from swcore.formatting import inline, listed
from swcore.report.documents.simulation import figures_archive, html_report
from swcore.report.figures import performance, theme
from swcore.report.simulation_files import RSIMSUM_CALL, estimates_csv, refit_archive
from swcore.scenario.model import Scenario
from swcore.simulation.result import Simulation
from swcore.simulation.table import range_of
from swcore.study.nulls import is_null
from swcore.ui import widgets
from swcore.ui.widgets import download, finding, footnote

_MOST_PINS = 6


def _differences(scenario: Scenario, others: list[Scenario]) -> str:
    """The settings in which `scenario` differs from any of `others`."""

    def flat(one: Scenario) -> dict[str, object]:
        run = {key: getattr(one, key) for key in ("replicates", "seed", "alpha", "estimand")}
        return run | dict(one.design) | dict(one.truth)

    own, rest = flat(scenario), [flat(other) for other in others]
    keys = [
        key
        for key, value in own.items()
        if value is not None and any(other[key] != value for other in rest)
    ]
    shown = [
        f"{inline(wording.label(key))} {str(own[key]).replace('_', ' ')}"
        for key in keys
        if isinstance(own[key], str | int | float)
    ][:4]
    return ", ".join(shown) + (" …" if len(keys) > len(shown) else "")


def _pinned() -> dict[Scenario, pd.DataFrame]:
    return st.session_state.setdefault("pins", {})


def pin_button(result: Simulation, *, ready: bool) -> None:
    pinned = _pinned()
    if st.button(
        "Pinned" if result.scenario in pinned else "Pin",
        icon=":material/push_pin:",
        type="tertiary",
        disabled=len(pinned) >= _MOST_PINS or result.scenario in pinned or not ready,
        help=f"Keep up to {_MOST_PINS} results, to see them below beside the next.",
    ):
        pinned[result.scenario] = result.table
        st.rerun()  # The button is in the answer's fragment, and the pins are outside it.


def pins(result: Simulation) -> None:
    with st.container():
        if _pinned() and not result.scenario.sweep:
            with st.container(horizontal=True, vertical_alignment="center"):
                st.header("Pinned results", anchor=False, width="content")
                st.button("Clear pins", on_click=_pinned().clear, type="tertiary")
            _side_by_side(result, _pinned())


def _side_by_side(result: Simulation, pinned: dict[Scenario, pd.DataFrame]) -> None:
    shown = pinned | {result.scenario: result.table}
    if len(shown) < 2:
        finding("Change a setting, and the two results stand side by side here.")
        return
    labels = {s: f"Pin {index + 1}" if s in pinned else "Now" for index, s in enumerate(shown)}
    names = {s: f"{labels[s]}: {_differences(s, list(shown)) or 'other analyses'}" for s in shown}
    measures = ["coverage", "se_error_pct", "rejection", "bias", "ci_width"]
    titles = partial(performance.measure_title, null=None)
    measure = widgets.choose("Measure", measures, "pin-measure", "What is compared.", titles=titles)
    ranges = [f"{range_of(table, measure)} ({labels[s]})" for s, table in shown.items()]
    finding(f"Over the methods, it is {listed(ranges)}.")
    figures = [
        performance.by_method(
            table, measure, s.alpha, null=bool(is_null(s)), title=theme.text(names[s], 42)
        )
        for s, table in shown.items()
    ]
    ends = [end for figure in figures for end in figure.layout.xaxis.range]
    for figure in figures:
        figure.layout.xaxis.range = [min(ends), max(ends)]
    widgets.panels(figures, "pins")
    with st.expander("The settings of each"):
        for scenario, label in labels.items():
            footnote(f"{label}.", wording.describe_run(scenario))


def downloads(result: Simulation) -> None:
    with st.container(horizontal=True):
        about = "Aims, methods, results and figures in one file that works offline."
        download("Report (HTML)", partial(html_report, result), "report.html", about)
        about = "Each figure as a page that works offline. Its camera button saves a picture."
        download("Figures", partial(figures_archive, result), "figures.zip", about)
        widgets.download_table("Summary (CSV)", result.table, "swcore-summary.csv")
        about = "The settings and seed that made this result."
        download("Scenario file", result.scenario.to_toml, "result-scenario.toml", about)
        if not result.scenario.sweep:
            about = "A row for each trial and method, ready for rsimsum."
            download("Every estimate (CSV)", partial(estimates_csv, result), "estimates.csv", about)
            about = "Refit the first simulated trial in R, and compare with swcore's numbers."
            download(
                "One trial with an R script", partial(refit_archive, result), "refit.zip", about
            )
    footnote("To save one figure as a picture, point at it and press the camera button.")
    if not result.scenario.sweep:
        footnote(
            "In R, rsimsum gets this result from the estimates. Its relerror is the table's "
            "error in the root-mean-square SE, and its mse the square of the table's."
        )
        st.code(RSIMSUM_CALL, language="r", wrap_lines=True)
