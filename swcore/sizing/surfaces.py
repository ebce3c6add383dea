"""Results over axes that the user names: the axes, their table, and power over them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from swcore import limits
from swcore.arrays import Floats
from swcore.correlation.resolved import resolve
from swcore.errors import InputError
from swcore.formatting import as_stated, counted, inline, listed, percent
from swcore.scenario.model import Scenario
from swcore.sizing.axes import check_keys, scenario_at
from swcore.sizing.beliefs import Beta, beliefs
from swcore.sizing.grid import Results
from swcore.sizing.power import power_grid
from swcore.study import parameters
from swcore.truth.means import link_of
from swcore.wording import label

Axes = dict[str, Floats]


def checked_axes(scenario: Scenario, given: Mapping[str, Any], *, usual: int, most: int) -> Axes:
    """Each axis as an array. None stands for `usual` values over the key's usual range."""
    check_keys(given)
    axes, problems = {}, []
    for key, values in given.items():
        if values is None and key in parameters.parameters(scenario):
            values = parameters.spaced(key, *parameters.usual_range(scenario, key), usual)
        several = isinstance(values, Iterable) and not isinstance(values, str)
        values = [v for v, _ in zip(values, range(most + 1), strict=False)] if several else [values]
        numbers = all(isinstance(v, Real) and not isinstance(v, bool) for v in values)
        if not (values and numbers and np.isfinite(np.array(values, dtype=float)).all()):
            problems.append(f"{key}: give a number, or a list of finite numbers.")
        elif key in parameters.WHOLE and any(value % 1 for value in values):
            problems.append(f"{key}: give whole numbers.")
        elif len(set(values)) < len(values):
            problems.append(f"{key}: list each value once.")
        else:
            axes[key] = np.array(values, dtype=float)
    if prod(map(len, axes.values())) > most:
        problems.append(f"These axes make more than the limit of {most:,} points.")
    if problems:
        raise InputError(problems)
    return axes


def crossed(axes: Axes) -> Axes:
    """Arrays that broadcast to the grid, with its dimensions in the order of `axes`."""
    return dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij", sparse=True), strict=True))


def point_at(axes: Axes, flat: Any) -> dict[str, float]:
    place = np.unravel_index(flat, [len(values) for values in axes.values()]) if axes else ()
    return {key: float(axes[key][index]) for key, index in zip(axes, place, strict=True)}


def describe_point(point: Mapping[str, float]) -> str:
    return listed([f"{inline(label(key))} {value:.3g}" for key, value in point.items()])


def grid_table(axes: Axes, values: Results) -> pd.DataFrame:
    """A row for each point, led by a column for each axis."""
    spread = np.meshgrid(*axes.values(), indexing="ij")
    columns = {
        key: axis.ravel().astype(int if key in parameters.WHOLE else float)
        for key, axis in zip(axes, spread, strict=True)
    }
    return pd.DataFrame(columns | {k: np.ravel(v) for k, v in values.items() if k not in axes})


def missing_note(scenario: Scenario, axes: Axes, values: Floats) -> tuple[str, ...]:
    """How many points have no value, and what is wrong with the first."""
    if not (missing := np.flatnonzero(np.isnan(values))).size or not axes:
        return ()
    point, reason = point_at(axes, missing[0]), "the design has too few clusters, or no answer."
    try:
        scenario_at(scenario, point)
    except InputError as error:
        reason = error.problems[0]
    return (
        f"There is no value at {missing.size:,} of {counted(values.size, 'point')}. The first is "
        f"at {describe_point(point)}: {reason}",
    )


@dataclass(frozen=True, eq=False, repr=False)
class PowerSurface:
    """`table` has a row for each point and a column for each axis. `values` holds its other
    columns as arrays, with a dimension for each of `axes`."""

    scenario: Scenario
    axes: Axes
    values: Results

    @property
    def table(self) -> pd.DataFrame:
        return grid_table(self.axes, self.values)

    @property
    def notes(self) -> tuple[str, ...]:
        return missing_note(self.scenario, self.axes, self.values["power"])


def power_over(scenario: Scenario, axes: Mapping[str, Any]) -> PowerSurface:
    found = checked_axes(scenario, axes, usual=25, most=limits.GRID_POINTS)
    return PowerSurface(scenario, found, power_grid(scenario, crossed(found)))


def usual_plane(scenario: Scenario, points: int) -> PowerSurface:
    """Power over the parameters that the Power page starts with."""
    keys = parameters.usual_axes(scenario, parameters.parameters(scenario))
    axes = {key: parameters.spaced(key, *drawn_range(scenario, key), points) for key in keys}
    if scenario.truth.correlations:
        axes["alpha0"] = np.array(parameters.around(scenario, "alpha0"))
    free = "icc" in keys and "icc_treated" not in keys
    return power_over(parameters.holding_effect_sd(scenario) if free else scenario, axes)


def drawn_range(scenario: Scenario, key: str) -> tuple[float, float]:
    """The usual range, widened to hold the central 97% of any prior."""
    low, high = parameters.usual_range(scenario, key)
    if isinstance(belief := beliefs(scenario).get(key), Beta):
        least, most = belief.quantile(np.array([0.015, 0.985]))
        return min(low, np.floor(20 * least) / 20), max(high, min(np.ceil(20 * most) / 20, 0.99))
    return low, high


def resolution(scenario: Scenario, finest: int) -> int:
    """Fewer points for a design whose matrices are large, so that redrawing stays quick."""
    design = scenario.design
    if design.kind == "four_level":
        return finest
    if scenario.power.approximation == "exact":
        finest = min(finest, 7 if link_of(scenario.truth).name == "identity" else 13)
    schedule = resolve(scenario).schedule
    groups = schedule.clusters if design.sizes else len(schedule.pattern)
    work = groups * schedule.periods**2.5 * (16 if design.size_cv else 1)
    return int(np.clip(finest * (2000 / work) ** 0.5, 7, finest))


def span_finding(grid: PowerSurface) -> str:
    powers, target = grid.values["power"], grid.scenario.power.target
    if not (known := powers[np.isfinite(powers)]).size:
        return "No point in these ranges is possible."
    low, high = percent(known.min(), target), percent(known.max(), target)
    if low == high:
        return f"Power is {low} over all that is drawn." if known.size > 1 else f"Power is {low}."
    share = (known >= target).mean()
    extent = {0: "none", 1: "all"}.get(share, f"{np.clip(share, 0.01, 0.99):.0%}")
    lowest_at = describe_point(point_at(grid.axes, np.nanargmin(powers)))
    return (
        f"Power runs from {low} (at {lowest_at}) to {high}, and reaches {as_stated(target)} over "
        f"{extent} of what is drawn."
    )
