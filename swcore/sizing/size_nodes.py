"""Unequal cluster sizes, as a few relative sizes that stand for their distribution."""

import numpy as np
from scipy import special

from swcore.arrays import Floats
from swcore.sizing.grid import Grid

_GAMMA_NODES = 32  # Where a cluster has one size.
_PERIOD_NODES = 64  # Where its size varies from period to period.
_TYPICAL_CLUSTERS = 32  # Different sizes in the whole of a typical trial.
_LEAST_CV = 1e-5  # The gamma's shape is 1/CV².
_TAIL = 1e-9  # The share of each tail that the nodes leave out.


def _cv(grid: Grid) -> Floats:
    return grid.get("size_cv", grid.scenario.design.size_cv)[:, None]


def _slices(shape: Floats, count: int) -> Floats:
    """Means (points, count) of equally likely slices of the gamma distribution with mean 1."""
    cuts = special.gammaincinv(shape, np.arange(count + 1) / count)
    return np.maximum(count * np.diff(special.gammainc(shape + 1, cuts)), 1e-12)


def size_nodes(grid: Grid) -> tuple[Floats, Floats]:
    """Relative sizes (points, nodes, periods or 1) and weights that average over unequal sizes."""
    cv, periods = _cv(grid), grid.schedule.periods
    if not cv.any():
        return np.ones((1, 1, 1)), np.ones((1, 1))
    shape = 1 / np.maximum(cv, _LEAST_CV) ** 2
    if grid.scenario.design.size_distribution == "negative_binomial":
        # A Latin square: each period varies on its own, √periods times as much, above two people.
        ranks = np.tile(np.arange(_PERIOD_NODES), (periods, 1))
        order = np.random.default_rng(0).permuted(ranks, axis=1).T
        relative = _by_period(grid, shape, _PERIOD_NODES)[:, order]
        return relative, np.full((1, _PERIOD_NODES), 1 / _PERIOD_NODES)
    # Information rises steeply in small clusters, and is smooth only in the log of the size.
    low = np.log(np.maximum(special.gammaincinv(shape, _TAIL) / shape, 1e-6))
    high = np.log(special.gammainccinv(shape + 1, _TAIL) / shape)
    logs = low + (high - low) * np.linspace(0, 1, _GAMMA_NODES)
    nodes, weights = np.exp(logs), np.exp(shape * (logs - np.expm1(logs)))
    weights /= np.vecdot(weights, nodes)[:, None]
    weights[:, 0] += 1 - weights.sum(1)
    return nodes[..., None], weights


def _by_period(grid: Grid, shape: Floats, count: int) -> Floats:
    """Relative sizes (points, count) with the mean and variance of 2 + a negative binomial."""
    free = 1 - 2 / np.maximum(grid.get("size", grid.mean_size), 2.001)[:, None]
    relative = 1 - free + free * _slices(shape * free**2 / grid.schedule.periods, count)
    return np.where(_cv(grid) > 0, relative, 1.0)


def kinds_of_size(grid: Grid, groups: int) -> tuple[Floats, Floats]:
    """As `typical_sizes`, with the share (kinds,) of a group that each kind is. Where the outcome
    depends on size, every group has the same kinds, or size would be confounded with sequence."""
    if (law := grid.size_law) and law.drawn:
        real = law.shares > 1e-12
        return (np.exp(law.logs[real]) / grid.mean_size)[None, None, :, None], law.shares[real]
    relative = typical_sizes(grid, groups)
    return relative, np.full(relative.shape[2], 1 / relative.shape[2])


def typical_sizes(grid: Grid, groups: int) -> Floats:
    """Relative sizes (points, groups, kinds, periods or 1), balanced across the groups."""
    cv, periods = _cv(grid), grid.schedule.periods
    if not cv.any():
        return np.ones((1, 1, 1, 1))
    kinds = max(-(-_TYPICAL_CLUSTERS // groups), 2)
    shape = 1 / np.maximum(cv, _LEAST_CV) ** 2
    by_period = grid.scenario.design.size_distribution == "negative_binomial"
    if by_period or grid.schedule.nesting is not None:
        count = groups * kinds * periods
        relative = _by_period(grid, shape, count) if by_period else _slices(shape, count)
        ranks = np.random.default_rng(0).permutation(count).reshape(groups, kinds, periods)
    else:
        relative = _slices(shape, groups * kinds)
        # Ranks go to the groups in serpentine order, so that their mean sizes are alike.
        dealt = np.arange(groups * kinds).reshape(kinds, groups)
        dealt[1::2] = dealt[1::2, ::-1]
        ranks = dealt.T[np.argsort(np.arange(groups) * (np.sqrt(5) - 1) / 2 % 1), :, None]
    return np.where(cv > 0, relative, 1.0)[:, ranks]
