"""The weights of an estimator that the design alone sets, found by fitting unit tables."""

import numpy as np

from swcore.arrays import Floats
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import CellTrials
from swcore.design.weights import Weights
from swcore.fitting.estimator import Estimator

_MOST_CELLS = 1500  # One table is fitted for each cell.


def fixed_weights(
    estimator: Estimator, schedule: Schedule, mean: MeanModel, sizes: Floats
) -> Weights | None:
    """None if its weights depend on the outcomes, or the design is too large."""
    if not estimator.fixed_weights or sizes.size > _MOST_CELLS:
        return None
    # A fit needs some residual, so each unit is added to one arbitrary table.
    base = np.random.default_rng(0).normal(size=sizes.shape)
    tables = (base + np.eye(sizes.size + 1, sizes.size).reshape(-1, *sizes.shape)) * (sizes > 0)
    trials = CellTrials(1.0 * sizes[None], tables[..., None], np.ones((len(tables), 1, 1, 1)))
    estimates = estimator.fit(estimator.reduce(trials), schedule, mean).estimate
    cells = (estimates[:-1] - estimates[-1]).reshape(sizes.shape)
    return Weights(schedule, cells) if np.isfinite(cells).all() else None
