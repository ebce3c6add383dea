"""Changes that touch several keys of the draft at once, so that it stays a sensible scenario."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import streamlit as st

from swcore import limits
from swcore.correlation.conversion import correlation_keys
from swcore.correlation.resolved import resolve
from swcore.correlation.structures import STRUCTURES
from swcore.design.patterns import format_grid
from swcore.design.schedule import Schedule
from swcore.errors import InputError, UndefinedError
from swcore.families import GAUSSIAN, LINKS
from swcore.fitting.estimator import TrialTraits
from swcore.fitting.estimators import ESTIMATORS
from swcore.formatting import inline, listed
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS, errors_of, rules_of
from swcore.outcomes import CONTINUOUS, OUTCOMES, TYPED_EFFECTS, Outcome
from swcore.rules.analysis import fitter_of
from swcore.rules.truth import CORRELATION_KEYS, EFFECT_KEYS
from swcore.scenario.keys import keys_of, needing
from swcore.scenario.model import KEYS, AnalysisSpec, DesignSpec, Scenario, TruthSpec
from swcore.scenario.parse import parse
from swcore.study.parameters import parameters
from swcore.truth.means import baseline_and_effect, effect_curve, link_of
from swcore.wording import label

Draft = dict[str, Any]

_WITH_PERSON = {"EXCH": "COHORT", "NE": "BLOCK", "DTD": "BLENDED-DECAY"}
_WITHOUT_PERSON = {
    "COHORT": "EXCH",
    "BLOCK": "NE",
    "COHORT-DTD": "DTD",
    "PD": "DTD",
    "BLENDED-DECAY": "DTD",
}
_SAMPLING_KEYS = ("churn", "attrition", "leavers", "leaver_count", "size_distribution")
_OVER_TIME = (
    "season_length",
    "anticipation_periods",
    *(name for name, key in keys_of(TruthSpec).items() if key.timed),
)


def readable(draft: Draft) -> Scenario:
    """As much of the draft as can be read, whether or not it is valid."""
    return parse(draft).scenario


def first_analysis(draft: Draft) -> AnalysisSpec:
    return (*readable(draft).analysis, AnalysisSpec())[0]


def first_model(draft: Draft, offered: list[str]) -> str:
    """The working model of the first analysis if it is among `offered`, or else EXCH."""
    model = first_analysis(draft).model
    model = readable(draft).truth.structure if model == "true" else model
    return model if model in offered else "EXCH"


def schedule_of(draft: Draft) -> Schedule | None:
    try:
        return resolve(readable(draft)).schedule
    except InputError:
        return None


def drop(section: dict[str, Any], keys: Iterable[str]) -> None:
    for key in keys:
        section.pop(key, None)


def _starting_values(keys: Iterable[str]) -> dict[str, Any]:
    return {key: KEYS[key].start() for key in keys if KEYS[key].typical is not None}


def set_kind(draft: Draft, kind: str) -> None:
    design, schedule = draft["design"], schedule_of(draft)
    was_four_level = design.get("kind") == "four_level"
    drop(design, [*needing(DesignSpec, "kind"), "clusters_per_sequence", "sizes"])
    design |= {"kind": kind, "clusters": schedule.clusters if schedule else 8}
    design |= _starting_values(needing(DesignSpec, "kind", kind))
    design.setdefault("size", KEYS["size"].typical)
    if kind == "custom":
        design["pattern"] = ["0,1,1", "0,0,1"]
        if schedule and not was_four_level:
            design["pattern"] = format_grid(schedule.pattern)
    draft.pop("estimand", None)
    if kind == "four_level":
        drop(design, ["sampling", "size_strata", *_SAMPLING_KEYS])
        set_effect_shape(draft, "constant")
        drop(draft["truth"], _OVER_TIME)
        set_structure(draft, "FOUR-LEVEL", as_sd=False)
    elif was_four_level:
        set_structure(draft, "NE")
    repair_analyses(draft)


def set_levels(draft: Draft) -> None:
    """Give a division the providers that the structure needs: with three levels, just one."""
    design, four = draft["design"], STRUCTURES[draft["truth"]["structure"]].has("provider")
    design["providers"] = KEYS["providers"].typical if four else 1
    if not four and design.get("randomised_level") == 2:
        design["randomised_level"] = 3 if design.get("divisions", 1) > 1 else 4
    repair_analyses(draft)


def set_sampling(draft: Draft, choice: str) -> None:
    """`choice` is a sampling scheme, or the key (churn, attrition) that defines an open cohort."""
    design = draft["design"]
    drop(design, _SAMPLING_KEYS)
    design["sampling"] = choice
    if choice in ("churn", "attrition"):
        design |= {"sampling": "open_cohort", choice: KEYS[choice].typical}
    structure = STRUCTURES[draft["truth"].get("structure", "EXCH")]
    swaps = _WITHOUT_PERSON if choice == "cross_sectional" else _WITH_PERSON
    if swaps is _WITH_PERSON and "cluster_sd" in draft["truth"]:
        swaps = swaps | {"DTD": "COHORT-DTD"}  # The only decaying cohort that has a person SD.
    if structure.drifts and "DTD" in swaps:
        set_structure(draft, swaps["DTD"])
    elif structure.base in swaps:
        set_structure(draft, structure.name.replace(structure.base, swaps[structure.base]))
    repair_analyses(draft)


def _described(draft: Draft) -> dict[str, float]:
    """The present truth, both as correlations and as SDs; empty while it is incomplete."""
    try:
        found = resolve(readable(draft)).described
    except (InputError, LookupError, ArithmeticError, ValueError, TypeError):
        return {}
    return {key: float(f"{value:.6g}") for key, value in found.items() if np.isfinite(value)}


def outcome_of(draft: Draft) -> Outcome:
    return OUTCOMES[draft["truth"].get("outcome", CONTINUOUS.name)]


def set_structure(draft: Draft, name: str, *, as_sd: bool | None = None) -> None:
    """Switch structure, or the way it is typed, keeping every value that carries over."""
    truth, schedule = draft["truth"], schedule_of(draft)
    continuous = outcome_of(draft).linear
    was_sd = "cluster_sd" in truth
    as_sd = was_sd if as_sd is None else as_sd
    known = _described(draft) if continuous else {}
    known |= {key: truth[key] for key in CORRELATION_KEYS if key in truth}
    if STRUCTURES[name].shared_decay and known.get("cac") == 1:
        del known["cac"]
    keep_treatment_sd = continuous and not as_sd and not was_sd and "treatment_sd" in truth
    drop(truth, CORRELATION_KEYS)
    truth["structure"] = name
    if STRUCTURES[name].drifts:
        drop(truth, ["across_arms"])
    periods = schedule.periods if schedule else 5
    for key in correlation_keys(STRUCTURES[name], as_sd=as_sd):
        key = "treatment_sd" if key == "icc_treated" and keep_treatment_sd else key
        truth[key] = known[key] if key in known else KEYS[key].start(known, periods)
    if not (continuous or as_sd):
        drop(truth, ["size_effect", "size_baseline"])
    if as_sd and truth.pop("total_sd", None) and "residual_sd" in known:
        truth["residual_sd"] = known["residual_sd"]


def switch_key(draft: Draft, old: str, new: str, fallback: float) -> None:
    """Type the same quantity the other way, such as the total SD in place of the residual SD."""
    value = _described(draft).get(new, fallback)
    draft["truth"].pop(old, None)
    draft["truth"][new] = value


def set_outcome(draft: Draft, outcome: str) -> None:
    """Effects, trends and analyses do not carry over to another scale, but a null effect does."""
    truth, before, kind = draft["truth"], readable(draft).truth, OUTCOMES[outcome]
    null = not effect_curve(before, np.arange(1, limits.PERIODS)).any()
    drop(truth, [*needing(TruthSpec, "outcome"), "link", "effect", *_OVER_TIME])
    truth |= {"outcome": outcome} | _starting_values(kind.opening_keys)
    if not kind.linear:
        truth["link"] = kind.links[0]
    if null:
        truth |= {key: 1.0 for key in truth if key.endswith("_ratio")}
        if "effect" in truth:
            truth["effect"] = 0.0
    st.toast("The effect, time trend and working models were reset to suit this outcome.")
    draft.get("power", {}).pop("approximation", None)
    set_effect_shape(draft, "constant")
    base = STRUCTURES[truth["structure"]]
    base = STRUCTURES["DTD"] if base.drifts and not kind.linear else base
    set_structure(draft, "NE" if not kind.linear and base.sd_only else base.name, as_sd=False)
    if not kind.linear and "treatment_sd" in truth:
        switch_key(draft, "treatment_sd", "icc_treated", KEYS["icc_treated"].start(truth))
    errors = ["model", "CR0", kind.mild_sandwich, "CR3"]
    draft["analysis"] = [{"model": model, "se": list(errors)} for model in kind.opening_models]
    repair_analyses(draft)


def set_effect_form(draft: Draft, key: str) -> None:
    """Type the same first-period effect as another ratio, a difference or the treated risk."""
    truth = readable(draft).truth
    link = link_of(truth)
    baseline, effect = baseline_and_effect(truth)
    control, treated = link.inverse(baseline), link.inverse(baseline + effect)
    scale = TYPED_EFFECTS.get(key, link.name)
    value = treated
    if scale is not None:
        value = LINKS[scale].forward(treated) - LINKS[scale].forward(control)
        value = np.exp(value) if key.endswith("ratio") else value
    drop(draft["truth"], [*TYPED_EFFECTS, "effect"])
    draft["truth"] |= {"link": link.name, key: float(f"{value:.6g}") if np.isfinite(value) else 0.5}


def set_link(draft: Draft, link: str) -> None:
    """Keep the two arms' means, and so the size of the effect."""
    if "effect" in draft["truth"] and draft["truth"].get("effect_shape") != "general":
        set_effect_form(draft, outcome_of(draft).portable_effect_key)
    draft["truth"]["link"] = link


