"""Continuous-time decay as an estimator."""

from collections.abc import Hashable
from dataclasses import dataclass

from swcore.arrays import Floats
from swcore.correlation.components import outcome_correlations
from swcore.correlation.conversion import describe
from swcore.correlation.structures import STRUCTURES, Structure
from swcore.design.arrivals import Arrivals, arrivals_of
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.errors import UndefinedError
from swcore.families import Family, Link
from swcore.fitting.continuous.fit import SOLVES, DriftFit, check_identified, fit_drift
from swcore.fitting.estimator import Estimator, ReducibleTrials, TrialTraits
from swcore.fitting.identification import NO_RESIDUAL


@dataclass(frozen=True, kw_only=True)
class ContinuousDecay(Estimator):
    structure: Structure
    result = DriftFit

    def on_scale(self, family: Family, link: Link) -> Estimator:
        if not family.linear:
            raise UndefinedError(f"{self.name} is a linear model; it takes the gaussian family.")
        return self

    def suits(self, layout: TrialTraits) -> bool:
        return not layout.people_return

    def is_usual(self, layout: TrialTraits) -> bool:
        return layout.arrivals and self.suits(layout)

    @property
    def needs(self) -> Hashable:
        return "arrivals"

    @property
    def can_shift(self) -> bool:
        return True

    def reduce(self, trials: ReducibleTrials) -> Arrivals:
        return arrivals_of(trials)

    def check(self, data: Arrivals, schedule: Schedule, mean: MeanModel) -> None:
        check_identified(data, schedule, mean)

    def fit(self, data: Arrivals, schedule: Schedule, mean: MeanModel) -> DriftFit:
        return fit_drift(data, schedule, mean)

    def numbers(self, data: Arrivals, schedule: Schedule, mean: MeanModel, *, varying: bool) -> int:
        width = mean.columns.shape[-1] + len(data.variables)
        each = (SOLVES + 1) * width if "CR2" in self.methods else len(data.variables) + 1
        return int(schedule.sizes.sum()) * each + schedule.clusters * width**2

    def report(self, fit: DriftFit, loglik_constant: float) -> dict[str, float]:
        parts = fit.components(0)
        found, described = parts.quantities(), describe(self.structure, parts)
        found |= {"decay": described["cac"], "icc": described["icc"], "cac": described["cac"]}
        return found | fit.criteria("reml_loglik", fit.loglik[0], fit.parameters + 3)

    def correlations(self, fit: DriftFit) -> Floats:
        schedule = fit.schedule
        return outcome_correlations(fit.components(0), schedule.times, schedule.treatment)[0]

    @property
    def likely_failure(self) -> str:
        return NO_RESIDUAL


CTD = ContinuousDecay(
    name="CTD",
    title=STRUCTURES["CTD"].title,
    source="Grantham et al. (2019)",
    structure=STRUCTURES["CTD"],
    analyse_order=4,
    four_level=False,
)
