"""What a planner cannot be sure of, and the truths that each doubt allows."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from swcore.correlation.resolved import resolve
from swcore.departures import changes
from swcore.scenario.model import Scenario


class Doubt(NamedTuple):
    """`absent` says why a trial may have no truth of this kind."""

    title: str
    about: str
    absent: str = "this truth has no such variant"


_ONE_PERIOD = "this trial has no more than one period"
DOUBTS = {
    "icc": Doubt("The ICC is not as I think", "From half to twice yours."),
    "correlation": Doubt(
        "Correlation fades over time",
        "Not at all, once between periods, or with each period; by up to a half.",
        _ONE_PERIOD,
    ),
    "varying-effect": Doubt(
        "The effect differs between clusters", "With an SD of up to the effect itself."
    ),
    "effect-shape": Doubt(
        "The effect builds up or wears off",
        "Half or none of it in the first treated period, a steady rise, or a fall to half.",
        "every treated cluster is measured after the same time on treatment",
    ),
    "calendar": Doubt(
        "The effect changes with the calendar",
        "It doubles or halves between the first treated period of the trial and the last.",
        "there is only one treated period",
    ),
    "trend": Doubt(
        "Time trends are uneven",
        "A curved trend for all, or a slope for each cluster.",
        _ONE_PERIOD,
    ),
    "informative-size": Doubt(
        "Large clusters respond differently",
        "By up to half the effect for each SD of log size.",
        "your clusters are all of one size",
    ),
    "non-normal": Doubt(
        "Cluster effects are not normal",
        "Skewed, or with heavy tails.",
        "it is offered for continuous outcomes",
    ),
}

# A truth is the planner's own with some departures, named by their words.
Truth = tuple[str, ...]
OWN: Truth = ()


class Departure(NamedTuple):
    """A truth has at most one departure on each `axis`. Every method meets those marked `first`,
    and only finalists the rest."""

    axis: str
    doubt: str
    words: str
    apply: Callable[[Scenario], Scenario]
    first: bool = False


def _structures(planned: Scenario) -> Iterator[Departure]:
    schedule, truth = resolve(planned).schedule, planned.truth
    if schedule.periods == 1 or schedule.nesting is not None:
        return
    cohort = planned.design.sampling != "cross_sectional"
    level, once, each = ("COHORT", "BLOCK", "BLENDED-DECAY") if cohort else ("EXCH", "NE", "DTD")
    for base, cac, words, first in (
        (level, 1.0, "correlation that never fades", False),
        (once, 0.8, "a fifth less correlation between periods", False),
        (once, 0.5, "half the correlation between periods", True),
        (each, 0.8, "correlation that falls by a fifth each period", False),
        (each, 0.5, "correlation that halves each period", True),
    ):
        if cohort and base == each and changes.icc_name(planned) != "ICC":
            base = "COHORT-DTD"  # The only decaying cohort that has a person SD.
        moved = partial(changes.restructured, base=base, cac=cac)
        yield Departure("structure", "correlation", words, moved, first)
    if not cohort and (truth.kind.linear or truth.cluster_sd is not None):
        # By the end, the slopes have moved clusters as far apart as their levels do.
        spread = truth.cluster_sd or resolve(planned).described["cluster_sd"]
        slope = float(spread / np.ptp(schedule.times))
        sloped = partial(changes.restructured, base="RC", slope_sd=slope)
        yield Departure("structure", "trend", "a time slope for each cluster", sloped, True)


def _spreads(planned: Scenario, effect: float) -> Iterator[Departure]:
    own, name = changes.icc_of(planned), changes.icc_name(planned)
    for icc, first in zip((own / 2, own * 2) if own else (0.01, 0.05), (False, True), strict=True):
        yield Departure(
            "icc", "icc", f"{name} {icc:.3g}", partial(changes.with_icc, icc=icc), first
        )
    if planned.truth.correlations:
        return
    for share, words in ((0.5, "half its size"), (1, "its own size")):
        varied = partial(changes.with_varying_effect, spread=share * abs(effect))
        words = f"an effect that varies between clusters by {words}"
        yield Departure("varying", "varying-effect", words, varied, share == 1)


def _means(planned: Scenario, effect: float) -> Iterator[Departure]:
    """They share one axis: an effect changes with exposure, the calendar or size, not with two."""
    schedule, shaped = resolve(planned).schedule, partial(changes.with_effect, effect=effect)
    if schedule.nesting is not None:
        return
    if len(schedule.exposure_times) > 1:
        last = int(schedule.exposure_times[-1])
        for words, shares, first in (
            ("half the effect in the first treated period", [0.5], True),
            ("no effect in the first treated period", [0], False),
            ("an effect that builds up throughout", np.arange(1, last) / last, True),
            ("an effect that wears off to half", np.linspace(1, 0.5, last), False),
        ):
            yield Departure("mean", "effect-shape", words, partial(shaped, shares=shares), first)
    if span := float(np.ptp(schedule.times[schedule.exposure.any(0)])):
        for words, start, gain in (("doubles", 0.5, 0.5), ("halves", 1, -0.5)):
            moved = partial(shaped, effect=start * effect, calendar_slope=gain * effect / span)
            words = f"an effect that {words} over the calendar"
            yield Departure("mean", "calendar", words, moved, gain > 0)
    totals = schedule.sizes.sum(1) / schedule.measured.sum(1)
    if planned.design.size_cv or np.ptp(totals):
        for words, share in (("more", 0.5), ("less", -0.5)):
            moved = partial(shaped, size_effect=share * effect)
            words = f"{words} effect in larger clusters"
            yield Departure("mean", "informative-size", words, moved, share > 0)
    if schedule.periods > 1:
        curve = effect * np.linspace(0, 1, schedule.periods) ** 2 * 2
        moved = partial(changes.changed, trend_values=tuple(map(float, curve)))
        yield Departure("mean", "trend", "a curved time trend", moved, True)


@lru_cache(maxsize=16)
def departures(planned: Scenario) -> dict[str, Departure]:
    """By their words, in the order in which they are applied."""
    effect = changes.mean_effect(planned)
    found = [*_structures(planned), *_spreads(planned, effect), *_means(planned, effect)]
    if planned.truth.kind.linear:
        for shape in ("skewed", "heavy_tailed"):
            words, moved = shape.replace("_", "-"), partial(changes.changed, distribution=shape)
            first = shape == "skewed"
            found.append(Departure("shape", "non-normal", f"{words} cluster effects", moved, first))
    return {each.words: each for each in found}


def scenario_of(planned: Scenario, truth: Truth) -> Scenario:
    """Raises `InputError` if this design and outcome cannot have that truth."""
    scenario = planned
    for words in truth:
        scenario = departures(planned)[words].apply(scenario)
    return scenario


def correlation_name(scenario: Scenario) -> str:
    """What a user calls a pair of structure and ICC, to leave it out."""
    return (
        f"{scenario.truth.structure}, {changes.icc_name(scenario)} {changes.icc_of(scenario):.3g}"
    )


def words_of(truth: Truth) -> str:
    return "; ".join(truth) or "your own truth"
