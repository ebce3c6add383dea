"""The departures that one kind of advice tries on a plan, and those that it cannot."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from swcore.departures.declared import DEPARTURES
from swcore.departures.departure import Advice, Assumed, Departure, NotTried
from swcore.errors import InputError
from swcore.scenario.model import Scenario


class Variant(NamedTuple):
    """A departure at one strength. It holds the name, so that it can be sent to a worker."""

    name: str
    strength: float

    @property
    def departure(self) -> Departure:
        return DEPARTURES[self.name]

    def words(self, plan: Assumed) -> str:
        return self.departure.words(plan, self.strength)

    def condition(self, plan: Assumed) -> str:
        return self.departure.condition(plan, self.strength)


def variants(plan: Assumed, advice: Advice) -> tuple[list[Variant], list[NotTried]]:
    """Those that apply to the plan, and the reason for each departure that does not."""
    found, absent = [], []
    for name, departure in DEPARTURES.items():
        strengths = getattr(departure.strengths_for(plan), advice)
        if reason := departure.why_not(plan):
            if strengths:
                absent.append(NotTried(departure.noun, reason))
        else:
            found += [Variant(name, float(strength)) for strength in strengths]
    return found, absent


def departed(plan: Assumed, combined: Iterable[Variant]) -> Scenario:
    """The plan with each in turn, all in the plan's own unit. Raises `InputError`
    if this design and outcome cannot have that truth."""
    scenario = plan.scenario
    for variant in combined:
        scenario = variant.departure.apply(
            replace(plan, scenario=scenario, given_unit=plan.unit), variant.strength
        )
    return scenario


def truths(plan: Assumed, advice: Advice) -> tuple[dict[Variant, Scenario], list[NotTried]]:
    """Each variant alone, as a scenario."""
    (wanted, absent), found = variants(plan, advice), {}
    for variant in wanted:
        try:
            found[variant] = departed(plan, [variant])
        except InputError as error:
            absent.append(NotTried.refused(variant.words(plan), error))
    return found, absent
