"""Every working model on one trial."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from swcore.analysis.fits import FittedModel, fit_model
from swcore.analysis.question import Question
from swcore.design.estimand import AVERAGE
from swcore.errors import InputError, UndefinedError, suggest
from swcore.fitting.estimator import Estimator, TrialTraits
from swcore.fitting.estimators import ESTIMATORS, choose_estimator
from swcore.fitting.gee.estimator import INDEPENDENCE
from swcore.fitting.record import Fit, Interval
from swcore.formatting import listed
from swcore.inference.methods import DEGREES_OF_FREEDOM
from swcore.inference.permutation import permutation_notes
from swcore.inference.wald import critical_value
from swcore.io.trial import Trial
from swcore.notes import Note, note, sentences, stated
from swcore.scenario.model import AnalysisSpec

_ALPHA = 0.05
NOT_COMPUTED = "It cannot be computed for these data."
_UNSTABLE = "Its matrices are too close to singular for these data."


@dataclass(frozen=True, eq=False, repr=False)
class TrialAnalysis:
    """`table` has the columns model, quantity and value. `failures` gives the reason for each
    model that could not be fitted, and `notes` those too, with all else worth knowing."""

    table: pd.DataFrame
    failures: dict[str, str]
    notes: tuple[str, ...]
    _models: dict[str, FittedModel]

    def intervals(self, df: str = "clusters-2", alpha: float = 0.05) -> pd.DataFrame:
        """Estimate, interval and p-value by model and standard error, on the link scale."""
        if df not in DEGREES_OF_FREEDOM:
            raise InputError(f"df: {df!r} is not offered. {suggest(df, DEGREES_OF_FREEDOM)}")
        if not 0 < alpha < 1:
            raise InputError("alpha: must lie between 0 and 1.")
        rows = []
        for name, model in self._models.items():
            estimate = model.fit.estimate[0]
            for se in model.errors:
                error = count = p_value = np.nan
                try:
                    error = model.wald.standard_error(se)[0]
                    count = model.wald.df(df, se)[0]
                    p_value = model.wald.p_value(df, se)[0] if np.isfinite(error) else np.nan
                    note = "" if np.isfinite(p_value) else NOT_COMPUTED
                except UndefinedError as reason:
                    note = str(reason)
                margin = critical_value(np.array([count]), alpha)[0] * error
                ends = (estimate - margin, estimate + margin, p_value, note)
                rows.append((name, se, estimate, error, count, *ends))
            for method, found in model.fitter.intervals(model.fit, alpha).items():
                ends = (found.lower[0], found.upper[0], found.p_value[0], "")
                rows.append((name, method, estimate, np.nan, np.inf, *ends))
        columns = ["model", "se", "estimate", "standard_error", "df", "lower", "upper", "p_value"]
        return pd.DataFrame(rows, columns=[*columns, "note"])


def models_of(result: TrialAnalysis) -> dict[str, FittedModel]:
    return result._models


def layout_of(trial: Trial) -> TrialTraits:
    schedule, observed = trial.schedule, trial.observed
    person, several = observed.person, schedule.nesting is not None or schedule.periods > 1
    returning = person is not None and person.max() + 1 < schedule.sizes.sum(1).max()
    return TrialTraits(several, bool(returning), observed.arrival is not None)


def usual_estimators(trial: Trial, link: str | None) -> list[Estimator]:
    """The models that apply to this kind of trial, leaving out the rarely used variants."""
    layout, nested, usual = layout_of(trial), trial.schedule.nesting is not None, []
    for name in ESTIMATORS:
        with suppress(UndefinedError):
            each = choose_estimator(name, trial.family, link, four_level=nested)
            if _takes(each, trial) and each.is_usual(layout):
                usual.append(each)
    return sorted(usual, key=lambda each: each.analyse_order)


def usual_models(trial: Trial, link: str | None = None) -> list[str]:
    # With a link that no model takes, any of them will say so.
    return [each.name for each in usual_estimators(trial, link)] or [INDEPENDENCE.name]


def _takes(estimator: Estimator, trial: Trial) -> bool:
    """Whether it suits the trial's levels, person-time and weights."""
    observed, structure = trial.observed, estimator.structure
    three_levels = trial.schedule.three_levels
    if structure and structure.has("division") and structure.has("provider") == three_levels:
        return False
    if observed.weights_only and estimator.needs == "units":
        return False
    if trial.groupings and estimator.adjusts_covariates and not issubclass(estimator.result, Fit):
        return False
    return observed.time is None or estimator.takes_offset


