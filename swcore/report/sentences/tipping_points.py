"""A review's tipping points in words."""

from swcore import wording
from swcore.departures import changes
from swcore.formatting import as_stated, inline, listed, percent, with_article
from swcore.robustness.tipping_points import DECAY, DELAY, VARIATION, Paper, Review, pools_periods

_WIDTHS_DIFFER = 1.5
_ABSENT = {
    DECAY: "Decay was not tried: the trial has one period, or the outcome cannot have it.",
    VARIATION: "Variation in the effect was not tried: the outcome cannot have it.",
    DELAY: "A delay was not tried: there is one time on treatment, or no effect to delay.",
}


def spread_of(paper: Paper, amount: float) -> float:
    """The SD of the clusters' effects, on the link scale."""
    return amount * paper.unit


def _number(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def condition(paper: Paper, doubt: str, amount: float) -> str:
    if doubt == DECAY:
        return f"the correlation fell by {max(amount, 0.01):.0%} each period"
    if doubt == VARIATION:
        scale = " on the log scale" * (paper.link != "identity")
        spread = _number(spread_of(paper, amount))
        return f"the effect varied between clusters with an SD of {spread}{scale}"
    if amount < 0.995:
        return f"the first treated period had only {min(1 - amount, 0.99):.0%} of the effect"
    return f"the effect began {_number(amount)} period{'s' * (_number(amount) != '1')} late"


def _either(paper: Paper, tips: dict[str, float | None]) -> str:
    return ", or if ".join(condition(paper, d, tip) for d, tip in tips.items() if tip)


def _level(paper: Paper) -> str:
    return as_stated(1 - paper.truth.alpha)


def null_finding(result: Review) -> str:
    paper, tips = result.paper, {doubt: result.null_tip(doubt) for doubt in result.doubts}
    if not paper.significant:
        return "The reported interval already includes no effect."
    if 0 in tips.values():
        return (
            f"Even under the paper's own assumptions, an interval wide enough to cover "
            f"{_level(paper)} would include no effect."
        )
    if either := _either(paper, tips):
        return f"The interval would include no effect if {either}."
    return f"No {_tried(result, 'or')} that was tried brings no effect into the interval."


def _tried(result: Review, word: str) -> str:
    return listed(result.doubts).replace(" and ", f" {word} ")


def coverage_finding(result: Review) -> str:
    paper, tips = result.paper, {doubt: result.coverage_tip(doubt) for doubt in result.doubts}
    floor = as_stated(paper.floor)
    if 0 in tips.values():
        return (
            f"Its coverage is {percent(result.base.coverage)}, under {floor}, even on the paper's "
            "own assumptions."
        )
    if either := _either(paper, tips):
        return f"Its coverage would fall below {floor} if {either}."
    return f"Its coverage stays above {floor} under every {_tried(result, 'and')} that was tried."


def delay_finding(result: Review) -> str:
    if (delay := result.blind_delay) is None:
        return ""
    return (
        f"If {condition(result.paper, DELAY, delay)}, this estimate would say little about the "
        "average effect, and could even have the wrong sign."
    )


def headline(result: Review) -> str:
    if result.paper.significant:
        return null_finding(result)
    return f"{null_finding(result)} {coverage_finding(result)}"


def assumed(result: Review) -> list[str]:
    paper, truth = result.paper, result.paper.truth.truth
    name, icc = changes.icc_name(paper.truth), changes.icc_of(paper.truth)
    kind = "averaged over all pairs in a cluster" if pools_periods(paper) else "within a period"
    sentences = [
        wording.describe_design(paper.truth.design),
        f"The reported {name} of {icc:.3g} is taken as the true one {kind}, and the reported "
        "estimate as the true effect once it is fully established.",
        f"The correlation within a person (IAC) is taken as {truth.iac or 0:g}." * bool(truth.iac),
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
    furthest = [condition(paper, d, result.curve(d)["amount"].max()) for d in result.doubts]
    sentences.append(f"At the most, {listed(furthest)}.")
    sentences += [why for doubt, why in _ABSENT.items() if doubt not in result.doubts]
    if failed := result.table["failed"].max():
        sentences.append(
            f"Up to {percent(failed)} of trials gave no interval, and count as misses."
        )
    return list(filter(None, sentences))


def misfit(result: Review) -> str:
    """A warning if the design cannot be the paper's. Empty if it can."""
    ratio = result.paper.half_width / result.base.half_width
    if 1 / _WIDTHS_DIFFER < ratio < _WIDTHS_DIFFER:
        return ""
    return (
        f"The reported interval is {ratio:.2g} times as wide as this design usually gives, so "
        "check the design, the ICC and the control value."
    )


def paragraph(result: Review, link: str = "") -> str:
    paper, method = result.paper, result.paper.method
    estimate, lower, upper = paper.reported
    error = f"the {inline(wording.error_words(method.se))}"
    delay = "A delay changes the size of the average effect, and not the evidence for an effect."
    fragile = any(result.coverage_tip(doubt) is not None for doubt in result.doubts)
    sentences = [
        f"The paper reports {with_article(paper.effect_name)} of "
        f"{estimate:g} ({_level(paper)} interval {lower:g} to {upper:g}), from this analysis: "
        f"{inline(wording.model_words(method.fit.model))}, with {error}.",
        f"I simulated it with swcore, {paper.truth.replicates:,} trials for each departure from "
        "its assumptions, widening the interval by as much as it would need to keep its coverage.",
        null_finding(result),
        coverage_finding(result),
        delay * (DELAY in result.doubts and paper.significant),
        delay_finding(result),
        "The authors could show from their data whether such a departure is plausible." * fragile,
        "I had to assume the following.",
        *assumed(result),
        f"To reproduce this: {link}" * bool(link),
    ]
    return " ".join(filter(None, sentences))
