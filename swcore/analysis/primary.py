"""The primary analysis: the user's, or a default that the design alone decides."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from swcore import wording
from swcore.analysis.result import layout_of, usual_estimators, usual_models
from swcore.errors import InputError, suggest
from swcore.fitting.estimator import Estimator
from swcore.fitting.estimators import ESTIMATORS
from swcore.formatting import inline
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS, errors_of, rules_of
from swcore.io.options import commas, several
from swcore.io.trial import Trial
from swcore.study.prepare import PERMUTATION

# Ouyang et al. (2024) found the jackknife sandwich reliable down to this many clusters.
_ENOUGH_CLUSTERS = 8
_PAIRED_DF = {"CR2": "BM", "KR": "KR"}


class NamedAnalysis(NamedTuple):
    """An analysis by its codes. What is left empty is chosen from the design."""

    model: str = ""
    se: str = ""
    df: str = ""

    def __str__(self) -> str:
        return ",".join(self).rstrip(",")

    @property
    def inference(self) -> str:
        if self.se not in STANDARD_ERRORS:
            return f"its {self.se} interval"
        rule = inline(DEGREES_OF_FREEDOM[self.df].title)
        return f"the {inline(wording.error_words(self.se))} and {rule}"

    @property
    def words(self) -> str:
        return f"{inline(wording.model_words(self.model))}, with {self.inference}"


def methods_of(fitter: Estimator) -> list[str]:
    """All that can give it an interval."""
    return [*fitter.own_intervals, *errors_of(fitter), PERMUTATION]


def parse_primary(given: Any) -> NamedAnalysis:
    """From "MODEL", "MODEL,SE" or "MODEL,SE,DF", or a sequence of those parts."""
    parts = commas(given) if isinstance(given, str) else several(() if given is None else given)
    if len(parts) > len(NamedAnalysis._fields):
        raise InputError(f"primary: write it as MODEL, MODEL,SE or MODEL,SE,DF, not {given!r}.")
    own = dict.fromkeys(name for each in ESTIMATORS.values() for name in each.own_intervals)
    kinds = {
        "a working model": [*ESTIMATORS],
        "a standard error": [*STANDARD_ERRORS, *own, PERMUTATION],
        "a rule for degrees of freedom": [*DEGREES_OF_FREEDOM],
    }
    found, problems = [], []
    for part, (kind, names) in zip(parts, kinds.items(), strict=False):
        found.append(next((name for name in names if name.casefold() == part.casefold()), ""))
        if part and not found[-1]:
            problems.append(f"primary: {part!r} is not {kind}. {suggest(part, names)}")
    if problems:
        raise InputError(problems)
    return NamedAnalysis(*found)


def with_primary(
    trial: Trial, link: str | None, models: Sequence[str], primary: NamedAnalysis
) -> list[str]:
    """The models to fit: those named or the usual ones, and the primary analysis's."""
    return list(dict.fromkeys([*(models or usual_models(trial, link)), *filter(None, primary[:1])]))


def default_models(trial: Trial, link: str | None) -> list[Estimator]:
    """Population-average models that allow for clustering. The first is the simplest that has a
    correlation for each way in which the design groups its observations."""
    layout, nested = layout_of(trial), trial.schedule.nesting is not None
    if trial.schedule.sizes.max() == 1 and not nested:  # A cell's variance is then the residual.
        layout = layout._replace(several_periods=False)

    def order(each: Estimator) -> tuple[int, ...]:
        levels = len(each.structure.terms) if nested and each.structure else 0
        return (not each.follows_people, -levels, not each.needs_periods, each.analyse_order)

    usual = usual_estimators(trial, link)
    fitting = (e for e in usual if e.clustered and e.level == "population" and e.suits(layout))
    return sorted(fitting, key=order)


