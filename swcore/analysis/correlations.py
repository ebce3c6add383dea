"""A fitted model's correlations, with intervals."""

from dataclasses import replace
from functools import lru_cache, partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # Its parts load on first use.
from scipy import special

from swcore.analysis.fits import FittedModel
from swcore.analysis.question import Question
from swcore.arrays import Floats
from swcore.correlation.conversion import describe
from swcore.errors import UndefinedError
from swcore.fitting.estimator import Estimator
from swcore.fitting.linear.fit import MixedFit
from swcore.fitting.linear.likelihood import RemlAtValues
from swcore.fitting.linear.search import SearchSpace
from swcore.fitting.separation import resized
from swcore.inference.wald import critical_value
from swcore.scenario.variances import COMPONENTS

_GROUPS = 30  # The most refits in a jackknife.
_PLAIN = {
    "icc": "Two people in one cluster and period (ICC)",
    "alpha": "Two people in one cluster (ICC)",
    "alpha0": "Two people in one cluster and period (ICC)",
    "alpha1": "Two people in one cluster, in different periods",
    "alpha2": "One person, in different periods",
    "cac": "Cluster autocorrelation (CAC)",
    "iac": "Individual autocorrelation (IAC)",
    "icc_treated": "ICC under the intervention",
}
_NESTED = {
    "alpha0": "Two people with one provider",
    "alpha1": "Two people in one division",
    "alpha2": "Two people in one cluster",
}


class Correlations(NamedTuple):
    """`table` has the columns quantity, meaning, estimate, lower and upper."""

    model: str
    table: pd.DataFrame
    method: str


def _meanings(model: FittedModel) -> dict[str, str]:
    """A mixed model on a link scale has no correlations, so its variances are given instead."""
    found, nested = model.parameters, model.trial.schedule.nesting is not None
    names = _PLAIN | (_NESTED if nested else {})
    if nested:
        names["icc"] = names["alpha"]
    if model.trial.schedule.three_levels:
        names["alpha0"] = names.pop("alpha1")
    variances = {
        each.quantity: f"{each.words.capitalize()}, on the link scale"
        for each in COMPONENTS.values()
    }
    known = {name: words for name, words in names.items() if name in found}
    return known or {name: words for name, words in variances.items() if name in found}


def _profiled(fit: MixedFit, names: list[str], alpha: float) -> Floats:
    """(names, 2): the least and greatest value of each among the parameters whose restricted
    log-likelihood is within χ²₁ / 2 of its maximum."""
    structure, space = fit.structure, SearchSpace(fit.structure, fit.schedule.times)
    best, drop = fit.values[0], special.chdtri(1, alpha) / 2
    information = np.diag(fit.point.expected_information[0])
    units = np.ones(len(best))
    units[space.variances] = information[space.variances] ** -0.5
    bounds: list[tuple[float, float]] = [(1e-7, np.inf)] * len(best)
    for index, shape in space.shapes.items():
        bounds[index] = (shape.lower, shape.upper)

    @lru_cache(maxsize=4)
    def slack(point: tuple[float, ...]) -> tuple[float, Floats]:
        found = RemlAtValues(fit.rows, structure, (units * point)[None]).evaluate()
        return np.nan_to_num(found[0][0] - fit.loglik[0] + drop, nan=-1e6), found[1][0] * units

    def value_of(name: str, point: Floats) -> float:
        named = dict(zip(structure.parameters, units * point, strict=True))
        return describe(structure, structure.components(named, fit.schedule))[name]

    inside: Any = {
        "type": "ineq",
        "fun": lambda x: slack(tuple(x))[0],
        "jac": lambda x: slack(tuple(x))[1],
    }
    start = np.clip(best / units, *np.transpose(bounds))
    # A ratio of two variances that are both zero has no slope, so the search starts beside them.
    start[space.variances] = np.maximum(start[space.variances], 0.1)
    ends = np.full((len(names), 2), np.nan)
    for row, value in enumerate(partial(value_of, name) for name in names):
        scale = np.linalg.norm(scipy.optimize.approx_fprime(start, value)) or 1.0
        for column, sign in enumerate((1 / scale, -1 / scale)):
            found = scipy.optimize.minimize(
                lambda x, sign=sign, value=value: sign * value(x),
                start,
                method="SLSQP",
                bounds=bounds,
                constraints=inside,
                options={"ftol": 1e-8, "maxiter": 200},
            )
            if found.success:
                ends[row, column] = round(value(found.x), 7)
    return ends


def _jackknifed(question: Question, model: FittedModel, names: list[str]) -> tuple[Floats, int]:
    """Limits from refits without each group of clusters, and the number of groups. An ICC is taken
    on Fisher's scale log(1 + (m − 1)ρ), for cells of m people, where it is less skewed."""
    trial, schedule = question.trial, question.trial.schedule
    groups = min(schedule.clusters, _GROUPS)
    group = np.argsort(np.argsort(schedule.sequence, kind="stable")) % groups
    without = np.full((groups, len(names)), np.nan)
    for number in range(groups):
        kept = group != number
        smaller = resized(schedule, schedule.sizes * kept[:, None])
        observed = trial.observed.only(kept[trial.observed.cell // schedule.periods], smaller)
        rest = replace(trial, observed=observed, clusters=[*compress(trial.clusters, kept)])
        try:
            found = replace(question, trial=rest).refit(model.fitter).parameters
        except (UndefinedError, np.linalg.LinAlgError):
            break
        without[number] = [found[name] for name in names]
    estimate = np.array([model.parameters[name] for name in names])
    spread = np.sqrt((groups - 1) * without.var(0))
    margin = np.outer(critical_value([groups - 1], question.alpha) * spread, [-1, 1])
    ends, others = estimate[:, None] + margin, schedule.sizes[schedule.measured].mean() - 1
    for row, name in enumerate(names):
        inflation = 1 + others * estimate[row]
        if name in ("icc", "alpha", "alpha0") and others > 0 and inflation > 0:
            ends[row] = (inflation * np.exp(margin[row] * others / inflation) - 1) / others
        variance = name not in _PLAIN
        ends[row] = np.clip(ends[row], -1.0 * (not variance), np.inf if variance else 1)
    return np.where(spread[:, None] > 1e-9, ends, np.nan), groups


def correlations_of(question: Question, fitter: Estimator) -> Correlations:
    model = question.refit(fitter)
    meanings = _meanings(model)
    if not (names := list(meanings)) or not fitter.clustered:
        raise UndefinedError(f"{fitter.name} estimates no correlation.")
    if isinstance(model.fit, MixedFit):
        ends, method = _profiled(model.fit, names, question.alpha), "the profile REML likelihood"
    else:
        ends, groups = _jackknifed(question, model, names)
        units = "the" if groups == question.trial.schedule.clusters else f"{groups} groups of"
        method = f"a jackknife over {units} clusters, which tends to be too narrow with few"
    table = pd.DataFrame({"quantity": names, "meaning": meanings.values()})
    table["estimate"] = [model.parameters[name] for name in names]
    table[["lower", "upper"]] = ends
    return Correlations(fitter.name, table, f"The intervals come from {method}.")
