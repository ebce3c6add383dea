"""Four-level binary outcomes from the conditional linear family (Qaqish 2003).

Each outcome is drawn with the probability that linear regression on the earlier ones gives.
For nested correlations that regression is a running update of three numbers (the cluster's,
division's and provider's effects), so no matrix as large as a cluster is needed.
"""

import numpy as np

from swcore import limits
from swcore.arrays import Flags, Floats, Ints
from swcore.errors import UndefinedError

_ATTEMPTS = 200  # Draws of one cluster before the truth is refused.
_PILOT_CLUSTERS = 2000  # Estimates a redrawn share of 2% to within a standard error of 0.3%.
# Redrawing drops the most extreme clusters, so each 1% redrawn takes about 1% off the variance.
_MOST_REDRAWN = 0.02


def check_drawable(
    correlations: tuple[float, float, float], means: Floats, sizes: Floats, nesting: Ints
) -> None:
    """Refuse a truth that redrawing would distort. The pilot does not depend on the seed."""
    if (people := sizes.sum(1).max()) > limits.SEQUENTIAL_CLUSTER:
        raise UndefinedError(
            f"Four-level binary outcomes are drawn one by one, and a cluster has {people:,.0f}; "
            f"the limit is {limits.SEQUENTIAL_CLUSTER:,}."
        )
    pilot = np.arange(_PILOT_CLUSTERS) % len(sizes)
    _, valid = _attempt(correlations, means[pilot], sizes[pilot], nesting, np.random.default_rng(0))
    if (redrawn := 1 - valid.mean()) > _MOST_REDRAWN:
        raise UndefinedError(
            "Qaqish's method cannot draw these correlations at these risks and sizes: its "
            f"probabilities leave the range 0 to 1 in {redrawn:.0%} of clusters. "
            "Bring the correlations nearer to 0, or the risks closer together."
        )


def draw_totals(
    correlations: tuple[float, float, float],
    means: Floats,
    sizes: Floats,
    nesting: Ints,
    rng: np.random.Generator,
) -> Floats:
    """Events in each cell. `means` and `sizes` are (clusters, cells).

    A cluster in which a probability leaves [0, 1] is drawn again, keeping its sizes.
    """
    totals = np.empty(sizes.shape)
    todo = np.arange(len(sizes))
    for _ in range(_ATTEMPTS):
        totals[todo], valid = _attempt(correlations, means[todo], sizes[todo], nesting, rng)
        todo = todo[~valid]
        if not todo.size:
            return totals
    raise UndefinedError(
        "Qaqish's method cannot draw these correlations at these risks and sizes: "
        "its probabilities keep leaving the range 0 to 1."
    )


def _attempt(
    correlations: tuple[float, float, float],
    means: Floats,
    sizes: Floats,
    nesting: Ints,
    rng: np.random.Generator,
) -> tuple[Floats, Flags]:
    """Events (clusters, cells), and whether every probability of a cluster stayed in [0, 1].

    A standardised outcome (y − μ) / s, with s² = μ (1 − μ), is treated as the sum of three effects
    of variances α2, α1 − α2 and α0 − α1, and a residual of variance e = 1 − α0. Given the earlier
    cells, the effects have best linear predictor b (3) with error covariance C (3, 3). With
    m = μ + s 1'b and v = 1'C1, the next outcome after k events among n people in a cell has
    probability m + (k − n m) v / (e + n v). After the cell, b and C take a Kalman update.
    """
    provider, division, cluster = correlations
    prior, residual = np.array([cluster, division - cluster, provider - division]), 1 - provider
    count = len(sizes)
    effects, covariance = np.zeros((count, 3)), np.tile(np.diag(prior), (count, 1, 1))
    totals, valid = np.zeros(sizes.shape), np.ones(count, dtype=bool)
    for cell, (mean, size) in enumerate(zip(means.T, sizes.T, strict=True)):
        for level in 1 + np.flatnonzero(nesting[:, cell] != nesting[:, max(cell - 1, 0)]):
            effects[:, level] = covariance[:, level] = covariance[:, :, level] = 0
            covariance[:, level, level] = prior[level]
        spread = np.sqrt(mean * (1 - mean))
        cross = covariance.sum(2)
        expected, variance = mean + spread * effects.sum(1), cross.sum(1)
        events = np.zeros(count)
        for seen in range(int(size.max())):
            chance = expected + (events - seen * expected) * variance / (residual + seen * variance)
            drawn = seen < size
            valid &= ~drawn | ((chance >= 0) & (chance <= 1))
            events += drawn & (rng.random(count) < chance)
        gain = cross / (residual + size * variance)[:, None]
        effects += gain * ((events - size * expected) / spread)[:, None]
        covariance -= size[:, None, None] * gain[:, :, None] * cross[:, None, :]
        totals[:, cell] = events
    return totals, valid