def _stratified(trial: Trial) -> bool:
    """Whether groups of whole clusters, such as pairs, have terms of their own."""
    cluster = trial.observed.cell // trial.schedule.periods
    totals = np.bincount(cluster)
    return bool(trial.strata or trial.groupings) or any(
        covariate.level is not None and not (np.bincount(cluster, values) % totals).any()
        for covariate, values in zip(trial.covariates, trial.observed.covariates, strict=True)
    )


def _errors(fitter: Estimator, trial: Trial) -> list[str]:
    """In order of preference. A design can leave the first undefined.

    The jackknife is conservative where leverage is high: with few clusters, or in small strata.
    """
    few = trial.schedule.clusters < _ENOUGH_CLUSTERS and fitter.family.linear
    robust = ["CR2", "CR3"] if few or _stratified(trial) else ["CR3", "CR2"]
    order = [*fitter.own_intervals, *fitter.only_errors[:1], *robust, "KR", "model"]
    offered = methods_of(fitter)[:-1]
    return [se for se in dict.fromkeys(order) if se in offered] or offered[:1]


def usual_df(fitter: Estimator, se: str) -> str:
    if se not in STANDARD_ERRORS:
        return ""
    paired = _PAIRED_DF.get(se)
    return paired if paired and paired in rules_of(fitter) else fitter.own_df or "clusters-2"


@dataclass(frozen=True)
class PrimaryChoice:
    """`models` are tried in order, and for the first that can be fitted each of its `methods`."""

    trial: Trial
    given: NamedAnalysis
    models: list[str]
    usual: str

    @classmethod
    def of(
        cls, trial: Trial, link: str | None, given: NamedAnalysis, asked: Sequence[str]
    ) -> "PrimaryChoice":
        """`asked` names every model of the result, whether or not it could be fitted."""
        defaults = [each.name for each in default_models(trial, link)]
        others = sorted(asked, key=lambda name: not ESTIMATORS[name].clustered)
        order = [name for name in dict.fromkeys([*defaults, *others]) if name in asked]
        return cls(trial, given, [given.model] if given.model else order, "".join(defaults[:1]))

    def methods(self, fitter: Estimator) -> Iterator[NamedAnalysis]:
        given = self.given
        for se in [given.se] if given.se else _errors(fitter, self.trial):
            usual = usual_df(fitter, se)
            yield NamedAnalysis(fitter.name, se, usual and (given.df or usual))

    def why(self, method: NamedAnalysis, fitter: Estimator, failures: Mapping[str, str]) -> str:
        if self.given.model:
            model = "You specified the model"
        elif (first := self.models[0]) in failures:
            model = f"{first} could not be fitted, so this is the next model in a fixed order"
        elif method.model != self.usual:
            model = f"The default ({self.usual}) is not among the models chosen, so this one leads"
            model = model if self.usual else "No usual model suits this trial, so this one leads"
        else:
            model = f"Chosen from the design alone: {self._grouping(fitter)}"
        if self.given.se:
            return f"{model}{' and the' if self.given.model else '. You specified the'} interval."
        clusters, preferred = self.trial.schedule.clusters, next(self.methods(fitter))
        if method.se != preferred.se:
            return f"{model}. The usual {preferred.se} is undefined for this trial."
        if method.se not in ("CR2", "CR3"):
            return f"{model}, and the interval is its usual one."
        few = f"only {clusters} clusters" if clusters < _ENOUGH_CLUSTERS else f"{clusters} clusters"
        if _stratified(self.trial):
            few += " in strata"
        return f"{model}, and with {few} this SE guards against a wrong correlation."

    def _grouping(self, fitter: Estimator) -> str:
        schedule = self.trial.schedule
        if fitter.follows_people:
            design = "the same people are measured again"
        elif schedule.nesting is not None:
            design = "people are grouped at several levels"
        elif schedule.periods == 1:
            design = "there is one period"
        elif schedule.sizes.max() == 1:
            design = "each cluster-period has one value"
        else:
            design = "correlation may differ within and between periods"
        if self.trial.kind.linear:
            return design
        return f"a GEE gives the population's effect, {design}"
