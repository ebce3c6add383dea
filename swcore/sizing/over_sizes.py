"""Power averaged over the sizes that a trial may draw, as the simulation draws them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from swcore.arrays import Floats, inverse
from swcore.correlation.resolved import schedule_of
from swcore.design.attendance import draw_sizes
from swcore.scenario.model import Scenario
from swcore.sizing import four_level
from swcore.sizing.drifting import drifting_information
from swcore.sizing.grid import Grid
from swcore.sizing.power import as_tested, follows_weights, null_se_ratio, power_at, power_of
from swcore.sizing.searching import fewest_clusters
from swcore.sizing.variance import PlannedFit, planned_analysis

_ERROR = 0.002  # The standard error wanted for the mean power: a fifth of a point.
_SLOW_ERROR = 0.003  # Accepted instead once `_SLOW_BATCHES` have been drawn.
_SLOW_BATCHES = 30
_FEWEST_DRAWS = 12  # Fewer say too little about that standard error.
_BATCH = 512  # Draws at a time, unless they would hold more than `_BATCH_NUMBERS`.
_BATCH_NUMBERS = 1_000_000

# From sizes (draws, clusters, periods) to information (draws, parameters, parameters).
_Information = Callable[[Floats], Floats]


def _by_cluster(fit: PlannedFit, signal: bool) -> _Information:
    """One size a cluster."""
    values, rows = (each[0] for each in fit.directions(fit.columns(signal=signal)))
    rows, schedule = rows.reshape(-1, rows.shape[-1]), fit.grid.schedule

    def information(sizes: Floats) -> Floats:
        relative = (sizes.max(-1) / schedule.sizes.max(-1))[..., None]
        each = 1 / (1 / relative + values[schedule.sequence])
        weights = np.add.reduceat(np.where(each > 0, each, np.nan), fit.groups[0], axis=1)
        return (weights.reshape(len(sizes), 1, -1) * rows.T) @ rows

    return information


def _by_cell(fit: PlannedFit, signal: bool) -> _Information:
    cluster, person, design = fit.cell_moments(signal=signal)
    sequence, rows = fit.grid.schedule.sequence, design.reshape(-1, design.shape[-1])

    def information(sizes: Floats) -> Floats:
        covariance = cluster[sequence] + person[sequence] / np.maximum(sizes, 1)[..., None]
        precision = np.add.reduceat(inverse(covariance), fit.groups[0], axis=1)
        return rows.T @ (precision @ design).reshape(len(sizes), *rows.shape)

    return information


def _precise(powers: Floats, batch: int, against: float) -> bool:
    if len(powers) < _FEWEST_DRAWS:
        return False
    error = _ERROR if len(powers) < _SLOW_BATCHES * batch else _SLOW_ERROR
    error = np.fmax(error, abs(powers.mean() - against) / 6)
    return not powers.var() > error**2 * len(powers)


def powers_over_sizes(
    scenario: Scenario, *, individuals: bool = False, against: float = np.nan
) -> Floats:
    """The power at each draw of sizes; NaN at sizes that cannot have the correlations.

    The seed is fixed, and drawing stops once the mean is precise, or clearly to one side of
    `against`. Large designs vary little, so they take few draws.
    """
    design, schedule = scenario.design, schedule_of(scenario.design)
    grid, rng = Grid.of(scenario), np.random.default_rng(0)
    fit = PlannedFit(grid, planned_analysis(scenario), individuals)
    signal, numbers = follows_weights(scenario), schedule.sizes.size
    powers = np.empty(0)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        planned = power_of(grid)
        se_ratio = null_se_ratio(planned)
        if schedule.nesting is not None:
            information, numbers = four_level.information_at_sizes(grid), 9 * numbers
        elif grid.parts.drifting is not None:
            columns = fit.columns(signal=signal)[0, schedule.sequence]
            information = partial(drifting_information, grid, columns, individuals)
            numbers *= 4 * schedule.periods
        elif design.size_distribution == "gamma":
            information = _by_cluster(fit, signal)
            numbers += schedule.pattern.size * fit.mean.columns.shape[-1]
        else:
            information, numbers = _by_cell(fit, signal), numbers * schedule.periods
        batch = int(np.clip(_BATCH_NUMBERS // numbers, 1, _BATCH))
        while not _precise(powers, batch, against):
            drawn, effect = information(draw_sizes(design, schedule, batch, rng)), planned["effect"]
            if signal:
                effect = as_tested(grid, fit.expectation_from(drawn))
            shift = effect / np.sqrt(fit.variance_from(drawn))
            powers = np.append(powers, power_at(grid, shift, planned["df"], se_ratio))
    return powers


def with_clusters(scenario: Scenario, clusters: int) -> Scenario:
    design, counts = scenario.design, None
    if design.clusters_per_sequence is not None:
        own = schedule_of(design).clusters_per_sequence
        ends = np.rint(own.cumsum() * clusters / own.sum()).astype(int)
        counts = tuple(np.maximum(np.diff(ends, prepend=0), 1).tolist())
    changes = {"clusters": None if counts else clusters, "clusters_per_sequence": counts}
    return scenario.model_copy(update={"design": design.model_copy(update=changes)})


def over_sizes(scenario: Scenario, values: dict[str, float]) -> dict[str, float]:
    """What unequal sizes add to a plan's `values`. The clusters needed are the fewest whose mean
    power reaches the target."""
    powers, target = powers_over_sizes(scenario), scenario.power.target
    found = {"power_over_sizes": powers.mean()}
    found |= {f"power_over_sizes_{p}th_percentile": np.percentile(powers, p) for p in (10, 90)}

    def enough(clusters: int) -> bool:
        trial = with_clusters(scenario, clusters)
        return bool(powers_over_sizes(trial, against=target).mean() >= target)

    near = values["clusters_needed"]
    known = not np.isnan(near + powers.mean())
    found["clusters_needed_over_sizes"] = (
        fewest_clusters(scenario, enough, near) if known else np.nan
    )
    if "power_individual" in values:
        found["power_individual_over_sizes"] = powers_over_sizes(scenario, individuals=True).mean()
    return found
