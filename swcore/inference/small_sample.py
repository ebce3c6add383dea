"""Corrections for the uncertainty in a mixed model's variance parameters.

`contrasts` is (coefficients, tests) throughout.
"""

import numpy as np

from swcore.arrays import Floats, diagonal, generalised_inverse, inverse, symmetric_eigen
from swcore.fitting.linear.fit import MixedFit
from swcore.fitting.linear.sensitivity import sensitivity


def satterthwaite_df(fit: MixedFit, contrasts: Floats) -> Floats:
    """2v²/(g'A⁻¹g) for a variance v with slopes g, and observed information A. As in lmerTest
    (Kuznetsova et al. 2017), parameters at a bound are held."""
    found = sensitivity(fit, contrasts)
    free = ~fit.on_boundary & (diagonal(found.expected) > 0)
    observed = found.observed() * (free[:, :, None] & free[:, None, :])
    variance, slopes = found.variance, found.slopes
    values, vectors = symmetric_eigen(variance)
    gradient = diagonal(vectors.mT[:, None] @ slopes @ vectors[:, None])
    each = 2 * values**2 / (gradient * (generalised_inverse(observed) @ gradient)).sum(1)
    if each.shape[1] == 1:
        return each[:, 0]
    # Fai and Cornelius (1996) match the mean of the F statistic, which needs every df above 2.
    excess = (2 / np.maximum(each - 2, 1e-300)).mean(1)
    return 2 + 2 / excess


def kenward_roger_covariance(fit: MixedFit, contrasts: Floats) -> Floats:
    """c'Bc + 2 Σ U[a, b] c'B(Q[a, b] − P[a]BP[b])Bc, with U the inverse expected information
    (Kenward and Roger 1997). As in pbkrtest, the second derivatives of V are left out."""
    found = sensitivity(fit, contrasts)
    return found.variance + 2 * found.inflation(found.uncertainty)


def kenward_roger_df(fit: MixedFit, contrasts: Floats) -> tuple[Floats, Floats]:
    """The denominator df, and the factor that scales the F statistic."""
    tests = contrasts.shape[1]
    found = sensitivity(fit, contrasts)
    rates, uncertainty = inverse(found.variance)[:, None] @ found.slopes, found.uncertainty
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
