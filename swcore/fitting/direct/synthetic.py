"""Synthetic controls (Kennedy-Shaffer et al. 2020).

The authors leave the donors' weights to a search, and with more donors than earlier periods many
fit alike. A small ridge makes them unique.
"""

import numpy as np

from swcore.arrays import Floats
from swcore.design.schedule import Schedule
from swcore.fitting.direct.estimator import CellMeans

_RIDGE = 1e-3  # ε.
_BLOCK_STEPS = 12  # After these, donors are exchanged one at a time.
_MOST_STEPS = 2000


def _simplex_weights(gaps: Floats, donors: Floats) -> Floats:
    """v ≥ 0 with Σv = 1 that minimises v'(A'A/m + εI)v, for `gaps` A (problems, periods, donors),
    where m is the mean diagonal of A'A over the `donors` (problems, donors) that count.

    v is proportional to the w ≥ 0 that minimises w'Qw/2 − Σw. On its support εw = 1 − A'λ, with
    λ = Aw/m. The support is found by exchanging every donor that breaks this, and later one at a
    time, which cannot cycle.
    """
    size = (gaps**2).sum((1, 2)) / np.maximum(donors.sum(1), 1)
    gaps = gaps / np.sqrt(np.where(size > 0, size, 1))[:, None, None]
    weights, support, live = np.zeros(donors.shape), donors.copy(), np.arange(len(gaps))
    for step in range(_MOST_STEPS):
        used = gaps[live] * support[live, None]
        normal = used @ used.mT + _RIDGE * np.eye(gaps.shape[1])
        multipliers = np.linalg.solve(normal, used.sum(2, keepdims=True))
        slack = 1 - (multipliers.mT @ gaps[live])[:, 0]
        weights[live] = slack * support[live]
        wrong = donors[live] & np.where(support[live], slack < -1e-13, slack > 1e-13)
        if step >= _BLOCK_STEPS:
            wrong &= wrong.cumsum(1) == 1
        support[live] ^= wrong
        if not (live := live[wrong.any(1)]).size:
            break
    weights[live] = np.nan
    return weights / weights.sum(1, keepdims=True)


def synthetic_control(cells: CellMeans, schedule: Schedule) -> Floats:
    """The mean, over treated cells, of the cell less a weighted mean of the clusters still in
    control. The weights best reproduce the cell's cluster in its own control periods."""
    means, control = cells.means, schedule.treatment == 0
    seen = np.broadcast_to(cells.sizes > 0, means.shape)
    contrasts = []
    for period in np.flatnonzero((control & schedule.measured).any(0) & ~control.all(0)):
        targets, pool = (np.flatnonzero(arm[:, period]) for arm in (~control, control))
        before = (seen & control)[:, targets, :period, None]
        theirs = seen[:, None, pool, :period].mT
        donors = seen[:, None, pool, period] & (theirs | ~before).all(2)
        donors &= seen[:, targets, period, None]
        gaps = means[:, None, pool, :period].mT - means[:, targets, :period, None]
        gaps = gaps * (before & donors[:, :, None])
        gaps = gaps.reshape(donors[..., 0].size, period, len(pool))
        weights = _simplex_weights(gaps, donors.reshape(-1, len(pool))).reshape(donors.shape)
        synthetic = np.vecdot(weights, means[:, None, pool, period])
        contrasts.append(means[:, targets, period] - synthetic)
    return cells.over_periods(np.hstack([np.full((len(means), 1), np.nan), *contrasts]))
