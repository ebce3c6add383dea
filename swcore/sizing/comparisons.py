"""Power beside that of other trials: along curves, under other choices, and without a cell."""

from collections.abc import Mapping

import numpy as np

from swcore.arrays import Floats, Ints
from swcore.errors import InputError
from swcore.scenario.model import Scenario
from swcore.sizing.grid import Grid
from swcore.sizing.over_sizes import powers_over_sizes
from swcore.sizing.power import power_grid
from swcore.sizing.solve import clusters_needed
from swcore.sizing.variance import PlannedFit, planned_analysis


def brief_plan(scenario: Scenario) -> dict[str, float] | str:
    """The numbers that a comparison shows, or why there are none."""
    try:
        found = {name: float(value) for name, value in power_grid(scenario).items()}
        return found | {"clusters_needed": clusters_needed(scenario)}
    except InputError as error:
        return error.problems[0]


def power_curve(scenario: Scenario, changes: Mapping[str, Floats | float]) -> Floats:
    return power_grid(scenario, changes)["power"]


def powers_at_cv(scenario: Scenario, cv: float) -> tuple[float, ...]:
    """Power at the average information; then its mean, 10th and 90th percentiles over sizes."""
    planned = float(power_grid(scenario, {"size_cv": cv})["power"])
    if not cv or np.isnan(planned):
        return (planned,) * 4
    design = scenario.design.model_copy(update={"size_cv": cv})
    powers = powers_over_sizes(scenario.model_copy(update={"design": design}))
    return planned, powers.mean(), *np.percentile(powers, [10, 90])


def cell_information(scenario: Scenario) -> tuple[Floats, Ints]:
    """Each cell's information content (groups, periods), and each group's sequence from 1."""
    fit = PlannedFit(Grid.of(scenario), planned_analysis(scenario))
    return fit.information_content(), fit.grid.schedule.sequence[fit.groups[0]] + 1
