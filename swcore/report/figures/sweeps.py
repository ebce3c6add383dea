"""One measure across a sweep: curves, small multiples, or a nested-loop plot."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from swcore.report.figures import theme
from swcore.report.figures.performance import measure_axis, measure_title, reference
from swcore.report.sentences.simulation import measured, method_words, rows_of
from swcore.wording import label, model_words


class SweepFigures:
    """Colour stands for the standard error, and dashes and symbols for the model."""

    def __init__(
        self,
        table: pd.DataFrame,
        keys: Sequence[str],
        measure: str,
        alpha: float,
        *,
        null: bool | None,
    ) -> None:
        self.rows, self.keys, self.measure = measured(table, measure), list(keys), measure
        self.models = list(dict.fromkeys(self.rows["model"]))
        self.words = {(row.model, row.method): method_words(row) for row in rows_of(table, measure)}
        self.title = measure_title(measure, null=null)
        self.nominal = reference(measure, alpha, int(table["replicates"].max()), null=bool(null))
        values = self.rows["value"].dropna().tolist()
        if self.nominal:
            values += [self.nominal[0] - self.nominal[1], sum(self.nominal)]
        self.low, self.high = min(values, default=0), max(values, default=1)
        self.pad = 0.07 * (self.high - self.low) or 0.05

    def _figure(
        self,
        traces: list[theme.Trace],
        x: dict[str, Any],
        title: str = "",
        below: float = 0,
        **layout: Any,
    ) -> go.Figure:
        y = measure_axis(
            self.measure,
            theme.text(self.title, 30),
            range=[self.low - self.pad - below, self.high + self.pad],
        )
        shapes = theme.rule(self.nominal[0], "y", self.nominal[1]) if self.nominal else []
        height = layout.pop("height", 380) + 7 * len(traces)
        return theme.figure(
            traces,
            x,
            y | layout.pop("y", {}),
            title=title,
            shapes=shapes,
            height=height,
            showlegend=True,
            **layout,
        )

    def _lines(
        self, rows: pd.DataFrame, x: str, extra: Sequence[str] = (), **options: Any
    ) -> list[theme.Trace]:
        traces = []
        variants = list(
            dict.fromkeys(self.rows[["model", "df", *extra]].itertuples(index=False, name=None))
        )
        for (model, method, *rest), own in rows.groupby(["model", "method", *extra], sort=False):
            style = variants.index((model, own["df"].iloc[0], *rest))
            parts = (
                [model_words(model)] * (rows["model"].nunique() > 1)
                + [self.words[model, method]]
                + [f"{label(k)} {v}" for k, v in zip(extra, rest, strict=True)]
            )
            own = own.sort_values(x) if pd.api.types.is_numeric_dtype(own[x]) else own
            colour = theme.method_colour(own["se"].iloc[0])
            errors = {"array": 1.96 * own["mcse"].to_numpy(), "thickness": 1, "width": 0}
            look: dict[str, Any] = {
                "dash": theme.pick(theme.DASHES, style),
                "symbol": theme.pick(theme.SYMBOLS, style),
                "error_y": errors,
            }
            traces.append(
                theme.line(
                    own[x], own["value"], theme.text(", ".join(parts)), colour, **look | options
                )
            )
        return traces

    def _x_axis(self) -> dict[str, Any]:
        values = self.rows[self.keys[0]].unique()
        if not pd.api.types.is_numeric_dtype(self.rows[self.keys[0]]):
            return theme.axis(label(self.keys[0]), type="category")
        wide = values.min() > 0 and values.max() >= 20 * values.min()
        return theme.axis(
            label(self.keys[0]),
            type="log" if wide else "linear",
            **({"tickvals": values} if len(values) <= 8 else {}),
        )

    def curves(self) -> go.Figure:
        return self._figure(
            self._lines(self.rows, self.keys[0], self.keys[1:]), self._x_axis(), height=440
        )

    def small_multiples(self) -> list[go.Figure]:
        figures = []
        for values, rows in self.rows.groupby([*self.keys[1:], "model"], sort=False):
            parts = [
                values[-1],
                *(f"{label(k)} {v}" for k, v in zip(self.keys[1:], values, strict=False)),
            ]
            figures.append(
                self._figure(
                    self._lines(rows, self.keys[0]),
                    self._x_axis(),
                    theme.text(", ".join(parts), 40),
                    height=330,
                )
            )
        return figures

    def nested_loop(self) -> go.Figure:
        """Every scenario along one axis, with the swept values as steps beneath (Rücker and
        Schwarzer 2014)."""
        rows = self.rows.assign(position=self.rows.groupby(self.keys, sort=False).ngroup())
        count = rows["position"].max() + 1
        # Repeating the last point lets its step run to the end.
        rows = pd.concat([rows, rows[rows["position"] == count - 1].assign(position=count)])
        traces = self._lines(rows, "position", symbol=None, error_y={"visible": False})
        scenarios, lane = (
            rows.drop_duplicates("position"),
            0.2 * (self.high - self.low + 2 * self.pad),
        )
        notes = []
        for depth, key in enumerate(self.keys, 1):
            codes, values = pd.factorize(scenarios[key])
            floor = self.low - self.pad - depth * lane
            steps = floor + lane * (0.08 + 0.45 * codes / max(len(values) - 1, 1))
            traces.append(
                theme.line(
                    np.arange(count + 1), steps, "", theme.GREY, showlegend=False, hoverinfo="skip"
                )
            )
            listing = theme.text(f"{label(key)}: {', '.join(map(str, values))}")
            notes.append(
                {
                    "x": 0,
                    "y": floor + 0.6 * lane,
                    "text": listing,
                    "xanchor": "left",
                    "yanchor": "bottom",
                    "showarrow": False,
                }
            )
        for trace in traces:
            trace["line"]["shape"] = "hv"
        x = theme.axis(
            f"{count} scenarios, in the order of the steps", showticklabels=False, showgrid=False
        )
        ticks = {"tickvals": _round_ticks(self.low, self.high)}
        return self._figure(
            traces, x, below=lane * len(self.keys), annotations=notes, y=ticks, height=500
        )


def _round_ticks(low: float, high: float) -> list[float]:
    """Ticks for the measure only, leaving the lanes below it bare."""
    rough = (high - low) / 5 or 0.01
    unit = 10 ** np.floor(np.log10(rough))
    step = unit * next(size for size in (1, 2, 5, 10) if size * unit >= rough)
    return (step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)).tolist()
