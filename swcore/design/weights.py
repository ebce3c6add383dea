"""What an estimator really averages: its weight on each cell, and their sums."""

from dataclasses import dataclass

import numpy as np

from swcore.arrays import Floats, Ints
from swcore.design.estimand import Estimand
from swcore.design.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Weights:
    """The estimate is Σ h y over the cell means y, with h in `cells` (clusters, periods).

    For generalised least squares, h_i' = c' Ω⁻¹ X_i' V_i⁻¹ at the working covariance V. True
    effects δ then give it the expectation Σ h δ, whatever the true correlation (Kenny et al. 2022).
    """

    schedule: Schedule
    cells: Floats

    @classmethod
    def of(cls, estimand: Estimand, schedule: Schedule) -> "Weights":
        """Those that an estimand puts on the true effects."""
        shares = schedule.treatment
        return cls(schedule, estimand.weights(schedule) / (shares + (shares == 0)))

    def _summed(self, labels: Ints) -> dict[int, float]:
        treated = self.schedule.exposure > 0
        sums = np.bincount(labels[treated], (self.cells * self.schedule.treatment)[treated])
        sums[np.abs(sums) < 1e-10] = 0
        return {int(label): float(sums[label]) for label in np.unique(labels[treated])}

    @property
    def by_exposure(self) -> dict[int, float]:
        """The weight on the effect at each time on treatment."""
        return self._summed(self.schedule.exposure)

    @property
    def by_period(self) -> dict[int, float]:
        """The weight on the effect in each period with a treated cell, counted from 1."""
        return self._summed(np.indices(self.cells.shape)[1] + 1)

    @property
    def by_sequence(self) -> Floats:
        """(sequences, periods): the total over a sequence's clusters; NaN where unmeasured."""
        members = np.eye(len(self.schedule.pattern))[self.schedule.sequence].T
        return np.where(members @ self.schedule.measured, members @ self.cells, np.nan)
