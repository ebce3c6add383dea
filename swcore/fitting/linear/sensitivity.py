"""How the covariance of a fit's contrasts depends on its variance parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from swcore.arrays import Floats, generalised_inverse
from swcore.fitting.linear.fit import MixedFit
from swcore.fitting.linear.profile import ProfileLikelihood
from swcore.fitting.record import sum_over_rows


class Sensitivity(NamedTuple):
    """`variance` c'Bc is (replicates, tests, tests), and `slopes` have the parameters on axis 1.
    `expected` and `observed()` are their informations, and `uncertainty` the inverse of the first.
    `inflation(U)` is Σ U[a, b] c'BX'V⁻¹ Vₐ P V_b V⁻¹XBc, where Vₐ = ∂V/∂θₐ and P is the residual
    projection. What is made from these is the same in any smooth parametrisation."""

    variance: Floats
    slopes: Floats
    expected: Floats
    uncertainty: Floats
    observed: Callable[[], Floats]
    inflation: Callable[[Floats], Floats]


def sensitivity(fit: MixedFit, contrasts: Floats) -> Sensitivity:
    """`contrasts` is (coefficients, tests)."""
    memory, key = fit.clusters.memory, ("sensitivity", contrasts.tobytes())
    if key not in memory:
        if fit.profile and fit.data.plain_cells and contrasts.shape[1] == 1:
            memory[key] = _by_kernel(fit, fit.profile, contrasts[:, 0])
        else:
            memory[key] = _by_rows(fit, contrasts)
    return memory[key]


def _by_rows(fit: MixedFit, contrasts: Floats) -> Sensitivity:
    point = fit.point
    scaled = point.clusters.bread_root @ contrasts

    def inflation(uncertainty: Floats) -> Floats:
        def mixed(by_parameter: Floats) -> Floats:
            flat = by_parameter.reshape(*by_parameter.shape[:2], -1)
            return (uncertainty @ flat).reshape(by_parameter.shape)

        sloped = point.sloped_design @ scaled[:, None, None]
        moved = point.bread_slopes @ scaled[:, None]
        weighted = (point.clusters.precision * point.rows.counts)[:, None] @ mixed(sloped)
        return sum_over_rows(sloped, weighted).sum(1) - sum_over_rows(moved, mixed(moved))

    slopes = scaled.mT[:, None] @ point.bread_slopes[..., : len(contrasts), :] @ scaled[:, None]
    expected = point.expected_information
    informations = (expected, generalised_inverse(expected), lambda: point.evaluate().observed)
    return Sensitivity(scaled.mT @ scaled, slopes, *informations, inflation)


def _by_kernel(fit: MixedFit, profile: ProfileLikelihood, contrast: Floats) -> Sensitivity:
    """The parameters are log σ², and the others as `profile` has them."""
    variance, ratios = fit.values[:, 0, None, None], fit.ratios
    terms = profile.terms(ratios, contrast[: fit.mean.effect_terms])[0]

    def bordered(inner: Floats, edge: Floats) -> Floats:
        matrix = inner.copy()
        matrix[:, 0], matrix[:, :, 0], matrix[:, 0, 0] = edge, edge, profile.df
        return matrix / 2

    def observed() -> Floats:
        found, curvature = profile.terms(ratios)
        inner = (2 * found.seconds[:, 1] - curvature[:, 1]) / variance
        inner += curvature[:, 0] - found.seconds[:, 0]
        return bordered(inner, found.firsts[:, 1] / variance[:, 0])

    slopes = terms.firsts[:, 1, :, None, None] * variance[:, None]
    average = terms.seconds[:, 1] * variance
    expected = bordered(terms.seconds[:, 0], terms.firsts[:, 0])
    informations = (expected, generalised_inverse(expected), observed)
    return Sensitivity(
        slopes[:, 0], slopes, *informations, lambda u: np.sum(u * average, (1, 2), keepdims=True)
    )
