"""Kenward and Roger's (1997) test as it would be at the true variance parameters."""

from dataclasses import replace

import numpy as np

from swcore.arrays import generalised_inverse
from swcore.correlation.autodiff import Jet
from swcore.errors import UndefinedError
from swcore.sizing.expected_criterion import ExpectedGls, expected_likelihood, true_structure
from swcore.sizing.variance import PlannedFit


def kenward_roger(plan: PlannedFit) -> tuple[float, float]:
    """The degrees of freedom, and the factor by which estimating the parameters raises the
    variance of the effect, in a linear mixed model with the true structure.

    The estimate is w′y with variance v. With Vₐ the covariance's derivative by parameter a, U the
    inverse of the expected REML information and P the REML projection, gₐ = w′Vₐw,
    df = 2v² / g′Ug, and the variance rises by Σ Uₐᵦ w′VₐPVᵦw (Kackar and Harville 1984).
    """
    grid, structure = plan.grid, true_structure(plan.grid)
    if structure.drifts:
        raise UndefinedError("Kenward-Roger's test is not offered in continuous time.")
    names = [n for n in ("residual", *structure.terms) if getattr(grid.parts, n) is not None]
    jets = {}
    for index, name in enumerate(names):
        value = getattr(grid.parts, name) * np.ones((1, 1, 1, 1))
        # Of a typed matrix, only the scale is estimated.
        jets[name] = Jet(value, {index: value if name == "typed" else 1.0})
    if structure.shared_decay:
        jets["person_decay"] = jets["decay"]
    fit = ExpectedGls(expected_likelihood(plan, structure), replace(grid.parts, **jets), 1)
    uncertainty = generalised_inverse(fit.evaluate(len(names)).expected)[0]

    contrast, unit = fit.contrast(plan.mean.contrast)[0], fit.unit_design[0]
    weights, variance = unit @ contrast, contrast @ contrast
    slopes = (fit.covariance.first.get(index, 0.0) for index in range(len(names)))
    sloped = np.stack([weights @ np.broadcast_to(s, fit.precision.shape)[0] for s in slopes])
    gradient, moved = np.tensordot(sloped, weights, 3), np.tensordot(sloped, unit, 3)
    crossed = np.einsum("acmj,bcmj->ab", sloped @ fit.precision[0], sloped) - moved @ moved.T
    df = 2 * variance**2 / (gradient @ uncertainty @ gradient)
    return float(df), float(1 + (uncertainty * crossed).sum() / variance)
