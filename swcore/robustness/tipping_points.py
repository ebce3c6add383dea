"""For a reviewer who has only the paper: how large a departure from its assumptions would
overturn its result? docs/stress-test.md gives the method."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby
from math import isfinite, isnan, log, nan
from typing import NamedTuple

import numpy as np
import pandas as pd

from swcore.correlation.components import cluster_covariance
from swcore.correlation.resolved import resolve
from swcore.departures import changes, registry
from swcore.departures.departure import Assumed, NotTried
from swcore.departures.registry import Variant
from swcore.errors import InputError, UndefinedError
from swcore.families import natural_effect
from swcore.fitting.estimators import ESTIMATORS
from swcore.outcomes import BASELINE_KEYS
from swcore.robustness.departed_trials import DepartedTrials, Method, working_model
from swcore.rules.check import checked
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.simulation.engine import Replicates
from swcore.simulation.rates import Rate
from swcore.simulation.runner import Runner
from swcore.simulation.verdicts import Verdict, floor_for, verdict_on
from swcore.study.restructure import with_structure
from swcore.truth.means import baseline_and_effect, link_of

_SKETCH_TRIALS = 200
_SEEN = 0.1  # An analysis that sees less of the average effect than this says nothing about it.


class Reported(NamedTuple):
    """As printed: a difference, or a ratio."""

    estimate: float
    lower: float
    upper: float


@dataclass(frozen=True)
class PaperResult:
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
        return floor_for(self.truth.alpha)

    @cached_property
    def plan(self) -> Assumed:
        towards = self.unit if self.linked.estimate >= 0 else -self.unit
        try:
            unit = abs(_on_truth_scale(self.truth, self.method, towards))
        except InputError:
            unit = nan  # The departures that need it are then refused.
        return Assumed(self.truth, unit, (self.unit, self.link))


class Behaviour(NamedTuple):
    """The paper's method under one truth. Its intervals would have to be `stretch` times as wide
    to keep their promise, leaving aside the `bias` of their centres."""

    coverage: Rate
    stretch: float
    bias: float
    target: float
    half_width: float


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


def measure(paper: PaperResult, truth: Scenario, *, settled: bool = False) -> Behaviour:
    """A close call is `settled` with more trials. All but the coverage come from the first ones,
    whose random numbers every truth shares."""
    trials, count = DepartedTrials(paper.truth, truth, [paper.method]), truth.replicates

    def covered(results: list[Replicates]) -> Rate:
        return trials.intervals(results, paper.method).coverage

    most = None if settled else count
    results = Runner().settle(trials.study, count, trials.batch, covered, paper.floor, most)
    lower, upper, target = trials.intervals(results, paper.method)
    lower, upper = lower[:count], upper[:count]
    usable = np.isfinite(upper - lower) & (upper > lower)
    if usable.sum() < max(len(lower) / 2, 2):
        raise InputError(
            "This method gives no interval in most trials of this design. Check the design, or "
            "choose another standard error."
        )
    errors, widths = ((lower + upper) / 2 - target)[usable], (upper - lower)[usable] / 2
    stretch = np.quantile(np.abs(errors - errors.mean()) / widths, 1 - truth.alpha)
    found = (stretch, errors.mean(), target, np.median(widths))
    return Behaviour(covered(results), *map(float, found))


def read_paper(scenario: Scenario, spec: AnalysisSpec, reported: Reported) -> PaperResult:
    """Only the design, outcome, ICC and any IAC of `scenario` are used."""
    if scenario.design.kind == "four_level":
        raise InputError(
            "A four-level trial has no periods in which to decay or delay, and its effect cannot "
            "vary here. Check its coverage over the ICC instead."
        )
    level = "EXCH" if scenario.design.sampling == "cross_sectional" else "COHORT"
    data = changes.with_effect(with_structure(scenario, level), 0.0).to_dict()
    used = "outcome link structure icc iac cluster_sd person_sd residual_sd".split()
    used += BASELINE_KEYS
    data["truth"] = {key: value for key, value in data["truth"].items() if key in used}
    model = level if spec.model == "true" else spec.model
    spec = spec.model_copy(update={"model": model, "covariate": "none"})
    checked(data | {"analysis": [spec.model_dump(exclude_none=True)]})
    plain = checked(data)
    working = working_model(plain, spec)
    method, link = Method(spec, *working.first_method), working.fitter.link.name
    linked = _linked(reported, link, plain.truth.kind.effect_names[link])
    if plain.truth.kind.linear:
        # The outcome's SD is the one that makes a typical interval as wide as the reported one.
        plain = changes.with_icc(plain, changes.icc_of(plain))
        plain = changes.changed(plain, residual_sd=None, total_sd=1.0)
        paper = PaperResult(reported, linked, link, plain, method)
        plain = changes.changed(plain, total_sd=paper.half_width / measure(paper, plain).half_width)
    truth = changes.with_effect(plain, _on_truth_scale(plain, method, linked.estimate))
    return PaperResult(reported, linked, link, truth, method)


def pools_periods(paper: PaperResult) -> bool:
    """Whether its ICC is an average over all pairs in a cluster, and not that within a period."""
    return not ESTIMATORS[paper.method.fit.model].needs_periods


def _with_pooled_icc(truth: Scenario) -> Scenario:
    """With the ICC within a period raised until its average over all pairs is the reported one."""
    schedule, parts = resolve(truth).schedule, resolve(truth).components
    pairs = schedule.sizes.T @ schedule.sizes - np.diag(schedule.sizes.sum(0))
    between = cluster_covariance(parts, schedule.times, np.zeros(schedule.periods))
    between = np.reshape(between, pairs.shape)
    if not between[0, 0]:
        return truth
    kept = float(np.average(between, weights=pairs) / between[0, 0])
    return changes.with_icc(truth, changes.icc_for_share(truth, 1 / kept))


def truth_with(paper: PaperResult, variant: Variant) -> Scenario:
    truth = registry.departed(paper.plan, [variant])
    pooled = variant.departure.part == "structure" and pools_periods(paper)
    return _with_pooled_icc(truth) if pooled else truth


def _under(paper: PaperResult, variant: Variant, settled: bool) -> Behaviour | NotTried:
    try:
        return measure(paper, truth_with(paper, variant), settled=settled)
    except (InputError, UndefinedError) as error:
        return NotTried.refused(variant.words(paper.plan), error)


class Mended(NamedTuple):
    """The reported interval, on the link scale, once it is mended for a departure at `strength`.
    Its ends are NaN where the analysis would say nothing of the average effect."""

    strength: float
    coverage: Rate
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class TippingPoints:
    """`curves` are by the departure's name, and each starts at a strength of 0."""

    paper: PaperResult
    base: Behaviour
    curves: dict[str, list[Mended]]
    not_tried: tuple[NotTried, ...]

    def verdict(self, coverage: Rate) -> Verdict:
        return verdict_on(coverage, self.paper.floor)

    def first_with(self, name: str, verdict: Verdict) -> Mended | None:
        return next((p for p in self.curves[name] if self.verdict(p.coverage) is verdict), None)

    def coverage_tip(self, name: str) -> float | None:
        """Where coverage last crosses the floor before it clearly fails."""
        if (failing := self.first_with(name, Verdict.FAILS)) is None:
            return None
        curve = self.curves[name][: self.curves[name].index(failing) + 1]
        margins = [point.coverage.value - self.paper.floor for point in curve]
        if not (above := [index for index, margin in enumerate(margins) if margin > 0]):
            return failing.strength
        return _first_zero(curve[above[-1] :], margins[above[-1] :])

    def null_tip(self, name: str) -> float | None:
        curve = [point for point in self.curves[name] if not isnan(point.lower)]
        positive = self.paper.linked.estimate > 0
        return _first_zero(curve, [p.lower if positive else -p.upper for p in curve])

    @property
    def first_blind(self) -> Variant | None:
        """The weakest departure tried at which the analysis says nothing of the average effect."""
        points = ((name, point) for name, curve in self.curves.items() for point in curve)
        return next((Variant(name, p.strength) for name, p in points if isnan(p.lower)), None)

    @property
    def rates(self) -> list[Rate]:
        return [point.coverage for curve in self.curves.values() for point in curve]

    @property
    def table(self) -> pd.DataFrame:
        """The ends are as the paper prints them, and `coverage` is of all the trials."""
        return pd.DataFrame(
            {
                "doubt": name,
                "amount": point.strength,
                "coverage": point.coverage.value,
                "failed": point.coverage.failed_share,
                "trials": point.coverage.trials,
                "verdict": str(self.verdict(point.coverage)),
                "lower": natural_effect(self.paper.link, point.lower),
                "upper": natural_effect(self.paper.link, point.upper),
            }
            for name, curve in self.curves.items()
            for point in curve
        )


