"""Power and the large-sample method under a truth whose cluster effect drifts."""

import numpy as np

from swcore.arrays import Floats, inverse
from swcore.correlation import drift
from swcore.sizing.grid import Grid


def drifting_covariance(grid: Grid, sizes: Floats, individuals: bool = False) -> Floats:
    """Of cell means times the roots of their `sizes` (points or 1, groups, periods). With
    `individuals`, the means are weighted as an analysis of people at their times weights them."""
    parts = grid.parts
    if individuals:
        return drift.people_covariance(parts.drifting, parts.residual, parts.decay, sizes)
    times = grid.schedule.times
    return drift.mean_covariance(parts.drifting, parts.residual, parts.decay, times, sizes)


def drifting_information(grid: Grid, columns: Floats, individuals: bool, sizes: Floats) -> Floats:
    """(draws, parameters, parameters), for drawn `sizes` (draws, clusters, periods)."""
    design = np.sqrt(sizes)[..., None] * columns
    return (design.mT @ inverse(drifting_covariance(grid, sizes, individuals)) @ design).sum(1)


def variance_within_cells(grid: Grid, sizes: Floats, counts: Floats) -> Floats:
    """(points,): what a model in whole periods takes for the residual variance, with `counts`
    (points or 1, groups) clusters of these `sizes`."""
    parts = grid.parts
    squares = drift.within_squares(parts.drifting, parts.decay, grid.schedule.times, sizes)
    df = np.vecdot(counts, np.maximum(sizes - 1, 0).sum(-1))
    return np.ravel(parts.residual) + np.vecdot(counts, squares.sum(-1)) / np.maximum(df, 1e-9)
