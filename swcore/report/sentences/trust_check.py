"""Whether a real trial's interval can be trusted, in words."""

from collections.abc import Sequence

from swcore.formatting import as_stated, counted, paragraph, percent
from swcore.robustness.trust_check import DELAYED, Coverage, TrustCheck
from swcore.simulation.rates import Rate
from swcore.simulation.verdicts import Verdict, enough_trials, floor_for, is_cautious


def _span(rates: Sequence[Rate]) -> str:
    values = [rate.value for rate in rates]
    return " to ".join(dict.fromkeys(percent(end(values)) for end in (min, max)))


def _answer(check: TrustCheck, steady: Sequence[Coverage]) -> str:
    verdicts = {check.verdict_of(row) for row in steady}
    if Verdict.FAILS in verdicts:
        return "Not always" if Verdict.HOLDS in verdicts else "No"
    if Verdict.CLOSE in verdicts:
        return "Too close to call"
    always = all(check.verdict_of(row) is Verdict.HOLDS for row in check.simulated)
    return "Yes" if always else "Yes, if the effect is constant"


def trust_finding(check: TrustCheck) -> str:
    """A delayed effect is reported separately, since no standard error can allow for it."""
    steady = [row for row in check.simulated if row.kind != DELAYED]
    rates = [row.rate for row in steady]
    answered = [rate.answered for rate in rates if rate.answered.trials]
    if not answered:
        return "The check has no result: no simulated trial gave an interval."
    said = [
        f"{_answer(check, steady)}: the {as_stated(check.level)} interval held the true effect in "
        f"{_span(rates)} of simulated trials like this one, under {counted(len(steady), 'truth')}."
    ]
    if doubtful := [row for row in steady if check.verdict_of(row) is not Verdict.HOLDS]:
        worst = min(steady, key=lambda row: row.rate.value)
        line = as_stated(floor_for(check.alpha))
        said.append(f"It must be clearly above {line}, and does worst if {worst.truth}.")
    elif all(is_cautious(rate, check.alpha) for rate in rates):
        said.append("It is cautious: wider than it need be.")
    if any(rate.often_fails for rate in rates):
        most = percent(max(rate.failed_share for rate in rates))
        said.append(
            f"Up to {most} of trials gave no interval, and count as misses; without them it is "
            f"{_span(answered)}."
        )
    delayed = [row for row in check.simulated if row.kind == DELAYED]
    said += [f"If {row.truth}, coverage becomes {percent(row.rate.value)}." for row in delayed]
    close = [row.rate.trials for row in doubtful if check.verdict_of(row) is Verdict.CLOSE]
    if close and min(close) < enough_trials(check.alpha):
        said.append(f"This trial is simulated as few as {min(close):,} times, too few to tell.")
    return paragraph(said)
