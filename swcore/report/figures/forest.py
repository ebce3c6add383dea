"""One real trial: every model's interval, and each cluster's influence."""

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from swcore.families import natural_effect
from swcore.formatting import as_stated
from swcore.report.figures import theme
from swcore.report.figures.performance import undefined_notes


def forest_plot(intervals: pd.DataFrame, name: str, link: str, level: float) -> go.Figure:
    """A band of rows for each model, with an interval for each standard error."""
    models, errors = (list(dict.fromkeys(intervals[column])) for column in ("model", "se"))
    traces = []
    for index, se in enumerate(errors):
        rows = intervals[intervals["se"] == se]
        y = rows["model"].map(models.index).to_numpy() + 0.7 * ((index + 0.5) / len(errors) - 0.5)
        low, centre, high = (
            natural_effect(link, rows[column].to_numpy())
            for column in ("lower", "estimate", "upper")
        )
        colour, title = theme.method_colour(se), se.replace("model", "Model-based")
        traces.append(
            theme.intervals(low, high, y, title, colour, legendgroup=se, showlegend=False)
        )
        x, symbol = np.where(np.isnan(low), np.nan, centre), theme.pick(theme.SYMBOLS, index)
        dots = theme.points(x, y, title, colour, symbol=symbol, size=9, legendgroup=se)
        hover = title + ": %{x:.4g} (%{customdata[0]:.4g} to %{customdata[1]:.4g})<extra></extra>"
        traces.append(dots | {"customdata": np.column_stack([low, high]), "hovertemplate": hover})
    pale = "rgba(138,143,152,0.1)"
    stripes = [theme.shading(i - 0.5, i + 0.5, "y", pale) for i in range(0, len(models), 2)]
    lower_limits = intervals.groupby("model", sort=False)["lower"].max()
    ends = np.append(intervals[["lower", "upper"]].dropna().to_numpy(), 0)
    pad = 0.04 * np.ptp(ends) or 1
    return theme.figure(
        traces,
        theme.effect_axis(name.capitalize(), link, (ends.min() - pad, ends.max() + pad)),
        theme.labelled_axis(models, range=[len(models) - 0.5, -0.5]),
        title=f"Estimates with {as_stated(level)} intervals",
        height=175 + len(models) * max(30, 12 * len(errors)),
        shapes=[*stripes, *theme.rule(float(natural_effect(link, 0.0)), "x")],
        annotations=undefined_notes(np.arange(len(models)), lower_limits),
        showlegend=True,
    )


def influence_plot(without: pd.DataFrame, estimate: float, name: str, link: str) -> go.Figure:
    """The 25 clusters that move the estimate most."""
    largest = (without["estimate"] - estimate).abs().nlargest(25)
    shown = without.loc[largest.index].sort_values("estimate")
    x, hover = natural_effect(link, shown["estimate"]), "%{x:.4g}<extra></extra>"
    clusters = [theme.text(cluster[:30]) for cluster in shown["cluster"]]
    return theme.figure(
        [theme.points(x, np.arange(len(shown)), "", theme.BLUE, hovertemplate=hover)],
        theme.effect_axis(name.capitalize(), "identity"),
        theme.labelled_axis(clusters, "Cluster left out"),
        title="Without each cluster (dashed: with all)",
        height=155 + 22 * len(shown),
        shapes=theme.rule(float(natural_effect(link, estimate)), "x"),
    )
