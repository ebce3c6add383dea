"""For a reviewer who has only the paper: how much decay, variation in the effect or delay would
overturn its result? docs/stress-test.md gives the method."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import isfinite, log
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from swcore.correlation.resolved import resolve
from swcore.departures import changes
from swcore.errors import InputError, UndefinedError
from swcore.families import natural_effect
from swcore.fitting.estimators import ESTIMATORS
from swcore.robustness.intervals import PERMUTATION, Method, intervals, working_model
from swcore.rules.check import checked
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.study.restructure import with_structure
from swcore.truth.means import baseline_and_effect, link_of

DECAY, VARIATION, DELAY = "decay", "variation", "delay"
_STEPS = {
    DECAY: (0.05, 0.1, 0.2, 0.3, 0.5, 0.8),  # The share of the correlation lost each period.
    VARIATION: (0.25, 0.5, 0.75, 1, 1.5, 2),  # The SD of the effect, over `Paper.unit`.
    DELAY: (0.25, 0.5, 0.75, 1, 1.5, 2),  # Periods before the effect starts.
}
RUNS = 2 + sum(map(len, _STEPS.values()))
_SEEN = 0.1  # An analysis that sees less of the average effect than this says nothing about it.


class Reported(NamedTuple):
    """As printed: a difference, or a ratio."""

    estimate: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Paper:
    """`truth` is what the paper's analysis takes for granted, with the reported estimate as its
    effect. `linked` is `reported` on the scale of `link`."""

    reported: Reported
    linked: Reported
    link: str
    truth: Scenario
    method: Method

    @property
    def scenario(self) -> Scenario:
        return self.truth.model_copy(update={"analysis": (self.method.alone(),)})

    @property
    def effect_name(self) -> str:
        return self.truth.truth.kind.effect_names[self.link]

    @property
    def half_width(self) -> float:
        return (self.linked.upper - self.linked.lower) / 2

    @property
    def significant(self) -> bool:
        return self.linked.lower > 0 or self.linked.upper < 0

    @property
    def unit(self) -> float:
        """What variation is measured in: the estimate, unless that is small beside its interval."""
        return max(abs(self.linked.estimate), self.half_width / 2)

    @property
    def floor(self) -> float:
        return 1 - 2 * self.truth.alpha


class Point(NamedTuple):
    """The paper's method under one truth. Its intervals would have to be `stretch` times as wide
    to keep their promise, leaving aside the `bias` of their centres."""

    coverage: float
    stretch: float
    bias: float
    target: float
    half_width: float
    failed: float


def _linked(reported: Reported, link: str, name: str) -> Reported:
    if not all(map(isfinite, reported)) or not reported.lower < reported.estimate < reported.upper:
        raise InputError("reported result: the estimate must lie between the ends of its interval.")
    if link == "identity":
        if not 1e-9 < reported.upper - reported.lower < 1e9:
            raise InputError("reported result: change its units, so that the interval is nearer 1.")
        return reported
    if reported.lower <= 0:
        raise InputError(
            f"reported result: this model gives the {name}, which is above 0. Type the ratio "
            "itself and not its log, or choose a linear model for a difference."
        )
    return Reported(*map(log, reported))


def _on_truth_scale(scenario: Scenario, method: Method, effect: float) -> float:
    link, own = working_model(scenario, method.fit).fitter.link, link_of(scenario.truth)
    if link == own:
        return effect
    control = baseline_and_effect(scenario.truth)[0]
    with np.errstate(invalid="ignore", divide="ignore"):
        found = float(
            own.forward(link.inverse(link.forward(own.inverse(control)) + effect)) - control
        )
    if not isfinite(found):
        raise InputError(
            "reported result: from this control value, that effect leads to an impossible risk or "
            "rate. Type a difference as a proportion, such as 0.05, and check the control value."
        )
    return found


def measure(paper: Paper, truth: Scenario) -> Point:
    method = paper.method
    (lower, upper), target = intervals(paper.truth, truth, [method], 0, truth.replicates)[method]
    covered = float(((lower <= target) & (target <= upper)).mean())
    usable = np.isfinite(upper - lower) & (upper > lower)
    if usable.sum() < max(len(lower) / 2, 2):
        raise InputError(
            "This method gives no interval in most trials of this design. Check the design, or "
            "choose another standard error."
        )
    errors, widths = ((lower + upper) / 2 - target)[usable], (upper - lower)[usable] / 2
    stretch = np.quantile(np.abs(errors - errors.mean()) / widths, 1 - truth.alpha)
    found = (stretch, errors.mean(), target, np.median(widths), 1 - usable.mean())
    return Point(covered, *map(float, found))


def read_paper(scenario: Scenario, spec: AnalysisSpec, reported: Reported) -> Paper:
    """Only the design, outcome, ICC and any IAC of `scenario` are used."""
    if scenario.design.kind == "four_level":
        raise InputError(
            "A four-level trial has no periods in which to decay or delay, and its effect cannot "
            "vary here. Check its coverage over the ICC instead."
        )
    level = "EXCH" if scenario.design.sampling == "cross_sectional" else "COHORT"
    data = changes.with_effect(with_structure(scenario, level), 0.0).to_dict()
    used = "outcome link structure icc iac cluster_sd person_sd residual_sd p_control rate_control"
    data["truth"] = {key: value for key, value in data["truth"].items() if key in used.split()}
    model = level if spec.model == "true" else spec.model
    spec = spec.model_copy(update={"model": model, "covariate": "none"})
    checked(data | {"analysis": [spec.model_dump(exclude_none=True)]})
    plain = checked(data)
    method = Method(spec, *((PERMUTATION, "") if spec.permutations else (spec.se[0], spec.df[0])))
    link = working_model(plain, spec).fitter.link.name
    linked = _linked(reported, link, plain.truth.kind.effect_names[link])
    if plain.truth.kind.linear:
        # The outcome's SD is the one that makes a typical interval as wide as the reported one.
        plain = changes.with_icc(plain, changes.icc_of(plain))
        plain = changes.changed(plain, residual_sd=None, total_sd=1.0)
        paper = Paper(reported, linked, link, plain, method)
        plain = changes.changed(plain, total_sd=paper.half_width / measure(paper, plain).half_width)
    truth = changes.with_effect(plain, _on_truth_scale(plain, method, linked.estimate))
    return Paper(reported, linked, link, truth, method)


def pools_periods(paper: Paper) -> bool:
    """Whether its ICC is an average over all pairs in a cluster, and not that within a period."""
    return not ESTIMATORS[paper.method.fit.model].needs_periods


def _decayed(paper: Paper, lost: float) -> Scenario:
    truth, schedule = paper.truth, resolve(paper.truth).schedule
    base = "DTD" if truth.truth.structure == "EXCH" else "COHORT-DTD"
    decayed = changes.restructured(truth, base, 1 - lost)
    if not pools_periods(paper):
        return decayed
    pairs = schedule.sizes.T @ schedule.sizes - np.diag(schedule.sizes.sum(0))
    lags = np.abs(np.subtract.outer(schedule.times, schedule.times))
    kept = float(np.average((1 - lost) ** lags, weights=pairs))
    power = 1 if changes.icc_name(truth) == "ICC" else 0.5
    return changes.with_icc(decayed, changes.icc_of(truth) / kept**power)


def _truth(paper: Paper, doubt: str, amount: float) -> Scenario:
    truth = paper.truth
    if doubt == DECAY:
        return _decayed(paper, amount)
    if doubt == VARIATION:
        sign = np.sign(paper.linked.estimate) or 1.0
        unit = abs(_on_truth_scale(truth, paper.method, sign * paper.unit))
        return changes.with_varying_effect(truth, amount * unit)
    return changes.with_effect(truth, truth.truth.effect, np.clip(np.arange(1, 4) - amount, 0, 1))


def point_at(paper: Paper, doubt: str, amount: float) -> Point | None:
    """None where this outcome cannot have such a truth."""
    try:
        return measure(paper, _truth(paper, doubt, amount))
    except (InputError, UndefinedError):
        return None


def _steps(paper: Paper) -> Iterator[tuple[str, tuple[float, ...]]]:
    schedule = resolve(paper.truth).schedule
    if schedule.periods > 1:
        yield DECAY, _STEPS[DECAY]
    yield VARIATION, _STEPS[VARIATION]
    if len(schedule.exposure_times) > 1 and paper.linked.estimate:
        yield DELAY, tuple(d for d in _STEPS[DELAY] if d <= schedule.exposure_times[-1] - 1)


@dataclass(frozen=True, eq=False)
class Review:
    """`table` has a row for each `doubt` and `amount`: the method's `coverage`, and the `lower` and
    `upper` ends, on the link scale, of the reported interval once it is mended for that truth.
    They are NaN where the analysis would say nothing of the average effect."""

    paper: Paper
    base: Point
    table: pd.DataFrame

    @property
    def doubts(self) -> list[str]:
        return list(self.table["doubt"].unique())

    def curve(self, doubt: str) -> pd.DataFrame:
        return self.table[self.table["doubt"] == doubt]

    def coverage_tip(self, doubt: str) -> float | None:
        rows = self.curve(doubt)
        return _first_zero(rows["amount"], rows["coverage"] - self.paper.floor)

    def null_tip(self, doubt: str) -> float | None:
        rows = self.curve(doubt).dropna()
        nearer = rows["lower"] if self.paper.linked.estimate > 0 else -rows["upper"]
        return _first_zero(rows["amount"], nearer)

    @property
    def blind_delay(self) -> float | None:
        """The shortest delay tried at which the analysis says nothing of the average effect."""
        return next(iter(self.table.loc[self.table["lower"].isna(), "amount"]), None)

    @property
    def as_printed(self) -> pd.DataFrame:
        ends = self.table[["lower", "upper"]]
        return self.table.assign(**natural_effect(self.paper.link, ends))


def _first_zero(amounts: pd.Series, margins: pd.Series) -> float | None:
    """Where a margin first runs out, along straight lines between the points."""
    x, y = amounts.to_numpy(), margins.to_numpy()
    if not (out := np.flatnonzero(y <= 0)).size:
        return None
    if (at := out[0]) == 0:
        return float(x[at])
    return float(x[at - 1] + (x[at] - x[at - 1]) * y[at - 1] / (y[at - 1] - y[at]))


def _row(paper: Paper, base: Point, doubt: str, amount: float, point: Point) -> dict[str, Any]:
    estimate, lower, upper = paper.linked
    stretch, seen = point.stretch, 1.0
    if doubt == DELAY and amount:
        # A delay scales the estimate. With no effect there is none to delay, so the test stands.
        stretch, seen = base.stretch, 1 + (point.bias - base.bias) / (point.target or np.nan)
    ends = estimate + max(stretch, 1) * np.array([lower - estimate, upper - estimate])
    ends = ends / seen if seen > _SEEN else ends * np.nan
    found = {"doubt": doubt, "amount": amount, "coverage": point.coverage, "failed": point.failed}
    return found | {"lower": ends[0], "upper": ends[1]}


def review(paper: Paper, call: Callable[..., Any] = lambda f, *args: f(*args)) -> Review:
    """`call(function, *args)` does each simulation. They all share their random numbers."""
    base, rows = call(measure, paper, paper.truth), []
    for doubt, amounts in _steps(paper):
        found = []
        for amount in amounts:
            if (point := call(point_at, paper, doubt, amount)) is None:
                break
            found.append(_row(paper, base, doubt, amount, point))
        rows += [_row(paper, base, doubt, 0.0, base), *found] if found else []
    if not rows:
        raise InputError("This outcome cannot have any of the truths to try. Lower its ICC.")
    return Review(paper, base, pd.DataFrame(rows))
