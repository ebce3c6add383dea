"""Link functions, and the distributions that truths draw from and working models assume."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

_Function = Callable[[Any], Any]


@dataclass(frozen=True)
class Link:
    """`slope` is the derivative of the mean by the linear predictor, as a function of the mean."""

    name: str
    forward: _Function
    inverse: _Function
    slope: _Function
    degree: int  # Of `slope`, which is 1, μ or μ(1 − μ). The kernels take it in its place.


@dataclass(frozen=True)
class Family:
    """`links` lead with the canonical one. The mean lies strictly inside `limits`. `degree` is
    that of the `variance` function, as for a link.

    A family of events has `draw(rng, means)`, one outcome for each mean, and `exceedances(means)`,
    which is P(Y > 0), P(Y > 1) … on a last axis.
    """

    name: str
    links: tuple[str, ...]
    variance: _Function
    degree: int
    limits: tuple[float, float]
    draw: Callable[[np.random.Generator, Any], Any] | None = None
    exceedances: _Function | None = None

    @property
    def linear(self) -> bool:
        """Whether the variance is a parameter of its own, and any mean is possible. An effect is
        then the same within a cluster and in the population."""
        return self.degree == 0

    @property
    def one_event(self) -> bool:
        """Whether a person has the event once at most, so that a cell's total tells everything."""
        return self.limits[1] == 1

    @property
    def repeated_events(self) -> bool:
        return not (self.linear or self.one_event)

    def allows(self, mean: Any) -> Any:
        return (mean > self.limits[0]) & (mean < self.limits[1])


def _expit(predictor: Any) -> Any:
    # Several times faster than SciPy's, which is not vectorised.
    return 1 / (1 + np.exp(np.minimum(np.negative(predictor), 700)))


def _poisson_exceedances(means: Any) -> Any:
    largest = means.max()
    return special.pdtrc(np.arange(int(largest + 8 * np.sqrt(largest) + 12)), means[..., None])


LINKS = {
    link.name: link
    for link in (
        Link("identity", lambda mean: mean, lambda predictor: predictor, np.ones_like, 0),
        Link("log", np.log, np.exp, lambda mean: mean, 1),
        Link("logit", special.logit, _expit, lambda mean: mean * (1 - mean), 2),
    )
}
GAUSSIAN = Family("gaussian", ("identity",), np.ones_like, 0, (-np.inf, np.inf))
BINOMIAL = Family(
    "binomial",
    ("logit", "log", "identity"),
    lambda mean: mean * (1 - mean),
    2,
    (0, 1),
    draw=lambda rng, means: rng.random(len(means)) < means,
    exceedances=lambda means: means[..., None],
)
POISSON = Family(
    "poisson",
    ("log", "identity"),
    lambda mean: mean,
    1,
    (0, np.inf),
    draw=lambda rng, means: rng.poisson(means),
    exceedances=_poisson_exceedances,
)
FAMILIES = {family.name: family for family in (GAUSSIAN, BINOMIAL, POISSON)}


def natural_effect(link: str, effect: Any) -> Any:
    """An effect on the link scale, as the ratio or difference that people quote."""
    return effect if link == "identity" else np.exp(effect)
