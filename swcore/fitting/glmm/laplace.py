"""Logistic and Poisson mixed models by the Laplace approximation, as in lme4 and glmmTMB."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from swcore.arrays import Flags, Floats, diagonal, inverse, root_rows
from swcore.correlation.components import Components
from swcore.correlation.structures import Structure
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.families import Family
from swcore.fitting.blocked import clusters_of
from swcore.fitting.glmm.effects import RandomEffects
from swcore.fitting.glmm.hessian import leading_covariance
from swcore.fitting.glmm.likelihood import LaplaceValue, evaluate
from swcore.fitting.glmm.response import Response
from swcore.fitting.glmm.search import PeakSearch
from swcore.fitting.record import CellClusters, Clusters, Factors, Fit

_QUIET = np.errstate(invalid="ignore", divide="ignore", over="ignore")


@dataclass(frozen=True, eq=False)
class LaplaceFit(Fit):
    """`values` and `on_boundary` are (replicates, coefficients then variance parameters)."""

    structure: Structure
    family: Family
    response: Response
    values: Floats
    on_boundary: Flags

    @property
    def variances(self) -> Floats:
        return self.values[:, self.response.terms :]

    def components(self, replicate: int) -> Components:
        named = zip(self.response.effects.names, self.variances[replicate], strict=True)
        return self.structure.components(dict(named), self.schedule)

    def correlation(self, replicate: int) -> float:
        """Of the two tied effects, if the structure has them; NaN where either does not vary."""
        parts, tied = self.components(replicate).present(), self.structure.covariance
        assert tied
        spread = np.sqrt(parts[self.structure.lasting] * parts[tied.partner])
        return float(parts[tied.name] / (spread or np.nan))

    @property
    def singular(self) -> Flags:
        return self.on_boundary.any(1) & self.converged

    @property
    def effects(self) -> Floats:
        return self.values[:, : self.mean.effect_terms]

    @cached_property
    @_QUIET
    def _point(self) -> LaplaceValue:
        start = self.response.saturated()
        return evaluate(self.response, self.values, start, with_information=True, with_units=True)

    @property
    def loglik(self) -> Floats:
        """Without the terms that no parameter touches (log y! and the like)."""
        return self._point.loglik + self.response.baseline()

    @property
    def rough_variance(self) -> Floats:
        return 1 / self._point.expected[:, 0, 0]

    @cached_property
    def clusters(self) -> Clusters:
        """The linearised model, with residuals chosen so that each cluster's score is exact. Its
        rows are scaled to be independent, with variance 1, given the effects of the cells."""
        response, point = self.response, self._point
        between = response.effects.by_cluster(response.effects.between_cells(self.variances))
        scores = response.cells(point.by_unit)
        if between.shape[1] == 1:
            modes = scores @ between[:, 0]
        else:
            modes = (between @ scores[..., None])[..., 0]
        members = self.places >= 0
        if response.effects.follows_people or response.covariates.size or response.blocks:
            design, covariance, residuals = self._compressed(between, modes)
            covariance += np.eye(covariance.shape[-1])
            return clusters_of(design, covariance, residuals[:, :, None], members, response.blocks)
        root = np.sqrt(response.cells(point.weights))
        residuals = scores / np.where(root > 0, root, np.inf) + root * modes
        factors = Factors(response.columns[None], between, root, np.ones((1, 1, 1)))
        return CellClusters(factors, residuals[:, :, None], members)

    def _compressed(self, between: Floats, modes: Floats) -> tuple[Floats, Floats, Floats]:
        """A row for each period and covariate, with the same cross-products as the units have."""
        response, point, periods = self.response, self._point, self.schedule.periods
        weights, covariates = point.weights, response.covariates
        size = periods + covariates.shape[-1]
        weighted = np.concatenate([weights[..., None] * covariates, point.by_unit[..., None]], -1)
        # Only the upper triangle counts.
        products = np.zeros((*modes.shape[:2], size + 1, size + 1))
        products[..., :periods, :periods] = response.cells(weights)[..., None] * np.eye(periods)
        products[..., :periods, periods:] = response.cells(weighted)
        products[..., periods:size, periods:] = (covariates.mT @ weighted).sum(2)
        scale = diagonal(products).copy()
        if response.effects.follows_people:
            own = response.effects.own_variance(self.variances)[:, None, None, None]
            people = np.concatenate([weights, weighted[..., :-1].sum(3)], -1)
            posterior = own / (1 + own * weights.sum(3, keepdims=True))
            products[..., :size, :size] -= people.mT @ (posterior * people)
        rows = root_rows(products, scale)[..., :size, :]
        cells = rows[..., :periods]
        design = np.concatenate([cells @ self.mean.columns, rows[..., periods:size]], -1)
        residuals = rows[..., -1] + (cells @ modes[..., None])[..., 0]
        return design, cells @ between @ cells.mT, residuals

    @_QUIET
    def effect_covariance(self) -> Floats:
        """From the Hessian over coefficients and variances together, as `glmer` does. Like it,
        this falls back on the linearised model where the Hessian is not positive definite."""
        held = self.on_boundary | (diagonal(self._point.expected) <= 0)
        terms = self.mean.effect_terms
        covariance = leading_covariance(self.response, self.values, self._point, held, terms)
        if (flat := self.converged & np.isnan(covariance).any((1, 2))).any():
            linearised = self._point.expected[flat, : self.response.terms, : self.response.terms]
            covariance[flat] = inverse(linearised)[:, :terms, :terms]
        return covariance


@_QUIET
def fit_laplace(
    trials: UnitTrials,
    schedule: Schedule,
    mean: MeanModel,
    structure: Structure,
    family: Family,
    nodes: int = 1,
) -> LaplaceFit:
    """Where the structure follows people, a unit is the same person in every period."""
    response = Response.of(trials, mean, RandomEffects(structure, schedule), family, nodes)
    search = PeakSearch(response)
    values, _, converged = search.run()
    values[~converged] = np.nan
    observations, places = trials.sizes.sum((1, 2, 3)), np.arange(schedule.clusters)[:, None]
    count = response.terms + (mean.blocks.count if mean.blocks else 0)
    common = (schedule, mean, converged, observations, count, places)
    return LaplaceFit(*common, structure, family, response, values, search.on_boundary(values))
