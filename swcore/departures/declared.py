"""Every departure. An entry in `_DECLARED` reaches each kind of advice that it has strengths for.

They are applied in this order, so that a change of structure comes before those that it would undo.
"""

from math import ceil, hypot

import numpy as np

from swcore.correlation.resolved import resolve
from swcore.departures import changes
from swcore.departures.departure import Assumed, Departure, Doubt, Strengths
from swcore.formatting import two_figures
from swcore.scenario.model import Scenario
from swcore.truth.means import is_conditional

_CORRELATION = Doubt(
    "correlation",
    "Correlation fades over time",
    "Not at all, once between periods, or with each period; by up to a half.",
)
_ICC = Doubt("icc", "The ICC is not as I think", "From half to twice yours.")
_VARYING_EFFECT = Doubt(
    "varying-effect",
    "The effect differs between clusters",
    "With an SD of up to the effect itself.",
)
_EFFECT_SHAPE = Doubt(
    "effect-shape",
    "The effect builds up or wears off",
    "Half or none of it in the first treated period, a steady rise, or a fall to half.",
)
_CALENDAR = Doubt(
    "calendar",
    "The effect changes with the calendar",
    "It doubles or halves between the first treated period of the trial and the last.",
)
_TREND = Doubt(
    "trend", "Time trends are uneven", "A curved trend for all, or a slope for each cluster."
)
_SIZE = Doubt(
    "informative-size",
    "Large clusters respond differently",
    "By up to half the effect for each SD of log size.",
)
_NON_NORMAL = Doubt("non-normal", "Cluster effects are not normal", "Skewed, or with heavy tails.")

_ONCE = Strengths(stress=(1,), screen=(1,))
_FINALISTS_ONLY = Strengths(stress=(1,))
_CLAIM_ICCS = (0, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5)
# Times a stated ICC that is near the top of those, or past it.
_CLAIM_BEYOND = (1.25, 1.5, 2)


def _without_periods(plan: Assumed) -> str:
    if plan.schedule.periods == 1 or plan.schedule.nesting is not None:
        return "this trial has no more than one period"
    return ""


def _with_one_exposure(plan: Assumed) -> str:
    if len(plan.schedule.exposure_times) == 1:
        return "every treated cluster is measured after the same time on treatment"
    return ""


def _with_fading(plan: Assumed, structures: tuple[str, str], lost: float) -> Scenario:
    """`structures` are for a truth of different people, and for one that follows them."""
    follows_people = resolve(plan.scenario).structure.follows_people
    return changes.restructured(plan.scenario, structures[follows_people], 1 - lost)


def _decay_words(plan: Assumed, lost: float) -> str:
    how = {0.2: "falls by a fifth", 0.5: "halves"}.get(lost, f"falls by {lost:.0%}")
    return f"correlation that {how} each period"


def _slopes_absent(plan: Assumed) -> str:
    truth = plan.scenario.truth
    if reason := _without_periods(plan):
        return reason
    if plan.scenario.design.sampling != "cross_sectional":
        return "a cohort's truth has no such slopes"
    if not (truth.kind.linear or is_conditional(truth)):
        return "this truth is typed with an ICC, which has no scale for slopes"
    return ""


def _with_slopes(plan: Assumed, strength: float) -> Scenario:
    """At 1 the slopes move clusters as far apart, by the end, as their levels do."""
    scenario = plan.scenario
    spread = scenario.truth.cluster_sd or resolve(scenario).described["cluster_sd"]
    slope = strength * spread / np.ptp(plan.schedule.times)
    return changes.restructured(scenario, "RC", slope_sd=float(slope))


def _icc_strengths(plan: Assumed) -> Strengths:
    """The strength is the ICC itself, or what stands for it."""
    own = changes.icc_of(plan.scenario)
    twice = 2 * own if is_conditional(plan.scenario.truth) else min(2 * own, (1 + own) / 2)
    lower, higher = (own / 2, twice) if own else (0.01, 0.05)
    beyond = [own * times for times in _CLAIM_BEYOND if own * times > _CLAIM_ICCS[-1]]
    return Strengths(
        stress=(lower, higher),
        screen=(higher,),
        trust=(higher,),
        designs=(higher,),
        claim=(*_CLAIM_ICCS, *beyond),
    )


def _variation_strengths(plan: Assumed) -> Strengths:
    """Where the effect may be nothing, it gains as much variance as the clusters' levels have."""
    spread = hypot(changes.cluster_spread(plan.scenario), changes.effect_spread(plan.scenario))
    as_levels = (spread / plan.unit if spread else 1.0,)
    return Strengths.up_to(1)._replace(trust=as_levels, designs=as_levels)


def _variation_words(plan: Assumed, units: float) -> str:
    sizes = {0.5: "half its size", 1: "its own size"} if plan.unit == abs(plan.effect) else {}
    return f"an effect that varies between clusters by {sizes.get(units, plan.amount(units))}"


