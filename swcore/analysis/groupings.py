"""Fixed effects for many pairs or strata, as columns of the cells and not of the people."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy  # Its parts load on first use.

from swcore.arrays import Floats, Ints
from swcore.design.mean_model import MeanModel
from swcore.errors import UndefinedError
from swcore.fitting.capacity import check_numbers
from swcore.io.rows import Grouping
from swcore.io.trial import Trial


def levels_of(grouping: Grouping, trial: Trial) -> tuple[Ints, list[str]]:
    """Each cluster's code, and the level of each code."""
    codes, names = pd.factorize(np.array([grouping.level[name] for name in trial.clusters]))
    return codes, names.tolist()


def with_groupings(mean: MeanModel, trial: Trial) -> MeanModel:
    """With an indicator for each level that adds to time, the covariates and the other levels."""
    if not trial.groupings:
        return mean
    measured, observed = trial.schedule.measured, trial.observed
    codes = [levels_of(grouping, trial)[0] for grouping in trial.groupings]
    check_numbers(measured.size * sum(int(each.max()) for each in codes))
    levels = np.hstack([each[:, None] == np.arange(1, each.max() + 1) for each in codes])
    known = [mean.columns[measured]]
    for values in observed.covariates:
        own = np.zeros(measured.size)
        own[observed.cell] = values
        if (own[observed.cell] == values).all():
            known.append(own[measured.ravel(), None] - values.mean())
    fixed, cells = np.hstack(known), 1.0 * levels[np.nonzero(measured)[0]]
    products = cells.T @ cells
    kept = _independent(cells, products, fixed)
    if len(kept) < len(_independent(cells, products, fixed[:, mean.effect_terms :])):
        names = " and ".join(repr(grouping.column) for grouping in trial.groupings)
        raise UndefinedError(
            f"Treatment does not vary within the levels of {names}, so its effect cannot be told "
            "from theirs."
        )
    added = levels[:, None, kept] & measured[..., None]
    return replace(mean, columns=np.concatenate([mean.columns, added], axis=-1))


def _independent(columns: Floats, products: Floats, fixed: Floats) -> Ints:
    """A largest set of `columns` that is independent of `fixed`, by a pivoted Cholesky factor."""
    explained = np.linalg.qr(fixed)[0].T @ columns
    _, order, rank, _ = scipy.linalg.lapack.dpstrf(products - explained.T @ explained, tol=1e-8)
    return np.sort(order[:rank] - 1)
