"""The covariance of a fit's contrasts, by each method, with the costly steps shared."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from swcore.arrays import Floats
from swcore.errors import UndefinedError
from swcore.fitting.record import Clusters, sum_over_rows
from swcore.inference import sandwich, small_sample
from swcore.inference.sandwich import Weights

_Method = TypeVar("_Method", bound=Callable[..., Any])


def remembered(method: _Method) -> _Method:
    """Cache in the instance's `memory`; `functools.cache` would keep every fit alive."""

    @wraps(method)
    def cached(self: Any, *key: Any) -> Any:
        if (method, key) not in self.memory:
            with np.errstate(invalid="ignore", divide="ignore"):
                self.memory[method, key] = method(self, *key)
        return self.memory[method, key]

    return cached  # type: ignore[return-value]


class Covariances:
    """`contrasts` is (effect terms, tests), and each covariance (replicates, tests, tests).

    `fit` is of the class that the method in use declares that it `needs`.
    """

    def __init__(self, fit: Any, contrasts: Floats) -> None:
        self.fit, self.contrasts, self.tests = fit, contrasts, contrasts.shape[1]
        self.memory: dict[Any, Any] = {}

    @property
    def full_contrasts(self) -> Floats:
        return self.fit.clusters.padded(self.contrasts)

    def require_one_test(self, method: str) -> None:
        if self.tests > 1:
            raise UndefinedError(f"{method} is defined for one effect at a time.")

    def _spare_clusters(self) -> int:
        clusters, parameters = self.fit.schedule.clusters, self.fit.parameters
        if clusters <= parameters:
            raise UndefinedError(
                f"It needs more clusters ({clusters}) than fixed effects ({parameters})."
            )
        return clusters - parameters

    def record(self, weights: Weights, *, whole: bool) -> Clusters:
        """The smallest that serves these weights. A `whole` one has every fixed effect."""
        rotated = weights is sandwich.bias_reduced and self.fit.rotated_clusters
        return rotated or (self.fit.clusters if whole else self.fit.effect_clusters)

    @remembered
    def weights(self, clusters: Clusters, weights: Weights) -> Floats:
        return weights(clusters, clusters.padded(self.contrasts))

    @remembered
    def influence(self, weights: Weights) -> Floats:
        """Each cluster's influence: (replicates, groups, members, tests)."""
        if self.fit.schedule.clusters <= self.tests + 1:
            raise UndefinedError(f"This sandwich needs at least {self.tests + 2} clusters.")
        clusters = self.record(weights, whole=weights is sandwich.fay_graubard)
        return clusters.residuals @ self.weights(clusters, weights)

    @remembered
    def model(self) -> Floats:
        return self.contrasts.T @ self.fit.effect_covariance() @ self.contrasts

    @remembered
    def robust(self, weights: Weights) -> Floats:
        return sum_over_rows(self.influence(weights), self.influence(weights).copy())

    def kenward_roger(self) -> Floats:
        return small_sample.kenward_roger_covariance(self.fit, self.full_contrasts)

    def jackknife(self) -> Floats:
        """(C − 1)/C Σ (θ₋ᵢ − θ̄)², over the estimates θ₋ᵢ without each of C clusters."""
        without = self.fit.without_each
        return (without.shape[1] - 1) * without.var(1)[:, None, None]

    def scaled_by_clusters(self) -> Floats:
        clusters = self.fit.schedule.clusters
        return self.robust(sandwich.plain) * clusters / (clusters - 1)

    def scaled_by_parameters(self) -> Floats:
        return self.robust(sandwich.plain) * self.fit.schedule.clusters / self._spare_clusters()

    def _stata_factor(self) -> Floats:
        clusters, observations = self.fit.schedule.clusters, self.fit.observations[:, None, None]
        return clusters / (clusters - 1) * (observations - 1) / (observations - self.fit.parameters)

    def scaled_as_in_stata(self) -> Floats:
        return self.robust(sandwich.plain) * self._stata_factor()

    def half_adjusted(self) -> Floats:
        """The cross-products of plain and leave-one-out influences, which approximate KC."""
        plain, adjusted = self.influence(sandwich.plain), self.influence(sandwich.leave_one_out)
        cross = sum_over_rows(plain, adjusted)
        return (cross + cross.mT) / 2

    def morel(self) -> Floats:
        """Morel, Bokossa and Neerchal (2003)."""
        clusters, parameters = self.fit.clusters, self.fit.parameters
        share = min(0.5, parameters / self._spare_clusters())
        trace = (clusters.rescaled(clusters.scores) ** 2).sum((1, 2, 3))
        design_effect = trace[:, None, None] / parameters
        inflation = np.maximum(1, self._stata_factor() * design_effect)
        model = self.full_contrasts.T @ clusters.bread @ self.full_contrasts
        return self.scaled_as_in_stata() + share * inflation * model

    def averaged(self) -> Floats:
        """Ford and Westgate (2017): the mean of two standard errors, not of their variances."""
        self.require_one_test("An average of standard errors")
        errors = [np.sqrt(self.robust(w)) for w in (sandwich.root_leverage, sandwich.leave_one_out)]
        return ((errors[0] + errors[1]) / 2) ** 2