def set_effect_shape(draft: Draft, shape: str) -> None:
    truth = draft["truth"]
    if truth.get("effect_shape") == "general" and shape != "general":
        truth["effect"] = (readable(draft).truth.effect_values or (0,))[-1]
    drop(truth, EFFECT_KEYS.values())
    truth["effect_shape"] = shape
    truth |= _starting_values(needing(TruthSpec, "effect_shape", shape))
    if shape == "general":
        drop(truth, ["effect", *TYPED_EFFECTS])


def offered_models(draft: Draft) -> dict[str, str | None]:
    """Each working model that suits the draft, with the family to set for it, if any."""
    scenario = readable(draft)
    schedule = schedule_of(draft)
    layout = TrialTraits(
        schedule is None or schedule.periods > 1, scenario.design.sampling != "cross_sectional"
    )
    offered: dict[str, str | None] = {}
    for name in ("true", *ESTIMATORS):
        estimator = ESTIMATORS.get(scenario.truth.structure if name == "true" else name)
        if not (estimator and estimator.suits(layout)):
            continue
        for family in (None, GAUSSIAN.name):
            try:
                fitter_of(AnalysisSpec(model=name, family=family), scenario)
            except UndefinedError:
                continue
            offered.setdefault(name, family)
    return offered


def offered_methods(draft: Draft) -> tuple[list[str], list[str]]:
    """The standard errors and df that at least one of the draft's working models has."""
    scenario = readable(draft)
    errors, rules = set[str](), set[str]()
    for spec in scenario.analysis or (AnalysisSpec(),):
        with suppress(KeyError, UndefinedError):
            estimator = fitter_of(spec, scenario)
            errors.update(errors_of(estimator))
            rules.update(rules_of(estimator))
    return (
        [name for name in STANDARD_ERRORS if name in errors or not errors],
        [name for name in DEGREES_OF_FREEDOM if name in rules or not rules],
    )


def repair_analyses(draft: Draft) -> None:
    """Remove what a change of design or truth has made impossible, and say what was removed."""
    if "batches" not in draft["design"]:
        drop(draft["design"], ["batch_gap"])
        drop(draft["truth"], ["batch_trend"])
    offered, analyses = offered_models(draft), draft.get("analysis", [])
    kept = [spec for spec in analyses if spec.get("model", "EXCH") in offered]
    gone = [spec["model"] for spec in analyses if spec not in kept]
    draft["analysis"] = kept or [{"model": "EXCH", "se": ["model", "CR3"]}]
    if "covariate" not in draft["truth"]:
        for spec in kept:
            spec.pop("covariate", None)
    if draft.get("sweep"):
        usable = parameters(readable(draft)) if schedule_of(draft) else []
        gone += [
            f"the sweep over {inline(label(key))}" for key in draft["sweep"] if key not in usable
        ]
        draft["sweep"] = {key: values for key, values in draft["sweep"].items() if key in usable}
    if gone:
        st.toast(f"This no longer applies, and was removed: {listed(list(dict.fromkeys(gone)))}.")
