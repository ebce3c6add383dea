"""A rechecked claim in words."""

import numpy as np

from swcore.departures.changes import icc_name
from swcore.formatting import as_stated, counted, percent, points
from swcore.published.agreement import AGREES, DIFFERS, limit
from swcore.robustness.manuscript_claim import ClaimResult
from swcore.simulation.verdicts import SHORT_RUN, Verdict, floor_for, is_cautious


def _validity_finding(result: ClaimResult) -> str:
    """What the rerun alone says against the method. Empty if nothing."""
    step, alpha = result.without_effect or result.stated, result.scenario.alpha
    if result.claim.quantity == "power" and result.without_effect is None:
        return ""
    interval = result.claim.quantity == "coverage"
    rate = f"{percent(step.ours.value)} of trials"
    found = (
        f"the {as_stated(1 - alpha)} interval covers the truth in {rate}"
        if interval
        else f"with no true effect it finds one in {rate}, where {as_stated(alpha)} is promised"
    )
    if step.kept.often_fails:
        found += f", and {percent(step.kept.failed_share)} of trials give no result"
    subject, floor = "The method" if interval else "The test", floor_for(alpha)
    if step.validity is Verdict.FAILS:
        return f"{subject} is not valid here: {found}."
    if step.validity is Verdict.CLOSE:
        line = as_stated(floor if interval else 1 - floor)
        return f"Too close to call: {found}, and the line for a valid one is {line}."
    if is_cautious(step.kept, alpha):
        return f"{subject} is cautious here, which costs power: {found}."
    return ""


def _comparison(result: ClaimResult, *, leads: bool) -> str:
    """The rerun against the claimed number. It `leads` unless the method itself is at fault."""
    claim, (_, ours, judged, broken, *_) = result.claim, result.stated
    claimed = f"the claimed {claim.value:.{claim.decimals - 2}%}"
    if judged.verdict == DIFFERS:
        # Fewer errors than promised are no gain, and nor is power from a test that is not valid.
        gain = "better" if leads and claim.quantity == "power" else ""
        way = "worse" if broken else gain or ("higher" if judged.z > 0 else "lower")
        verdict, remark = "Differs", f"That is {way} than {{}}, beyond chance."
    elif broken:
        run = counted(claim.replicates, "trial")
        small = f", though the manuscript's {run} could have missed this by chance"
        verdict = "Not confirmed"
        remark = f"The rerun is worse than {{}}{small if claim.replicates else ''}."
    elif judged.verdict != AGREES or (
        _undetectable_gap(result) > 10 and ours.replicates < SHORT_RUN
    ):
        verdict, remark = "Not comparable", "There are too few trials to judge the claim."
    elif leads:
        verdict = "Agrees"
        remark = f"A gap under about {_undetectable_gap(result):.2g} points would not show."
    else:
        verdict, remark = "", "Allowing for chance in both runs, that fits {}."
    found = f"rerun's {claim.quantity} is {percent(ours.value)}"
    if leads:
        return f"{verdict}: the {found} against {claimed}. {remark.format('claimed')}"
    return (f"The {found}. " if claim.quantity == "power" else "") + remark.format(claimed)


def _undetectable_gap(result: ClaimResult) -> float:
    """The gap, in points, that chance and rounding would hide."""
    rounding = 0.5 * 10.0**-result.claim.decimals
    return min(100 * (limit(1) * result.stated.judged.mcse + rounding), 99)


def claim_finding(result: ClaimResult) -> str:
    """Whether the method is valid comes first, and then whether the claimed number is right."""
    quantity, ours = result.claim.quantity, result.stated.ours
    if np.isnan(ours.value):
        return f"Not comparable: this method gives no {quantity} for this design."
    fault = _validity_finding(result)
    sentence = f"{fault} {_comparison(result, leads=not fault)}".strip()
    level = (result.without_effect or result.stated).validity
    if fault and level is Verdict.CLOSE and result.stated.broken:
        # That the claim is wrong is settled, so it comes before what is not.
        sentence = f"{_comparison(result, leads=True)} Whether the method is valid is {level}."
    if (answered := ours.replicates / result.stated.kept.trials) < 1:
        sentence += f" This leaves out the {percent(1 - answered)} of trials that gave no result"
        if quantity != "type I error":
            sentence += f"; with them, {quantity} is {percent(ours.value * answered)}"
        sentence += "."
    if ours.replicates < SHORT_RUN:
        sentence += f" A rerun of {counted(ours.replicates, 'trial')} can show only a large fault."
    return sentence


def run_finding(result: ClaimResult) -> str:
    ours = result.stated.ours
    # A rate of 0 or 1 would claim to have no error.
    error = f" (Monte Carlo error {points(ours.mcse)})" if ours.mcse > 0 else ""
    return f"From {result.stated.kept.trials:,} simulated trials{error}."


def validity_warning(result: ClaimResult) -> str:
    """A warning that power can mislead where the interval under-covers. Empty if it does not."""
    invalid = [step for step in result.steps if step.validity is Verdict.FAILS]
    if result.claim.quantity != "power" or not invalid:
        return ""
    nearest = min(invalid, key=lambda step: abs(step.icc - result.stated.icc))
    name, level = icc_name(result.scenario), as_stated(1 - result.scenario.alpha)
    worst = min(step.kept.value for step in invalid)
    fault = "not valid here" if result.stated.validity is Verdict.FAILS else "not always valid"
    further = f", and in as few as {percent(worst)} among the values tried"
    return (
        f"This method's interval is {fault}, so its power can mislead. Where the {name} is "
        f"{nearest.icc:.2g}, its {level} interval covers the truth in "
        f"{percent(nearest.kept.value)} of trials{further if worst < nearest.kept.value else ''}."
    )


def tipping_finding(result: ClaimResult) -> str:
    stated, name, quantity = result.stated, icc_name(result.scenario), result.claim.quantity
    if len(result.steps) < 2:
        return f"The {name} could not be varied here."
    moves = " or ".join(
        f"{'rises' if step.icc > stated.icc else 'falls'} to about {step.icc:.2g} "
        f"({quantity} {percent(step.ours.value)})"
        for step in result.steps
        if step.icc in result.turns
    )
    span = f"tried, from {result.steps[0].icc:.3g} to {result.steps[-1].icc:.3g}"
    if stated.broken:
        ending = f"So it is at every other value {span}"
        if moves:
            ending = f"It is no longer shown to fail if that {moves}"
        return f"The claim is already broken at the stated {name} of {stated.icc:.3g}. {ending}."
    if moves:
        return f"The claim breaks if the {name} {moves}, from the stated {stated.icc:.3g}."
    way = "higher" if result.claim.harmful_sign > 0 else "lower"
    return f"The {quantity} is not clearly {way} than claimed at any {name} {span}."
