"""Wald inference on a fit: any standard error with any degrees of freedom."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from scipy import special

from swcore.arrays import Floats, diagonal, whitener
from swcore.errors import UndefinedError
from swcore.fitting.mixed import MixedFit
from swcore.fitting.record import Clusters
from swcore.inference import small_sample
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS
from swcore.inference.sandwich import Weights, sandwich, sandwich_df

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _remembered(method: _Method) -> _Method:
    """Several methods share each costly step. `functools.cache` would keep the fits alive."""

    @wraps(method)
    def remembered(self: "Wald", *key: Any) -> Any:
        if (method, key) not in self.memory:
            with np.errstate(invalid="ignore", divide="ignore"):
                self.memory[method, key] = method(self, *key)
        return self.memory[method, key]

    return remembered  # type: ignore[return-value]


def critical_value(df: Floats, alpha: float) -> Floats:
    distinct, position = np.unique(df, return_inverse=True)
    t = special.stdtrit(distinct, 1 - alpha / 2)
    return np.where(np.isinf(distinct), special.ndtri(1 - alpha / 2), t)[position]


class Wald:
    """Inference on the estimand or, if `joint`, on every effect term being zero.

    Results are (replicates,), NaN where a replicate has none. A method that exists for no trial
    of this design raises `UndefinedError`.
    """

    def __init__(self, fit: MixedFit, *, joint: bool = False) -> None:
        self.fit = fit
        self.contrasts = np.eye(fit.mean.effect_terms) if joint else fit.mean.contrast[:, None]
        self.tests = self.contrasts.shape[1]
        self.memory: dict[Any, Any] = {}

    @_remembered
    def _weights(self, clusters: Clusters, weights: Weights) -> Floats:
        return weights(clusters, clusters.padded(self.contrasts))

    @_remembered
    def _sandwich(self, weights: Weights) -> Floats:
        clusters = self.fit.effect_clusters
        return sandwich(clusters, self._weights(clusters, weights))

    @_remembered
    def covariance(self, se: str) -> Floats:
        fit, error = self.fit, STANDARD_ERRORS[se]
        if se == "KR":
            return small_sample.kenward_roger_covariance(fit, fit.clusters.padded(self.contrasts))
        if error.weights is None:
            contrasts = fit.effect_clusters.padded(self.contrasts)
            return contrasts.T @ fit.effect_clusters.bread @ contrasts
        if fit.schedule.clusters <= self.tests + 1:
            raise UndefinedError(f"This sandwich needs at least {self.tests + 2} clusters.")
        return np.reshape(error.factor(fit), (-1, 1, 1)) * self._sandwich(error.weights)

    def standard_error(self, se: str) -> Floats:
        variance = self.covariance(se)[:, 0, 0]
        # A sandwich that vanishes up to rounding has no residual information behind it.
        return np.sqrt(np.where(variance > 1e-18 * self.covariance("model")[:, 0, 0], variance, np.nan))

    def df(self, rule: str, se: str) -> Floats:
        return self._reference(rule, STANDARD_ERRORS[se].weights if rule == "BM" else None)[0]

    @_remembered
    def _reference(self, rule: str, weights: Weights | None) -> tuple[Floats, Floats | float]:
        """The denominator df, and the factor that scales the F statistic."""
        fit, factor = self.fit, np.ones(1)
        if (count := DEGREES_OF_FREEDOM[rule].count) is not None:
            df = np.where(fit.converged, count(fit), np.nan)
            if np.max(count(fit)) < 1:
                raise UndefinedError(f"{rule} leaves no degrees of freedom in this design.")
        elif rule == "satterthwaite":
            df = small_sample.satterthwaite_df(fit, fit.clusters.padded(self.contrasts))
        elif rule == "KR":
            df, factor = small_sample.kenward_roger_df(fit, fit.clusters.padded(self.contrasts))
        elif weights is None:
            raise UndefinedError("Bell-McCaffrey degrees of freedom belong to a sandwich.")
        else:
            wishart = sandwich_df(fit.clusters, self._weights(fit.clusters, weights))
            df = wishart - self.tests + 1
            factor = df / wishart
        return np.where((df > 0) & (factor > 0), df, np.nan), factor

    def p_value(self, rule: str, se: str) -> Floats:
        covariance = self.covariance(se)
        df, factor = self._reference(rule, STANDARD_ERRORS[se].weights if rule == "BM" else None)
        root = whitener(covariance)
        full_rank = (diagonal(root) ** 2 * diagonal(covariance) < 1e10).all(1)
        standardised = root @ (self.fit.effects @ self.contrasts)[..., None]
        statistic = np.where(full_rank, (standardised**2).sum((1, 2)), np.nan)
        finite = special.fdtrc(self.tests, df, factor * statistic / self.tests)
        return np.where(np.isinf(df), special.chdtrc(self.tests, statistic), finite)
