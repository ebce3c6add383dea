"""How each method performed in one scenario."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from swcore import wording
from swcore.arrays import Floats
from swcore.families import natural_effect
from swcore.formatting import as_stated
from swcore.inference.wald import critical_value
from swcore.report.figures import theme
from swcore.report.figures.theme import GREY, axis, figure, method_colour, text
from swcore.report.sentences.simulation import method_words
from swcore.simulation.performance import MEASURES, RATES
from swcore.simulation.table import Row, rows_of, shown, with_error
from swcore.simulation.verdicts import floor_for, verdict_on, verdict_words
from swcore.wording import model_words

_ZIP_LINES = 400
_ROW_PIXELS = 26
_AXES = {
    "coverage": "Trials whose interval covered the truth",
    "rejection": "Trials that found an effect",
    "se_error_pct": "Claimed SE against the real spread (%)",
    "bias": "Average estimate minus the truth",
}


def reference(
    measure: str, alpha: float, replicates: int, *, null: bool
) -> tuple[float, float] | None:
    """What a sound method gives, and how far simulation alone moves it 95 times in 100."""
    if measure == "coverage" or (measure.endswith("rejection") and null):
        nominal = 1 - alpha if measure == "coverage" else alpha
        return nominal, 1.96 * np.sqrt(alpha * (1 - alpha) / replicates)
    if measure.endswith("se_error_pct"):
        return 0.0, 196 / np.sqrt(2 * (replicates - 1))
    return (0.0, 0.0) if "bias" in measure else None


def measure_title(measure: str, *, null: bool | None) -> str:
    if measure == "rejection" and null is not None:
        return "Type I error" if null else "Power"
    return MEASURES[measure]


def measure_axis(measure: str, title: str, **options: Any) -> dict[str, Any]:
    style = {"tickformat": ".1~%"} if measure in RATES else {}
    return axis(title, **style, **options)


def grouped_rows(methods: Sequence[Row]) -> tuple[Floats, dict[str, Any], int]:
    """A row for each method under its model's name in bold: positions, their axis, and a height."""
    positions, ticks = [], []
    for index, row in enumerate(methods):
        if index == 0 or row.model != methods[index - 1].model:
            heading = text(model_words(row.model), 32).split("<br>")
            ticks += [f"<b>{part}</b>" for part in heading]
        positions.append(len(ticks))
        ticks.append(text(method_words(row)))
    rows = theme.labelled_axis(ticks, most=len(ticks), range=[len(ticks) - 0.4, -0.6])
    return np.array(positions), rows, 115 + _ROW_PIXELS * len(ticks)


def undefined_notes(positions: Floats, values: Any) -> list[dict[str, Any]]:
    return [
        theme.note("undefined", 0.5, float(position), xref="paper", font={"color": GREY})
        for position in positions[np.isnan(np.asarray(values, dtype=float))]
    ]


def by_method(
    table: pd.DataFrame, measure: str, alpha: float, *, null: bool, title: str = ""
) -> go.Figure:
    """A dot for each method with its Monte Carlo interval, against the nominal band."""
    title = title or measure_title(measure, null=null).removesuffix(" (%)")
    return main_figure(table, measure, alpha, null=null, title=title)


def _round_range(measure: str, low: float, high: float, *, null: bool) -> tuple[float, float]:
    """The first of a few round ranges that holds these ends."""
    if measure == "coverage":
        return 0.5 if low >= 0.5 else 0, 1
    if measure in RATES:
        return 0, 0.5 if null and high <= 0.5 else 1
    reach = theme.round_up(max(-low, high, 100 if measure.endswith("_pct") else 1e-9))
    return -reach, reach


