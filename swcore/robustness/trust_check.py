"""Can this interval be trusted? The primary analysis of simulated copies of this very trial.

Each copy has the trial's own clusters, cell sizes, attendance and time trend. The truths are the
models fitted to it, and others that its data could hardly rule out.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from swcore.analysis.as_truth import scenario_from_fit
from swcore.analysis.fits import FittedModel
from swcore.analysis.groupings import with_groupings
from swcore.analysis.primary import NamedAnalysis, default_models, usual_estimators
from swcore.analysis.primary_result import Answer
from swcore.analysis.question import Question
from swcore.analysis.result import layout_of
from swcore.departures import registry
from swcore.departures.changes import with_some_icc
from swcore.departures.declared import DELAY
from swcore.departures.departure import Assumed, NotTried, not_tried_sentences
from swcore.design.estimand import AVERAGE
from swcore.design.mean_model import MeanModel, build_mean_model
from swcore.errors import InputError, UndefinedError
from swcore.fitting.estimator import Estimator
from swcore.io.trial import Trial
from swcore.robustness.trial_copies import copies_of
from swcore.rules.check import checked
from swcore.scenario.model import Scenario
from swcore.simulation.engine import Replicates, batch_size
from swcore.simulation.rates import Rate
from swcore.simulation.runner import Runner, Task
from swcore.simulation.verdicts import CLOSE_CALL_BUDGET, Verdict, floor_for, verdict_on
from swcore.study.prepare import PERMUTATION, Study, WorkingModel
from swcore.truth.laws import law_of
from swcore.truth.means import baseline_and_effect, link_of
from swcore.truth.targets import target_of

FITTED, NEARBY, DELAYED = "fitted", "nearby", "delayed"
USUAL_TRIALS, _LEAST_TRIALS = 1000, 100
# The numbers that one truth's trials may hold in all, unless that leaves too few.
_WORK, _MOST_WORK = 4_000_000, 400_000_000
_FITTED_TRUTHS = 3
# Departures start from this ICC where the fitted one is smaller, since twice nothing is nothing.
_LEAST_ICC = 0.01
_REFUSED = (InputError, UndefinedError, np.linalg.LinAlgError)


class Truth(NamedTuple):
    """Of the `scenario`, only the truth is used: the design is the trial's own. `words` read after
    "if"."""

    kind: str
    words: str
    scenario: Scenario


class Coverage(NamedTuple):
    """`reason` says why no trial could be drawn."""

    kind: str
    truth: str
    rate: Rate
    reason: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class TrustCheck:
    """The primary interval's coverage under each truth."""

    rows: tuple[Coverage, ...]
    notes: tuple[str, ...]
    alpha: float

    @property
    def level(self) -> float:
        return 1 - self.alpha

    @property
    def simulated(self) -> list[Coverage]:
        return [row for row in self.rows if row.rate.trials]

    def verdict_of(self, row: Coverage) -> Verdict:
        return verdict_on(row.rate, floor_for(self.alpha))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each truth. `coverage` leaves out the `failed` trials, which gave no interval.
        The `verdict` counts them as misses."""
        return pd.DataFrame(
            {
                "kind": row.kind,
                "truth": row.truth,
                "coverage": row.rate.answered.value,
                "mcse": row.rate.answered.mcse,
                "trials": row.rate.trials,
                "failed": row.rate.failed,
                "reason": row.reason,
                "verdict": str(self.verdict_of(row)) if row.rate.trials else "",
            }
            for row in self.rows
        )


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
    trend += np.asarray(truth.trend_values or 0.0)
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


def fitted_truths(question: Question, fitters: Sequence[Estimator]) -> list[Truth]:
    """Those of the design's default model and of the first `fitters`."""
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
    return found


def truths_for(
    question: Question, fitters: Sequence[Estimator]
) -> tuple[list[Truth], list[NotTried]]:
    """The fitted truths, then each departure from the first; and those that cannot be tried."""
    found = fitted_truths(question, fitters)
    plan = Assumed(found[0].scenario)
    with suppress(InputError):
        plan = Assumed(with_some_icc(plan.scenario, _LEAST_ICC))
    nearby, not_tried = registry.truths(plan, "trust")
    found += [
        Truth(DELAYED if variant.departure is DELAY else NEARBY, variant.condition(plan), scenario)
        for variant, scenario in nearby.items()
    ]
    return [t._replace(scenario=_with_trend(t.scenario, question.trial)) for t in found], not_tried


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


