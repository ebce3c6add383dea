"""Corrections for the uncertainty in a mixed model's variance parameters.

`contrasts` is (coefficients, tests) throughout.
"""

import numpy as np

from swcore.arrays import Floats, diagonal, generalised_inverse, inverse, symmetric_eigen
from swcore.fitting.linear.fit import MixedFit
from swcore.fitting.record import sum_over_rows


def _variance_and_slopes(fit: MixedFit, contrasts: Floats) -> tuple[Floats, Floats]:
    """The contrasts' model-based covariance, and its derivative by variance parameter."""
    scaled = fit.point.clusters.bread_root @ contrasts
    return scaled.mT @ scaled, scaled.mT[:, None] @ fit.point.bread_slopes @ scaled[:, None]


def satterthwaite_df(fit: MixedFit, contrasts: Floats) -> Floats:
    """As in lmerTest (Kuznetsova et al. 2017): observed information, parameters at a bound held."""
    point = fit.point
    free = ~fit.on_boundary & (diagonal(point.expected_information) > 0)
    observed = point.evaluate().observed * (free[:, :, None] & free[:, None, :])
    variance, slopes = _variance_and_slopes(fit, contrasts)
    values, vectors = symmetric_eigen(variance)
    gradient = diagonal(vectors.mT[:, None] @ slopes @ vectors[:, None])
    each = 2 * values**2 / (gradient * (generalised_inverse(observed) @ gradient)).sum(1)
    if each.shape[1] == 1:
        return each[:, 0]
    # Fai and Cornelius (1996) match the mean of the F statistic, which needs every df above 2.
    excess = (2 / np.maximum(each - 2, 1e-300)).mean(1)
    return 2 + 2 / excess


def kenward_roger_covariance(fit: MixedFit, contrasts: Floats) -> Floats:
    """Kenward and Roger (1997), without second derivatives of V, as in pbkrtest."""
    point = fit.point
    scaled = point.clusters.bread_root @ contrasts
    uncertainty = generalised_inverse(point.expected_information)
    pushed = point.pushed_design @ scaled[:, None, None]
    moved = point.bread_slopes @ scaled[:, None]

    def mixed(by_parameter: Floats) -> Floats:
        flat = by_parameter.reshape(*by_parameter.shape[:2], -1)
        return (uncertainty @ flat).reshape(by_parameter.shape)

    weighted = (point.clusters.precision * fit.rows.counts)[:, None] @ mixed(pushed)
    inflation = sum_over_rows(pushed, weighted).sum(1) - sum_over_rows(moved, mixed(moved))
    return scaled.mT @ scaled + 2 * inflation


def kenward_roger_df(fit: MixedFit, contrasts: Floats) -> tuple[Floats, Floats]:
    """The denominator df, and the factor that scales the F statistic."""
    tests = contrasts.shape[1]
    variance, slopes = _variance_and_slopes(fit, contrasts)
    rates = inverse(variance)[:, None] @ slopes
    uncertainty = generalised_inverse(fit.point.expected_information)
    traces = diagonal(rates).sum(-1)
    a1 = np.einsum("ra,rab,rb->r", traces, uncertainty, traces)
    if tests == 1:
        return 2 / a1, np.ones_like(a1)
    a2 = (uncertainty * np.einsum("raij,rbji->rab", rates, rates)).sum((1, 2))
    # The names follow section 4 of the paper.
    b = (a1 + 6 * a2) / (2 * tests)
    g = ((tests + 1) * a1 - (tests + 4) * a2) / ((tests + 2) * a2)
    c1, c2, c3 = (top / (3 * tests + 2 * (1 - g)) for top in (g, tests - g, tests + 2 - g))
    inverse_mean = 1 - a2 / tests
    rho = (inverse_mean / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b) / tests
    df = 4 + (tests + 2) / (tests * rho - 1)
    return df, df * inverse_mean / (df - 2)
