"""What a departure declares, and how advice tries the declared ones."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

from swcore.correlation.resolved import resolve
from swcore.departures import changes
from swcore.design.schedule import Schedule
from swcore.formatting import listed, two_figures
from swcore.scenario.model import Scenario
from swcore.truth.means import link_of

# A tipping point is sought at these multiples of the severe strength.
_LADDER = (0.25, 0.5, 0.75, 1, 1.5, 2)


@dataclass(frozen=True)
class Assumed:
    """The plan from which departures start.

    A paper's result brings its own `given_unit`, and the size and link in which that is `quoted`.
    """

    scenario: Scenario
    given_unit: float | None = None
    quoted: tuple[float, str] | None = None

    @property
    def schedule(self) -> Schedule:
        return resolve(self.scenario).schedule

    @cached_property
    def effect(self) -> float:
        """On the truth's link scale, averaged over the times on treatment."""
        return changes.mean_effect(self.scenario)

    @cached_property
    def unit(self) -> float:
        """What a change in the outcome is measured in: the size of the effect or, without one, the
        SD between clusters."""
        return self.given_unit or abs(self.effect) or changes.cluster_spread(self.scenario)

    def amount(self, units: float) -> str:
        """So many units, as a sentence gives them."""
        size, link = self.quoted or (self.unit, link_of(self.scenario.truth).name)
        number = two_figures(units * size)
        return number if link == "identity" else f"{number} on the log scale"


class Doubt(NamedTuple):
    """Departures that a planner keeps or rules out together, by the `name`."""

    name: str
    title: str
    about: str


class Strengths(NamedTuple):
    """What each kind of advice tries. One with none leaves the departure to the others.

    stress: the stress test's finalists meet all of these, and every analysis meets the `screen`.
    tipping: a paper's tipping point is sought along these, in rising order.
    trust, designs: the trust check of a real trial, and the check of a proposed design.
    claim: a manuscript's claim is rerun at each.
    """

    stress: tuple[float, ...] = ()
    screen: tuple[float, ...] = ()
    tipping: tuple[float, ...] = ()
    trust: tuple[float, ...] = ()
    designs: tuple[float, ...] = ()
    claim: tuple[float, ...] = ()

    @classmethod
    def up_to(cls, severe: float) -> "Strengths":
        """For every kind of advice. Half of the `severe` strength is taken as plausible."""
        plausible = (severe / 2,)
        ladder = tuple(severe * step for step in _LADDER)
        return cls((*plausible, severe), (severe,), ladder, plausible, plausible)


Advice = Literal["stress", "tipping", "trust", "designs"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Departure:
    """One way in which the truth can differ from the plan.

    noun: what it is called in a sentence, such as "a delay".
    part: what it changes. A truth has at most one departure in each part.
    apply: the plan with it, at a strength. It raises `InputError` for one that is impossible.
    words: that truth as a phrase, which reads after "under".
    clause: the same after "if", where "there is" and the `words` would read badly.
    why_not: the reason that it does not apply to a plan, which reads after "since"; else "".
    heading: for a column of a table, after "If"; by default the noun.
    axis: the title for its strength in a figure; by default the noun.
    strength_in: what the strength is: a plain "number", a "share", or so many `Assumed.unit`s.
    bias: what it does to the estimate: nothing, a "shift", or a "factor" on the effect.
    """

    name: str
    noun: str
    doubt: Doubt
    part: Literal["structure", "icc", "spread", "mean", "distribution"]
    apply: Callable[[Assumed, float], Scenario]
    strengths: Strengths | Callable[[Assumed], Strengths]
    words: Callable[[Assumed, float], str]
    clause: Callable[[Assumed, float], str] | None = None
    why_not: Callable[[Assumed], str] = lambda plan: ""
    heading: str = ""
    axis: str = ""
    strength_in: Literal["number", "share", "units"] = "number"
    bias: Literal["none", "shift", "factor"] = "shift"

    def strengths_for(self, plan: Assumed) -> Strengths:
        return self.strengths(plan) if callable(self.strengths) else self.strengths

    def condition(self, plan: Assumed, strength: float) -> str:
        if self.clause:
            return self.clause(plan, strength)
        return f"there is {self.words(plan, strength)}"


class NotTried(NamedTuple):
    """`what` is a departure's noun, or its words at one strength. `why` reads after "since"."""

    what: str
    why: str

    @classmethod
    def refused(cls, what: str, error: Exception) -> "NotTried":
        """For a truth that the rules of a scenario, or the generator, would not have."""
        problem = getattr(error, "problems", [str(error)])[0].rstrip(".")
        key, colon, reason = problem.partition(": ")
        reason = reason if colon and " " not in key else problem
        return cls(what, f"no such truth is possible here ({reason})")


def not_tried_sentences(absent: Iterable[NotTried]) -> list[str]:
    """One for each reason."""
    by_reason: dict[str, list[str]] = {}
    for what, why in absent:
        by_reason.setdefault(why, []).append(what)
    return [f"Not tried, since {why}: {listed(whats)}." for why, whats in by_reason.items()]