def main_figure(
    table: pd.DataFrame, measure: str, alpha: float, *, null: bool, title: str = ""
) -> go.Figure:
    """Without a `title`, its axis has a round range, which keeps still while the numbers move."""
    rows = rows_of(table, measure)
    positions, row_axis, height = grouped_rows(rows)
    values = np.array([row.value for row in rows])
    margins = np.array([1.96 * row.mcse for row in rows])
    verdicts, looks = [""] * len(rows), [(theme.BLUE, "circle")] * len(rows)
    if measure == "coverage" or (measure.endswith("rejection") and null):
        kept = [row.kept(measure) for row in rows]
        verdicts = [verdict_words(rate, alpha) for rate in kept]
        looks = [theme.VERDICT_MARKS[verdict_on(rate, floor_for(alpha))] for rate in kept]
    colours, symbols = [colour for colour, _ in looks], [symbol for _, symbol in looks]
    dots = theme.points(values, positions, "", colours, symbols, 12, cliponaxis=False)
    dots["error_x"] = theme.error_bars(margins, 1.5, color=GREY)
    dots["hovertemplate"] = "%{x:.4g} ± %{error_x.array:.2g}<extra></extra>"
    nominal = reference(measure, alpha, int(table["replicates"].max()), null=null)
    band = [nominal[0] - nominal[1], sum(nominal)] if nominal else []
    ends = np.concatenate([values - margins, values + margins, band])
    low, high = (np.nanmin(ends), np.nanmax(ends)) if np.isfinite(ends).any() else (0, 1)
    pad = 0.08 * (high - low) or 0.05
    column: theme.Trace = {"xref": "paper", "xanchor": "left", "font": {"size": 13}}
    numbers = [
        theme.note(f" <b>{shown(measure, value)}</b> {verdict}", 1, float(y), **column)
        for y, value, verdict in zip(positions, values, verdicts, strict=True)
        if np.isfinite(value)
    ]
    name, span = measure_title(measure, null=null), (low - pad, high + pad)
    if not title:
        name, span = _AXES.get(measure, name), _round_range(measure, low, high, null=null)
        name += f"<br>{table['replicates'].max():,} simulated trials"
        height = max(theme.MAIN_HEIGHT, 60 + 17 * len(row_axis["tickvals"]))
    top = 45 + 18 * title.count("<br>") if title else 4
    return figure(
        [dots],
        measure_axis(measure, name, range=list(span), showgrid=True),
        row_axis,
        title=title,
        height=height,
        shapes=theme.rule(nominal[0], "x", nominal[1]) if nominal else [],
        annotations=numbers + undefined_notes(positions, values),
        showlegend=False,
        margin={"l": 10, "r": 165 if any(verdicts) else 75, "t": top, "b": 10},
    )


def claimed_and_actual(table: pd.DataFrame) -> go.Figure:
    rows = rows_of(table, "mean_se")
    positions, row_axis, height = grouped_rows(rows)
    claimed = np.array([row.value for row in rows])
    actual = [row.value for row in rows_of(table, "empirical_se")]
    colours, hover = [method_colour(row.se) for row in rows], "%{x:.4g}<extra></extra>"
    bars = theme.bars(colours, x=claimed, y=positions, orientation="h", width=0.6)
    bars["hovertemplate"] = f"claimed {hover}"
    marks = theme.points(actual, positions, "", GREY, hovertemplate=f"actual {hover}")
    marks["marker"] = {"symbol": "line-ns", "size": 22, "line": {"color": GREY, "width": 3.5}}
    return figure(
        [bars, marks],
        axis("Bar: average claimed SE. Mark: real spread", rangemode="tozero", showgrid=True),
        row_axis,
        title="Claimed against real spread",
        height=height,
        annotations=undefined_notes(positions, claimed),
        showlegend=False,
    )


