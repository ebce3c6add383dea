"""Reasons, common to the fitters, why a trial cannot identify a model."""

from swcore.arrays import Floats
from swcore.errors import UndefinedError

NO_REPEATS = "Nobody is measured twice, so a person effect cannot be told from the residual."
TOO_FEW_OBSERVATIONS = "There are no more observations than fixed effects."
COLLINEAR = "A covariate is constant, or repeats what treatment and time say."
NO_RESIDUAL = "The model may explain the outcome exactly, leaving no residual variance."


def check_inflation(inflation: Floats) -> None:
    """Refuse variance inflation factors that only rounding keeps finite."""
    if not (inflation < 1e11).all():
        raise UndefinedError(COLLINEAR)
