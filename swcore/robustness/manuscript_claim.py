"""Rerun one claim from a manuscript, and find how far the ICC can move before it breaks."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from swcore.correlation.resolved import resolve
from swcore.departures.changes import icc_of, with_icc
from swcore.errors import InputError
from swcore.formatting import as_stated
from swcore.inference.permutation import allocations_used, no_interval
from swcore.levels import DOUBTFUL, INVALID, validity
from swcore.published.agreement import DIFFERS, Judged, judge
from swcore.published.rerun import HERE
from swcore.published.sources import Ours
from swcore.report.sentences.simulation import rows_of
from swcore.rules.analysis import fitter_of
from swcore.rules.check import checked
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.simulation.summary import summarise
from swcore.study.nulls import is_null, null_truth
from swcore.study.prepare import prepare

_LADDER = (0, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5)
_HALVINGS = 3
_BEYOND = (1.25, 1.5, 2)  # Times a stated value that is near the ladder's top, or past it.
RUNS = 2 + len(_LADDER) + _HALVINGS  # About as many as one claim takes.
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


class Step(NamedTuple):
    """The claim at one ICC. `judged` allows for the Monte Carlo errors of both sides.

    `validity` is from the rerun alone: of the type I error if that is the claim, and otherwise of
    the same method's `coverage`.
    """

    icc: float
    ours: Ours
    judged: Judged
    broken: bool
    coverage: float
    validity: str


@dataclass(frozen=True, eq=False)
class ClaimResult:
    """`steps` are sorted by ICC. `turns` holds the nearest ICC on each side of the stated one, if
    any, at which the claim changes between standing and broken. A claim of power also has its
    test rerun `without_effect`, at the stated ICC."""

    claim: Claim
    scenario: Scenario
    stated: Step
    steps: tuple[Step, ...] = field(repr=False)
    turns: tuple[float, ...]
    notes: tuple[str, ...]
    without_effect: Step | None = None

    @property
    def table(self) -> pd.DataFrame:
        rows = [(s.icc, *s.ours[:3], *s.judged, *s[3:]) for s in self.steps]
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
            "validity",
        ]
        return pd.DataFrame(rows, columns=columns)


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


def _error_rate(quantity: str, value: float) -> float:
    return value if quantity == "type I error" else 1 - value


def _is_broken(claim: Claim, ours: Ours, judged: Judged, level: str, alpha: float) -> bool:
    """Worse than claimed beyond the errors of both runs. The rerun's error alone counts where the
    gap is wide, or where the claim passes an invalid method as valid."""
    if not judged.z * claim.harmful_sign > 0:
        return False
    if judged.verdict == DIFFERS:
        return True
    rate = _error_rate(claim.quantity, claim.value)
    invalid = claim.quantity != "power" and level == INVALID
    if invalid and rate <= alpha + 1e-9:
        return True
    if judge(claim.value, claim.decimals, 0, ours).verdict != DIFFERS:
        return False
    admitted = validity(rate, claim.replicates, alpha) in (INVALID, DOUBTFUL)
    return (invalid and not admitted) or abs(ours.value - claim.value) > _WIDE_GAP


def step_at(
    claim: Claim, scenario: Scenario, icc: float | None, trials: int
) -> tuple[Step, tuple[str, ...]]:
    """The claim, with the run's notes, at another ICC or with None at the stated one."""
    scenario = scenario if icc is None else with_icc(scenario, icc)
    scenario = scenario.model_copy(update={"replicates": trials})
    ((_, results),) = HERE.simulate([scenario])
    study = prepare(scenario)
    summary = summarise(study, results)
    (model,) = study.models
    se = "permutation" if model.spec.permutations else model.spec.se[0]
    table = summary.table[(summary.table["model"] == model.label) & (summary.table["se"] == se)]

    def rate_of(measure: str) -> Ours:
        """A permutation test may have no interval."""
        found = (Ours(r.value, r.mcse, r.replicates, True) for r in rows_of(table, measure))
        return next(found, Ours(np.nan, np.nan, 0, True))

    coverage, rejection = rate_of("coverage"), rate_of("rejection")
    ours = coverage if claim.quantity == "coverage" else rejection
    rate = coverage if claim.quantity == "power" else ours
    level = validity(_error_rate(claim.quantity, rate.value), rate.replicates, scenario.alpha)
    judged = judge(claim.value, claim.decimals, claim.replicates, ours)
    broken = _is_broken(claim, ours, judged, level, scenario.alpha)
    return Step(icc_of(scenario), ours, judged, broken, coverage.value, level), summary.notes


def check_claim(
    claim: Claim,
    scenario: Scenario,
    rerun: Callable[..., tuple[Step, tuple[str, ...]]] = step_at,
    sketch: int | None = None,
) -> ClaimResult:
    """`scenario` comes from `claim_scenario`. Every ICC gets the same random numbers.

    A `sketch` gives the other ICCs only that many trials, perhaps 0, and finds no turns.
    """
    stated, notes = rerun(claim, scenario, None, scenario.replicates)
    steps = {stated.icc: stated}
    skipped: list[float] = []

    def at(icc: float) -> Step | None:
        try:
            step, _ = rerun(claim, scenario, icc, sketch or scenario.replicates)
        except InputError:
            step = None
        if step is None or np.isnan(step.ours.value):
            skipped.append(icc)
            return None
        steps[icc] = step._replace(icc=icc)
        return steps[icc]

    turns: list[float] = []
    if sketch != 0 and not np.isnan(stated.ours.value):
        lower = [icc for icc in reversed(_LADDER) if icc < stated.icc - 1e-9]
        higher = [icc for icc in _LADDER if icc > stated.icc + 1e-9]
        higher += [stated.icc * times for times in _BEYOND if stated.icc * times > _LADDER[-1]]
        for side in (lower, higher):
            outward = [step for icc in side if (step := at(icc))]
            turns += [] if sketch else _first_turn(stated, outward, at)
    if skipped:
        values = ", ".join(f"{icc:g}" for icc in sorted(skipped))
        notes += (f"This truth is impossible, or has no result, where the ICC is {values}.",)
    ordered = tuple(step for _, step in sorted(steps.items()))
    without_effect = None
    if claim.quantity == "power":
        nominal = Claim("type I error", scenario.alpha, 6)
        with suppress(InputError):  # A binary truth's correlations can need its effect.
            null = claim_scenario(scenario, scenario.analysis[0], nominal.quantity)
            without_effect, _ = rerun(nominal, null, None, scenario.replicates)
    return ClaimResult(claim, scenario, stated, ordered, tuple(turns), notes, without_effect)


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
