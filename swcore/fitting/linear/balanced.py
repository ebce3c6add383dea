"""The exact short cut for balanced designs (EXCH, NE, COHORT, BLOCK and OLS).

There every cluster's covariance has two eigenvalues, one for its overall level and one for all
changes over time. The restricted likelihood then splits into a few independent sums of squares,
and the effect's sandwich into two rows a cluster.
"""

from dataclasses import dataclass, replace

import numpy as np

from swcore.arrays import Floats, Ints, select
from swcore.correlation.structures import Structure
from swcore.fitting.linear.likelihood import components_at, residual_variance
from swcore.fitting.linear.persons import ByVisits
from swcore.fitting.linear.rows import Rows
from swcore.fitting.newton import Evaluation
from swcore.fitting.record import Clusters

_TINY = 1e-10  # A smaller share is rounding error.


@dataclass(frozen=True, eq=False)
class Strata:
    """Independent `squares` (replicates, strata) on `df` degrees of freedom, whose variances
    are `weights` (strata, parameters) times the variance parameters."""

    squares: Floats
    df: Floats
    weights: Floats
    constant: float
    variance: Floats

    def take(self, index: Ints) -> "Strata":
        return replace(self, squares=self.squares[index], variance=select(self.variance, index))

    def scale(self) -> Floats:
        return self.variance

    def evaluate(self, values: Floats) -> Evaluation:
        variances = values @ self.weights.T
        ratios = self.squares / variances
        count = values.shape[1]
        pairs = (self.weights[:, :, None] * self.weights[:, None, :]).reshape(-1, count**2)
        return Evaluation(
            self.constant - 0.5 * (np.log(variances) @ self.df + ratios.sum(1)),
            0.5 * ((ratios - self.df) / variances) @ self.weights,
            (((ratios - self.df / 2) / variances**2) @ pairs).reshape(-1, count, count),
            ((self.df / 2 / variances**2) @ pairs).reshape(-1, count, count),
        )


@dataclass(frozen=True, eq=False)
class Balance:
    """`level` (rows,) is the unit direction of a cluster's overall level. `eigenvalues`
    (2, parameters) and `leftover` (blocks, parameters) are linear in the variance parameters."""

    rows: Rows
    level: Floats
    eigenvalues: Floats
    leftover: Floats

    def strata(self) -> Strata:
        rows, level = self.rows, self.level
        design = rows.design[0][np.nonzero(rows.members)[0]]
        clusters, size, parameters = design.shape
        basis, triangle = np.linalg.qr(design.reshape(-1, parameters))
        outcome = rows.outcome.reshape(len(rows.outcome), -1)
        if not rows.members.all():
            outcome = outcome[:, np.repeat(rows.members.ravel(), size)]
        residuals = outcome - (outcome @ basis) @ basis.T
        levels = (residuals.reshape(-1, size) @ level).reshape(-1, clusters)
        total, between = np.vecdot(residuals, residuals), np.vecdot(levels, levels)

        # A coefficient estimable both between and within clusters leaves one contrast: the gap
        # between its two estimates.
        basis_levels = level @ basis.reshape(design.shape)
        shares, directions = np.linalg.eigh(basis_levels.T @ basis_levels)
        mixed = (shares > _TINY) & (shares < 1 - _TINY)
        share = shares[mixed]
        gaps = (levels @ basis_levels @ directions[:, mixed]) ** 2 / (share * (1 - share))
        pure = [between - gaps @ (1 - share), total - between - gaps @ share]
        pure_df = [
            clusters - (shares > _TINY).sum(),
            clusters * (size - 1) - (shares < 1 - _TINY).sum(),
        ]
        leftover = rows.leftover.scatter[..., 0, 0]
        squares = np.column_stack([*pure, gaps, leftover])
        df = np.concatenate([pure_df, np.ones(len(share)), rows.leftover.df[0]])
        gap_weights = np.column_stack([1 - share, share]) @ self.eigenvalues
        weights = np.vstack([self.eigenvalues, gap_weights, self.leftover])
        constant = -np.log(np.abs(np.diag(triangle))).sum() - 0.5 * df.sum() * np.log(2 * np.pi)
        used = df != 0
        variance = residual_variance(rows, total + leftover.sum(1))
        return Strata(squares[:, used], df[used], weights[used], constant, variance)

    def swept(self, values: Floats) -> Clusters | None:
        """The fit with period effects swept out, if the mean model is those and one effect."""
        rows, level = self.rows, self.level
        design, counts = rows.design[0], rows.counts.ravel()
        if design.shape[-1] != len(level) + 1 or (design[..., 1:] != design[:1, :, 1:]).any():
            return None
        effect = design[..., 0] - counts @ design[..., 0] / counts.sum()
        change = effect - np.outer(effect @ level, level)
        length = np.linalg.norm(change, axis=1, keepdims=True)
        change /= np.where(length > _TINY * np.abs(effect).max(), length, np.inf)
        axes = np.stack([np.broadcast_to(level, change.shape), change], axis=-1)
        replicates, _, _, size = rows.outcome.shape
        flat = rows.outcome.reshape(replicates, -1, size)
        centre = np.ones(flat.shape[1]) @ flat / counts.sum()
        offset = (centre @ axes).swapaxes(0, 1)[:, :, None]
        outcome = rows.outcome @ axes - offset * rows.members[..., None]
        covariance = (values @ self.eigenvalues.T)[:, None, :, None] * np.eye(2)
        reduced = (effect[:, None] @ axes).mT[None]
        return Clusters(reduced, covariance, outcome, rows.members, absorbed=1 / counts.sum())


def find_balance(rows: Rows, structure: Structure) -> Balance | None:
    size = rows.outcome.shape[-1]
    linear = set(structure.terms) <= {"cluster", "cluster_period", "person"}
    if not linear or size < 2 or len(rows.design) > 1 or not isinstance(rows.persons, ByVisits):
        return None
    if rows.blocks or len(rows.leftover.df) > 1 or (rows.leftover.df < 0).any():
        return None
    each_alone = np.eye(len(structure.parameters))
    covariance, leftover = rows.covariance(components_at(structure, each_alone, rows.schedule))
    level = rows.loading[0, 0].sum(-1)
    level = level / np.linalg.norm(level)
    first = covariance.value[:, 0]
    between = first @ level @ level
    within = (np.trace(first, axis1=1, axis2=2) - between) / (size - 1)
    within[np.abs(within) < _TINY * between] = 0
    rebuilt = np.multiply.outer(within, np.eye(size))
    rebuilt += np.multiply.outer(between - within, np.outer(level, level))
    if not np.allclose(covariance.value, rebuilt[:, None], rtol=1e-12, atol=1e-13 * between.max()):
        return None
    return Balance(rows, level, np.stack([between, within]), leftover.value[..., 0, 0].T)
