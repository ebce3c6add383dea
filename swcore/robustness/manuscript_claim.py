"""Rerun one claim from a manuscript, and find how far the ICC can move before it breaks."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from swcore.correlation.resolved import resolve
from swcore.departures.changes import icc_of, with_icc
from swcore.departures.declared import ICC
from swcore.departures.departure import Assumed
from swcore.errors import InputError
from swcore.formatting import as_stated
from swcore.inference.permutation import allocations_used, no_interval
from swcore.published.agreement import DIFFERS, Judged, judge
from swcore.published.sources import Ours
from swcore.rules.analysis import fitter_of
from swcore.rules.check import checked
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.simulation.engine import Replicates
from swcore.simulation.rates import Rate
from swcore.simulation.runner import Runner
from swcore.simulation.scenario_runs import plan
from swcore.simulation.summary import summarise
from swcore.simulation.verdicts import Verdict, floor_for, verdict_on
from swcore.study.nulls import is_null, null_truth
from swcore.study.prepare import prepare

_HALVINGS = 3  # Of the step in ICC at which the claim turns.
_FIRST_TRIALS = 1000  # The most at the stated ICC, before anything is shown.
_SKETCH_TRIALS = 100  # At each other ICC, in a first look.
_USUAL_RUNS = 15  # About as many as one claim takes, for its progress.
_WIDE_GAP = 0.05  # A manuscript's small run does not excuse a number that is this far out.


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
            f"claimed value: this is a percentage. Type {100 * value:g} for {as_stated(value)}, or "
            f"{text}% if you mean that."
        )
    return Claim(quantity, value / 100, len(fraction) + 2, replicates)


class ClaimAt(NamedTuple):
    """The claim at one ICC. `judged` allows for the Monte Carlo errors of both sides.

    `validity` is the verdict on the rerun alone, from the rate at which it `kept` its level: by the
    type I error if that is the claim, and otherwise by coverage. It is None without any interval.
    """

    icc: float
    ours: Ours
    judged: Judged
    broken: bool
    coverage: float
    kept: Rate
    validity: Verdict | None


@dataclass(frozen=True, eq=False)
class ClaimResult:
    """`steps` are sorted by ICC. `turns` holds the nearest ICC on each side of the stated one, if
    any, at which the claim changes between standing and broken. A claim of power also has its
    test rerun `without_effect`, at the stated ICC."""

    claim: Claim
    scenario: Scenario
    stated: ClaimAt
    steps: tuple[ClaimAt, ...] = field(repr=False)
    turns: tuple[float, ...]
    notes: tuple[str, ...]
    without_effect: ClaimAt | None = None

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "icc": step.icc,
                "ours": step.ours.value,
                "own_mcse": step.ours.mcse,
                "trials": step.ours.replicates,
                **step.judged._asdict(),
                "broken": step.broken,
                "coverage": step.coverage,
                "validity": str(step.validity or "unknown"),
            }
            for step in self.steps
        )


def claim_scenario(scenario: Scenario, method: AnalysisSpec, quantity: str) -> Scenario:
    single = scenario.model_copy(update={"analysis": (method,), "sweep": ()})
    single = checked((null_truth(single) if quantity == "type I error" else single).to_dict())
    if quantity == "coverage" and method.permutations:
        used = allocations_used(resolve(single).schedule, method.permutations)
        if reason := no_interval(fitter_of(method, single), used, single.alpha):
            raise InputError(
                f"This permutation test gives no interval. {reason} Check its type I error instead."
            )
    if quantity == "power" and is_null(single):
        raise InputError("truth.effect: a claim about power needs an effect other than zero.")
    return single


def _is_broken(claim: Claim, ours: Ours, judged: Judged, fails: bool, alpha: float) -> bool:
    """Worse than claimed beyond the errors of both runs. The rerun's error alone counts where the
    gap is wide, or where the claim passes an invalid method as valid."""
    if not judged.z * claim.harmful_sign > 0:
        return False
    if judged.verdict == DIFFERS:
        return True
    rate = claim.value if claim.quantity == "type I error" else 1 - claim.value
    invalid = claim.quantity != "power" and fails
    if invalid and rate <= alpha + 1e-9:
        return True
    if judge(claim.value, claim.decimals, 0, ours).verdict != DIFFERS:
        return False
    admitted = 1 - rate < floor_for(alpha)
    return (invalid and not admitted) or abs(ours.value - claim.value) > _WIDE_GAP


def claim_at(
    claim: Claim, scenario: Scenario, icc: float | None, trials: int, settled: bool
) -> tuple[ClaimAt, tuple[str, ...]]:
    """The claim at another ICC or, with None, at the stated one and with the run's notes. A close
    call is `settled` with more trials."""
    scenario = scenario if icc is None else with_icc(scenario, icc)
    (point,) = plan(scenario.model_copy(update={"replicates": trials}))
    study, floor = prepare(point.scenario), floor_for(scenario.alpha)
    method = study.models[0].first_method
    # A type I error is read from coverage, since a GEE's target need not be zero without an effect
    # within clusters. Only a test that may have no interval is read from its p-value.
    by_test = claim.quantity == "type I error" and not method[1]

    def kept(results: list[Replicates]) -> Rate:
        (found,) = results
        return found.rejection(*method).opposite if by_test else found.intervals(*method).coverage

    results = Runner().settle(study, trials, point.batch, kept, floor, None if settled else trials)
    coverage, level = results[0].intervals(*method).coverage.answered, kept(results)
    rates = {
        "coverage": level,
        "type I error": level.opposite,
        "power": results[0].rejection(*method),
    }
    rate = rates[claim.quantity].answered
    ours = Ours(rate.value, rate.mcse, rate.trials, True)
    validity = verdict_on(level, floor) if level.answered.trials else None
    judged = judge(claim.value, claim.decimals, claim.replicates, ours)
    broken = _is_broken(claim, ours, judged, validity is Verdict.FAILS, scenario.alpha)
    found = ClaimAt(icc_of(scenario), ours, judged, broken, coverage.value, level, validity)
    if icc is not None:
        return found, ()
    whole = replace(study, scenario=scenario.model_copy(update={"replicates": level.trials}))
    return found, summarise(whole, results).notes


Rerun = Callable[[Claim, Scenario, float | None, int, bool], tuple[ClaimAt, tuple[str, ...]]]


def check_claim(claim: Claim, scenario: Scenario, runner: Runner | None = None) -> ClaimResult:
    """`scenario` comes from `claim_scenario`. Every ICC gets the same random numbers.

    Whoever is watching sees the stated ICC first, and then a sketch of the others.
    """
    running = runner or Runner()

    @cache
    def rerun(*request: Any) -> tuple[ClaimAt, tuple[str, ...]]:
        return running.run_one(claim_at, *request, units=request[3], setup=_SKETCH_TRIALS)

    running.begin(_USUAL_RUNS * (scenario.replicates + _SKETCH_TRIALS), guessed=True)
    if running.is_watched and scenario.replicates > 2 * _SKETCH_TRIALS:
        first = scenario.model_copy(update={"replicates": min(scenario.replicates, _FIRST_TRIALS)})
        for sketch in (0, _SKETCH_TRIALS):
            running.show(_over_icc(claim, first, rerun, sketch))
    result = _over_icc(claim, scenario, rerun, None)
    running.finish()
    return result


def _over_icc(claim: Claim, scenario: Scenario, rerun: Rerun, sketch: int | None) -> ClaimResult:
    """A `sketch` gives the other ICCs only that many trials, perhaps 0, and finds no turns."""
    stated, notes = rerun(claim, scenario, None, scenario.replicates, True)
    steps = {stated.icc: stated}
    skipped: list[float] = []

    def at(icc: float) -> ClaimAt | None:
        try:
            step, _ = rerun(claim, scenario, icc, sketch or scenario.replicates, not sketch)
        except InputError:
            step = None
        if step is None or np.isnan(step.ours.value):
            skipped.append(icc)
            return None
        steps[icc] = step._replace(icc=icc)
        return steps[icc]

    turns: list[float] = []
    if sketch != 0 and not np.isnan(stated.ours.value):
        ladder = ICC.strengths_for(Assumed(scenario)).claim
        lower = [icc for icc in reversed(ladder) if icc < stated.icc - 1e-9]
        higher = [icc for icc in ladder if icc > stated.icc + 1e-9]
        for side in (lower, higher):
            outward = [step for icc in side if (step := at(icc))]
            turns += [] if sketch else _first_turn(stated, outward, at)
    if skipped:
        values = ", ".join(f"{icc:.3g}" for icc in sorted(skipped))
        notes += (f"This truth is impossible, or has no result, where the ICC is {values}.",)
    ordered = tuple(step for _, step in sorted(steps.items()))
    without_effect = None
    if claim.quantity == "power":
        nominal = Claim("type I error", scenario.alpha, 6)
        with suppress(InputError):  # A binary truth's correlations can need its effect.
            null = claim_scenario(scenario, scenario.analysis[0], nominal.quantity)
            without_effect, _ = rerun(nominal, null, None, scenario.replicates, True)
    return ClaimResult(claim, scenario, stated, ordered, tuple(turns), notes, without_effect)


def _first_turn(
    near: ClaimAt, outward: list[ClaimAt], at: Callable[[float], ClaimAt | None]
) -> list[float]:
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
