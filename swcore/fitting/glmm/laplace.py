"""Logistic and Poisson mixed models (EXCH and NE) by the Laplace approximation, as in lme4."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from swcore.arrays import Flags, Floats, inverse
from swcore.correlation.structures import Structure
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.families import LINKS, Family
from swcore.fitting.gee.fit import solve
from swcore.fitting.gee.marginal import marginal_model
from swcore.fitting.glmm.likelihood import Modes, Response
from swcore.fitting.glmm.search import search
from swcore.fitting.record import Clusters, Fit
from swcore.fitting.units import Units, arrange_units, cell_covariance, cell_sums, unit_rows

LAPLACE_MODELS = ("EXCH", "NE")


@dataclass(frozen=True, eq=False)
class LaplaceFit(Fit):
    """`loglik` leaves out the terms that no parameter touches (log y! and the like)."""

    structure: Structure
    family: Family
    units: Units
    values: Floats
    loglik: Floats

    @property
    def variances(self) -> Floats:
        return self.values[:, self.parameters :]

    @property
    def singular(self) -> Flags:
        return self.variances.min(1) < 1e-8

    @property
    def effects(self) -> Floats:
        return self.values[:, : self.mean.effect_terms]

    @cached_property
    def _modes(self) -> Modes:
        response = Response.of(self.units, self.family)
        return Modes(response, self.values, response.saturated())

    @cached_property
    def clusters(self) -> Clusters:
        """The linearised model, with residuals chosen so that each cluster's score is exact."""
        modes = self._modes
        by_unit, weights = modes.gradients[0], modes.expansion.weights
        working = by_unit / np.where(weights > 0, weights, np.inf)
        working += modes.prior_times(cell_sums(by_unit))[..., None]
        design, residuals = unit_rows(weights, self.units.design, working)
        between = modes.cluster_variance + modes.cell_variance * np.eye(self.schedule.periods)
        covariance = cell_covariance(weights, between, 1.0, design.shape[2])
        return Clusters(design, covariance, residuals, self.units.members)

    def effect_covariance(self) -> Floats:
        """From the Hessian over coefficients and variances together, as `glmer` does. Like it,
        this falls back on the linearised model where the Hessian is not positive definite."""
        held = np.zeros(self.values.shape, dtype=bool)
        held[:, self.parameters :] = self.variances < 1e-8
        hessian = np.where(
            held[:, :, None] | held[:, None, :],
            np.eye(self.values.shape[1]),
            self._modes.exact_information(),
        )
        covariance = inverse(hessian)[:, : self.parameters, : self.parameters]
        if (flat := self.converged & np.isnan(covariance).any((1, 2))).any():
            expected = self._modes.informations[1]
            covariance[flat] = inverse(expected[flat, : self.parameters, : self.parameters])
        terms = self.mean.effect_terms
        return covariance[:, :terms, :terms]


def fit_laplace(
    trials: UnitTrials, schedule: Schedule, mean: MeanModel, structure: Structure, family: Family
) -> LaplaceFit:
    units = arrange_units(trials, schedule, mean.columns, group=False)
    independence = marginal_model("GEE-independence", family, LINKS[family.links[0]], schedule)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        # Separation defeats the mixed model exactly when it defeats this plain regression.
        grouped = arrange_units(trials, schedule, mean.columns, group=True)
        coefficients = solve(independence, grouped, mean.effect_terms)[0]
        response = Response.of(units, family)
        values, loglik, converged = search(response, coefficients, len(structure.terms))
        loglik += response.saturated_loglik()
    values[~converged], loglik[~converged] = np.nan, np.nan
    common = (schedule, mean, converged, units.observations, units.design.shape[-1], units.places)
    return LaplaceFit(*common, structure, family, units, values, loglik)
