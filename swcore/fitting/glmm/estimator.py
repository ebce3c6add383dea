"""A mixed model on the scale of a binary or count outcome."""

from dataclasses import dataclass, replace

from swcore.correlation.structures import Structure
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.errors import UndefinedError
from swcore.families import Family, Link
from swcore.fitting.estimator import Estimator, RFit
from swcore.fitting.gee.estimator import OnUnits
from swcore.fitting.gee.fit import check_marginal
from swcore.fitting.gee.marginal import marginal_model
from swcore.fitting.glmm.laplace import LAPLACE_MODELS, LaplaceFit, fit_laplace
from swcore.fitting.linear.compress import check_size

_AFTER_GEE = 200


def random_terms(structure: Structure) -> str:
    """The structure in lme4's notation; empty if it has none."""
    terms = [component.formula for component in structure.declared]
    return " + ".join(terms) if all(terms) and not structure.serial else ""


@dataclass(frozen=True, kw_only=True)
class GeneralisedMixed(OnUnits):
    structure: Structure
    result = LaplaceFit

    @property
    def level(self) -> str:
        return "cell" if self.structure.has("cluster_period") else "cluster"

    def check(self, data: UnitTrials, schedule: Schedule, mean: MeanModel) -> None:
        check_size(schedule.clusters, schedule.periods)
        # It needs the same pairs of observations as the GEE of the same shape, except that one
        # count a cell still shows its extra variation.
        counts = self.family.name == "poisson" and schedule.periods > 1
        nested = self.level == "cell" and not counts
        shape = "GEE-nested" if nested else "GEE-exchangeable"
        model = marginal_model(shape, self.family, self.link, schedule)
        check_marginal(data, schedule, mean, model)

    def fit(self, data: UnitTrials, schedule: Schedule, mean: MeanModel) -> LaplaceFit:
        return fit_laplace(data, schedule, mean, self.structure, self.family)

    def report(self, fit: LaplaceFit, loglik_constant: float) -> dict[str, float]:
        named = zip(self.structure.declared, fit.variances[0], strict=True)
        found = {component.quantity: float(value) for component, value in named}
        return found | fit.criteria("loglik", fit.loglik[0] + loglik_constant, fit.values.shape[1])

    def in_r(self, fixed: str) -> RFit:
        call = (
            f"lme4::glmer({fixed} + {random_terms(self.structure)}, trial, {self.r_family},\n"
            "  control = do.call(lme4::glmerControl, tight))"
        )
        return RFit(call, "lme4::fixef(fit)", {"model": "vcov(fit)"})


def generalised(linear: Estimator, family: Family, link: Link) -> GeneralisedMixed:
    if linear.name not in LAPLACE_MODELS:
        raise UndefinedError(
            f"{linear.name} is a linear model. For a {family.outcome} outcome use "
            f'{", ".join(LAPLACE_MODELS)} or a GEE, or set the family to "gaussian".'
        )
    if link.name != family.links[0]:
        raise UndefinedError(
            f"A {family.name} mixed model has the {family.links[0]} link; "
            f"use a GEE for {link.name}."
        )
    usual = linear.usual and _AFTER_GEE + linear.usual
    return replace(GeneralisedMixed(**vars(linear)), family=family, link=link, usual=usual)
