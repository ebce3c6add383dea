"""The named standard errors and degrees of freedom. An entry here appears on every page."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from swcore.arrays import Floats
from swcore.design.blocks import parameters_of
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.errors import UndefinedError
from swcore.fitting.direct.estimator import Recomputed
from swcore.fitting.estimator import Estimator
from swcore.fitting.linear.fit import MixedFit
from swcore.fitting.record import Estimates, Fit
from swcore.inference import sandwich, sandwich_df, small_sample
from swcore.inference.covariances import Covariances

_ONE_CLUSTER = (
    "It leaves out each cluster in turn, and without one of them the effect cannot be estimated."
)


@dataclass(frozen=True)
class StandardError:
    """A sandwich with no `formula` is the sum of squares that its `weights` give.

    `weights` also say which adjusted residuals the estimated degrees of freedom use. It exists
    for each estimator whose result is of the class that it `needs`.
    """

    name: str
    title: str
    weights: sandwich.Weights | None = None
    formula: Callable[[Covariances], Floats] | None = None
    needs: type = Fit
    if_missing: str = "Its variance came out as zero or negative."

    def covariance(self, covariances: Covariances) -> Floats:
        if self.formula is not None:
            return self.formula(covariances)
        assert self.weights is not None
        return covariances.robust(self.weights)


_ERRORS = (
    StandardError("model", "Model-based", formula=Covariances.model),
    StandardError("KR", "Kenward-Roger", formula=Covariances.kenward_roger, needs=MixedFit),
    StandardError("CR0", "Uncorrected sandwich (Liang-Zeger, BC0)", sandwich.plain),
    StandardError(
        "CR1", "Sandwich scaled by clusters", sandwich.plain, Covariances.scaled_by_clusters
    ),
    StandardError(
        "CR1P", "Sandwich scaled by fixed effects", sandwich.plain, Covariances.scaled_by_parameters
    ),
    StandardError(
        "CR1S", "Sandwich scaled as in Stata", sandwich.plain, Covariances.scaled_as_in_stata
    ),
    StandardError("CR2", "Bias-reduced sandwich (Bell-McCaffrey)", sandwich.bias_reduced),
    StandardError(
        "CR3",
        "Jackknife sandwich (Mancl-DeRouen, BC2)",
        sandwich.leave_one_out,
        if_missing=_ONE_CLUSTER,
    ),
    StandardError("KC", "Kauermann-Carroll sandwich", sandwich.root_leverage),
    StandardError(
        "KC_approx",
        "Approximate Kauermann-Carroll (BC1)",
        sandwich.root_leverage,
        Covariances.half_adjusted,
        if_missing=_ONE_CLUSTER,
    ),
    StandardError("FG", "Fay-Graubard sandwich (BC3)", sandwich.fay_graubard),
    StandardError(
        "MBN", "Morel-Bokossa-Neerchal sandwich (BC4)", sandwich.plain, Covariances.morel
    ),
    StandardError(
        "MW",
        "MacKinnon-White sandwich (equal to CR1P)",
        sandwich.plain,
        Covariances.scaled_by_parameters,
    ),
    StandardError(
        "AVG",
        "Average of KC and CR3 (Ford-Westgate)",
        sandwich.root_leverage,
        Covariances.averaged,
        if_missing=_ONE_CLUSTER,
    ),
    StandardError(
        "jackknife",
        "Jackknife over clusters",
        formula=Covariances.jackknife,
        needs=Recomputed,
        if_missing=_ONE_CLUSTER,
    ),
)
STANDARD_ERRORS = {error.name: error for error in _ERRORS}


class Counts(NamedTuple):
    """What a counted df rule needs. `between` fixed effects never vary inside a cluster."""

    clusters: Any
    cells: Any
    observations: Any
    parameters: int
    between: int
    effect_varies: bool


def counts_of(schedule: Schedule, mean: MeanModel, observations: Any, parameters: int) -> Counts:
    measured = schedule.measured[..., None]
    highest = np.where(measured, mean.columns, -np.inf).max(1)
    varies = (highest > np.where(measured, mean.columns, np.inf).min(1)).any(0)
    effect_varies = bool(varies[: mean.effect_terms].any())
    between = parameters_of(int(np.count_nonzero(~varies)), mean.blocks)
    return Counts(schedule.clusters, mean.cells, observations, parameters, between, effect_varies)


def _between_within(n: Counts) -> Any:
    """Schluchter and Elashoff (1990): the df of the level at which the effect varies."""
    if n.effect_varies:
        return n.observations - n.clusters - (n.parameters - n.between)
    return n.clusters - n.between


# An estimated rule returns the denominator df, and the factor that scales the F statistic.
_Reference = tuple[Floats, Floats | float]


def _sandwich_weights(weights: sandwich.Weights | None, rule: str) -> sandwich.Weights:
    if weights is None:
        raise UndefinedError(f"{rule} degrees of freedom belong to a sandwich.")
    return weights


def _satterthwaite(found: Covariances, _: Any) -> _Reference:
    return small_sample.satterthwaite_df(found.fit, found.full_contrasts), 1


def _kenward_roger(found: Covariances, _: Any) -> _Reference:
    return small_sample.kenward_roger_df(found.fit, found.full_contrasts)


def _bell_mccaffrey(found: Covariances, weights: sandwich.Weights | None) -> _Reference:
    weights = _sandwich_weights(weights, "Bell-McCaffrey")
    clusters = found.record(weights, whole=True)
    wishart = sandwich_df.sandwich_df(clusters, found.weights(clusters, weights))
    return wishart - found.tests + 1, (wishart - found.tests + 1) / wishart


def _pan_wall(found: Covariances, weights: sandwich.Weights | None) -> _Reference:
    found.require_one_test("Pan-Wall")
    influence = found.influence(_sandwich_weights(weights, "Pan-Wall"))
    return sandwich_df.pan_wall_df(influence, found.fit.effect_clusters.members), 1


def _fay_graubard(found: Covariances, _: Any) -> _Reference:
    found.require_one_test("Fay-Graubard")
    return sandwich_df.fay_graubard_df(found.fit.clusters, found.full_contrasts), 1


@dataclass(frozen=True)
class DegreesOfFreedom:
    """A rule is counted from the design, or estimated for each trial."""

    name: str
    title: str
    count: Callable[[Counts], Any] | None = None
    estimate: Callable[[Covariances, sandwich.Weights | None], _Reference] | None = None
    sandwich_only: bool = False
    needs: type = Estimates


_RULES = (
    DegreesOfFreedom("normal", "Normal (z), no correction", lambda n: np.inf),
    DegreesOfFreedom("clusters-1", "t on clusters − 1", lambda n: n.clusters - 1, needs=Recomputed),
    DegreesOfFreedom("clusters-2", "t on clusters − 2", lambda n: n.clusters - 2),
    DegreesOfFreedom(
        "clusters-p",
        "t on clusters − fixed effects, at least 1",
        lambda n: np.maximum(n.clusters - n.parameters, 1),
    ),
    DegreesOfFreedom(
        "cells-p", "t on cluster-periods − fixed effects", lambda n: n.cells - n.parameters
    ),
    DegreesOfFreedom(
        "cells-clusters-p",
        "t on cluster-periods − clusters − other fixed effects",
        lambda n: n.cells - n.clusters - (n.parameters - 1),
    ),
    DegreesOfFreedom("between-within", "t on between-within df", _between_within),
    DegreesOfFreedom(
        "satterthwaite",
        "t on Satterthwaite df (lmerTest's)",
        estimate=_satterthwaite,
        needs=MixedFit,
    ),
    DegreesOfFreedom(
        "BM",
        "t on Bell-McCaffrey df (clubSandwich's)",
        estimate=_bell_mccaffrey,
        sandwich_only=True,
        needs=Fit,
    ),
    DegreesOfFreedom("KR", "t on Kenward-Roger df", estimate=_kenward_roger, needs=MixedFit),
    DegreesOfFreedom("PW", "t on Pan-Wall df", estimate=_pan_wall, sandwich_only=True, needs=Fit),
    DegreesOfFreedom("FG", "t on Fay-Graubard df", estimate=_fay_graubard, needs=Fit),
)
DEGREES_OF_FREEDOM = {rule.name: rule for rule in _RULES}


_OWNERS: dict[type, str] = {
    MixedFit: "linear mixed models in whole periods",
    Fit: "regression models",
    Recomputed: "estimators with a jackknife",
}


def require(method: StandardError | DegreesOfFreedom, fit: Estimates) -> None:
    if not isinstance(fit, method.needs):
        owners = _OWNERS.get(method.needs, "another kind of estimator")
        raise UndefinedError(f"It belongs to {owners}.")


def errors_of(estimator: Estimator) -> list[str]:
    if estimator.only_errors:
        return list(estimator.only_errors)
    return [name for name, se in STANDARD_ERRORS.items() if issubclass(estimator.result, se.needs)]


def rules_of(estimator: Estimator) -> list[str]:
    rules = DEGREES_OF_FREEDOM.items()
    return [name for name, rule in rules if issubclass(estimator.result, rule.needs)]
