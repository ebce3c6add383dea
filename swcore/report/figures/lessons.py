"""The figures that a lesson file can name."""

from collections.abc import Sequence

import numpy as np
import plotly.graph_objects as go

from swcore.correlation.resolved import resolve
from swcore.errors import InputError
from swcore.large_sample.averaged_effect import averagings
from swcore.lessons.numbers import scenario_at
from swcore.report.figures import contours, matrices, performance, trial
from swcore.report.figures.effects import between_averages, effect_curves
from swcore.report.figures.joining import framed
from swcore.report.figures.sweeps import SweepFigures
from swcore.report.figures.weights import weights_figure
from swcore.rules.check import sweep_points
from swcore.scenario.model import Scenario
from swcore.simulation.result import Simulation
from swcore.sizing.power import power_grid
from swcore.study import parameters
from swcore.study.matrices import as_linear, correlations_for
from swcore.study.nulls import is_null


def _contour(scenario: Scenario) -> go.Figure:
    keys = parameters.parameters(scenario)[:2]
    axes = {key: parameters.spaced(key, *parameters.usual_range(scenario, key), 40) for key in keys}
    power = power_grid(scenario, {keys[0]: axes[keys[0]], keys[1]: axes[keys[1]][:, None]})["power"]
    target = scenario.power.target
    scale = contours.Scale("Power", ".0%", 0, 1, centre=target, mark=target)
    own = [parameters.current(scenario, key) for key in keys]
    return contours.contour(axes, power, scale, own=own)


def trial_frames(scenario: Scenario, key: str, values: Sequence[float], title: str) -> go.Figure:
    """One example trial at each value of `key`, on the same random numbers."""
    single = sweep_points(scenario)[0][1]
    own = parameters.current(single, key)
    values = sorted({*values, own})
    figures = [lesson_figures("trial", scenario_at(single, {key: v}), None)[0] for v in values]
    first, traces = figures[values.index(own)], [trace for each in figures for trace in each.data]
    for axis in "xy":
        every = np.concatenate([trace[axis] for trace in traces])
        low, high = np.nanmin(every), np.nanmax(every)
        first.layout[f"{axis}axis"].range = [low - 0.05 * (high - low), high + 0.05 * (high - low)]
    first.layout.meta = values.index(own)
    first.layout.legend = {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"}
    first.layout.margin.t = 70
    states = [[trace.to_plotly_json() for trace in each.data] for each in figures]
    return framed(first, states, [f"{value:g}" for value in values], title)


def lesson_figures(name: str, scenario: Scenario, result: Simulation | None) -> list[go.Figure]:
    single = sweep_points(scenario)[0][1]
    schedule = resolve(single).schedule
    if name == "trial":
        return [trial.example_trial(single, schedule)]
    if name == "contour":
        return [_contour(single)]
    if name == "correlation" or result is None:
        others, _ = correlations_for(resolve(as_linear(single)[0]).components, schedule, 0)
        named = {"Correlation of two people in one cluster": others}
        return matrices.heatmaps(named, trial.period_labels(schedule), "Period")
    if name == "effect":
        return effect_curves(result)
    if name == "averages":
        return between_averages(result)
    if name == "weights":
        first = next(iter(averagings(result).values()))
        if first.weights is None:
            raise InputError(f"figures: {first.basis}")
        return [weights_figure(first.weights, first.wanted)]
    if scenario.sweep:
        return [SweepFigures(result, name).curves()]
    return [performance.by_method(result.table, name, scenario.alpha, null=bool(is_null(scenario)))]
