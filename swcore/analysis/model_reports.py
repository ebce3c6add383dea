"""What a page shows of each model, without the fit, which can be hundreds of times larger."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from swcore.analysis import result as analysed
from swcore.analysis.as_truth import scenario_from_fit
from swcore.analysis.diagnostics import correlation_by_distance, leave_one_out
from swcore.analysis.primary import NamedAnalysis
from swcore.analysis.primary_result import Answer, answer_to
from swcore.analysis.question import Question
from swcore.arrays import Floats
from swcore.design.weights import Weights
from swcore.errors import UndefinedError
from swcore.fitting.estimator import Estimator
from swcore.inference.methods import DEGREES_OF_FREEDOM
from swcore.inference.permutation import Permuted
from swcore.notes import Note


@dataclass(frozen=True, eq=False)
class ModelReport:
    """`intervals` has a table for each df rule. `influence` is a table, or why there is none.
    `weights` are a linear model's own, and its estimand's."""

    fitter: Estimator
    estimate: float
    table: pd.DataFrame
    intervals: dict[str, pd.DataFrame]
    influence: pd.DataFrame | str
    correlations: Floats | None
    covariates: list[str]
    redundant: list[str]
    notes: Sequence[Note]
    estimand: str
    weights: tuple[Weights, Weights] | None


@dataclass(frozen=True, eq=False)
class Report:
    result: analysed.TrialAnalysis
    models: dict[str, ModelReport] = field(repr=False)

    def intervals(self, df: str) -> pd.DataFrame:
        return pd.concat([model.intervals[df] for model in self.models.values()], ignore_index=True)

    @property
    def fitters(self) -> list[Estimator]:
        """The best fitting first."""
        return [self.models[name].fitter for name in analysed.best_first(self.result)]


def answer_from(question: Question, report: Report, primary: NamedAnalysis) -> Answer:
    fitters = {name: model.fitter for name, model in report.models.items()}
    return answer_to(question, primary, fitters, report.result.failures, report.intervals)


def report_on(question: Question, name: str) -> ModelReport | str:
    """One model's report, or the reason that it could not be fitted."""
    trial, spec = question.trial, question.spec
    result = analysed.analyse_trial(trial, [name], spec, estimand=question.estimand, needed=False)
    if name in result.failures:
        return result.failures[name]
    model = analysed.models_of(result)[name]
    try:
        influence = leave_one_out(model)
    except UndefinedError as reason:
        influence = str(reason)
    fit, weights = model.fit, model.weights
    return ModelReport(
        model.fitter,
        float(fit.estimate[0]),
        result.table,
        {df: result.intervals(df, question.alpha) for df in DEGREES_OF_FREEDOM},
        influence,
        model.fitter.correlations(fit),
        list(dict.fromkeys(covariate.column for covariate in model.trial.covariates)),
        question.usable()[1],
        model.used.notes,
        model.estimand,
        (weights, Weights.of(fit.mean.estimand, fit.schedule)) if weights else None,
    )


def combined(reports: dict[str, ModelReport | str]) -> Report:
    models = {name: each for name, each in reports.items() if not isinstance(each, str)}
    failures = {name: each for name, each in reports.items() if isinstance(each, str)}
    if not models:
        raise analysed.nothing_fitted(failures)
    failed = {"quantity": ["estimate", "not_converged"], "value": [np.nan, 1.0]}
    tables = [
        models[name].table if name in models else pd.DataFrame({"model": name} | failed)
        for name in reports
    ]
    table = pd.concat(tables, ignore_index=True)
    return Report(analysed.TrialAnalysis(table, failures, (), {}), models)


def observed_correlation(question: Question, models: dict[str, ModelReport]) -> pd.DataFrame:
    fitted = {name: model.correlations for name, model in models.items()}
    scale = next(iter(models.values())).fitter
    return correlation_by_distance(question.usable()[0], scale, question.spec, fitted)


def permuted(question: Question, fitter: Estimator, permutations: int) -> Permuted:
    return question.refit(fitter).permuted(permutations, 1, question.alpha)


def as_truth(question: Question, fitter: Estimator) -> tuple[dict[str, Any], list[str]]:
    return scenario_from_fit(question.refit(fitter))
