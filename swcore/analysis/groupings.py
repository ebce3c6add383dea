"""Fixed effects for many pairs or strata, as columns of the cells and not of the people."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy  # Its parts load on first use.

from swcore import limits
from swcore.arrays import Flags, Floats, Ints
from swcore.design.blocks import Blocks
from swcore.design.mean_model import MeanModel
from swcore.errors import UndefinedError
from swcore.fitting.capacity import check_numbers
from swcore.fitting.estimator import Estimator
from swcore.io.rows import Grouping
from swcore.io.trial import Trial

_TINY = 1e-8  # A singular value or pivot below this counts as zero.


def levels_of(grouping: Grouping, trial: Trial) -> tuple[Ints, list[str]]:
    """Each cluster's code, and the level of each code."""
    codes, names = pd.factorize(np.array([grouping.level[name] for name in trial.clusters]))
    return codes, names.tolist()


def with_groupings(mean: MeanModel, trial: Trial, estimator: Estimator) -> MeanModel:
    """With an effect for each level that adds to time, the covariates and the other levels. The
    factor with the most levels becomes `Blocks` where it can, and the rest become indicators."""
    if not trial.groupings:
        return mean
    measured = trial.schedule.measured
    codes = sorted((levels_of(grouping, trial)[0] for grouping in trial.groupings), key=np.max)
    width = mean.columns.shape[-1] + len(trial.covariates) + sum(each.max() for each in codes[:-1])
    absorbed = estimator.takes_blocks and len(measured) * width**2 <= limits.WORKING_NUMBERS
    block = codes.pop() if absorbed else np.zeros(len(measured), dtype=int)
    check_numbers(measured.size * sum(int(each.max()) for each in codes))
    indicators = [each[:, None] == np.arange(1, each.max() + 1) for each in codes]
    levels = np.hstack([np.zeros((len(block), 0)), *indicators])
    cluster, fixed = np.nonzero(measured)[0], _by_cell(mean, trial)
    every, terms = Blocks(block[cluster], 0), mean.effect_terms

    def means(columns: Floats) -> Floats:
        return every.sums(columns, 0) / np.bincount(every.index)[:, None]

    within, cells = (each - means(each)[every.index] for each in (fixed, levels[cluster]))
    _, sizes, directions = np.linalg.svd(within, full_matrices=False)
    spanned = directions[sizes <= _TINY].T
    kept = _independent(cells, within)
    without_treatment = _independent(cells, within[:, terms:])
    if np.abs(spanned[:terms]).max() > _TINY or len(kept) < len(without_treatment):
        names = " and ".join(repr(grouping.column) for grouping in trial.groupings)
        raise UndefinedError(
            f"Treatment does not vary within the levels of {names}, so its effect cannot be told "
            "from theirs."
        )
    added, blocks = levels[:, kept], None
    # The intercept, and whatever else is constant within blocks, each make one a reference.
    references = _references(means(fixed @ spanned))
    if not references.all():
        index = np.where(references, -1, np.cumsum(~references) - 1)[block]
        blocks = Blocks(index, mean.columns.shape[-1] + len(kept))
        added = np.column_stack([added, index >= 0])
    columns = np.concatenate([mean.columns, added[:, None] * measured[..., None]], axis=-1)
    return replace(mean, columns=columns, groups=added.shape[1], blocks=blocks)


def _by_cell(mean: MeanModel, trial: Trial) -> Floats:
    """(measured cells, columns): the mean's columns and the covariates of whole cells, each with
    a largest size of 1."""
    measured, observed = trial.schedule.measured, trial.observed
    known = [mean.columns[measured]]
    for values in observed.covariates:
        own = np.zeros(measured.size)
        own[observed.cell] = values
        if (own[observed.cell] == values).all():
            known.append(own[measured.ravel(), None] - values.mean())
    fixed = np.hstack(known)
    return fixed / np.abs(fixed).max(0)


def _independent(columns: Floats, fixed: Floats) -> Ints:
    """A largest set of `columns` that is independent of `fixed`, by a pivoted Cholesky factor."""
    if not columns.size:
        return np.zeros(0, dtype=int)
    basis, sizes, _ = np.linalg.svd(fixed, full_matrices=False)
    explained = basis[:, sizes > _TINY].T @ columns
    left = columns.T @ columns - explained.T @ explained
    _, order, rank, _ = scipy.linalg.lapack.dpstrf(left, tol=_TINY)
    return np.sort(order[:rank] - 1) if left.max() > _TINY else np.zeros(0, dtype=int)


def _references(values: Floats) -> Flags:
    """The first blocks whose rows of `values` (blocks, rank) span all the others."""
    chosen, left = np.zeros(len(values), dtype=bool), np.linalg.qr(values)[0]
    for _ in range(values.shape[1]):
        sizes = np.linalg.norm(left, axis=1)
        chosen[first := np.argmax(sizes > 0.01 * sizes.max())] = True
        left = left - np.outer(left @ left[first], left[first]) / sizes[first] ** 2
    return chosen
