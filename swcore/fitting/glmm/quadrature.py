"""Adaptive Gauss-Hermite quadrature for one random effect (Liu and Pierce 1994).

It is written as a correction to the Laplace approximation, which is the rule with one node.
"""

from typing import NamedTuple

import numpy as np

from swcore.arrays import Floats, normal_quadrature
from swcore.fitting.glmm.response import Response


class Correction(NamedTuple):
    """What each cluster's log-likelihood gains, (replicates, clusters), and its derivatives by
    each unit's η and by the conditional variance, shaped to broadcast against the units."""

    loglik: Floats
    by_predictor: Floats
    by_variance: Floats


def correction(response: Response, predictor: Floats, variance: Floats) -> Correction:
    """log E exp ρ(d) for d ~ N(0, `variance`), where ρ is what the quadratic expansion about the
    mode leaves out of the log-likelihood, when every η moves by d."""
    mean, sizes = response.link.inverse(predictor), response.sizes
    second = response.family.variance(mean)
    third = second * (1 - 2 * mean) if response.binary else second
    sd = np.sqrt(variance)[..., None, None]
    total, by_sd, by_predictor = np.zeros_like(sd), np.zeros_like(sd), np.zeros_like(predictor)
    for node, weight in zip(*normal_quadrature(response.nodes), strict=True):
        shift = np.clip(sd * node, -300, 300)
        rise = mean * np.expm1(shift)
        # The rises in the cumulant function K and in the mean K′.
        cumulant = np.log1p(rise) if response.binary else rise
        if response.binary:
            rise = rise * (1 - mean) / (1 + rise)
        rest = sizes * (shift * (mean + shift * second / 2) - cumulant)
        share = weight * np.exp(rest.sum((2, 3), keepdims=True))
        slope = sizes * (shift * second - rise)
        total += share
        by_sd += share * node * slope.sum((2, 3), keepdims=True)
        by_predictor += share * (slope + sizes * third * shift**2 / 2)
    by_variance = by_sd / total / np.where(sd > 0, 2 * sd, np.inf)
    return Correction(np.log(total[..., 0, 0]), by_predictor / total, by_variance)
