"""A mixed model on the scale of a binary or count outcome."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from swcore import limits
from swcore.correlation.structures import Structure
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import PersonTrials, UnitTrials
from swcore.errors import UndefinedError
from swcore.families import GAUSSIAN, Family, Link
from swcore.fitting.capacity import check_numbers, check_size
from swcore.fitting.estimator import Estimator, Mixed, ReducibleTrials, RFit
from swcore.fitting.glmm.effects import RandomEffects
from swcore.fitting.glmm.identify import check_identified
from swcore.fitting.glmm.laplace import LaplaceFit, fit_laplace
from swcore.fitting.glmm.response import Response
from swcore.notes import Note, note
from swcore.outcomes import OUTCOME_OF_FAMILY

_AFTER_GEE = 200  # Added to `analyse_order`, so that these come after the GEEs.
_NUMBERS_A_UNIT = 6  # What a fit holds for each unit, besides its covariates.
_FEW_OUTCOMES = 4.5  # Binary outcomes for each random effect, below which Laplace is poor.
# The axes of a trial's units that share the finest random effect, and its owner in words.
_OWNERS = {"cluster": ((1, 2), "cluster"), "cell": (2, "cluster-period"), "person": (1, "person")}


def random_terms(structure: Structure) -> str:
    """The structure in lme4's notation; empty if it has none."""
    terms = [component.formula for component in structure.declared]
    return " + ".join(terms) if all(terms) and not structure.serial else ""


@dataclass(frozen=True, kw_only=True)
class GeneralisedMixed(Mixed):
    result = LaplaceFit
    takes_offset = True

    @property
    def level(self) -> str:
        steady = {"cluster", "person", "treatment", "treatment_covariance"}
        level = "cluster" if set(self.structure.terms) <= steady else "cell"
        if self.follows_people:
            level += "+person"
        return f"{level}+effect" if self.structure.by_arm else level

    def nodes(self, mean: MeanModel) -> int:
        """Quadrature needs a single random effect."""
        return mean.spec.quadrature if self.structure.terms == ("cluster",) else 1

    def cautions(self, data: UnitTrials, mean: MeanModel) -> list[Note]:
        """Laplace is poor where few binary outcomes inform each random effect (Joe 2008)."""
        nodes, sizes = self.nodes(mean), data.sizes[0]
        found = [note("no_quadrature", self.name)] if nodes < mean.spec.quadrature else []
        owner = "person" if self.follows_people else self.level.partition("+")[0]
        axes, words = _OWNERS[owner]
        each = float(sizes.sum() / np.count_nonzero(sizes.sum(axes)))
        if self.family.one_event and nodes == 1 and each < _FEW_OUTCOMES:
            cure = "quadrature with 25 nodes" if self.structure.terms == ("cluster",) else "a GEE"
            found.append(note("poor_laplace", self.name, each=each, owner=words, cure=cure))
        return found

    @property
    def needs(self) -> Hashable:
        return "a unit for each person" if self.follows_people else "units"

    def reduce(self, trials: ReducibleTrials) -> UnitTrials:
        units = self._units(trials)
        if not self.offset:
            return units
        # A count with the offset log t has the likelihood of a unit of size t with mean count/t.
        *covariates, offset = units.covariates
        sizes, events = units.sizes * np.exp(offset), units.sizes * units.means
        if not (covariates or self.follows_people):
            sizes, events = sizes.sum(-1, keepdims=True), events.sum(-1, keepdims=True)
        rates = events / np.where(sizes > 0, sizes, 1)
        return UnitTrials(sizes, rates, np.zeros_like(rates), tuple(covariates))

    def _units(self, trials: ReducibleTrials) -> UnitTrials:
        if not self.follows_people:
            return trials.units()
        if not isinstance(people := trials.people(), PersonTrials):
            raise UndefinedError("Nobody is measured twice, so there is no person variance.")
        *covariates, outcome = (1.0 * variable.mT for variable in people.variables)
        squares = np.broadcast_to(0.0, outcome.shape)
        return UnitTrials(1.0 * people.present.mT, outcome, squares, tuple(covariates))

    def check(self, data: UnitTrials, schedule: Schedule, mean: MeanModel) -> None:
        check_size(schedule.clusters, schedule.periods)
        width = len(data.covariates) + _NUMBERS_A_UNIT
        check_numbers(data.means[0].size * width, limits.UNIT_NUMBERS)
        effects = RandomEffects(self.structure, schedule)
        response = Response.of(data, mean, effects, self.family, 1)
        check_identified(response.take(np.arange(1)))

    def fit(self, data: UnitTrials, schedule: Schedule, mean: MeanModel) -> LaplaceFit:
        return fit_laplace(data, schedule, mean, self.structure, self.family, self.nodes(mean))

    def numbers(
        self, data: UnitTrials, schedule: Schedule, mean: MeanModel, *, varying: bool
    ) -> int:
        covariates = len(data.covariates)
        rows, columns = schedule.periods + covariates, mean.columns.shape[-1] + covariates
        units = data.means[0].size * (covariates + _NUMBERS_A_UNIT)
        return schedule.clusters * rows * (rows + columns) + units

    def report(self, fit: LaplaceFit, loglik_constant: float) -> dict[str, float]:
        parts = fit.components(0)
        found = parts.quantities()
        if parts.decay is not None:
            found["decay"] = float(parts.decay) if parts.decaying > 0 else np.nan
        if tied := self.structure.covariance:
            found[tied.key] = fit.correlation(0)
        count = fit.parameters + fit.variances.shape[1]
        return found | fit.criteria("loglik", fit.loglik[0] + loglik_constant, count)

    def in_r(self, fixed: str, mean: MeanModel) -> RFit | None:
        if not (random := random_terms(self.structure)):
            return None
        call = (
            f'lme4::glmer({fixed} + {random}, trial, {self.family.name}("{self.link.name}"),\n'
            f"  nAGQ = {self.nodes(mean)}, control = do.call(lme4::glmerControl, tight))"
        )
        return RFit(call, "lme4::fixef(fit)", {"model": "vcov(fit)"})

    @property
    def likely_failure(self) -> str:
        return "A covariate or a time on treatment may predict the outcome perfectly."


def generalised(linear: Estimator, family: Family, link: Link) -> GeneralisedMixed:
    assert linear.structure
    if not linear.structure.terms or linear.structure.serial:
        why = "decays a residual" if linear.structure.terms else "has only a residual"
        raise UndefinedError(
            f"{linear.name} is a linear model: it {why}, which a "
            f"{OUTCOME_OF_FAMILY[family.name].name} outcome lacks. Use another mixed model or a "
            f'GEE, or set the family to "{GAUSSIAN.name}".'
        )
    if link.name != family.links[0]:
        raise UndefinedError(
            f"A {family.name} mixed model has the {family.links[0]} link; "
            f"use a GEE for {link.name}."
        )
    order = _AFTER_GEE + linear.analyse_order if linear.analyse_order else 0
    return replace(GeneralisedMixed(**vars(linear)), family=family, link=link, analyse_order=order)
