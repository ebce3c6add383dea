"""The closed-form variance of a four-level trial (Wang et al. 2022, theorems 3.7 and 3.10)."""

from collections.abc import Callable

import numpy as np

from swcore.arrays import Floats
from swcore.correlation.conversion import four_level_eigenvalues
from swcore.sizing.grid import Grid
from swcore.sizing.variance import feasible
from swcore.truth.means import link_of


def arm_spreads(grid: Grid) -> tuple[Floats, Floats]:
    """The SD of one observation on the link scale, under control and under the intervention."""
    truth, parts = grid.scenario.truth, grid.parts
    if truth.kind.linear:
        spread = np.sqrt(parts.variance())
        return spread, spread
    family, link = truth.kind.family, link_of(truth)
    control, treated = (np.sqrt(family.variance(m)) / link.slope(m) for m in grid.arm_means())
    return control, treated


def variance(grid: Grid) -> Floats:
    """NaN where the correlation matrix is not positive definite, or the risks cannot support it."""
    design, truth = grid.scenario.design, grid.scenario.truth
    correlations = grid.correlations
    divisions, providers, size = grid.cluster_shape
    eigenvalues = four_level_eigenvalues(correlations, divisions, providers, size)
    valid = grid.possible
    level = design.randomised_level
    if not truth.kind.linear:
        control, treated = grid.arm_means()
        members = zip(correlations, (np.array(2), providers, divisions), strict=True)
        for own_level, (correlation, units) in enumerate(members, 1):
            pairs = [(control, control), (treated, treated)]
            if own_level >= level:  # Two people with this correlation can be in different arms.
                pairs.append((control, treated))
            for pair in pairs:
                valid = valid & feasible(grid, *pair, np.where(units > 1, correlation, 0))

    control, treated = arm_spreads(grid)
    share = grid.get("control_share", design.control_share)
    own = eigenvalues[level - 1]
    total = own * (control**2 / share + treated**2 / (1 - share))
    total = total + (eigenvalues[3] - own) * (control - treated) ** 2
    people = grid.get("clusters", grid.schedule.clusters) * divisions * providers * size
    return np.where(valid, total / people, np.nan)


def information_at_sizes(grid: Grid) -> Callable[[Floats], Floats]:
    """From any sizes (draws, clusters, cells) to the information (draws, 2, 2) on the effect and
    the intercept.

    M holds the products of those two columns and a column z of ones. A level that shares the
    variance v turns its M into M − v Mz z′M / (1 + v z′Mz).
    """
    design, treated = grid.scenario.design, grid.schedule.treatment
    spread = np.where(treated > 0, *arm_spreads(grid)[::-1])
    columns = np.stack([treated / spread, 1 / spread, np.ones_like(spread)])
    alpha = np.append(grid.correlations, 0)
    each = (columns[:, None] * columns)[:, :, None] / (1 - alpha[0])
    members = (2 if design.randomised_level == 1 else 1, design.providers, design.divisions)

    def information(sizes: Floats) -> Floats:
        products, valid = each * sizes, np.ones(len(sizes), dtype=bool)
        for count, shared in zip(members, -np.diff(alpha), strict=True):
            products = products.reshape(*products.shape[:4], -1, count).sum(-1)
            scale = 1 + shared * products[2, 2]
            valid &= (scale > 0).all((1, 2))
            products = products - shared * products[2] * products[2, :, None] / scale
        total = products[:2, :2].sum((3, 4)).transpose(2, 0, 1)
        return np.where(valid[:, None, None], total, np.nan)

    return information


def optimal_control_share(grid: Grid) -> Floats:
    control, treated = arm_spreads(grid)
    return control / (control + treated)
