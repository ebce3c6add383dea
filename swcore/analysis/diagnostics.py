"""Does the fitted correlation look like the data's, and does one cluster drive the result?"""

from dataclasses import replace

import numpy as np
import pandas as pd

from swcore.analysis.fits import FittedModel, fit_model
from swcore.arrays import Floats
from swcore.fitting.direct.estimator import Recomputed
from swcore.fitting.estimator import Estimator
from swcore.fitting.gee.estimator import INDEPENDENCE
from swcore.fitting.gee.fit import GeeFit
from swcore.fitting.record import Fit
from swcore.inference import sandwich
from swcore.io.trial import Trial
from swcore.scenario.model import AnalysisSpec
from swcore.study.matrices import distances_of


def leave_one_out(model: FittedModel) -> pd.DataFrame:
    """The estimate without each cluster, with the correlations held at their full-data values."""
    fit, trial = model.fit, model.used.trial
    if isinstance(fit, Recomputed):
        without = fit.without_each[0]
    else:
        assert isinstance(fit, Fit)
        influence = model.wald.covariances.influence(sandwich.leave_one_out)[0, ..., 0]
        without = np.empty(trial.schedule.clusters)
        without[fit.places[fit.places >= 0]] = fit.estimate[0] - influence[fit.places >= 0]
    people = trial.schedule.sizes.sum(1)
    return pd.DataFrame({"cluster": trial.clusters, "observations": people, "estimate": without})


def correlation_by_distance(
    trial: Trial, scale: Estimator, spec: AnalysisSpec, models: dict[str, Floats | None]
) -> pd.DataFrame:
    """Correlation of two different people: observed in the residuals of an independence fit, and
    each model's fitted correlations, averaged over the same pairs."""
    family, link = scale.family, scale.link
    independent = fit_model(trial, INDEPENDENCE.on_scale(family, link), spec, "average")
    trial, plain = independent.used.trial, independent.fit
    assert isinstance(plain, GeeFit)
    data = trial.observed.centred if family.linear else trial.observed
    fixed = plain.mean.columns.shape[-1]
    predictor = (plain.mean.columns @ plain.coefficients[0, :fixed]).ravel()[data.cell]
    slopes, by_block = np.split(plain.coefficients[0, fixed:], [len(data.covariates)])
    if by_block.size:
        predictor = predictor + by_block[data.cell // trial.schedule.periods]
    for coefficient, covariate in zip(slopes, data.covariates, strict=True):
        predictor = predictor + coefficient * covariate
    mean = link.inverse(predictor) * (1 if data.time is None else data.time)
    variance = family.variance(mean) * plain.scale[0]
    residuals = (data.mean - mean) / np.sqrt(variance)

    sums, sizes = data.by_cell(data.weighted(residuals)), trial.schedule.sizes
    eye = np.eye(trial.schedule.periods)
    squares = data.weighted(residuals**2) + (0 if data.squares is None else data.squares / variance)
    own_products, own_pairs = data.by_cell(squares)[..., None] * eye, sizes[..., None] * eye
    if data.person is not None:
        people = replace(data, mean=residuals, covariates=(), time=None).people()
        wide, present = people.variables[0][0], people.present[0].astype(float)
        own_products, own_pairs = wide.mT @ wide, present.mT @ present
    products = sums[:, :, None] * sums[:, None] - own_products
    pairs = sizes[:, :, None] * sizes[:, None] - own_pairs

    distances, position = np.unique(np.rint(distances_of(trial.schedule)), return_inverse=True)

    def by_distance(values: Floats) -> Floats:
        return np.bincount(position.ravel(), values.sum(0).ravel())

    counts = by_distance(pairs)
    columns = {"distance": distances, "pairs": counts / 2, "observed": by_distance(products)}
    for name, fitted in models.items():
        if fitted is not None:
            columns[name] = by_distance(fitted * pairs)
    table = pd.DataFrame(columns)[counts > 0]
    table.iloc[:, 2:] = table.iloc[:, 2:].div(counts[counts > 0], axis=0)
    return table