def _delay_strengths(plan: Assumed) -> Strengths:
    """In periods. A tipping point leaves the last time on treatment its whole effect."""
    usual, last = Strengths.up_to(1), plan.schedule.exposure_times[-1]
    ladder = tuple(periods for periods in usual.tipping if periods <= max(last - 1, 1))
    return usual._replace(screen=(0.5,), tipping=ladder)


def _with_delay(plan: Assumed, periods: float) -> Scenario:
    shares = np.clip(np.arange(1, ceil(periods) + 1) - periods, 0, 1)
    return changes.with_shares(plan.scenario, shares)


def _delay_words(plan: Assumed, periods: float) -> str:
    if periods > 1:
        return f"an effect that begins {two_figures(periods)} periods late"
    share = {0.5: "half the", 1: "no"}.get(periods, f"{1 - periods:.0%} of the")
    return f"{share} effect in the first treated period"


def _delay_clause(plan: Assumed, periods: float) -> str:
    if periods == 0.5:
        return "the effect is half its size at first"
    if periods < 0.995:
        return f"the first treated period has only {min(1 - periods, 0.99):.0%} of the effect"
    late = two_figures(periods)
    return f"the effect begins {late} {'period' if late == '1' else 'periods'} late"


def _with_curve(plan: Assumed, first: float, last: float) -> Scenario:
    """The effect's share runs in a line from the `first` treated period to the `last`."""
    return changes.with_shares(
        plan.scenario, np.linspace(first, last, plan.schedule.exposure_times[-1])
    )


def _treated_span(plan: Assumed) -> float:
    return float(np.ptp(plan.schedule.times[plan.schedule.exposure.any(0)]))


def _with_calendar_effect(plan: Assumed, gain: float) -> Scenario:
    """The effect gains this share of itself, up to its whole or down from it."""
    slope = gain * plan.effect / _treated_span(plan)
    return changes.with_effect(plan.scenario, min(1 - gain, 1) * plan.effect, calendar_slope=slope)


def _sizes_alike(plan: Assumed) -> str:
    schedule = plan.schedule
    if schedule.nesting is not None:
        return "a trial of several levels has no truth that depends on size"
    sizes = schedule.sizes.sum(1) / schedule.measured.sum(1)
    return "" if plan.scenario.design.size_cv or np.ptp(sizes) else "the clusters are all one size"


def _with_curved_trend(plan: Assumed, effects: float) -> Scenario:
    """It rises by so many effects over the trial."""
    curve = effects * plan.effect * np.linspace(0, 1, plan.schedule.periods) ** 2
    return changes.changed(plan.scenario, trend_values=tuple(map(float, curve)))


def _non_normal(shape: str, strengths: Strengths) -> Departure:
    words = f"{shape.replace('_', '-')} cluster effects"
    return Departure(
        name=shape,
        noun=words,
        doubt=_NON_NORMAL,
        part="distribution",
        apply=lambda plan, _: changes.changed(plan.scenario, distribution=shape),
        strengths=strengths,
        words=lambda plan, _: words,
        why_not=lambda plan: (
            "" if plan.scenario.truth.kind.linear else "they are offered for continuous outcomes"
        ),
        bias="none",
    )


