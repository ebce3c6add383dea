"""Printed against rerun, a paper's conclusions, and a claim over the ICC."""

from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from swcore.departures.changes import icc_name
from swcore.formatting import capitalised, inline
from swcore.published.agreement import AGREES, DIFFERS, NOT_COMPARABLE, TOO_BRIEF
from swcore.published.conclusions import Conclusion
from swcore.report.figures import theme
from swcore.report.figures.performance import measure_axis, reference
from swcore.report.figures.theme import axis, text
from swcore.robustness.manuscript_claim import ClaimResult
from swcore.simulation.performance import MEASURES

_VERDICT_STYLES = {
    AGREES: theme.GOOD,
    DIFFERS: theme.BAD,
    TOO_BRIEF: (theme.GREY, "circle-open"),
    NOT_COMPARABLE: theme.UNSURE,
}
_TITLES = MEASURES | {
    "mean_df": "Mean degrees of freedom",
    "predicted_power": "Power by formula",
    "clusters_needed": "Clusters needed",
}


def _padded(values: Any) -> list[float]:
    finite = np.asarray(values, dtype=float)
    finite = finite[np.isfinite(finite)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    margin = 0.06 * (high - low) or 0.01
    return [float(low - margin), float(high + margin)]


def _kinds(compared: pd.DataFrame) -> pd.Series:
    """Cells of one kind share a scale. A regression's intercepts would dwarf its effects."""
    kinds = compared["measure"].map(_TITLES)
    if "term" in compared:
        kinds += np.where(compared["term"] == "intercept", ", intercepts", ", effects")
    return kinds


def against_print(readings: dict[str, pd.DataFrame], labels: pd.Series) -> list[go.Figure]:
    """A panel for each kind of cell and each reading. `labels` name the rows on hover."""
    figures, kinds = [], _kinds(next(iter(readings.values())))
    for kind in sorted(kinds.unique()):
        parts = {name: rows[kinds == kind] for name, rows in readings.items()}
        ends = _padded(np.concatenate([rows[["value", "ours"]] for rows in parts.values()]))
        for name, rows in parts.items():
            title = text(f"{name}: {inline(kind)}" if len(parts) > 1 else kind, 42)
            figures.append(_scatter(rows, labels, title, ends))
    return figures


def _scatter(rows: pd.DataFrame, labels: pd.Series, title: str, ends: list[float]) -> go.Figure:
    traces = [theme.line(ends, ends, "equal", theme.GREY, dash="dash", hoverinfo="skip")]
    for verdict, (colour, symbol) in _VERDICT_STYLES.items():
        if len(part := rows[rows["shown"] == verdict]):
            name = f"{verdict} ({len(part):,})"
            dots = theme.points(part["value"], part["ours"], name, colour, symbol, 7, opacity=0.75)
            dots["error_y"] = theme.error_bars(1.96 * part["mcse"].to_numpy(), color=colour)
            dots["text"] = [text(label, 40) for label in labels[part.index]]
            dots["hovertemplate"] = "%{text}<br>printed %{x}, rerun %{y}<extra></extra>"
            traces.append(dots)
    measure = rows["measure"].iloc[0].replace("predicted_power", "rejection")
    x, y = (measure_axis(measure, name, range=ends) for name in ("Printed", "Rerun"))
    return theme.figure(traces, x, y, title=title, height=380)


def conclusion_panels(conclusion: Conclusion, table: pd.DataFrame) -> list[go.Figure]:
    """A point for each setting and method, side by side within each value of x."""
    measure, series = conclusion.measure, table.drop_duplicates("series")
    # A standard error keeps its colour; series that differ in something else cannot use it.
    colours = (
        [theme.pick(theme.PALETTE, index) for index in range(len(series))]
        if series["se"].nunique() == 1
        else series["se"].map(theme.method_colour).mask(series["se"].duplicated(), theme.GREY)
    )
    levels = sorted(table["x"].unique(), key=float)
    width = 0.8 / len(series)
    figures = []
    for panel, rows in table.groupby("panel", sort=False):
        traces = []
        for index, (name, colour) in enumerate(zip(series["series"], colours, strict=True)):
            part = rows[rows["series"] == name]
            within = part.groupby("x").cumcount() / part.groupby("x")["x"].transform("size")
            places = part["x"].map(levels.index) - 0.4 + width * (index + 0.2 + 0.6 * within)
            symbol = theme.pick(theme.SYMBOLS, index)
            dots = theme.points(places, part["value"], text(name), colour, symbol, 7)
            settings = [text(setting, 40) for setting in part["setting"]]
            traces.append(dots | {"text": settings, "hovertemplate": "%{text}<br>%{y}"})
        trials = max(int(rows["replicates"].median()), 2)
        nominal, band = reference(measure, 0.05, trials, null=True) or (0.0, 0.0)
        ends = _padded([*table["value"], nominal - band, nominal + band])
        x = theme.labelled_axis(levels, conclusion.across, range=[-0.5, len(levels) - 0.5])
        y, shapes = (
            measure_axis(measure, conclusion.axis, range=ends),
            theme.rule(nominal, "y", band),
        )
        figures.append(theme.figure(traces, x, y, title=text(panel, 36), height=350, shapes=shapes))
    return figures


def claim_over_icc(result: ClaimResult) -> go.Figure:
    table, claim, stated = result.table, result.claim, result.stated
    iccs, bars = (
        table["icc"],
        theme.error_bars(1.96 * table["own_mcse"].to_numpy(), color=theme.GREY),
    )
    traces = [
        theme.line(iccs.iloc[[0, -1]], [claim.value] * 2, "Claimed", theme.GREY, dash="dash"),
        theme.line(iccs, table["ours"], "Rerun", theme.GREY, error_y=bars, showlegend=False),
    ]
    for broken, rows in table.groupby("broken"):
        label = "Claim broken" if broken else "Not shown to fail"
        mark = theme.BAD if broken else theme.GOOD
        traces.append(theme.points(rows["icc"], rows["ours"], label, *mark))
    at = [stated.icc], [stated.ours.value]
    traces.append(theme.points(*at, "As stated", theme.BLUE, symbol="square-open", size=22))
    x = axis(f"If the true {icc_name(result.scenario)} were")
    return theme.figure(traces, x, measure_axis("coverage", capitalised(claim.quantity)))
