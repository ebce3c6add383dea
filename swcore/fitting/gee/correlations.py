"""Working correlations: which pairs of observations share a value, and how it is estimated."""

from dataclasses import dataclass

import numpy as np

from swcore.arrays import Flags, Floats
from swcore.design.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Correlation:
    """One free correlation α for each class of pairs, reported under `names`.

    `classes` (classes, periods, periods) marks the pairs of cells whose different people are in
    each class; the first holds the pairs within one cell. With `follows_people`, one person's
    pairs of periods are a further, last class. `adjusted` chooses the matrix-adjusted equations of
    Preisser et al. (2008) over the plain moments of Liang and Zeger (1986).
    """

    names: tuple[str, ...]
    classes: Floats
    adjusted: bool = True
    follows_people: bool = False

    def by_class(self, alpha: Floats) -> Floats:
        """The correlation (replicates, classes) at the parameters (replicates, names)."""
        return alpha

    def between(self, alpha: Floats) -> Floats:
        """The correlation (replicates, periods, periods) of two different people."""
        return np.tensordot(self.by_class(alpha)[:, : len(self.classes)], self.classes, 1)

    def estimate(self, products: Floats, pairs: Floats) -> Floats:
        """Solve Σ (∂ρ/∂α)(P − Nρ) = 0 over classes. P and N (replicates, classes)
        are weighted totals of the products of Pearson residuals, and of the pairs."""
        return products / pairs

    def on_boundary(self, alpha: Floats) -> Flags:
        return np.zeros(len(alpha), dtype=bool)


def independence(schedule: Schedule) -> Correlation:
    return Correlation((), np.ones((0, schedule.periods, schedule.periods)), adjusted=False)


def exchangeable(schedule: Schedule) -> Correlation:
    return Correlation(("alpha",), np.ones((1, schedule.periods, schedule.periods)), adjusted=False)


def nested(schedule: Schedule) -> Correlation:
    """α₀ in one period and α₁ across periods; or in one provider, division and cluster."""
    periods = schedule.periods
    levels = np.arange(periods)[None] if schedule.nesting is None else schedule.nesting[::-1]
    together = [*(levels[:, :, None] == levels[:, None, :]), np.ones((periods, periods))]
    names = tuple(f"alpha{level}" for level in range(len(together)))
    return Correlation(names, np.diff(together, axis=0, prepend=0))
