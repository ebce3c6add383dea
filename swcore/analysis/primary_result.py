"""The primary analysis's result, and how far other defensible analyses move it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from swcore import wording
from swcore.analysis.fits import FittedModel
from swcore.analysis.primary import PERMUTATION, NamedAnalysis, PrimaryChoice, methods_of, usual_df
from swcore.analysis.question import Question
from swcore.analysis.result import NOT_COMPUTED, layout_of
from swcore.design.effect_terms import EFFECT_MODELS
from swcore.design.estimand import AVERAGE
from swcore.errors import UndefinedError
from swcore.families import natural_effect
from swcore.fitting.estimator import Estimator
from swcore.formatting import as_stated, inline, listed, p_words
from swcore.inference.permutation import no_interval
from swcore.inference.wald import critical_value

PERMUTATIONS = 2999
CORRELATION, ERROR, SHAPE = "the correlation", "the standard error", "the shape of the effect"
_OTHER_ERRORS = ("KR", "model", "CR2", "KC", "CR3", "jackknife")
_OTHER_SHAPES = ("constant", "linear", "general")
# As a share of the interval's width, a move that is not worth naming.
_SLIGHT = 0.05


class Finding(NamedTuple):
    """One analysis's result, on the link scale. `varies` is the assumption in which it departs
    from the primary analysis, and `change` says how."""

    method: NamedAnalysis
    estimate: float
    lower: float
    upper: float
    p_value: float
    varies: str = ""
    change: str = ""

    @property
    def numbers(self) -> tuple[float, float, float]:
        return self.estimate, self.lower, self.upper


@dataclass(frozen=True, eq=False)
class Answer:
    """Without a `primary` finding, `why` says what went wrong."""

    outcome: str
    effect: str
    link: str
    level: float
    why: str
    primary: Finding | None = None
    fitter: Estimator | None = None
    estimand: str = ""
    others: tuple[Finding, ...] = ()
    cautions: tuple[str, ...] = ()

    def shown(self, value: float) -> str:
        """On the natural scale, to three figures or as many more as tell the limits apart."""
        assert self.primary
        with np.errstate(over="ignore"):
            natural, *ends = natural_effect(self.link, np.array([value, *self.primary.numbers[1:]]))
        if not np.isfinite(value) or not np.isfinite(natural):
            return f"{natural:g}".replace("inf", "∞").replace("-", "−")
        width = ends[1] - ends[0]
        size = max(abs(natural), 1e-300)
        digits = 3 + int(np.clip(np.log10(size / width), 0, 9)) if 0 < width < np.inf else 3
        text = f"{natural:z#.{digits}g}".rstrip(".")
        return (f"{natural:,.0f}" if 1000 <= round(size) < 1e15 else text).replace("-", "−")

    def span(self, finding: Finding) -> str:
        return f"{self.shown(finding.lower)} to {self.shown(finding.upper)}"

    @property
    def headline(self) -> str:
        if not (found := self.primary):
            return f"The primary analysis has no result. {self.why}"
        return (
            f"The {self.effect} for “{self.outcome}”, intervention against control, is "
            f"{self.shown(found.estimate)} ({as_stated(self.level)} interval {self.span(found)}; "
            f"{p_words(found.p_value)})."
        )

    @property
    def analysis(self) -> str:
        """Which analysis is primary, and why."""
        return f"Primary analysis: {self.primary.method.words}. {self.why}" if self.primary else ""

    def move(self, other: Finding) -> float:
        """The furthest that it shifts the estimate or a limit."""
        assert self.primary
        pairs = zip(other.numbers, self.primary.numbers, strict=True)
        return max((abs(a - b) for a, b in pairs if np.isfinite(b)), default=0.0)

    @property
    def sensitivity(self) -> str:
        if not (found := self.primary):
            return ""
        if not self.others:
            return "No other defensible analysis was fitted to compare it with."
        numbers = np.array([each.numbers for each in (found, *self.others)])
        low, high = (self.shown(end) for end in (numbers[:, 0].min(), numbers[:, 0].max()))
        where = f"at {low} too" if low == high else f"between {low} and {high}"
        spread = (
            f"Other defensible analyses put it {where}, with limits as far out as "
            f"{self.shown(numbers[:, 1].min())} and {self.shown(numbers[:, 2].max())}."
        )
        most = max(self.others, key=self.move)
        if self.move(most) < _SLIGHT * (found.upper - found.lower) < np.inf:
            tried = listed(list(dict.fromkeys(each.varies for each in self.others)))
            return f"{spread} Changing {tried} makes little difference."
        return (
            f"{spread} {most.varies.capitalize()} moves it most: to {self.shown(most.estimate)} "
            f"({self.span(most)}) with {most.change}."
        )

    @property
    def sentences(self) -> list[str]:
        return [*filter(None, [self.headline, self.analysis, *self.cautions, self.sensitivity])]

    @property
    def table(self) -> pd.DataFrame:
        """The primary analysis, then the others, on the natural scale."""
        rows = [
            (
                *(each.varies.removeprefix("the ") or "primary", each.change, *each.method),
                *(*natural_effect(self.link, np.array(each.numbers)), each.p_value),
            )
            for each in filter(None, (self.primary, *self.others))
        ]
        columns = "varies change model se df estimate lower upper p_value"
        return pd.DataFrame(rows, columns=columns.split())


def _from_fit(model: FittedModel, method: NamedAnalysis, question: Question) -> Finding:
    estimate, alpha = float(model.fit.estimate[0]), question.alpha
    if method.se not in methods_of(model.fitter):
        raise UndefinedError(f"{method.model} has {listed(methods_of(model.fitter))}.")
    if method.se == PERMUTATION:
        count = question.spec.permutations or PERMUTATIONS
        p_value, lower, upper, _ = model.permuted(count, question.seed, alpha)
        if np.isnan(lower[0]):
            raise UndefinedError(no_interval(model.fitter, count + 1, alpha) or NOT_COMPUTED)
    elif method.se in model.fitter.own_intervals:
        p_value, lower, upper = model.fitter.intervals(model.fit, alpha)[method.se]
    else:
        error, df = model.wald.standard_error(method.se), model.wald.df(method.df, method.se)
        margin = critical_value(df, alpha) * error
        p_value = model.wald.p_value(method.df, method.se)
        lower, upper = estimate - margin, estimate + margin
    found = Finding(method, estimate, float(lower[0]), float(upper[0]), float(p_value[0]))
    if np.isnan([*found.numbers, found.p_value]).any():
        raise UndefinedError(NOT_COMPUTED)
    return found


def _defensible(fitter: Estimator, se: str, question: Question) -> bool:
    """A model-based standard error needs a model that allows for the whole design."""
    ignores_people = layout_of(question.trial).people_return and not fitter.follows_people
    return se not in ("model", "KR") or (fitter.clustered and not ignores_people)


def _comparable(one: Estimator, other: Estimator) -> bool:
    """An odds ratio within a cluster is not the population's, even in a very large trial."""
    same_level = (one.level == "population") == (other.level == "population")
    return one.link.name == other.link.name and (same_level or one.link.name != "logit")


