"""Does the fitted correlation look like the data's, and does one cluster drive the result?"""

from dataclasses import replace

import numpy as np
import pandas as pd

from swcore.analysis.fits import FittedModel, fit_model
from swcore.arrays import Floats
from swcore.correlation.components import outcome_correlations
from swcore.fitting.fitters import Fitter
from swcore.fitting.gee.fit import GeeFit
from swcore.fitting.linear.fit import MixedFit
from swcore.inference import sandwich
from swcore.io.trial import Trial
from swcore.scenario.model import AnalysisSpec


def leave_one_out(model: FittedModel) -> pd.DataFrame:
    """The estimate without each cluster, with the correlations held at their full-data values."""
    influence = model.wald.estimators.influence(sandwich.leave_one_out)[0, ..., 0]
    places = model.fit.places
    without = np.empty(model.trial.schedule.clusters)
    without[places[places >= 0]] = model.fit.estimate[0] - influence[places >= 0]
    people = model.trial.schedule.sizes.sum(1)
    return pd.DataFrame(
        {"cluster": model.trial.clusters, "observations": people, "estimate": without}
    )


def _distances(trial: Trial) -> Floats:
    """Periods apart; in a four-level trial 0, 1, 2 for the same provider, division, cluster."""
    schedule = trial.schedule
    if schedule.nesting is None:
        return np.rint(np.abs(schedule.times[:, None] - schedule.times))
    return (schedule.nesting[:, :, None] != schedule.nesting[:, None, :]).sum(0).astype(float)


def _fitted(model: FittedModel) -> Floats | None:
    fit = model.fit
    if isinstance(fit, MixedFit):
        return outcome_correlations(fit.components(0), fit.schedule.times, fit.schedule.treatment)[
            0
        ]
    # A logistic or Poisson mixed model's variances are on the link scale, and do not compare.
    return np.tensordot(fit.alpha[0], fit.model.classes, 1) if isinstance(fit, GeeFit) else None


def correlation_by_distance(models: dict[str, FittedModel], spec: AnalysisSpec) -> pd.DataFrame:
    """Correlation of two different people: observed in the residuals of an independence fit, and
    as each model has it, averaged over the same pairs."""
    first = next(iter(models.values()))
    trial, family, link = first.trial, first.fitter.family, first.fitter.link
    plain = fit_model(trial, Fitter("GEE-independence", family, link), spec, "average").fit
    assert isinstance(plain, GeeFit)
    data = trial.observed.centred if family.name == "gaussian" else trial.observed
    fixed = plain.mean.columns.shape[-1]
    predictor = (plain.mean.columns @ plain.coefficients[0, :fixed]).ravel()[data.cell]
    for coefficient, covariate in zip(plain.coefficients[0, fixed:], data.covariates, strict=True):
        predictor = predictor + coefficient * covariate
    mean = link.inverse(predictor)
    variance = family.variance(mean) * plain.scale[0]
    residuals = (data.mean - mean) / np.sqrt(variance)

    sums, sizes, eye = (
        data.by_cell(data.weighted(residuals)),
        trial.schedule.sizes,
        np.eye(trial.schedule.periods),
    )
    squares = data.weighted(residuals**2) + (0 if data.squares is None else data.squares / variance)
    own_products, own_pairs = data.by_cell(squares)[..., None] * eye, sizes[..., None] * eye
    if data.person is not None:
        people = replace(data, mean=residuals, covariates=()).people()
        wide, present = people.variables[0][0], people.present[0].astype(float)
        own_products, own_pairs = wide.mT @ wide, present.mT @ present
    products = sums[:, :, None] * sums[:, None] - own_products
    pairs = sizes[:, :, None] * sizes[:, None] - own_pairs

    distances, position = np.unique(_distances(trial), return_inverse=True)

    def by_distance(values: Floats) -> Floats:
        return np.bincount(position.ravel(), values.sum(0).ravel())

    counts = by_distance(pairs)
    columns = {"distance": distances, "pairs": counts / 2, "observed": by_distance(products)}
    for name, model in models.items():
        if (fitted := _fitted(model)) is not None:
            columns[name] = by_distance(fitted * pairs)
    table = pd.DataFrame(columns)[counts > 0]
    table.iloc[:, 2:] = table.iloc[:, 2:].div(counts[counts > 0], axis=0)
    return table
