"""Can this interval be trusted? The primary analysis of simulated copies of this very trial.

Each copy has the trial's own clusters, cell sizes, attendance and time trend. The truths are the
models fitted to it, and others that its data could hardly rule out.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from swcore import kernels
from swcore.analysis.as_truth import scenario_from_fit
from swcore.analysis.fits import FittedModel
from swcore.analysis.groupings import with_groupings
from swcore.analysis.primary import PERMUTATION, NamedAnalysis, default_models, usual_estimators
from swcore.analysis.primary_result import Answer
from swcore.analysis.question import Question
from swcore.analysis.result import layout_of
from swcore.arrays import Floats
from swcore.correlation.resolved import resolve
from swcore.correlation.structures import STRUCTURES, Structure
from swcore.design.estimand import AVERAGE
from swcore.design.mean_model import MeanModel, build_mean_model
from swcore.design.trials import PersonTrials, UnitTrials
from swcore.errors import InputError, UndefinedError
from swcore.fitting.estimator import BATCH_NUMBERS, Estimator
from swcore.fitting.separation import informative_parts
from swcore.formatting import as_stated, counted
from swcore.inference.wald import Wald, critical_value
from swcore.io.trial import Trial
from swcore.report.notebook_display import Shown
from swcore.rules.check import checked
from swcore.scenario.model import Scenario
from swcore.simulation.performance import rate
from swcore.study.restructure import with_structure
from swcore.truth.generator import stream
from swcore.truth.laws import Continuous, law_of
from swcore.truth.means import baseline_and_effect, link_of
from swcore.truth.targets import target_of

FITTED, NEARBY, DELAYED = "fitted", "nearby", "delayed"
# Coverage this far below the nominal level is too low.
MARGIN = 0.02
_MOST_TRIALS, _LEAST_TRIALS = 1000, 100
# The numbers that one truth's trials may hold in all, unless that leaves too few.
_WORK, _MOST_WORK = 4_000_000, 400_000_000
_FITTED_TRUTHS = 3
_DECAY, _LEAST_ICC = 0.6, 0.01
_REFUSED = (InputError, UndefinedError, np.linalg.LinAlgError)


class Truth(NamedTuple):
    """Of the `scenario`, only the truth is used: the design is the trial's own."""

    kind: str
    words: str
    scenario: Scenario


class Coverage(NamedTuple):
    """`failed` of the `trials` gave no interval. `reason` says why none could be drawn."""

    kind: str
    truth: str
    coverage: float
    mcse: float
    trials: int
    failed: int
    reason: str = ""


def _with_trend(scenario: Scenario, trial: Trial) -> Scenario:
    """With the period effects that reproduce each period's mean, if such data can be drawn."""
    schedule, truth = trial.schedule, scenario.truth
    if schedule.nesting is not None:
        return scenario
    observed, link = trial.observed, link_of(truth)
    sizes = schedule.sizes
    if observed.time is not None:
        sizes = observed.by_cell(observed.weighted(observed.time))
    people = sizes.sum(0)
    totals = observed.by_cell(observed.weighted(observed.mean)).sum(0)
    # One more person, at the overall mean, keeps a period without events inside the range.
    extra = not truth.kind.linear
    means = (totals + extra * observed.overall_mean) / np.maximum(people + extra, 1e-9)
    treated = (sizes * schedule.treatment).sum(0) / np.maximum(people, 1e-9)
    baseline, effect = baseline_and_effect(truth)
    levels = link.forward(means) - effect * treated
    trend = levels - np.average(levels, weights=people - people * treated)
    predictor = (baseline + trend + effect * schedule.treatment)[schedule.measured]
    if truth.kind.family.allows(link.inverse(predictor)).all():
        truth = truth.model_copy(update={"trend_values": tuple(trend.tolist())})
        with suppress(*_REFUSED):
            law_of(truth, schedule)
            return scenario.model_copy(update={"truth": truth})
    return scenario


def _fitted(question: Question, fitter: Estimator) -> FittedModel:
    """With an effect for each period if the design allows, whatever the analysis assumes."""
    plain = question.changed(AVERAGE, effect="constant", anticipation_term=0)
    with suppress(UndefinedError):
        return plain.changed(AVERAGE, time="categorical").refit(fitter)
    return plain.refit(fitter)


