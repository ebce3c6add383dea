"""GEE as estimators: one for each working correlation."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from swcore import kernels
from swcore.arrays import Floats
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.fitting.capacity import check_numbers, check_size
from swcore.fitting.estimator import Estimator, ReducibleTrials, RFit, TrialTraits
from swcore.fitting.gee import correlations as working
from swcore.fitting.gee.cohort import CohortTerms, people_as_units
from swcore.fitting.gee.fit import GeeFit, check_marginal, equations_of, fit_gee
from swcore.fitting.gee.marginal import Marginal
from swcore.fitting.units import arrange_units


@dataclass(frozen=True, kw_only=True)
class Gee(Estimator):
    """`correlation` lays the working correlation over a design. `corstr` is geepack's name for
    it, if it has it."""

    correlation: Callable[[Schedule], working.Correlation]
    corstr: str = ""
    result = GeeFit
    takes_truth_link = True
    takes_offset = True
    takes_blocks = True

    def is_usual(self, layout: TrialTraits) -> bool:
        return super().is_usual(layout) and (layout.several_periods or self.four_level)

    def marginal(self, schedule: Schedule) -> Marginal:
        return Marginal(self.family, self.link, self.correlation(schedule), self.offset)

    def check(self, data: UnitTrials, schedule: Schedule, mean: MeanModel) -> None:
        check_marginal(data, schedule, mean, self.marginal(schedule))

    def fit(self, data: UnitTrials, schedule: Schedule, mean: MeanModel) -> GeeFit:
        return fit_gee(data, schedule, mean, self.marginal(schedule))

    def numbers(
        self, data: UnitTrials, schedule: Schedule, mean: MeanModel, *, varying: bool
    ) -> int:
        design = arrange_units(data, schedule, mean, group=True).design
        groups, rows, units, parameters = design.shape[1:]
        matrices = (schedule.clusters if varying else groups) * max(rows, parameters) ** 2
        copies = 1 if kernels.wanted() and varying and units == 1 else 3
        return copies * matrices + schedule.clusters * rows * units * parameters

    @property
    def likely_failure(self) -> str:
        return "The estimated correlation or a fitted mean may have left its possible range."

    def report(self, fit: GeeFit, loglik_constant: float) -> dict[str, float]:
        found = fit.model.correlation.described(fit.alpha[0]) | {"scale": float(fit.scale[0])}
        return found | ({"singular": float(fit.singular[0])} if "decay" in found else {})

    def correlation_classes(self, schedule: Schedule) -> Floats:
        return self.correlation(schedule).classes

    def correlations(self, fit: GeeFit) -> Floats:
        return fit.model.correlation.between(fit.alpha[:1])[0]

    def in_r(self, fixed: str, mean: MeanModel) -> RFit | None:
        if not self.corstr:
            return None
        canonical = self.link.name == self.family.links[0]
        start = "" if canonical else ", mustart = rep(mean(trial$outcome), nrow(trial))"
        family = f'{self.family.name}("{self.link.name}")'
        call = (
            f"geepack::geeglm({fixed}, {family}, trial, id = cluster{start},\n  corstr = "
            f'"{self.corstr}", control = geepack::geese.control(epsilon = 1e-10, maxit = 100))'
        )
        naive = "structure(fit$geese$vbeta.naiv, dimnames = dimnames(vcov(fit)))"
        return RFit(call, "coef(fit)", {"model": naive, "CR0": "vcov(fit)"})


@dataclass(frozen=True, kw_only=True)
class CohortGee(Gee):
    """A GEE whose working correlation follows people."""

    @property
    def follows_people(self) -> bool:
        return True

    @property
    def needs(self) -> Hashable:
        return "people as units"

    def reduce(self, trials: ReducibleTrials) -> UnitTrials:
        return people_as_units(trials.people())

    def check(self, data: UnitTrials, schedule: Schedule, mean: MeanModel) -> None:
        super().check(data, schedule, mean)
        self.numbers(data, schedule, mean, varying=True)  # Refuses a fit that is too large.

    def numbers(
        self, data: UnitTrials, schedule: Schedule, mean: MeanModel, *, varying: bool
    ) -> int:
        equations = equations_of(data, schedule, mean, self.marginal(schedule)).take(np.arange(1))
        width = equations.units.design.shape[-1]
        by_person = width if data.covariates else 0
        columns = schedule.periods + 1 + by_person
        check_numbers(schedule.clusters * schedule.periods * columns**2)
        # Any possible means give the same number of rows.
        coefficients = np.zeros((1, width + (schedule.clusters if mean.blocks else 0)))
        coefficients[0, mean.effect_terms] = self.link.forward(0.5)
        point = equations.at(coefficients)
        assert isinstance(point, CohortTerms)
        rows = point.rotated_rows[0].shape[2]
        check_size(schedule.clusters, rows)
        people = data.means[0].size * (4 + 2 * by_person)
        rows = rows if "CR2" in self.methods else columns
        return people + schedule.clusters * max(rows, width) ** 2


INDEPENDENCE = Gee(
    name="GEE-independence",
    title="GEE that treats everyone as independent",
    source="Liang and Zeger (1986)",
    correlation=working.independence,
    corstr="independence",
    analyse_order=101,
    in_stress_test=True,
    clustered=False,
)
GEES = (
    INDEPENDENCE,
    Gee(
        name="GEE-exchangeable",
        title="GEE with one correlation for the whole cluster",
        source="Liang and Zeger (1986)",
        correlation=working.exchangeable,
        corstr="exchangeable",
        analyse_order=102,
        in_stress_test=True,
        fallback=INDEPENDENCE.name,
    ),
    Gee(
        name="GEE-nested",
        title="GEE with a correlation for each level",
        source="Preisser et al. (2008)",
        correlation=working.nested,
        analyse_order=103,
        needs_periods=True,
        fallback=INDEPENDENCE.name,
    ),
    Gee(
        name="GEE-decay",
        title="GEE with a correlation that decays over time",
        source="Li et al. (2022)",
        correlation=working.decay,
        analyse_order=104,
        four_level=False,
        needs_periods=True,
        fallback=INDEPENDENCE.name,
    ),
    CohortGee(
        name="GEE-block",
        title="GEE with correlations for the period, the cluster and the person",
        source="Li et al. (2018)",
        correlation=working.block,
        analyse_order=105,
        four_level=False,
        needs_periods=True,
        fallback=INDEPENDENCE.name,
    ),
)
