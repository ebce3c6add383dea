"""Wald inference on a fit: any standard error with any degrees of freedom."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from swcore.arrays import Floats, diagonal, whitener
from swcore.errors import UndefinedError
from swcore.fitting.record import Estimates
from swcore.inference.covariances import Covariances, remembered
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS, counts_of, require
from swcore.inference.sandwich import Weights


@lru_cache(maxsize=4)
def _critical_values(df: bytes, alpha: float) -> Floats:
    """Quantiles are slow, and several standard errors usually share one set of df."""
    values = np.frombuffer(df)
    return -np.where(np.isinf(values), special.ndtri(alpha / 2), special.stdtrit(values, alpha / 2))


def critical_value(df: Any, alpha: float) -> Floats:
    distinct, position = np.unique(np.asarray(df, dtype=float), return_inverse=True)
    return _critical_values(distinct.tobytes(), alpha)[position]


class Wald:
    """Inference on the estimand or, if `joint`, on every effect term being zero. Other `contrasts`
    (effect terms, tests) can take the place of either.

    Results are (replicates,), NaN where a replicate has none. A method that exists for no trial
    of this design raises `UndefinedError`.
    """

    def __init__(
        self, fit: Estimates, *, joint: bool = False, contrasts: Floats | None = None
    ) -> None:
        self.fit = fit
        if contrasts is None:
            contrasts = np.eye(fit.mean.effect_terms) if joint else fit.mean.contrast[:, None]
        self._joint: Wald | None = None
        self.covariances = Covariances(fit, contrasts)
        self.tests = self.covariances.tests
        self.memory: dict[Any, Any] = {}

    def equal_effects(self) -> "Wald":
        """The test of a constant effect (Li et al. 2021, section 3.3), from the `joint` test,
        whose covariances it shares."""
        test = Wald(self.fit, contrasts=self.fit.mean.differences)
        test._joint = self
        return test

    @remembered
    def covariance(self, se: str) -> Floats:
        require(STANDARD_ERRORS[se], self.fit)
        if self._joint is not None:
            with suppress(UndefinedError):
                contrasts = self.covariances.contrasts
                return contrasts.T @ self._joint.covariance(se) @ contrasts
        return STANDARD_ERRORS[se].covariance(self.covariances)

    def standard_error(self, se: str) -> Floats:
        variance = self.covariance(se)[:, 0, 0]
        # A sandwich that vanishes up to rounding has no residual information behind it.
        floor = 1e-18 * self.fit.rough_variance
        return np.sqrt(np.where(variance > floor, variance, np.nan))

    def df(self, rule: str, se: str) -> Floats:
        return self._reference(rule, se)[0]

    def _reference(self, rule: str, se: str) -> tuple[Floats, Floats | float]:
        by_error = DEGREES_OF_FREEDOM[rule].sandwich_only
        return self._shared_reference(rule, STANDARD_ERRORS[se].weights if by_error else None)

    @remembered
    def _shared_reference(
        self, name: str, weights: Weights | None
    ) -> tuple[Floats, Floats | float]:
        fit, rule = self.fit, DEGREES_OF_FREEDOM[name]
        require(rule, fit)
        if rule.estimate is not None:
            df, factor = rule.estimate(self.covariances, weights)
            return np.where((df > 0) & (factor > 0), df, np.nan), factor
        assert rule.count is not None
        count = rule.count(counts_of(fit.schedule, fit.mean, fit.observations, fit.parameters))
        if np.min(count) < 1:
            raise UndefinedError(f"{name} leaves no degrees of freedom in this design.")
        return np.where(fit.converged, count, np.nan), 1.0

    @remembered
    def statistic(self, se: str) -> Floats:
        """b' B⁻¹ b, for the contrasts b and their covariance B."""
        covariance = self.covariance(se)
        root = whitener(covariance)
        full_rank = (diagonal(root) ** 2 * diagonal(covariance) < 1e10).all(1)
        standardised = root @ (self.fit.effects @ self.covariances.contrasts)[..., None]
        return np.where(full_rank, (standardised**2).sum((1, 2)), np.nan)

    def p_value(self, rule: str, se: str) -> Floats:
        statistic, (df, factor) = self.statistic(se), self._reference(rule, se)
        finite = special.fdtrc(self.tests, df, factor * statistic / self.tests)
        return np.where(np.isinf(df), special.chdtrc(self.tests, statistic), finite)