@dataclass(frozen=True, eq=False)
class _SensitivityAnalyses:
    """Analyses that each depart from the primary one in a single assumption."""

    question: Question
    model: FittedModel
    method: NamedAnalysis

    def correlations(
        self, fitters: Mapping[str, Estimator], intervals: Callable[[str], pd.DataFrame]
    ) -> Iterator[Finding]:
        own = self.model.fitter
        for name, fitter in fitters.items():
            modelled = fitter.clustered and fitter.models_mean and not fitter.aim
            if name == own.name or not (modelled and _comparable(own, fitter)):
                continue
            method, change = self.method._replace(model=name), inline(wording.model_words(name))
            if not method.df:  # The primary analysis has no standard error to keep.
                method, change = NamedAnalysis(name, "CR3", "clusters-2"), f"{change} and CR3"
            if _defensible(fitter, method.se, self.question):
                table = intervals(method.df)
                rows = table[(table["model"] == name) & (table["se"] == method.se)]
                for row in rows[["estimate", "lower", "upper", "p_value"]].dropna().to_numpy():
                    yield Finding(method, *row.tolist())._replace(varies=CORRELATION, change=change)

    def errors(self) -> Iterator[Finding]:
        fitter = self.model.fitter
        offered = methods_of(fitter)
        for se in (*_OTHER_ERRORS, *fitter.own_intervals):
            method = NamedAnalysis(fitter.name, se, usual_df(fitter, se))
            superseded = method == self.method or (se == "model" and "KR" in offered)
            if not superseded and _defensible(fitter, se, self.question):
                with suppress(UndefinedError):
                    found = _from_fit(self.model, method, self.question)
                    yield found._replace(varies=ERROR, change=method.inference)

    def shapes(self) -> Iterator[Finding]:
        question, mean, fitter = self.question, self.model.fit.mean, self.model.fitter
        if len(mean.steps) < 2 or not fitter.models_mean:
            return
        # With two times on treatment, a line is already a separate effect for each.
        shapes = [s for s in _OTHER_SHAPES if s != "linear" or len(mean.steps) > 2]
        estimand = AVERAGE if mean.by_period else mean.estimand.name
        for shape in shapes[:1] if mean.by_period else shapes:
            if shape == question.spec.effect:
                continue
            other = question.changed(estimand, effect=shape)
            with suppress(UndefinedError, np.linalg.LinAlgError):
                yield self._with_shape(other.refit(fitter), EFFECT_MODELS[shape].words(other.spec))

    def _with_shape(self, model: FittedModel, change: str) -> Finding:
        """A time on treatment that one cluster alone reaches leaves a jackknife undefined."""
        if self.method.se != PERMUTATION:
            with suppress(UndefinedError):
                found = _from_fit(model, self.method, self.question)
                return found._replace(varies=SHAPE, change=change)
        found = _from_fit(model, NamedAnalysis(self.method.model, "CR2", "BM"), self.question)
        return found._replace(varies=SHAPE, change=f"{change} and CR2")


