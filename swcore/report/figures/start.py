"""The Start page's figure: the same trials under two standard errors, as correlation decays."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import plotly.graph_objects as go

from swcore.arrays import Floats
from swcore.inference.wald import critical_value
from swcore.report.figures import theme
from swcore.report.figures.joining import framed
from swcore.report.sentences.simulation import rows_of
from swcore.rules.check import checked
from swcore.scenario.model import Scenario
from swcore.simulation.scenario_runs import run

KEPT = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5)
OPENING, SHOWN = KEPT.index(0.8), 40
METHODS = {"model": "The usual interval", "CR3": "A robust interval"}
_EFFECT = 0.3


def scenario_at(kept: float, seed: int) -> Scenario:
    design = {"clusters": 16, "sequences": 4, "size": 100}
    truth = {"structure": "DTD", "icc": 0.1, "cac": kept, "effect": _EFFECT}
    plan = {"design": design, "truth": truth, "analysis": [{"model": "EXCH", "se": list(METHODS)}]}
    return checked(plan | {"replicates": 2000, "seed": seed})


@dataclass(frozen=True, eq=False)
class DecayRuns:
    """`coverage` (KEPT, METHODS), and the `ends` (KEPT, METHODS, 2, SHOWN) of the first trials."""

    seed: int
    coverage: Floats
    ends: Floats


def simulate_decay(seed: int) -> DecayRuns:
    coverage, ends = [], []
    for kept in KEPT:
        result = run(scenario_at(kept, seed))
        coverage.append([row.value for row in rows_of(result.table, "coverage")])
        first = result.estimates().query("replicate <= @SHOWN")
        margin = critical_value(first["degrees_of_freedom"].to_numpy(), 0.05)
        both = [first["estimate"] + sign * margin * first["standard_error"] for sign in (-1, 1)]
        ends.append(np.reshape(both, (2, len(METHODS), SHOWN)).swapaxes(0, 1))
    return DecayRuns(seed, np.array(coverage), np.array(ends))


def _frame(coverage: Floats, ends: Floats) -> list[theme.Trace]:
    traces, levels = [], np.arange(SHOWN, dtype=float)
    for side, name, covered, (low, high) in zip(
        ("x", "x2"), METHODS.values(), coverage, ends.round(3), strict=True
    ):
        misses = (low > _EFFECT) | (high < _EFFECT)
        shared: theme.Trace = {"xaxis": side, "hoverinfo": "skip"}
        for chosen, colour in ((~misses, theme.SKY), (misses, theme.BAD[0])):
            drawn = low[chosen], high[chosen], levels[chosen]
            traces.append(theme.intervals(*drawn, "", colour, xaxis=side))
        outer = np.where(low > _EFFECT, high, low)[misses]
        traces.append(theme.points(outer, levels[misses], "", *theme.BAD, 8, **shared))
        words = {"type": "scatter", "mode": "text", "textfont": {"size": 15}, "cliponaxis": False}
        text = [f"<b>{name}</b><br>covers in {covered:.0%}"]
        traces.append(shared | words | {"x": [_EFFECT], "y": [SHOWN + 4], "text": text})
    return traces


@lru_cache(maxsize=8)
def decay_figure(decay: DecayRuns) -> go.Figure:
    states = [_frame(*pair) for pair in zip(decay.coverage, decay.ends, strict=True)]
    reach = 1.03 * np.abs(decay.ends - _EFFECT).max()
    span = [_EFFECT - reach, _EFFECT + reach]
    x = theme.axis(range=span, tickvals=[_EFFECT], ticktext=["The true effect"], showgrid=False)
    truth = {"type": "line", "x0": _EFFECT, "x1": _EFFECT, "y0": -1, "y1": SHOWN}
    first = theme.figure(
        states[OPENING],
        x | {"domain": [0, 0.49]},
        theme.axis(range=[-1, SHOWN + 8], visible=False),
        xaxis2=x | {"domain": [0.51, 1], "anchor": "y"},
        shapes=[truth | {"xref": side, "line": {"color": theme.GREY}} for side in ("x", "x2")],
        showlegend=False,
        margin={"l": 20, "r": 20, "t": 5, "b": 10},
        meta=OPENING,
    )
    labels = [f"{1 - kept:.0%}" for kept in KEPT]
    return framed(first, states, labels, "Correlation lost each period", above=25)