def analyse_trial(
    trial: Trial,
    models: Sequence[str],
    spec: AnalysisSpec,
    *,
    estimand: str | int = "average",
    seed: int = 1,
    needed: bool = True,
) -> TrialAnalysis:
    """`spec` gives the link, the mean model and any permutations. One failure stops no other
    model. Unless it is `needed`, a result may have nothing but failures."""
    known = {name.casefold(): name for name in ESTIMATORS}
    if unknown := [name for name in models if name.casefold() not in known]:
        raise InputError(
            f"model: {name!r} is not a working model. {suggest(name, ESTIMATORS)}"
            for name in unknown
        )
    try:
        trial, redundant = Question(trial, spec, estimand).usable()
    except UndefinedError as reason:
        raise InputError(str(reason)) from None

    fitted, failures, rows, notes = {}, {}, [], stated([*trial.notes, *redundant])
    names = dict.fromkeys(known[n.casefold()] for n in models or usual_models(trial, spec.link))
    nested = trial.schedule.nesting is not None
    for name in names:
        try:
            fitter = choose_estimator(name, trial.family, spec.link, four_level=nested)
            model = fit_model(trial, fitter, spec, estimand)
            notes += [*model.used.notes, *fitter.cautions(model.data, model.fit.mean)]
            if spec.effect != "constant" or model.fit.mean.estimand.name != AVERAGE:
                notes.append(note("estimand", name, words=model.estimand))
            if fitter.aim:
                notes.append(note("aim", name, words=fitter.aim))
            if fitter.needs == "arrivals" and trial.observed.arrival is None:
                notes.append(note("even_arrivals", name))
            found = model.quantities(notes)
        except (UndefinedError, np.linalg.LinAlgError) as reason:
            failures[name] = str(reason) if isinstance(reason, UndefinedError) else _UNSTABLE
            notes.append(note("not_fitted", name, reason=failures[name]))
            rows += [(name, "estimate", np.nan), (name, "not_converged", 1.0)]
            continue
        fitted[name] = model
        intervals = fitter.intervals(model.fit, _ALPHA)
        if spec.permutations:
            intervals["permutation"] = _permuted(model, spec.permutations, seed, notes)
        for method, interval in intervals.items():
            parts = zip(("p", "lower", "upper"), interval, strict=True)
            found |= {f"{part}_{method}": values[0] for part, values in parts}
        found |= {
            "clusters": model.fit.schedule.clusters,
            "observations": model.fit.schedule.sizes.sum(),
            "not_converged": 0.0,
        }
        rows += [(name, quantity, float(value)) for quantity, value in found.items()]
    if needed and not fitted:
        raise nothing_fitted(failures)
    notes += stated(ignored_people(trial, fitted))
    table = pd.DataFrame(rows, columns=["model", "quantity", "value"])
    return TrialAnalysis(table, failures, sentences(notes), fitted)


def nothing_fitted(failures: dict[str, str]) -> InputError:
    return InputError(str(note("not_fitted", name, reason=why)) for name, why in failures.items())


def ignored_people(trial: Trial, models: dict[str, FittedModel]) -> list[str]:
    """A note on the models that take each of a person's rows for a different person."""
    ignoring = [name for name, model in models.items() if not model.fitter.follows_people]
    if trial.cohort is None or not ignoring:
        return []
    advice = "Prefer a sandwich standard error, which allows for repeated measurements."
    if trial.observed.person is None:
        advice = f"{trial.observed.no_people} {advice}"
    elif trial.schedule.nesting is None:
        advice = "A cohort model, such as COHORT or BLOCK, follows each person."
    return [
        f"The person column {trial.cohort!r} is ignored by {listed(ignoring)}, so a person who "
        f"is measured again counts as somebody new. {advice}"
    ]


def _permuted(model: FittedModel, permutations: int, seed: int, notes: list[Note]) -> Interval:
    try:
        found = model.permuted(permutations, seed, _ALPHA)
    except UndefinedError as reason:
        notes += stated([str(reason)])
        return Interval(*np.full((3, 1), np.nan))
    test = (model.fit.schedule, permutations, _ALPHA, int(found.failed[0]))
    notes += permutation_notes(model.fitter.name, model.fitter, *test)
    return Interval(*found[:3])


def by_criterion(result: TrialAnalysis, name: str) -> pd.Series:
    rows = result.table[result.table["quantity"] == name]
    return rows.set_index("model")["value"].dropna().sort_values(kind="stable")


def by_aic(result: TrialAnalysis) -> tuple[str, ...]:
    """The models that have a likelihood, best first."""
    return tuple(by_criterion(result, "aic").index)


def best_first(result: TrialAnalysis) -> list[str]:
    """Every model that could be fitted, with those that have no likelihood last."""
    names = dict.fromkeys([*by_aic(result), *result.table["model"]])
    return [name for name in names if name not in result.failures]