def zip_plot(estimates: pd.DataFrame, alpha: float, title: str, link: str) -> go.Figure:
    """One method's intervals, ranked by how nearly they miss (Morris et al. 2019)."""
    truth = float(estimates["true_value"].iloc[0])
    critical = critical_value(estimates["degrees_of_freedom"].to_numpy(), alpha)
    margins = critical * estimates["standard_error"].to_numpy()
    usable = np.isfinite(margins)
    centres, margins = estimates["estimate"].to_numpy()[usable], margins[usable]
    distances, count = np.abs(centres - truth) / margins, len(centres)
    ranks = np.unique(np.linspace(0, count - 1, min(_ZIP_LINES, count)).round().astype(int))
    kept, centiles = np.argsort(distances)[ranks], 100 * (ranks + 0.5) / max(count, 1)
    lows, highs = (natural_effect(link, (centres + sign * margins)[kept]) for sign in (-1, 1))
    traces = [
        theme.intervals(lows[chosen], highs[chosen], centiles[chosen], name, colour, width=1)
        for name, colour, chosen in (
            ("Covers the truth", theme.SKY, distances[kept] <= 1),
            ("Misses it", theme.VERMILION, distances[kept] > 1),
        )
    ]
    (truth_line,) = theme.rule(float(natural_effect(link, truth)), "x")
    truth_line |= {"layer": "above", "line": {"color": GREY, "width": 2}}
    shapes = [*theme.rule(100 * (1 - alpha), "y"), truth_line]
    reach = 1.05 * np.quantile(np.abs(centres - truth) + margins, 0.995) if count else 1
    name = f"{as_stated(1 - alpha)} interval; the line is the truth"
    x = theme.effect_axis(name, link, (truth - reach, truth + reach)) | {"showgrid": False}
    y = axis("Centile of distance from the truth", range=[0, 100], showgrid=False)
    return figure(traces, x, y, title=text(title, 40), height=440, shapes=shapes, showlegend=True)


def estimate_histogram(estimates: pd.DataFrame, link: str) -> go.Figure:
    """One model's estimates, under the normal curve that each average SE implies."""
    methods = estimates.drop_duplicates(["replicate", "se"]).groupby("se", sort=False)
    values = next(iter(methods))[1]["estimate"].dropna().to_numpy()
    density, edges = np.histogram(values, bins=40, density=len(values) > 0)
    middles = (edges[1:] + edges[:-1]) / 2
    bars = theme.bars(theme.BAND, x=middles, y=density, name="Estimates", hoverinfo="skip")
    bars["marker"]["line"] = {"color": GREY, "width": 0.5}
    traces, grid = [bars], np.linspace(edges[0], edges[-1], 300)
    for se, rows in methods:
        if (claimed := rows["standard_error"].mean()) > 0:
            z, name = (grid - values.mean()) / claimed, se.replace("model", "model-based")
            curve = np.exp(-0.5 * z**2) / (claimed * np.sqrt(2 * np.pi))
            traces.append(theme.line(grid, curve, name, method_colour(se), hoverinfo="name"))
    return figure(
        traces,
        axis(f"Estimate{'' if link == 'identity' else ' (log scale)'}; dashed: the truth"),
        axis("Density", showticklabels=False, showgrid=False),
        title="Estimates, and the spread each SE claims",
        height=440,
        bargap=0,
        shapes=theme.rule(float(estimates["true_value"].iloc[0]), "x"),
    )


def wide_table(table: pd.DataFrame, *, null: bool | None) -> pd.DataFrame:
    """A row for each method, each measure with its Monte Carlo error in brackets."""
    keys = [column for column in table if column not in ("measure", "value", "mcse", "replicates")]
    first = ["coverage", "se_error_pct", "rejection", "bias"]
    cells = list(map(with_error, table["measure"], table["value"], table["mcse"]))
    wide = table.assign(cell=cells).pivot_table("cell", keys, "measure", "first", "", sort=False)
    wide = wide[[*first, *(name for name in MEASURES if name in wide and name not in first)]]
    wide = wide.rename(columns=lambda name: measure_title(name, null=null))
    wide = wide.rename_axis(columns=None).reset_index()
    return wide.rename(columns={key: wording.label(key) for key in keys} | {"se": "SE", "df": "df"})