def _structure(terms: set[str]) -> Structure:
    found = (s for s in STRUCTURES.values() if set(s.terms) == terms and not s.shared_decay)
    if (structure := next(found, None)) is None:
        raise UndefinedError("There is no such structure.")
    return structure


def _nearby(base: Scenario, trial: Trial) -> Iterator[Truth]:
    """One change at a time. A change that no truth of this kind can have is passed over."""
    truth, data, schedule = base.truth, base.to_dict(), trial.schedule
    terms = set(resolve(base).structure.terms)

    def having(**keys: Any) -> Scenario:
        return checked(data | {"truth": data["truth"] | keys})

    with suppress(*_REFUSED):
        if truth.correlations:
            stronger = [min(max(2 * r, _LEAST_ICC), (1 + r) / 2) for r in truth.correlations]
            yield Truth(NEARBY, "the correlations are stronger", having(correlations=stronger))
        elif truth.cluster_sd is not None:
            spread = max(2**0.5 * truth.cluster_sd, _LEAST_ICC**0.5)
            yield Truth(NEARBY, "clusters differ more", having(cluster_sd=spread))
    if truth.icc is not None:
        icc = max(truth.icc, _LEAST_ICC)
        with suppress(*_REFUSED):
            larger = min(2 * icc, (1 + icc) / 2)
            yield Truth(NEARBY, f"the ICC is {larger:.2g}", having(icc=larger))
        with suppress(*_REFUSED):
            if schedule.periods > 2:
                name = _structure({"decaying", "decay"} | terms & {"person"}).name
                words = f"correlation fades by {1 - _DECAY:.0%} a period"
                yield Truth(NEARBY, words, with_structure(base, name, {"icc": icc, "cac": _DECAY}))
        with suppress(*_REFUSED):
            name = _structure(terms | {"treatment"}).name
            varying = {"icc": icc, "icc_treated": 2 * icc / (1 + icc)}
            words = "the effect varies between clusters"
            yield Truth(NEARBY, words, with_structure(base, name, varying))
    with suppress(*_REFUSED):
        if len(schedule.exposure_times) > 1 and truth.effect:
            delayed = having(effect_shape="delayed", effect_fractions=[0.5])
            yield Truth(DELAYED, "the effect is half its size at first", delayed)


def truths_for(question: Question, fitters: Sequence[Estimator]) -> list[Truth]:
    """Those of the design's default model and the first of `fitters`, then the nearby ones."""
    trial, found = question.trial, list[Truth]()
    if trial.observed.weights_only:
        raise UndefinedError("Means without an SD do not say enough about people to simulate them.")
    candidates = {e.name: e for e in (*default_models(trial, question.spec.link)[:1], *fitters)}
    if trial.observed.time is not None:
        candidates |= {e.name: e for e in usual_estimators(trial, question.spec.link)}
    for fitter in candidates.values():
        # A model that ignores a level of the design is no likely truth.
        whole = fitter.follows_people or not layout_of(trial).people_return or not found
        # Only a mixed model says how a count grows with the time at risk.
        whole &= trial.observed.time is None or fitter.level != "population"
        if fitter.clustered and fitter.models_mean and whole and len(found) < _FITTED_TRUTHS:
            with suppress(*_REFUSED):
                scenario = checked(scenario_from_fit(_fitted(question, fitter))[0])
                found.append(Truth(FITTED, f"the fitted {fitter.name} is true", scenario))
    if not found:
        raise UndefinedError("No model of this trial could be turned into a truth to simulate.")
    truths = [*found, *_nearby(found[0].scenario, trial)]
    return [truth._replace(scenario=_with_trend(truth.scenario, trial)) for truth in truths]


def _layout(trial: Trial, scenario: Scenario, fitter: Estimator) -> Any:
    """The trial's people or units, with any offset but no covariates; None if cells suffice."""
    observed, sizes = replace(trial.observed, covariates=()), trial.schedule.sizes
    if fitter.follows_people or resolve(scenario).structure.follows_people:
        return observed.people()
    if observed.time is not None:
        return observed.units()
    if not scenario.truth.kind.family.repeated_events:
        return None
    _trials_within(int(sizes.size * sizes.max()))
    present = (np.arange(sizes.max())[:, None] < sizes[:, None])[None]
    return PersonTrials(present, (present,))


