"""One measure across a sweep: curves, small multiples, or a nested-loop plot."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from swcore.report.figures import theme
from swcore.report.figures.performance import measure_axis, measure_title, reference
from swcore.report.sentences.simulation import measured, method_words, rows_of
from swcore.simulation.result import Simulation
from swcore.study.nulls import is_null
from swcore.wording import label, model_words


class SweepFigures:
    """Colour stands for the standard error, and dashes and symbols for the model."""

    def __init__(self, result: Simulation, measure: str) -> None:
        table, alpha, null = result.table, result.scenario.alpha, is_null(result.scenario)
        self.keys = [key for key, _ in result.scenario.sweep]
        self.rows, self.measure = measured(table, measure), measure
        self.words = {(row.model, row.method): method_words(row) for row in rows_of(table, measure)}
        self.title = measure_title(measure, null=null)
        self.nominal = reference(measure, alpha, int(table["replicates"].max()), null=bool(null))
        values = self.rows["value"].dropna().tolist()
        if self.nominal:
            values += [self.nominal[0] - self.nominal[1], sum(self.nominal)]
        self.low, self.high = min(values, default=0), max(values, default=1)
        self.pad = 0.07 * (self.high - self.low) or 0.05

    def _figure(
        self, traces: list[theme.Trace], x: theme.Trace, height: int, **layout: Any
    ) -> go.Figure:
        ends = [self.low - self.pad, self.high + self.pad]
        y = measure_axis(self.measure, theme.text(self.title, 30), range=ends)
        layout["shapes"] = theme.rule(self.nominal[0], "y", self.nominal[1]) if self.nominal else []
        return theme.figure(
            traces, x, y, height=height + 7 * len(traces), showlegend=True, **layout
        )

    def _lines(
        self, rows: pd.DataFrame, x: str, extra: Sequence[str] = (), **options: Any
    ) -> list[theme.Trace]:
        traces, columns = [], self.rows[["model", "df", *extra]]
        variants = list(dict.fromkeys(columns.itertuples(index=False, name=None)))
        for (model, method, *rest), own in rows.groupby(["model", "method", *extra], sort=False):
            look = theme.look(variants.index((model, own["df"].iloc[0], *rest)))
            parts = [model_words(model)] if rows["model"].nunique() > 1 else []
            name = ", ".join([*parts, self.words[model, method], *_settings(extra, rest)])
            own = own.sort_values(x) if pd.api.types.is_numeric_dtype(own[x]) else own
            look["colour"] = theme.method_colour(own["se"].iloc[0])
            look["error_y"] = theme.error_bars(1.96 * own["mcse"].to_numpy())
            traces.append(theme.line(own[x], own["value"], theme.text(name), **look | options))
        return traces

    def _x_axis(self) -> dict[str, Any]:
        values = self.rows[self.keys[0]].unique()
        if not pd.api.types.is_numeric_dtype(self.rows[self.keys[0]]):
            return theme.axis(label(self.keys[0]), type="category")
        wide = values.min() > 0 and values.max() >= 20 * values.min()
        ticks = {"tickvals": values} if len(values) <= 8 else {}
        return theme.axis(label(self.keys[0]), type="log" if wide else "linear") | ticks

    def overview(self) -> go.Figure:
        return self.curves() if len(self.keys) == 1 else self.nested_loop()

    def curves(self) -> go.Figure:
        return self._figure(
            self._lines(self.rows, self.keys[0], self.keys[1:]), self._x_axis(), 440
        )

    def small_multiples(self) -> list[go.Figure]:
        figures = []
        for (*values, model), rows in self.rows.groupby([*self.keys[1:], "model"], sort=False):
            title = theme.text(", ".join([model, *_settings(self.keys[1:], values)]), 40)
            lines = self._lines(rows, self.keys[0])
            figures.append(self._figure(lines, self._x_axis(), 330, title=title))
        return figures

    def nested_loop(self) -> go.Figure:
        """Every scenario along one axis, with the swept values as steps beneath (Rücker and
        Schwarzer 2014)."""
        rows = self.rows.assign(position=self.rows.groupby(self.keys, sort=False).ngroup())
        count = rows["position"].max() + 1
        # Repeating the last point lets its step run to the end.
        rows = pd.concat([rows, rows[rows["position"] == count - 1].assign(position=count)])
        traces = self._lines(rows, "position", symbol=None, error_y={"visible": False})
        scenarios, notes = rows.drop_duplicates("position"), []
        strip = 0.2 * (self.high - self.low + 2 * self.pad)  # The height of each key's steps.
        for depth, key in enumerate(self.keys, 1):
            codes, values = pd.factorize(scenarios[key])
            floor = self.low - self.pad - depth * strip
            steps = floor + strip * (0.08 + 0.45 * codes / max(len(values) - 1, 1))
            line = theme.line(np.arange(count + 1), steps, "", theme.GREY, hoverinfo="skip")
            traces.append(line | {"showlegend": False})
            listing = theme.text(f"{label(key)}: {', '.join(map(str, values))}")
            notes.append(
                theme.note(listing, 0, floor + 0.6 * strip, xanchor="left", yanchor="bottom")
            )
        for trace in traces:
            trace["line"]["shape"] = "hv"
        title = f"{count} scenarios, in the order of the steps"
        x = theme.axis(title, showticklabels=False, showgrid=False)
        figure = self._figure(traces, x, 500, annotations=notes)
        figure.layout.yaxis.range = [floor, self.high + self.pad]
        figure.layout.yaxis.tickvals = _round_ticks(self.low, self.high)
        return figure


def _settings(keys: Sequence[str], values: Sequence[Any]) -> list[str]:
    return [f"{label(key)} {value}" for key, value in zip(keys, values, strict=True)]


def _round_ticks(low: float, high: float) -> list[float]:
    """Ticks for the measure only, and none beside the steps below it."""
    step = theme.round_up((high - low) / 5 or 0.01)
    return (step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)).tolist()
