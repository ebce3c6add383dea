"""Changes to a scenario's truth. Each works whether that is typed with an ICC or with SDs."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from swcore.correlation.resolved import resolve
from swcore.correlation.structures import STRUCTURES
from swcore.rules.check import checked
from swcore.scenario.model import Scenario, TruthSpec
from swcore.study.nulls import null_truth
from swcore.study.parameters import holding_effect_sd
from swcore.study.restructure import with_structure
from swcore.truth.means import baseline_and_effect, effect_curve, is_conditional, link_of

_CLUSTER_SDS = ("cluster_sd", "cluster_period_sd")


def _with_truth(scenario: Scenario, changes: dict[str, Any]) -> Scenario:
    return scenario.model_copy(update={"truth": scenario.truth.model_copy(update=changes)})


def changed(scenario: Scenario, **truth: Any) -> Scenario:
    return checked(_with_truth(scenario, truth).to_dict())


def mean_effect(scenario: Scenario) -> float:
    """On the truth's link scale, averaged over the times on treatment."""
    return float(effect_curve(scenario.truth, resolve(scenario).schedule.exposure_times).mean())


def icc_name(scenario: Scenario) -> str:
    """What stands for the ICC in a truth that has none of that name."""
    if scenario.truth.correlations:
        return f"same-{'division' if scenario.design.providers == 1 else 'provider'} correlation"
    if not is_conditional(scenario.truth):
        return "ICC"
    return "total cluster SD" if scenario.truth.cluster_period_sd else "cluster SD"


def icc_of(scenario: Scenario) -> float:
    truth = scenario.truth
    if truth.correlations:
        return truth.correlations[0]
    if truth.icc is not None:
        return truth.icc
    if is_conditional(truth):
        return float(np.hypot(truth.cluster_sd or 0, truth.cluster_period_sd or 0))
    return resolve(scenario).described["icc"]


def with_icc(scenario: Scenario, icc: float) -> Scenario:
    """Move the ICC alone. The effect varies between clusters as much as before, and the CAC and the
    three correlations of a four-level truth keep their ratios."""
    truth, now = scenario.truth, icc_of(scenario)
    changes: dict[str, Any] = {"icc": icc}
    if truth.correlations:
        ratios = [level / now for level in truth.correlations] if now else [1, 0, 0]
        changes = {"correlations": tuple(icc * ratio for ratio in ratios)}
    elif is_conditional(truth):
        changes = {"cluster_sd": icc}
        if truth.cluster_period_sd:
            changes = {key: getattr(truth, key) * icc / now for key in _CLUSTER_SDS}
    elif truth.icc is None:
        typed_as_icc = with_structure(scenario, truth.structure).truth
        scenario = scenario.model_copy(update={"truth": typed_as_icc})
    elif not truth.kind.linear and truth.icc_treated is not None:
        changes["icc_treated"] = max(icc + truth.icc_treated - now, 0)
    return changed(holding_effect_sd(scenario), **changes)


def icc_for_share(scenario: Scenario, times: float) -> float:
    """What `icc_of` becomes if the clusters' share of the variance is multiplied."""
    return icc_of(scenario) * (times**0.5 if is_conditional(scenario.truth) else times)


def with_some_icc(scenario: Scenario, least: float) -> Scenario:
    """With an ICC of at least `least`, or a cluster variance of that on the link scale."""
    least = least**0.5 if is_conditional(scenario.truth) else least
    return scenario if icc_of(scenario) >= least else with_icc(scenario, least)


def _spread_for(truth: TruthSpec, share: float) -> float:
    """The SD on the link scale that makes up about this share of a marginal truth's variance."""
    variance = share * truth.kind.family.variance(truth.baseline)
    return float(np.sqrt(variance) / link_of(truth).slope(truth.baseline))


def cluster_spread(scenario: Scenario) -> float:
    """The SD between clusters in one period, under control and on the truth's link scale."""
    truth = scenario.truth
    if truth.kind.linear or is_conditional(truth):
        return float(np.sqrt(resolve(scenario).components.variance("lasting", "passing")).item())
    return _spread_for(truth, icc_of(scenario))


def effect_spread(scenario: Scenario) -> float:
    """The SD of the clusters' effects, on the truth's link scale."""
    truth = scenario.truth
    if truth.kind.linear or is_conditional(truth):
        return resolve(scenario).described.get("treatment_sd", 0.0)
    return _spread_for(truth, max((truth.icc_treated or 0) - icc_of(scenario), 0))


def restructured(scenario: Scenario, base: str, cac: float = 1.0, **values: float) -> Scenario:
    """Another structure with the same ICC within a period, and any variation of the effect."""
    truth, structure = scenario.truth, resolve(scenario).structure
    values["cac"] = cac
    if is_conditional(truth):
        spread = icc_of(scenario)
        lasting = cac if STRUCTURES[base].has("cluster_period") else 1
        values["cluster_sd"] = spread * lasting**0.5
        values["cluster_period_sd"] = spread * (1 - lasting) ** 0.5
    return with_structure(scenario, f"{base}-RI" if structure.has("treatment") else base, values)


def with_varying_effect(scenario: Scenario, spread: float) -> Scenario:
    """`spread` is the SD of the clusters' effects, on the truth's link scale."""
    if not resolve(scenario).structure.has("treatment"):
        scenario = with_structure(scenario, f"{scenario.truth.structure}-RI")
    truth = scenario.truth
    if truth.kind.linear or is_conditional(truth):
        return changed(scenario, icc_treated=None, treatment_sd=spread)
    # A marginal truth has only correlations: the treated ICC gains that share of the variance.
    link, treated = link_of(truth), baseline_and_effect(truth)[0] + mean_effect(scenario)
    low, mean, high = link.inverse(treated + np.array([-spread, 0, spread]))
    share = float(((high - low) / 2) ** 2 / truth.kind.family.variance(mean))
    return changed(scenario, treatment_sd=None, icc_treated=icc_of(scenario) + share)


def with_effect(scenario: Scenario, effect: float, **more: Any) -> Scenario:
    """With this effect, and no change in it but `more`."""
    return changed(null_truth(scenario), effect=effect, **more)


def with_shares(scenario: Scenario, shares: Iterable[float]) -> Scenario:
    """The first treated periods have these shares of the effect. An effect that already changes
    with time on treatment gives way to its average."""
    if scenario.truth.effect_shape != "constant":
        scenario = with_effect(scenario, mean_effect(scenario))
    return changed(scenario, effect_shape="delayed", effect_fractions=tuple(map(float, shares)))
