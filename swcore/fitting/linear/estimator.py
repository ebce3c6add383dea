"""Mixed models as estimators: one for each structure that can be fitted."""

from collections.abc import Hashable
from dataclasses import dataclass

from swcore import kernels
from swcore.arrays import Floats
from swcore.correlation.components import outcome_correlations
from swcore.correlation.conversion import describe
from swcore.correlation.structures import Structure
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.families import GAUSSIAN, Family, Link
from swcore.fitting.estimator import Estimator, Mixed, ReducibleTrials, RFit
from swcore.fitting.glmm.estimator import generalised, random_terms
from swcore.fitting.identification import NO_RESIDUAL
from swcore.fitting.linear.data import LinearData
from swcore.fitting.linear.fit import MixedFit, check_identified, fit_mixed
from swcore.fitting.linear.profile import suits_profile
from swcore.fitting.linear.rows import arrange

_USUAL = "OLS EXCH NE DTD EXCH-RI NE-RI DTD-RI COHORT BLOCK PD BLENDED-DECAY".split()
_USUAL += ["THREE-LEVEL", "FOUR-LEVEL"]
_IN_STRESS_TEST = "OLS EXCH NE COHORT BLOCK FOUR-LEVEL".split()
# These never form a matrix for each cluster outside the kernels.
_LIGHT_METHODS = {*"model CR0 CR1 CR1P CR1S CR2 CR3 KC AVG KR normal clusters-2".split()}
_CLUB_SANDWICH = {
    se: f'clubSandwich::vcovCR(fit, trial$cluster, "{se.replace("CR1P", "CR1p")}")'
    for se in ("CR0", "CR1", "CR1P", "CR1S", "CR2", "CR3")
}


@dataclass(frozen=True, kw_only=True)
class LinearMixed(Mixed):
    result = MixedFit
    can_shift = True

    def on_scale(self, family: Family, link: Link) -> Estimator:
        return self if family.linear else generalised(self, family, link)

    @property
    def needs(self) -> Hashable:
        return "patterns" if self.structure.serial else "people" if self.follows_people else "cells"

    def reduce(self, trials: ReducibleTrials) -> LinearData:
        data = trials.people() if self.follows_people else trials.cells()
        return LinearData.of(data, self.structure)

    def check(self, data: LinearData, schedule: Schedule, mean: MeanModel) -> None:
        check_identified(data, schedule, mean, self.structure)

    def fit(self, data: LinearData, schedule: Schedule, mean: MeanModel) -> MixedFit:
        return fit_mixed(data, schedule, mean, self.structure)

    def numbers(
        self, data: LinearData, schedule: Schedule, mean: MeanModel, *, varying: bool
    ) -> int:
        by_kernel = kernels.wanted() and suits_profile(self.structure, schedule, mean)
        # Some methods still go back to each cluster's full rows, in NumPy.
        if self.methods & {"KR", "satterthwaite"}:
            by_kernel &= mean.effect_terms == 1 and data.plain_cells is not None
        if by_kernel and self.structure.serial and "CR2" not in self.methods:
            return 4 * schedule.clusters * mean.columns.shape[-1] ** 2
        with kernels.enabled(False):
            compressed = data.compressed
        groups, rows, parameters = arrange(compressed, schedule, mean).design.shape[1:]
        groups = schedule.clusters if varying else groups
        if by_kernel and varying and data.plain_cells and self.methods <= _LIGHT_METHODS:
            return groups * rows * (4 + 2 * mean.effect_terms)
        matrices = groups * max(rows, parameters) ** 2 + compressed.leftover.scatter[0].size
        return (2 if by_kernel and varying else 3) * matrices + schedule.clusters * rows

    def report(self, fit: MixedFit, loglik_constant: float) -> dict[str, float]:
        parts = fit.components(0)
        found, described = parts.quantities(), describe(self.structure, parts)
        if self.structure.has("decay"):
            found["decay"] = described["cac"]
        found |= {key: value for key, value in described.items() if not key.endswith("_sd")}
        count = fit.parameters + fit.values.shape[1]
        return found | fit.criteria("reml_loglik", fit.loglik[0] + loglik_constant, count)

    def correlations(self, fit: MixedFit) -> Floats:
        schedule = fit.schedule
        return outcome_correlations(fit.components(0), schedule.times, schedule.treatment)[0]

    def in_r(self, fixed: str, mean: MeanModel) -> RFit | None:
        covariances = {"model": "vcov(fit)"} | _CLUB_SANDWICH
        if not self.structure.terms:
            return RFit(f"lm({fixed}, trial)", "coef(fit)", covariances)
        if not (random := random_terms(self.structure)):
            return None
        control = "control = do.call(lme4::lmerControl, tight)"
        call = f"lme4::lmer({fixed} + {random}, trial,\n  {control})"
        return RFit(call, "lme4::fixef(fit)", covariances)

    @property
    def likely_failure(self) -> str:
        return NO_RESIDUAL


def mixed_model(structure: Structure) -> LinearMixed:
    name = structure.name
    return LinearMixed(
        name=name,
        title=structure.title,
        source="Li et al. (2021)",
        structure=structure,
        analyse_order=_USUAL.index(name) + 1 if name in _USUAL else 0,
        in_stress_test=name in _IN_STRESS_TEST,
        four_level=structure.has("division") or set(structure.terms) <= {"cluster"},
        needs_periods=structure.has("cluster_period", "decay", "slope"),
        clustered=bool(structure.terms),
        own_family="" if structure.terms else GAUSSIAN.name,
    )