def _first_zero(curve: Sequence[Mended], margins: Sequence[float]) -> float | None:
    """Where a margin first runs out, along straight lines between the points."""
    x, y = [point.strength for point in curve], np.array(margins)
    if not (out := np.flatnonzero(y <= 0)).size:
        return None
    if (at := out[0]) == 0:
        return float(x[at])
    return float(x[at - 1] + (x[at] - x[at - 1]) * y[at - 1] / (y[at - 1] - y[at]))


def _mended(paper: PaperResult, base: Behaviour, variant: Variant, found: Behaviour) -> Mended:
    estimate, lower, upper = paper.linked
    bias, extra = variant.departure.bias, found.bias - base.bias
    # With no effect there is nothing for a factor to act on, so the paper's test stands.
    stretch = base.stretch if bias == "factor" else found.stretch
    ends = estimate + max(stretch, 1) * np.array([lower - estimate, upper - estimate])
    if bias == "shift":
        ends -= extra
    elif bias == "factor":
        seen = 1 + extra / (found.target or nan)
        ends /= seen if seen > _SEEN else nan
    return Mended(variant.strength, found.coverage, *map(float, ends))


def _to_try(paper: PaperResult) -> tuple[list[Variant], list[NotTried]]:
    wanted, absent = registry.variants(paper.plan, "tipping")
    idle = {}
    for departure in (each.departure for each in wanted):
        if departure.bias == "factor" and not paper.linked.estimate:
            idle[departure] = NotTried(departure.noun, "the reported effect is zero")
        elif departure.part == "structure" and not changes.icc_of(paper.truth):
            idle[departure] = NotTried(departure.noun, "the reported ICC is zero")
    return [each for each in wanted if each.departure not in idle], [*absent, *idle.values()]


