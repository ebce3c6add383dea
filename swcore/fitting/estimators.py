"""Every estimator, by name. An entry here appears in files, commands and every picker."""

from swcore.correlation.structures import WORKING_MODELS
from swcore.errors import UndefinedError
from swcore.families import FAMILIES, LINKS
from swcore.fitting.continuous.estimator import CTD
from swcore.fitting.direct.randomised import RANDOMISED
from swcore.fitting.estimator import Estimator
from swcore.fitting.gee.estimator import GEES
from swcore.fitting.linear.cell_means import CELL_MEANS
from swcore.fitting.linear.estimator import mixed_model
from swcore.fitting.standardised.estimator import STANDARDISED

_DECLARED: tuple[Estimator, ...] = (
    *map(mixed_model, WORKING_MODELS.values()),
    CTD,
    *GEES,
    STANDARDISED,
    CELL_MEANS,
    *RANDOMISED,
)
ESTIMATORS = {estimator.name: estimator for estimator in _DECLARED}


def choose_estimator(name: str, family: str, link: str | None, *, four_level: bool) -> Estimator:
    """A known estimator on a scale, or an `UndefinedError` saying why it does not suit."""
    estimator, links = ESTIMATORS[name], FAMILIES[family].links
    if four_level and not estimator.four_level:
        suitable = (each.name for each in ESTIMATORS.values() if each.four_level)
        raise UndefinedError(f"A four-level trial has no periods; use {', '.join(suitable)}.")
    if not four_level and estimator.structure and estimator.structure.has("division"):
        levels = "divisions and providers" if estimator.structure.has("provider") else "divisions"
        raise UndefinedError(f"{name} needs {levels}.")
    if link not in (None, *links):
        raise UndefinedError(f"A {family} model takes the link {' or '.join(links)}.")
    return estimator.on_scale(FAMILIES[family], LINKS[link or links[0]])
