"""GEE as estimators: one for each working correlation."""

from dataclasses import dataclass

import numpy as np

from swcore.arrays import Floats
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.fitting.estimator import Estimator, RFit
from swcore.fitting.gee.fit import GeeFit, check_marginal, fit_gee
from swcore.fitting.gee.marginal import Marginal, marginal_model
from swcore.fitting.units import arrange_units


@dataclass(frozen=True, kw_only=True)
class OnUnits(Estimator):
    """What GEE and the generalised mixed models share."""

    def numbers(
        self, data: UnitTrials, schedule: Schedule, mean: MeanModel, *, varying: bool
    ) -> int:
        design = arrange_units(data, schedule, mean.columns, group=True).design
        groups, rows, units, parameters = design.shape[1:]
        matrices = (schedule.clusters if varying else groups) * max(rows, parameters) ** 2
        return 3 * matrices + schedule.clusters * rows * units * parameters

    @property
    def r_family(self) -> str:
        return f'{self.family.name}("{self.link.name}")'

    @property
    def likely_failure(self) -> str:
        return "The estimated correlation or a fitted mean may have left its possible range."


@dataclass(frozen=True, kw_only=True)
class Gee(OnUnits):
    """`corstr` is geepack's name for the working correlation, if it has it."""

    corstr: str = ""
    result = GeeFit
    takes_truth_link = True

    def marginal(self, schedule: Schedule) -> Marginal:
        return marginal_model(self.name, self.family, self.link, schedule)

    def check(self, data: UnitTrials, schedule: Schedule, mean: MeanModel) -> None:
        check_marginal(data, schedule, mean, self.marginal(schedule))

    def fit(self, data: UnitTrials, schedule: Schedule, mean: MeanModel) -> GeeFit:
        return fit_gee(data, schedule, mean, self.marginal(schedule))

    def report(self, fit: GeeFit, loglik_constant: float) -> dict[str, float]:
        found = {
            f"alpha{index}" if fit.model.adjusted else "alpha": float(value)
            for index, value in enumerate(fit.alpha[0])
        }
        return found | {"scale": float(fit.scale[0])}

    def correlations(self, fit: GeeFit) -> Floats:
        return np.tensordot(fit.alpha[0], fit.model.classes, 1)

    def in_r(self, fixed: str) -> RFit | None:
        if not self.corstr:
            return None
        canonical = self.link.name == self.family.links[0]
        start = "" if canonical else ", mustart = rep(mean(trial$outcome), nrow(trial))"
        call = (
            f"geepack::geeglm({fixed}, {self.r_family}, trial, id = cluster{start},\n  corstr = "
            f'"{self.corstr}", control = geepack::geese.control(epsilon = 1e-10, maxit = 100))'
        )
        naive = "structure(fit$geese$vbeta.naiv, dimnames = dimnames(vcov(fit)))"
        return RFit(call, "coef(fit)", {"model": naive, "CR0": "vcov(fit)"})


INDEPENDENCE = Gee(
    name="GEE-independence",
    title="GEE that treats everyone as independent",
    source="Liang and Zeger (1986)",
    corstr="independence",
    usual=101,
    ranked=True,
    clustered=False,
)
GEES = (
    INDEPENDENCE,
    Gee(
        name="GEE-exchangeable",
        title="GEE with one correlation for the whole cluster",
        source="Liang and Zeger (1986)",
        corstr="exchangeable",
        usual=102,
        ranked=True,
        fallback=INDEPENDENCE.name,
    ),
    Gee(
        name="GEE-nested",
        title="GEE with a correlation for each level",
        source="Preisser et al. (2008)",
        usual=103,
        over_time=True,
        fallback=INDEPENDENCE.name,
    ),
)
