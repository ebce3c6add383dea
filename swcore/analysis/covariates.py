"""Leave out the covariates that add nothing to the model, as R does."""

from collections.abc import Iterator, Sequence

import numpy as np

from swcore.arrays import Floats
from swcore.design.mean_model import MeanModel
from swcore.design.observed import Observed
from swcore.formatting import listed
from swcore.io.trial import Trial

# The share of a covariate's spread that must be its own. Any less, and no fit is stable.
_OWN_SHARE = 1e-5
_NAMED = 6  # Covariates that a note names; it counts the rest.


def without_redundant(trial: Trial, mean: MeanModel) -> tuple[Trial, list[str]]:
    """The trial without each covariate or level that is constant, or is a linear function of
    time, treatment and the covariates before it; and notes that name those."""
    if not trial.covariates:
        return trial, []
    reasons = list(_reasons(trial.observed, mean))
    if not any(reasons):
        return trial, []
    notes = []
    for reason in filter(None, dict.fromkeys(reasons)):
        names = _names(trial, [found == reason for found in reasons])
        noun, each = ("covariates", "each") if len(names) > 1 else ("covariate", "it")
        notes.append(f"Left out the {noun} {listed(names, most=_NAMED)}, because {each} {reason}.")
    return trial.with_covariates([not reason for reason in reasons]), notes


def _names(trial: Trial, gone: Sequence[bool]) -> list[str]:
    """A factor that loses every level is named once, as a whole."""
    pairs = list(zip(trial.covariates, gone, strict=True))
    staying = {covariate.column for covariate, out in pairs if not out}
    names = (c.name if c.column in staying else c.column for c, out in pairs if out)
    return list(map(repr, dict.fromkeys(names)))


def _reasons(observed: Observed, mean: MeanModel) -> Iterator[str]:
    """Why each covariate is redundant, or "" where it is not."""
    fixed, covariates = _compressed(observed, mean)
    design = np.linalg.qr(fixed)[0]
    time = np.linalg.qr(fixed[:, mean.effect_terms :])[0]
    basis = design
    for values, column in zip(observed.covariates, covariates.T, strict=True):
        least, own = _OWN_SHARE * np.linalg.norm(column), _residual(basis, column)
        if np.ptp(values) <= 1e-13 * np.abs(values).max():
            yield "has one value only"
        elif np.linalg.norm(own) > least:
            basis = np.column_stack([basis, own / np.linalg.norm(own)])
            yield ""
        elif np.linalg.norm(_residual(time, column)) <= least:
            yield "says nothing that the adjustment for time does not"
        elif np.linalg.norm(_residual(design, column)) <= least:
            yield "follows from treatment and time, so its effect cannot be told from theirs"
        else:
            yield "follows from the earlier covariates and the rest of the model"


def _compressed(observed: Observed, mean: MeanModel) -> tuple[Floats, Floats]:
    """The fixed columns and the centred covariates, with the cross-products that they have over
    the rows, but in a row a cell and a row a covariate."""
    cells, cell, counts = np.unique(observed.cell, return_inverse=True, return_counts=True)
    values = np.column_stack(observed.covariates)
    values -= values.mean(0)
    means = np.column_stack([np.bincount(cell, column) / counts for column in values.T])
    within = np.linalg.qr(values - means[cell], mode="r")
    root = np.sqrt(counts)[:, None]
    fixed = root * mean.columns.reshape(-1, mean.columns.shape[-1])[cells]
    return np.pad(fixed, ((0, len(within)), (0, 0))), np.vstack([root * means, within])


def _residual(basis: Floats, column: Floats) -> Floats:
    """The part of `column` outside an orthonormal basis. A second pass removes rounding error."""
    for _ in range(2):
        column = column - basis @ (basis.T @ column)
    return column
