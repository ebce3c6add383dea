"""A paper's tipping points in words."""

from swcore import wording
from swcore.departures import changes
from swcore.departures.declared import DEPARTURES
from swcore.departures.departure import not_tried_sentences
from swcore.formatting import (
    as_stated,
    capitalised,
    inline,
    listed,
    paragraph,
    percent,
    with_article,
)
from swcore.robustness.tipping_points import PaperResult, TippingPoints, pools_periods
from swcore.simulation.rates import trials_words
from swcore.simulation.verdicts import Verdict

_WIDTHS_DIFFER = 1.5


def _conditions(paper: PaperResult, tips: dict[str, float | None]) -> str:
    conditions = (DEPARTURES[name].condition(paper.plan, tip) for name, tip in tips.items() if tip)
    return ", or if ".join(conditions)


def _tried(result: TippingPoints, last: str) -> str:
    return listed([DEPARTURES[name].noun for name in result.curves], last)


def _level(paper: PaperResult) -> str:
    return as_stated(1 - paper.truth.alpha)


def null_finding(result: TippingPoints) -> str:
    paper, tips = result.paper, {name: result.null_tip(name) for name in result.curves}
    if not paper.significant:
        return "The reported interval already includes no effect."
    if 0 in tips.values():
        return (
            f"Even under the paper's own assumptions, an interval wide enough to cover "
            f"{_level(paper)} would include no effect."
        )
    if either := _conditions(paper, tips):
        return f"The mended interval includes no effect if {either}."
    return f"The interval still excludes no effect under {_tried(result, 'or')}, as far as tried."


def coverage_finding(result: TippingPoints) -> str:
    paper, floor = result.paper, as_stated(result.paper.floor)
    own, verdict = percent(result.base.coverage.value), result.verdict(result.base.coverage)
    if verdict is Verdict.FAILS:
        return f"Its coverage is {own}, under {floor}, even on the paper's own assumptions."
    tips = {name: result.coverage_tip(name) for name in result.curves}
    said, falls = [], "is clearly" if result.base.coverage.value < paper.floor else "falls"
    if verdict is Verdict.CLOSE:
        said.append(
            f"On the paper's own assumptions its coverage is {own}, too close to {floor} to call."
        )
    if either := _conditions(paper, tips):
        said.append(f"Its coverage {falls} below {floor} if {either}.")
    close = {
        name: point.strength
        for name, tip in tips.items()
        if tip is None and (point := result.first_with(name, Verdict.CLOSE))
    }
    if either := _conditions(paper, {**close}):
        said.append(f"Its coverage is too close to {floor} to call if {either}.")
    holds = f"Its coverage stays above {floor} under {_tried(result, 'and')}, as far as tried."
    return paragraph(said) or holds


def blindness_finding(result: TippingPoints) -> str:
    if (variant := result.first_blind) is None:
        return ""
    return (
        f"If {variant.condition(result.paper.plan)}, this estimate says little about the average "
        "effect, and could even have the wrong sign."
    )


def headline(result: TippingPoints) -> str:
    if result.paper.significant:
        return null_finding(result)
    return f"{null_finding(result)} {coverage_finding(result)}"


def assumed(result: TippingPoints) -> list[str]:
    paper, truth = result.paper, result.paper.truth.truth
    name, icc = changes.icc_name(paper.truth), changes.icc_of(paper.truth)
    kind = "averaged over all pairs in a cluster" if pools_periods(paper) else "within a period"
    sentences = [
        wording.describe_design(paper.truth.design),
        f"The reported {name} of {icc:.3g} is taken as the true one {kind}, and the reported "
        "estimate as the true effect once it is fully established.",
        f"The correlation within a person (IAC) is taken as {truth.iac:g}." if truth.iac else "",
        "Each departure is tried alone, with normal cluster effects and no covariates.",
    ]
    if truth.kind.linear:
        sentences.append(
            f"The outcome's SD is taken as {truth.total_sd:.3g}, which gives an interval as wide "
            "as the reported one."
        )
    else:
        baseline = f"{truth.kind.mean_word} is {truth.baseline:g}"
        sentences.append(f"The control {baseline} throughout.")
        sentences.append(misfit(result))
    furthest = [
        DEPARTURES[name].condition(paper.plan, curve[-1].strength)
        for name, curve in result.curves.items()
    ]
    sentences += [f"At the most, {listed(furthest)}.", *not_tried_sentences(result.not_tried)]
    if failed := max(rate.failed_share for rate in result.rates):
        sentences.append(
            f"Up to {percent(failed)} of trials gave no interval, and count as misses."
        )
    if result.base.coverage.often_fails:
        own = percent(result.base.coverage.answered.value)
        sentences.append(f"Without them, coverage on the paper's own assumptions is {own}.")
    return list(filter(None, sentences))


def misfit(result: TippingPoints) -> str:
    """A warning if the design cannot be the paper's. Empty if it can."""
    ratio = result.paper.half_width / result.base.half_width
    if 1 / _WIDTHS_DIFFER < ratio < _WIDTHS_DIFFER:
        return ""
    return (
        f"The reported interval is {ratio:.2g} times as wide as this design usually gives, so "
        "check the design, the ICC and the control value."
    )


def review_paragraph(result: TippingPoints, link: str = "") -> str:
    paper, method = result.paper, result.paper.method
    estimate, lower, upper = paper.reported
    error = f"the {inline(wording.error_words(method.se))}"
    scaling = [
        f"{capitalised(DEPARTURES[name].noun)} changes the size of the average effect, "
        "and not the evidence for an effect."
        for name in result.curves
        if DEPARTURES[name].bias == "factor" and paper.significant
    ]
    fragile = any(result.coverage_tip(name) is not None for name in result.curves)
    ask = "The authors could show from their data whether such a departure is plausible."
    sentences = [
        f"The paper reports {with_article(paper.effect_name)} of "
        f"{estimate:g} ({_level(paper)} interval {lower:g} to {upper:g}), from this analysis: "
        f"{inline(wording.model_words(method.fit.model))}, with {error}.",
        f"I simulated it with swcore, {trials_words(result.rates)} for each departure from "
        "its assumptions, widening the interval by as much as it would need to keep its coverage.",
        null_finding(result),
        coverage_finding(result),
        *scaling,
        blindness_finding(result),
        ask if fragile else "",
        "I had to assume the following.",
        *assumed(result),
        f"To reproduce this: {link}" if link else "",
    ]
    return paragraph(sentences)