def _trace(paper: PaperResult, runner: Runner, *, settled: bool) -> TippingPoints:
    """A curve ends at the first strength that this outcome cannot have."""
    step = partial(runner.run_one, units=paper.truth.replicates, setup=_SKETCH_TRIALS)
    base = step(partial(measure, settled=settled), paper, paper.truth)
    (wanted, absent), curves = _to_try(paper), dict[str, list[Mended]]()
    for name, ladder in groupby(wanted, lambda variant: variant.name):
        for variant in ladder:
            if isinstance(found := step(_under, paper, variant, settled), NotTried):
                absent.append(found)
                break
            if name not in curves:
                curves[name] = [_mended(paper, base, Variant(name, 0.0), base)]
            curves[name].append(_mended(paper, base, variant, found))
    if not curves:
        raise InputError("This outcome cannot have any of the truths to try. Lower its ICC.")
    return TippingPoints(paper, base, curves, tuple(absent))


def find_tipping_points(
    scenario: Scenario, spec: AnalysisSpec, reported: Reported, runner: Runner | None = None
) -> TippingPoints:
    """Whoever is watching sees a sketch first."""
    runner, asked = runner or Runner(), scenario.replicates
    sketched = runner.is_watched and asked > 2 * _SKETCH_TRIALS
    counts = [_SKETCH_TRIALS, asked] if sketched else [asked]
    for trials in counts:
        shorter = scenario.model_copy(update={"replicates": trials})
        paper = runner.call(read_paper, shorter, spec, reported, size=trials + _SKETCH_TRIALS)
        if trials == counts[0]:
            runner.begin((1 + len(_to_try(paper)[0])) * sum(counts), guessed=True)
        runner.show(found := _trace(paper, runner, settled=trials == asked))
    runner.finish()
    return found
