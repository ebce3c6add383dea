"""Truths without an effect, where a rejection is a type I error."""

from typing import Any

from swcore.correlation.resolved import resolve
from swcore.design.estimand import AVERAGE
from swcore.outcomes import TYPED_EFFECTS
from swcore.rules.analysis import fitter_of
from swcore.rules.check import sweep_points
from swcore.rules.truth import EFFECT_KEYS
from swcore.scenario.model import Scenario, TruthSpec
from swcore.truth.means import EFFECT_EXTRAS, is_conditional, link_of
from swcore.truth.targets import estimand_for, target_of


def null_truth(scenario: Scenario) -> Scenario:
    """The same scenario with no effect at any time, for the type I error."""
    update: dict[str, Any] = dict.fromkeys((*EFFECT_KEYS.values(), *TYPED_EFFECTS, *EFFECT_EXTRAS))
    update["anticipation_periods"] = 1
    if not scenario.truth.kind.linear:
        update["link"] = link_of(scenario.truth).name
    truth = scenario.truth.model_copy(update=update | {"effect": 0.0, "effect_shape": "constant"})
    return scenario.model_copy(update={"truth": truth})


def typed_level(truth: TruthSpec) -> str:
    """What the effect, as it is typed, holds fixed."""
    if not is_conditional(truth):
        return "population"
    return "cell+person" if truth.person_sd else "cell"


def is_null(scenario: Scenario) -> bool | None:
    """True if every working model's target is zero, at every point of a sweep; None if only
    some are."""
    found = set()
    for _, point in sweep_points(scenario):
        schedule = resolve(point).schedule
        aims = {}
        for spec in point.analysis:
            fitter = fitter_of(spec, point)
            estimand = estimand_for(point, schedule, spec, fitter.own_estimand)
            aims[fitter.link, fitter.level, estimand.name] = estimand
        typed = {(link_of(point.truth), typed_level(point.truth), AVERAGE): None}
        for (link, level, _), aim in (aims or typed).items():
            found.add(target_of(point, schedule, link, level, aim).value == 0)
    return found.pop() if len(found) == 1 else None
