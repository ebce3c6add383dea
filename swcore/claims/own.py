"""Rerun one claim from a manuscript, and find how far the ICC can move before it breaks."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from swcore.claims.rerun import HERE, Runner
from swcore.claims.sources import Ours
from swcore.claims.truths import icc_name, icc_of, with_icc
from swcore.claims.verdicts import AGREES, DIFFERS, Judged, judge, limit
from swcore.errors import InputError
from swcore.rules.check import checked
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.simulation.findings import rows_of
from swcore.simulation.summary import summarise
from swcore.study.nulls import is_null, null_truth
from swcore.study.prepare import prepare

QUANTITIES = ("coverage", "type I error", "power")

_LADDER = (0, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5)
_HALVINGS = 3
_BEYOND = (1.25, 1.5, 2)  # Times a stated value that is near the ladder's top, or past it.
RUNS = 1 + len(_LADDER) + len(_BEYOND) + 2 * _HALVINGS  # At most, for one claim.


@dataclass(frozen=True)
class Claim:
    """`value` is a proportion, printed to `decimals`; `replicates` is 0 if it was calculated."""

    quantity: str
    value: float
    decimals: int
    replicates: int = 0

    @property
    def harmful_sign(self) -> int:
        return 1 if self.quantity == "type I error" else -1


def read_claim(quantity: str, percent: str, replicates: int) -> Claim:
    """The digits that were typed say how the manuscript rounded."""
    text = percent.strip().removesuffix("%").strip().replace(",", ".")
    whole, _, fraction = text.partition(".")
    digits = whole + fraction
    if not (digits.isascii() and digits.isdecimal() and len(fraction) <= 6 and float(text) <= 100):
        raise InputError(
            f"claimed value: type a percentage from 0 to 100, such as 95 or 94.6, not {percent!r}."
        )
    value = float(text)
    if "%" not in percent and (0 < value < 1 or (value == 1 and quantity != "type I error")):
        raise InputError(
            f"claimed value: this is a percentage. Type {100 * value:g} for {100 * value:g}%, or "
            f"{text}% if you mean that."
        )
    return Claim(quantity, value / 100, len(fraction) + 2, replicates)


class Step(NamedTuple):
    """The claim at one ICC. It is `broken` if the rerun differs from it, and for the worse.

    `coverage` is the same method's, and it `undercovers` if that is clearly below nominal.
    """

    icc: float
    ours: Ours
    judged: Judged
    broken: bool
    coverage: float
    undercovers: bool


@dataclass(frozen=True, eq=False)
class ClaimResult:
    """`steps` are sorted by ICC. `turns` holds the nearest ICC on each side of the stated one, if
    any, at which the claim changes between standing and broken."""

    claim: Claim
    scenario: Scenario
    stated: Step
    steps: tuple[Step, ...] = field(repr=False)
    turns: tuple[float, ...]
    notes: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        rows = [(s.icc, *s.ours[:3], *s.judged, s.broken, s.coverage) for s in self.steps]
        columns = [
            "icc",
            "ours",
            "own_mcse",
            "trials",
            "mcse",
            "z",
            "verdict",
            "broken",
            "coverage",
        ]
        return pd.DataFrame(rows, columns=columns)


def claim_scenario(scenario: Scenario, method: AnalysisSpec, quantity: str) -> Scenario:
    single = scenario.model_copy(update={"analysis": (method,), "sweep": ()})
    single = checked((null_truth(single) if quantity == "type I error" else single).to_dict())
    if quantity == "coverage" and method.permutations:
        raise InputError("A permutation test gives no interval, so it has no coverage to check.")
    if quantity == "power" and is_null(single):
        raise InputError("truth.effect: a claim about power needs an effect other than zero.")
    return single


def _step(claim: Claim, scenario: Scenario, runner: Runner) -> tuple[Step, tuple[str, ...]]:
    ((_, results),) = runner.simulate([scenario])
    summary = summarise(prepare(scenario), results)
    # A permutation test has the last row, and no coverage.
    rows = (rows_of(summary.table, measure)[-1] for measure in ("coverage", "rejection"))
    coverage, rejection = (Ours(row.value, row.mcse, row.replicates, True) for row in rows)
    if scenario.analysis[0].permutations:
        coverage = coverage._replace(value=np.nan)
    ours = coverage if claim.quantity == "coverage" else rejection
    level = judge(1 - scenario.alpha, 6, 0, coverage)
    undercovers = level.verdict == DIFFERS and level.z < 0
    judged = judge(claim.value, claim.decimals, claim.replicates, ours)
    broken = judged.verdict == DIFFERS and judged.z * claim.harmful_sign > 0
    return Step(icc_of(scenario), ours, judged, broken, coverage.value, undercovers), summary.notes


def check_claim(claim: Claim, scenario: Scenario, runner: Runner = HERE) -> ClaimResult:
    """`scenario` comes from `claim_scenario`. Every ICC gets the same random numbers."""
    stated, notes = _step(claim, scenario, runner.stage(0, RUNS))
    steps = {stated.icc: stated}
    skipped: list[float] = []

    def at(icc: float) -> Step | None:
        try:
            stage = runner.stage(len(steps) + len(skipped), RUNS)
            step, _ = _step(claim, with_icc(scenario, icc), stage)
        except InputError:
            step = None
        if step is None or np.isnan(step.ours.value):
            skipped.append(icc)
            return None
        steps[icc] = step._replace(icc=icc)
        return steps[icc]

    turns: list[float] = []
    if not np.isnan(stated.ours.value):
        lower = [icc for icc in reversed(_LADDER) if icc < stated.icc - 1e-9]
        higher = [icc for icc in _LADDER if icc > stated.icc + 1e-9]
        higher += [stated.icc * times for times in _BEYOND if stated.icc * times > _LADDER[-1]]
        for side in (lower, higher):
            turns += _first_turn(stated, [step for icc in side if (step := at(icc))], at)
    if skipped:
        values = ", ".join(f"{icc:g}" for icc in sorted(skipped))
        notes += (f"This truth is impossible, or has no result, where the ICC is {values}.",)
    ordered = tuple(step for _, step in sorted(steps.items()))
    return ClaimResult(claim, scenario, stated, ordered, tuple(turns), notes)


def _first_turn(near: Step, outward: list[Step], at: Callable[[float], Step | None]) -> list[float]:
    for far in outward:
        if far.broken == near.broken:
            near = far
            continue
        for _ in range(_HALVINGS):
            middle = at((near.icc + far.icc) / 2)
            if middle is None:
                break
            near, far = (middle, far) if middle.broken == near.broken else (near, middle)
        return [far.icc]
    return []


def claim_finding(result: ClaimResult) -> str:
    claim, (_, ours, judged, broken, *_) = result.claim, result.stated
    claimed = f"{claim.value:.{claim.decimals - 2}%}"
    if np.isnan(ours.value):
        return f"Not comparable: this method gives no {claim.quantity} for this design."
    gap = f", a gap of {abs(judged.z):.1f} joint errors" if 0 < abs(judged.z) < np.inf else ""
    found = (
        f"the rerun's {claim.quantity} is {ours.value:.1%} (Monte Carlo error "
        f"{100 * ours.mcse:.1f}) against the claimed {claimed}{gap}"
    )
    if judged.verdict == AGREES:
        unseen = 100 * (limit(1) * judged.mcse + 0.5 * 10.0**-claim.decimals)
        return f"Agrees: {found}. A gap under about {unseen:.2g} points would not show."
    if judged.verdict != DIFFERS:
        return f"Not comparable: {found}, but on too few trials to tell."
    return f"Differs: {found}. That is {'worse' if broken else 'better'} than claimed."


def validity_warning(result: ClaimResult) -> str:
    """Power is worth nothing from a test that also rejects the truth. Empty if all is well."""
    invalid = [step for step in result.steps if step.undercovers]
    if result.claim.quantity != "power" or not invalid:
        return ""
    nearest = min(invalid, key=lambda step: abs(step.icc - result.stated.icc))
    name = icc_name(result.scenario)
    worst = min(step.coverage for step in invalid)
    lead = (
        "This test is not valid here"
        if result.stated.undercovers
        else "This test is not always valid"
    )
    further = f", and in as few as {worst:.1%} among the values tried"
    return (
        f"{lead}, so its power can mislead. Where the {name} is {nearest.icc:.2g}, its "
        f"{100 * (1 - result.scenario.alpha):g}% interval covers the truth in "
        f"{nearest.coverage:.1%} of trials{further if worst < nearest.coverage else ''}. "
        "Check its type I error too."
    )


def tipping_finding(result: ClaimResult) -> str:
    stated, name = result.stated, icc_name(result.scenario)
    if len(result.steps) < 2:
        return f"The {name} could not be varied here."
    moves = " or ".join(
        f"{'rises' if step.icc > stated.icc else 'falls'} to about {step.icc:.2g} "
        f"({result.claim.quantity} {step.ours.value:.1%})"
        for step in result.steps
        if step.icc in result.turns
    )
    span = f"tried, from {result.steps[0].icc:g} to {result.steps[-1].icc:g}"
    if stated.broken:
        ending = (
            f"It comes within Monte Carlo error if that {moves}"
            if moves
            else f"So it is at every other value {span}"
        )
        return f"The claim is already broken at the stated {name} of {stated.icc:.3g}. {ending}."
    if moves:
        return f"The claim breaks if the {name} {moves}, from the stated {stated.icc:.3g}."
    return f"The claim does not break at any {name} {span}."
