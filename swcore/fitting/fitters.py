"""The three kinds of working model behind one interface: reduce the data, check, fit."""

from dataclasses import dataclass
from typing import Any, Protocol

from swcore.correlation.structures import WORKING_MODELS, Structure
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.errors import UndefinedError
from swcore.families import FAMILIES, LINKS, Family, Link
from swcore.fitting.gee.fit import GEE_MODELS, check_marginal, fit_gee
from swcore.fitting.gee.marginal import marginal_model
from swcore.fitting.glmm.laplace import LAPLACE_MODELS, fit_laplace
from swcore.fitting.linear.compress import Compressed, check_size, compress
from swcore.fitting.linear.fit import check_identified, fit_mixed
from swcore.fitting.linear.rows import arrange
from swcore.fitting.record import Fit
from swcore.fitting.units import arrange_units

MODEL_TITLES = {name: structure.title for name, structure in WORKING_MODELS.items()} | GEE_MODELS
_FOUR_LEVEL_MODELS = ("OLS", "EXCH", "FOUR-LEVEL", *GEE_MODELS)

# Batches are about as large as fits in the processor's cache.
BATCH_NUMBERS = 1_500_000
_BATCH_TRIALS = 2000

Reduced = Compressed | UnitTrials


class Source(Protocol):
    """Trials that can give themselves in the form a fitter needs."""

    def cells(self) -> Any: ...

    def people(self) -> Any: ...

    def units(self) -> UnitTrials: ...


@dataclass(frozen=True)
class Fitter:
    name: str
    family: Family
    link: Link

    @property
    def structure(self) -> Structure | None:
        return WORKING_MODELS.get(self.name)

    @property
    def linear_mixed(self) -> bool:
        return self.structure is not None and self.family.name == "gaussian"

    @property
    def conditional(self) -> bool:
        """Whether its effect is the one within a cluster, rather than in the population."""
        return self.structure is not None and not self.linear_mixed

    @property
    def level(self) -> str:
        """What its effect holds fixed."""
        if not self.conditional:
            return "population"
        return "cell" if self.name == "NE" else "cluster"

    @property
    def reduction(self) -> tuple[bool, ...]:
        """Fitters for which this is equal can share their reduced data."""
        structure = self.structure
        return (
            (structure.follows_people, structure.serial) if structure and self.linear_mixed else ()
        )

    def reduce(self, trials: Source) -> Reduced:
        if self.structure is None or not self.linear_mixed:
            return trials.units()
        return compress(
            trials.people() if self.structure.follows_people else trials.cells(), self.structure
        )

    def fit(self, data: Reduced, schedule: Schedule, mean: MeanModel) -> Fit:
        if isinstance(data, Compressed):
            return fit_mixed(data, schedule, mean, WORKING_MODELS[self.name])
        if self.structure is not None:
            return fit_laplace(data, schedule, mean, self.structure, self.family)
        return fit_gee(
            data, schedule, mean, marginal_model(self.name, self.family, self.link, schedule)
        )

    def check(self, data: Reduced, schedule: Schedule, mean: MeanModel) -> None:
        if isinstance(data, Compressed):
            check_identified(data, schedule, mean, WORKING_MODELS[self.name])
            return
        if self.conditional:
            check_size(schedule.clusters, schedule.periods)
        # A Laplace model needs the same pairs of observations as the GEE of the same shape.
        name = {"EXCH": "GEE-exchangeable", "NE": "GEE-nested"}.get(self.name, self.name)
        if self.name == "NE" and self.family.name == "poisson" and schedule.periods > 1:
            name = "GEE-exchangeable"  # One count a cell still shows its extra variation.
        check_marginal(data, schedule, mean, marginal_model(name, self.family, self.link, schedule))


def choose_fitter(name: str, family_name: str, link: str | None, *, four_level: bool) -> Fitter:
    """The fitter for a known model name, or an `UndefinedError` saying why there is none."""
    family = FAMILIES[family_name]
    link = link or family.links[0]
    if four_level and name not in _FOUR_LEVEL_MODELS:
        raise UndefinedError(
            f"A four-level trial has no periods; use {', '.join(_FOUR_LEVEL_MODELS)}."
        )
    if name == "FOUR-LEVEL" and not four_level:
        raise UndefinedError("FOUR-LEVEL needs divisions and providers.")
    if link not in family.links:
        raise UndefinedError(f"A {family.name} model takes the link {' or '.join(family.links)}.")
    if name not in GEE_MODELS and family.name != "gaussian":
        if name not in LAPLACE_MODELS:
            raise UndefinedError(
                f"{name} is a linear model. For a {family.outcome} outcome use EXCH, NE or a GEE, "
                'or set the family to "gaussian".'
            )
        if link != family.links[0]:
            raise UndefinedError(
                f"A {family.name} mixed model has the {family.links[0]} link; use a GEE for {link}."
            )
    return Fitter(name, family, LINKS[link])


def fit_size(data: Reduced, schedule: Schedule, mean: MeanModel, *, varying: bool) -> int:
    """Trials that one fit can take at a time. `varying` trials share no matrices."""
    if isinstance(data, Compressed):
        groups, rows, parameters = arrange(data, schedule, mean.columns).design.shape[1:]
        per_cluster, leftover = rows, data.leftover.scatter[0].size
    else:
        groups, rows, units, parameters = arrange_units(
            data, schedule, mean.columns, group=True
        ).design.shape[1:]
        per_cluster, leftover = rows * units * parameters, 0
    groups = schedule.clusters if varying else groups
    numbers = 3 * (groups * max(rows, parameters) ** 2 + leftover) + schedule.clusters * per_cluster
    return max(1, min(BATCH_NUMBERS // numbers, _BATCH_TRIALS))
