"""Neighbours of a scenario's truth: another ICC, effect or decay, or an effect that varies."""

from math import isfinite, nan
from typing import Any

import numpy as np

from swcore.correlation.resolved import resolve
from swcore.correlation.structures import STRUCTURES
from swcore.errors import InputError
from swcore.rules.check import checked
from swcore.scenario.model import AnalysisSpec, Scenario, TruthSpec
from swcore.sizing.solve import detectable_effect
from swcore.study.nulls import is_null, null_truth
from swcore.study.parameters import holding_effect_sd
from swcore.study.restructure import with_structure
from swcore.truth.means import baseline_and_effect, effect_curve, is_conditional, link_of


def _with_truth(scenario: Scenario, changes: dict[str, Any]) -> Scenario:
    return scenario.model_copy(update={"truth": scenario.truth.model_copy(update=changes)})


def changed(scenario: Scenario, **truth: Any) -> Scenario:
    return checked(_with_truth(scenario, truth).to_dict())


def mean_effect(scenario: Scenario) -> float:
    """On the truth's link scale, averaged over the times on treatment."""
    return float(effect_curve(scenario.truth, resolve(scenario).schedule.exposure_times).mean())


def with_an_effect(scenario: Scenario) -> Scenario:
    """Power needs an effect. A scenario without one gets the smallest that it could detect."""
    if not is_null(scenario.model_copy(update={"analysis": (AnalysisSpec(model="OLS"),)})):
        return scenario
    blank = null_truth(scenario)
    effect = nan if _is_latent(blank.truth) else detectable_effect(blank)
    if not isfinite(effect):
        raise InputError(
            "truth.effect: analyses are compared by power, so give the effect that you hope for."
        )
    return changed(blank, effect=float(f"{effect:.2g}"))


def _is_latent(truth: TruthSpec) -> bool:
    return not truth.kind.linear and is_conditional(truth)


def icc_name(scenario: Scenario) -> str:
    """What stands for the ICC in a truth that has none of that name."""
    if scenario.truth.correlations:
        return f"same-{'division' if scenario.design.providers == 1 else 'provider'} correlation"
    return "cluster SD" if _is_latent(scenario.truth) else "ICC"


def icc_of(scenario: Scenario) -> float:
    truth = scenario.truth
    if truth.correlations:
        return truth.correlations[0]
    if truth.icc is not None:
        return truth.icc
    if _is_latent(truth):
        return truth.cluster_sd or 0.0
    return resolve(scenario).described["icc"]


def with_icc(scenario: Scenario, icc: float) -> Scenario:
    """Move the ICC alone. The effect varies between clusters as much as before, and the three
    correlations of a four-level truth keep their ratios."""
    truth, now = scenario.truth, icc_of(scenario)
    changes: dict[str, Any] = {"icc": icc}
    if truth.correlations:
        ratios = [level / now for level in truth.correlations] if now else [1, 0, 0]
        changes = {"correlations": tuple(icc * ratio for ratio in ratios)}
    elif _is_latent(truth):
        changes = {"cluster_sd": icc}
    elif truth.icc is None:
        typed_as_icc = with_structure(scenario, truth.structure).truth
        scenario = scenario.model_copy(update={"truth": typed_as_icc})
    elif not truth.kind.linear and truth.icc_treated is not None:
        changes["icc_treated"] = max(icc + truth.icc_treated - now, 0)
    return changed(holding_effect_sd(scenario), **changes)


def restructured(scenario: Scenario, base: str, cac: float = 1.0, **values: float) -> Scenario:
    """Another structure with the same ICC within a period, and any variation of the effect."""
    truth, structure = scenario.truth, resolve(scenario).structure
    values["cac"] = cac
    if _is_latent(truth):
        spread = float(np.hypot(truth.cluster_sd or 0, truth.cluster_period_sd or 0))
        lasting = cac if STRUCTURES[base].has("cluster_period") else 1
        values["cluster_sd"] = spread * lasting**0.5
        values["cluster_period_sd"] = spread * (1 - lasting) ** 0.5
    return with_structure(scenario, base + "-RI" * structure.has("treatment"), values)


def with_varying_effect(scenario: Scenario, spread: float) -> Scenario:
    """`spread` is the SD of the clusters' effects, on the truth's link scale."""
    if not resolve(scenario).structure.has("treatment"):
        scenario = with_structure(scenario, f"{scenario.truth.structure}-RI")
    truth = scenario.truth
    if truth.kind.linear or _is_latent(truth):
        return changed(scenario, icc_treated=None, treatment_sd=spread)
    # A marginal truth has only correlations: the treated ICC gains that share of the variance.
    link, treated = link_of(truth), baseline_and_effect(truth)[0] + mean_effect(scenario)
    low, mean, high = link.inverse(treated + np.array([-spread, 0, spread]))
    share = float(((high - low) / 2) ** 2 / (mean * (1 - mean * (truth.kind.family.one_event))))
    return changed(scenario, treatment_sd=None, icc_treated=icc_of(scenario) + share)


def with_effect(scenario: Scenario, effect: float, shares: Any = (), **more: Any) -> Scenario:
    """`effect`, of which the first treated periods have these `shares`, and no other change in it
    but `more`."""
    if len(shares):
        more |= {"effect_shape": "delayed", "effect_fractions": tuple(map(float, shares))}
    return changed(null_truth(scenario), effect=effect, **more)
