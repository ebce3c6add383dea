"""Steps as a paper's program took them, where that differs from the method's definition.

They explain printed tables, and are offered nowhere else.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from swcore.arrays import Flags, Floats, inverse
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.fitting.gee.estimator import Gee
from swcore.inference.methods import STANDARD_ERRORS
from swcore.simulation.scenario_runs import SweepPoint
from swcore.study.prepare import WorkingModel, prepare

# The settings of Wang et al.'s iteration.
_FIRST_ALPHA = 0.01
_MOST_STEPS = 25
_TOLERANCE = 0.001


def pan_wall_as_programmed(fit: Any, se: str) -> Floats:
    """Thompson et al. (2021) divide by the variance of the intercept-treatment covariance, where
    Pan and Wall (2002) divide by the variance of the treatment variance."""
    clusters, weights = fit.clusters, STANDARD_ERRORS[se].weights
    assert weights is not None
    treatment_and_intercept = clusters.padded(np.eye(2))
    with np.errstate(invalid="ignore", divide="ignore"):
        influence = clusters.residuals @ weights(clusters, treatment_and_intercept)
        treatment, intercept = np.moveaxis(influence[:, clusters.members], -1, 0)
        spread = treatment.shape[1] * (treatment * intercept).var(1, ddof=1)
        return 2 * (treatment**2).sum(1) ** 2 / spread


def _iteration_converges(trials: UnitTrials, schedule: Schedule, classes: Floats) -> Flags:
    """Whether Wang et al.'s (2022) iteration for a two-arm binary trial would end in a fit.

    It adjusts residuals with the information of the step before, and stops at the first
    impossible value, where swcore backtracks. `classes` is (correlations, providers, providers).
    Pairs are adjusted symmetrically, since provider totals have no row order.
    """
    means = trials.means[..., 0]
    sizes = np.broadcast_to(trials.sizes[..., 0], means.shape)
    eye, arm = np.eye(means.shape[-1]), schedule.treatment[:, 0]
    same_arm = (arm[:, None] == arm).astype(float)  # The arms' means are estimated apart.

    def by_class(products: Floats) -> Floats:
        return np.tensordot(products, classes, ((2, 3), (1, 2)))

    pairs = by_class(sizes[..., None] * (sizes[:, :, None] - eye))
    people = sizes.sum(2) @ same_arm
    risk = (sizes * means).sum(2) @ same_arm / people
    earlier_information = people * risk * (1 - risk)
    alpha = np.full((len(means), len(classes)), _FIRST_ALPHA)
    going, converged = np.ones(len(means), dtype=bool), np.zeros(len(means), dtype=bool)
    for _ in range(_MOST_STEPS):
        variance = risk * (1 - risk)
        spread, correlation = np.sqrt(variance), alpha[:, None]
        own = (1 - correlation[..., :1]) / sizes
        covariance = np.tensordot(correlation, classes, 1) + own[..., None] * eye
        weights = inverse(covariance).sum(3)  # NaN unless positive definite.
        residuals = (means - risk[..., None]) / spread[..., None]
        information, score = variance * weights.sum(2), spread * np.vecdot(weights, residuals)
        rest = earlier_information - information
        lowest = -np.minimum(risk, 1 - risk) / np.maximum(risk, 1 - risk)
        going &= (rest > 0).all(1) & (correlation > lowest[..., None]).all((1, 2))

        shift = (spread * score / rest)[..., None]
        squares = (means - 2 * risk[..., None] * means + risk[..., None] ** 2) / variance[..., None]
        crossed = (sizes * (residuals + shift))[..., None] * (sizes * residuals)[:, :, None]
        products = by_class(crossed - (sizes * (squares + shift * residuals))[..., None] * eye)
        noise = 1 + correlation * (((1 - 2 * risk) ** 2 / variance)[..., None] - correlation)
        updated = (products / noise).sum(1) / (pairs / noise).sum(1)
        earlier_information = information @ same_arm
        step = score @ same_arm / earlier_information
        change = np.maximum(np.abs(step).max(1), np.abs(updated - alpha).max(1))
        converged |= going & (change <= _TOLERANCE)
        going &= change > _TOLERANCE
        if not going.any():
            break
        risk, alpha = special.expit(special.logit(risk) + step), updated
    return converged


def _batches(point: SweepPoint) -> Iterator[UnitTrials]:
    """The point's trials again: a simulation does not keep them."""
    generator = prepare(point.scenario).generator
    return (generator.draw(*span).units() for span in point.spans)


def programmed_df(point: SweepPoint, model: WorkingModel, se: str) -> Floats:
    schedule = prepare(point.scenario).schedule
    fits = (model.fitter.fit(trials, schedule, model.mean) for trials in _batches(point))
    return np.concatenate([pan_wall_as_programmed(fit, se) for fit in fits])


def programmed_convergence(point: SweepPoint, model: WorkingModel) -> Flags:
    schedule, fitter = prepare(point.scenario).schedule, model.fitter
    assert isinstance(fitter, Gee)
    classes = fitter.correlation(schedule).classes
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        found = [_iteration_converges(trials, schedule, classes) for trials in _batches(point)]
    return np.concatenate(found)