def _cautions(model: FittedModel, method: NamedAnalysis, question: Question) -> Iterator[str]:
    fitter = model.fitter
    if not _defensible(fitter, method.se, question):
        ignored = "that people are measured again" if fitter.clustered else "clustering"
        harm = "can be wrong" if fitter.clustered else "can be far too small"
        yield f"This analysis ignores {ignored}, so its p-value {harm}."
    if fitter.link.name == "logit" and fitter.level != "population":
        yield "This odds ratio is within a cluster, and so further from 1 than the population's."
    if fitter.aim:
        yield f"It estimates {fitter.aim}."
    elif question.spec.effect != "constant" or model.fit.mean.estimand.name != AVERAGE:
        yield f"It estimates {model.estimand}."


def answer_to(
    question: Question,
    given: NamedAnalysis,
    fitters: Mapping[str, Estimator],
    failures: Mapping[str, str],
    intervals: Callable[[str], pd.DataFrame],
    fitted: Mapping[str, FittedModel] | None = None,
) -> Answer:
    """`intervals(df)` has the rows of every one of `fitters`. The primary model is fitted again
    unless it is among those `fitted`."""
    trial = question.trial
    plan = PrimaryChoice.of(trial, question.spec.link, given, [*fitters, *failures])
    about = (trial.outcome, question.effect, question.link, 1 - question.alpha)
    if (name := next((name for name in plan.models if name in fitters), None)) is None:
        first = plan.models[0]
        return Answer(*about, f"{first} could not be fitted. {failures[first]}")
    model, reasons = (fitted or {}).get(name) or question.refit(fitters[name]), []
    for method in plan.methods(model.fitter):
        try:
            found = _from_fit(model, method, question)
        except UndefinedError as reason:
            reasons.append(f"{method} has no interval. {reason}")
            continue
        varied = _SensitivityAnalyses(question, model, method)
        correlations = varied.correlations(fitters, cache(intervals))
        others = (*correlations, *varied.errors(), *varied.shapes())
        why, cautions = plan.why(method, model.fitter, failures), _cautions(model, method, question)
        return Answer(*about, why, found, model.fitter, model.estimand, others, tuple(cautions))
    return Answer(*about, reasons[0])