def _trials_within(numbers: int) -> int:
    if numbers * _LEAST_TRIALS > _MOST_WORK:
        raise UndefinedError("This trial is too large to simulate many times over.")
    return int(np.clip(_WORK // numbers, _LEAST_TRIALS, _MOST_TRIALS))


def _draw(
    law: Continuous, layout: Any, fitter: Estimator, count: int, rng: np.random.Generator
) -> Any:
    """A batch, in the form that `fitter` takes."""
    effects, sizes = law.cluster_effects(rng, count), law.schedule.sizes

    def each(array: Any) -> Any:
        return np.broadcast_to(array, (count, *array.shape[1:]))

    if layout is None:
        cells = replace(law.cells(rng, effects, each(sizes[None])), sizes=sizes[None])
        return fitter.reduce(cells)
    if isinstance(layout, UnitTrials):
        rates = np.exp((law.predictor + effects)[..., None] + layout.covariates[0])
        means = rng.poisson(layout.sizes * rates) / np.maximum(layout.sizes, 1)
        squares = means * np.maximum(layout.sizes - 1, 0)
        return UnitTrials(layout.sizes, means, squares, (*map(each, layout.covariates),))
    offset = [*map(each, layout.variables[:-1])]
    outcome = law.people(rng, effects, each(layout.present), sum(offset))
    return fitter.reduce(PersonTrials(layout.present, (*offset, outcome)))


def _adjusted(mean: MeanModel, trial: Trial, fitter: Estimator) -> MeanModel:
    """With the strata and covariates of whole cells, which cost the analysis clusters' worth of
    information even where, as in these truths, they explain nothing."""
    observed, measured, columns = trial.observed, trial.schedule.measured, [mean.columns]
    for values in observed.covariates:
        cells = np.zeros(measured.shape)
        cells.flat[observed.cell] = values - values.mean()
        if (cells.flat[observed.cell] == values - values.mean()).all():
            columns.append(cells[..., None] / values.std())
    whole = replace(mean, columns=np.concatenate(columns, axis=-1))
    return with_groupings(whole, trial.with_covariates([False] * len(trial.covariates)), fitter)


def _limits(
    fit: Any, fitter: Estimator, method: NamedAnalysis, alpha: float
) -> tuple[Floats, Floats]:
    if method.se in fitter.own_intervals:
        found = fitter.intervals(fit, alpha)[method.se]
        return found.lower, found.upper
    wald = Wald(fit)
    margin = critical_value(wald.df(method.df, method.se), alpha) * wald.standard_error(method.se)
    return fit.estimate - margin, fit.estimate + margin


def _covered(question: Question, fitter: Estimator, method: NamedAnalysis, truth: Truth) -> Floats:
    """For each simulated trial, 1 if its interval holds the truth, 0 if not, or NaN."""
    schedule, scenario = question.trial.schedule, truth.scenario
    mean = build_mean_model(schedule, question.spec, fitter.asked_for(question.estimand))
    target = target_of(scenario, schedule, fitter.link, fitter.level, mean.estimand).value
    trial, law = question.usable()[0], law_of(scenario.truth, schedule)
    layout = _layout(trial, scenario, fitter)
    adjusts = fitter.adjusts_covariates and fitter.models_mean
    adjusted = _adjusted(mean, trial, fitter) if adjusts else mean
    sample = _draw(law, layout, fitter, 1, stream(question.seed, 4))
    # Blocks are fitted without the kernels.
    numbers = schedule.clusters * adjusted.columns.shape[-1] ** 2 * (4 if adjusted.blocks else 1)
    if layout is not None:
        numbers += (layout.sizes if isinstance(layout, UnitTrials) else layout.present).size
    total, rng = _trials_within(numbers), stream(question.seed, 3)
    batch = min(
        fitter.batch(sample, schedule, adjusted, varying=False), BATCH_NUMBERS // numbers + 1
    )
    covered = np.full(total, np.nan)
    for start in range(0, total, batch):
        these = covered[start : start + batch]
        data = _draw(law, layout, fitter, len(these), rng)
        for part in informative_parts(fitter, data, schedule, mean):
            if part.data is not None:
                # The few trials that lose a period without events are fitted unadjusted.
                fit = fitter.fit(part.data, part.schedule, part.mean if part.reduced else adjusted)
                lower, upper = _limits(fit, fitter, method, question.alpha)
                inside = (lower <= target) & (target <= upper)
                these[part.trials] = np.where(np.isnan(lower), np.nan, inside)
    return covered


def coverage_under(
    question: Question, fitter: Estimator, method: NamedAnalysis, truth: Truth
) -> Coverage:
    fitter = replace(fitter, methods=frozenset(method[1:]))
    try:
        with kernels.enabled(kernels.allowed()):
            covered = _covered(question, fitter, method, truth)
    except _REFUSED as reason:
        return Coverage(*truth[:2], np.nan, np.nan, 0, 0, str(reason))
    share, mcse, count = rate(covered[np.isfinite(covered)] == 1)
    return Coverage(*truth[:2], share, mcse, len(covered), len(covered) - count)


def checkable(answer: Answer) -> tuple[Estimator, NamedAnalysis]:
    """Raises `UndefinedError` for a primary analysis that cannot be repeated so many times."""
    if not (answer.primary and answer.fitter):
        raise UndefinedError("The primary analysis has no interval to check.")
    if answer.primary.method.se == PERMUTATION:
        raise UndefinedError(
            "A permutation interval is too slow to repeat here. Carry a fitted model over to a "
            "simulation, and add the permutation test there."
        )
    if answer.fitter.needs == "arrivals":
        raise UndefinedError("This check draws no arrival times, which the primary model needs.")
    return answer.fitter, answer.primary.method


@dataclass(frozen=True, eq=False, repr=False)
class TrustResult(Shown):
    """`table` has a row for each truth: kind, truth, coverage, mcse, trials, failed, reason."""

    table: pd.DataFrame
    notes: tuple[str, ...]
    level: float

    @classmethod
    def of(cls, question: Question, rows: Sequence[Coverage]) -> "TrustResult":
        trial = question.trial
        notes = [
            f"Each simulated trial has this trial's clusters and cell sizes (seed {question.seed})."
            " A truth far from these, such as an outlying cluster, could do worse.",
            "Covariates explain nothing in the simulated trials, and those that differ between "
            "the people of a cell are left out." * bool(trial.covariates),
            "The simulated counts vary as Poisson counts do, though yours may vary more."
            * (trial.kind.family.repeated_events),
        ]
        for row in rows:
            if row.reason:
                notes.append(f"The case that {row.truth} could not be simulated. {row.reason}")
        if failed := sum(row.failed for row in rows):
            total = sum(row.trials for row in rows)
            notes.append(f"{failed:,} of {total:,} trials gave no interval, and are left out.")
        return cls(pd.DataFrame(rows), (*filter(None, notes),), 1 - question.alpha)

    @property
    def verdict(self) -> str:
        known = self.table.dropna(subset="coverage")
        steady, floor = known[known["kind"] != DELAYED], self.level - MARGIN
        if steady.empty:
            return "The check has no result: no simulated trial gave an interval."
        worst, best = steady.loc[steady["coverage"].idxmin()], steady["coverage"].max()
        if (steady["coverage"] + 2 * steady["mcse"] < floor).any():
            word = "No" if best < floor else "Not always"
        elif worst["coverage"] < floor or (steady["failed"] > 0.1 * steady["trials"]).any():
            word = "Not certainly"
        else:
            word = "Yes, if the effect is constant" if known["coverage"].min() < floor else "Yes"
        low, high = (f"{100 * share:.1f}%" for share in (worst["coverage"], best))
        said = (
            f"{word}: the {as_stated(self.level)} interval held the true effect in "
            f"{low if low == high else f'{low} to {high}'} of simulated trials like this one, "
            f"under {counted(len(steady), 'truth')}."
        )
        if worst["coverage"] < floor:
            said += f" It does worst if {worst['truth']}."
        elif worst["coverage"] > self.level + MARGIN:
            said += " It is wider than it need be."
        for row in known[known["kind"] == DELAYED].itertuples():
            said += f" If {row.truth}, that becomes {100 * row.coverage:.1f}%."
        fewest = int(known["trials"].min())
        # At the nominal level, since a coverage of 100% in few trials shows no error of its own.
        doubt = 2 * np.sqrt(self.level * (1 - self.level) / fewest)
        if fewest < _MOST_TRIALS and doubt > MARGIN:
            said += (
                f" A trial this large is simulated as few as {fewest} times, so these figures "
                f"may be off by about {100 * doubt:.0f} points."
            )
        return said


def check_trust(question: Question, answer: Answer, fitters: Sequence[Estimator]) -> TrustResult:
    """`fitters` are the fitted models, the best first."""
    primary = checkable(answer)
    truths = truths_for(question, fitters)
    return TrustResult.of(question, [coverage_under(question, *primary, each) for each in truths])