def _study(question: Question, fitter: Estimator, method: NamedAnalysis, truth: Scenario) -> Study:
    trial, schedule = question.usable()[0], question.trial.schedule
    truth = truth.model_copy(update={"seed": question.seed, "alpha": question.alpha})
    mean = build_mean_model(schedule, question.spec, fitter.asked_for(question.estimand))
    adjusts = fitter.adjusts_covariates and fitter.models_mean
    model = WorkingModel(
        fitter.name,
        # The copies' only covariate is any time at risk, which must be kept.
        question.spec.model_copy(update={"permutations": 0, "covariate": "current"}),
        replace(fitter, methods=frozenset(method[1:])),
        _adjusted(mean, trial, fitter) if adjusts else mean,
        target_of(truth, schedule, fitter.link, fitter.level, mean.estimand),
        only=((method.se, "" if method.se in fitter.own_intervals else method.df),),
        unadjusted_mean=mean,
    )
    copies = copies_of(trial, truth, follows_people=fitter.follows_people)
    return Study(truth, schedule, (model,), copies)


def _affordable_trials(study: Study) -> tuple[int, int]:
    """The trials to start with, and the most that a close call can have."""
    mean = study.models[0].mean
    # Blocks are fitted without the kernels.
    fitting = study.schedule.clusters * mean.columns.shape[-1] ** 2 * (4 if mean.blocks else 1)
    numbers = study.generator.numbers + fitting
    if numbers * _LEAST_TRIALS > _MOST_WORK:
        raise UndefinedError("This trial is too large to simulate many times over.")
    first = int(np.clip(_WORK // numbers, _LEAST_TRIALS, USUAL_TRIALS))
    most = np.clip(CLOSE_CALL_BUDGET * _WORK // numbers, first, CLOSE_CALL_BUDGET * first)
    return first, int(most)


def coverage_under(
    question: Question, fitter: Estimator, method: NamedAnalysis, truth: Truth
) -> Coverage:
    def covered(results: list[Replicates]) -> Rate:
        return results[0].intervals(*study.models[0].only[0]).coverage

    try:
        study = _study(question, fitter, method, truth.scenario)
        (first, most), floor = _affordable_trials(study), floor_for(question.alpha)
        results = Runner().settle(study, first, batch_size(study), covered, floor, most)
    except _REFUSED as reason:
        return Coverage(truth.kind, truth.words, Rate(), str(reason))
    return Coverage(truth.kind, truth.words, covered(results))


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


def _notes(question: Question, rows: Sequence[Coverage]) -> Iterator[str]:
    yield (
        f"Each simulated trial has this trial's clusters and cell sizes (seed {question.seed}). "
        "A truth far from these, such as an outlying cluster, could do worse; the stress test "
        "tries more."
    )
    if question.trial.covariates:
        yield (
            "Covariates explain nothing in the simulated trials, and those that differ between "
            "the people of a cell are left out."
        )
    if question.trial.kind.family.repeated_events:
        yield "The simulated counts vary as Poisson counts do, though yours may vary more."
    for row in rows:
        if row.reason:
            yield f"The case that {row.truth} could not be simulated. {row.reason}"
    if failed := sum(row.rate.failed for row in rows):
        total = sum(row.rate.trials for row in rows)
        yield f"{failed:,} of {total:,} trials gave no interval, and count as misses."


def check_trust(
    question: Question, answer: Answer, fitters: Sequence[Estimator], runner: Runner | None = None
) -> TrustCheck | str:
    """The check, or the reason that there is none. `fitters` are the fitted models, best first."""
    runner = runner or Runner()
    try:
        primary = checkable(answer)
        truths, not_tried = runner.call(truths_for, question, fitters)
    except UndefinedError as reason:
        return str(reason)
    runner.begin(len(truths))
    rows = (*runner.run(Task(partial(coverage_under, question, *primary, t), 1) for t in truths),)
    return TrustCheck(
        rows, (*_notes(question, rows), *not_tried_sentences(not_tried)), question.alpha
    )
