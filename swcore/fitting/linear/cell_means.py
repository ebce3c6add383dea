"""Least squares on the cell means, each counted once whatever its size."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from swcore.correlation.structures import OLS
from swcore.design.trials import CellTrials
from swcore.families import GAUSSIAN, Family, Link
from swcore.fitting.direct.estimator import require_difference
from swcore.fitting.estimator import Estimator, ReducibleTrials
from swcore.fitting.linear.data import LinearData
from swcore.fitting.linear.estimator import LinearMixed


@dataclass(frozen=True, kw_only=True)
class CellRegression(LinearMixed):
    models_mean = False
    own_df = "BM"
    # The model-based error would take a cluster's cells for independent.
    only_errors = ("CR2", "CR0", "CR1", "CR3")
    # It has no model of the people to report on.
    report, in_r = Estimator.report, Estimator.in_r
    correlations = Estimator.correlations  # type: ignore[assignment]

    def on_scale(self, family: Family, link: Link) -> Estimator:
        require_difference(self, link)
        return self

    @property
    def needs(self) -> Hashable:
        return "one value a cell"

    def reduce(self, trials: ReducibleTrials) -> LinearData:
        cells = trials.cells()
        sizes = 1.0 * (cells.sizes > 0)
        sizes = sizes[:1] if (sizes == sizes[:1]).all() else sizes
        return LinearData(CellTrials(sizes, cells.means, np.zeros_like(cells.within)), serial=False)


CELL_MEANS = CellRegression(
    name="cell-means",
    title="Least squares on cluster-period means",
    source="Bell and McCaffrey (2002)",
    aim="the effect in the average cluster, over the periods that hold both arms",
    structure=OLS,
    own_family=GAUSSIAN.name,
    in_stress_test=True,
    fixed_weights=True,
    four_level=False,
)