_DECLARED = (
    Departure(
        name="no_fading",
        noun="correlation that never fades",
        heading="no fading",
        doubt=_CORRELATION,
        part="structure",
        apply=lambda plan, _: _with_fading(plan, ("EXCH", "COHORT"), 0),
        strengths=Strengths(stress=(1,), designs=(1,)),
        words=lambda plan, _: "correlation that never fades",
        why_not=_without_periods,
        bias="none",
    ),
    Departure(
        name="drop",
        noun="a drop in correlation between periods",
        heading="a drop",
        doubt=_CORRELATION,
        part="structure",
        apply=lambda plan, lost: _with_fading(plan, ("NE", "BLOCK"), lost),
        strengths=Strengths(stress=(0.2, 0.5), screen=(0.5,), designs=(0.2,)),
        words=lambda plan, lost: (
            f"{'half the' if lost == 0.5 else 'a fifth less'} correlation between periods"
        ),
        why_not=_without_periods,
        strength_in="share",
        bias="none",
    ),
    Departure(
        name="decay",
        noun="decay",
        doubt=_CORRELATION,
        part="structure",
        apply=lambda plan, lost: _with_fading(plan, ("DTD", "COHORT-DTD"), lost),
        strengths=Strengths(
            stress=(0.2, 0.5),
            screen=(0.5,),
            tipping=(0.05, 0.1, 0.2, 0.3, 0.5, 0.8),
            trust=(0.4,),
            designs=(0.2,),
        ),
        words=_decay_words,
        clause=lambda plan, lost: f"correlation fades by {max(lost, 0.01):.0%} a period",
        why_not=_without_periods,
        axis="Correlation lost each period",
        strength_in="share",
        bias="none",
    ),
    Departure(
        name="slopes",
        noun="a time slope for each cluster",
        doubt=_TREND,
        part="structure",
        apply=_with_slopes,
        strengths=_ONCE,
        words=lambda plan, _: "a time slope for each cluster",
        why_not=_slopes_absent,
        bias="none",
    ),
    Departure(
        name="icc",
        noun="another ICC",
        heading="a higher ICC",
        doubt=_ICC,
        part="icc",
        apply=lambda plan, icc: changes.with_icc(plan.scenario, icc),
        strengths=_icc_strengths,
        words=lambda plan, icc: f"{changes.icc_name(plan.scenario)} {icc:.3g}",
        clause=lambda plan, icc: f"the {changes.icc_name(plan.scenario)} is {icc:.2g}",
        bias="none",
    ),
    Departure(
        name="variation",
        noun="variation in the effect",
        heading="effect varies",
        doubt=_VARYING_EFFECT,
        part="spread",
        apply=lambda plan, units: changes.with_varying_effect(plan.scenario, units * plan.unit),
        strengths=_variation_strengths,
        words=_variation_words,
        clause=lambda plan, units: (
            f"the effect varies between clusters with an SD of {plan.amount(units)}"
        ),
        why_not=lambda plan: (
            "in a trial of several levels the effect cannot vary"
            if plan.scenario.truth.correlations
            else ""
        ),
        axis="SD of the effect between clusters",
        strength_in="units",
        bias="none",
    ),
    Departure(
        name="delay",
        noun="a delay",
        doubt=_EFFECT_SHAPE,
        part="mean",
        apply=_with_delay,
        strengths=_delay_strengths,
        words=_delay_words,
        clause=_delay_clause,
        why_not=_with_one_exposure,
        axis="Delay, in periods",
        bias="factor",
    ),
    Departure(
        name="build_up",
        noun="an effect that builds up",
        doubt=_EFFECT_SHAPE,
        part="mean",
        apply=lambda plan, _: _with_curve(plan, 1 / plan.schedule.exposure_times[-1], 1),
        strengths=_ONCE,
        words=lambda plan, _: "an effect that builds up throughout",
        why_not=_with_one_exposure,
        bias="factor",
    ),
    Departure(
        name="wear_off",
        noun="an effect that wears off",
        doubt=_EFFECT_SHAPE,
        part="mean",
        apply=lambda plan, _: _with_curve(plan, 1, 0.5),
        strengths=_FINALISTS_ONLY,
        words=lambda plan, _: "an effect that wears off to half",
        why_not=_with_one_exposure,
        bias="factor",
    ),
    Departure(
        name="calendar",
        noun="an effect that changes with the calendar",
        doubt=_CALENDAR,
        part="mean",
        apply=_with_calendar_effect,
        strengths=Strengths(stress=(0.5, -0.5), screen=(0.5,)),
        words=lambda plan, gain: (
            f"an effect that {'doubles' if gain > 0 else 'halves'} over the calendar"
        ),
        why_not=lambda plan: (
            _without_periods(plan)
            or ("" if _treated_span(plan) else "there is only one treated period")
        ),
        bias="factor",
    ),
    Departure(
        name="informative_size",
        noun="an effect that depends on cluster size",
        doubt=_SIZE,
        part="mean",
        apply=lambda plan, share: changes.with_effect(
            plan.scenario, plan.effect, size_effect=share * plan.effect
        ),
        strengths=Strengths(stress=(0.5, -0.5), screen=(0.5,)),
        words=lambda plan, share: f"{'more' if share > 0 else 'less'} effect in larger clusters",
        why_not=_sizes_alike,
    ),
    Departure(
        name="curved_trend",
        noun="a curved time trend",
        doubt=_TREND,
        part="mean",
        apply=_with_curved_trend,
        strengths=Strengths(stress=(2,), screen=(2,)),
        words=lambda plan, _: "a curved time trend",
        why_not=_without_periods,
    ),
    _non_normal("skewed", _ONCE),
    _non_normal("heavy_tailed", _FINALISTS_ONLY),
)
DEPARTURES = {departure.name: departure for departure in _DECLARED}
# The order in which a planner is asked; any new one comes last.
_ASKED = (_ICC, _CORRELATION, _VARYING_EFFECT, _EFFECT_SHAPE, _CALENDAR, _TREND, _SIZE, _NON_NORMAL)
DOUBTS = {doubt.name: doubt for doubt in (*_ASKED, *(each.doubt for each in _DECLARED))}
# A manuscript's claim is rerun over the one, and a design's analysis can allow for the other.
ICC, DELAY = DEPARTURES["icc"], DEPARTURES["delay"]
