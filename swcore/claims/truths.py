"""Neighbours of a scenario's truth: another ICC, no effect, other structures."""

from contextlib import suppress
from math import isfinite, nan
from typing import Any

from swcore.correlation.resolved import resolve, schedule_of
from swcore.errors import InputError
from swcore.planning.solve import detectable_effect
from swcore.rules.check import checked
from swcore.scenario.model import AnalysisSpec, Scenario, TruthSpec
from swcore.study.nulls import is_null, null_truth
from swcore.study.parameters import holding_effect_sd
from swcore.study.restructure import with_structure
from swcore.truth.means import is_conditional

# From the simplest structure to one in which likeness decays and the effect varies.
_CROSS_SECTIONAL = ("EXCH", "NE", "DTD", "DTD-RI")
_COHORT = ("COHORT", "BLOCK", "BLENDED-DECAY", "BLOCK-RI")
_ONE_PERIOD = ("EXCH", "EXCH-RI")


def _with_truth(scenario: Scenario, changes: dict[str, Any]) -> Scenario:
    return scenario.model_copy(update={"truth": scenario.truth.model_copy(update=changes)})


def with_an_effect(scenario: Scenario) -> Scenario:
    """Power needs an effect. A scenario without one gets the smallest that it could detect."""
    if not is_null(scenario.model_copy(update={"analysis": (AnalysisSpec(model="OLS"),)})):
        return scenario
    blank = null_truth(scenario)
    effect = nan if _is_latent(blank.truth) else detectable_effect(blank)
    if not isfinite(effect):
        raise InputError("truth.effect: ranking by power needs an effect other than zero.")
    return checked(_with_truth(blank, {"effect": float(f"{effect:.2g}")}).to_dict())


def _is_latent(truth: TruthSpec) -> bool:
    return truth.outcome != "continuous" and is_conditional(truth)


def icc_name(scenario: Scenario) -> str:
    """What stands for the ICC in a truth that has none of that name."""
    if scenario.truth.correlations:
        return "same-provider correlation"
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
    elif truth.outcome != "continuous" and truth.icc_treated is not None:
        changes["icc_treated"] = max(icc + truth.icc_treated - now, 0)
    return checked(_with_truth(holding_effect_sd(scenario), changes).to_dict())


def plausible_truths(scenario: Scenario) -> dict[str, Scenario]:
    """The scenario's own truth, and the usual structures for its design at half and twice its ICC.

    Any that this design and outcome cannot have is left out.
    """
    design, truth, name = scenario.design, scenario.truth, icc_name(scenario)
    if truth.correlations or _is_latent(truth):
        structures: tuple[str, ...] = (truth.structure,)
    elif schedule_of(design).periods == 1:
        structures = _ONE_PERIOD
    else:
        structures = _CROSS_SECTIONAL if design.sampling == "cross_sectional" else _COHORT
    own = icc_of(scenario)
    found = {f"Yours: {truth.structure}, {name} {own:.3g}": scenario}
    for structure in structures:
        for icc in (own / 2, own * 2) if own else (0.01, 0.05):
            with suppress(InputError):
                same = structure == truth.structure
                moved = with_icc(scenario if same else with_structure(scenario, structure), icc)
                found[f"{structure}, {name} {icc:.3g}"] = moved
    return found
