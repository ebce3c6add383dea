"""Outcome distributions and link functions."""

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


@dataclass(frozen=True)
class Family:
    """`links` lead with the canonical one. The mean lies strictly inside `limits`."""

    name: str
    outcome: str
    links: tuple[str, ...]
    variance: _Function
    limits: tuple[float, float]

    def allows(self, mean: Any) -> Any:
        return (mean > self.limits[0]) & (mean < self.limits[1])


def _expit(predictor: Any) -> Any:
    # Several times faster than SciPy's, which is not vectorised.
    return 1 / (1 + np.exp(np.minimum(np.negative(predictor), 700)))


LINKS = {
    link.name: link
    for link in (
        Link("identity", lambda mean: mean, lambda predictor: predictor, np.ones_like),
        Link("log", np.log, np.exp, lambda mean: mean),
        Link("logit", special.logit, _expit, lambda mean: mean * (1 - mean)),
    )
}
FAMILIES = {
    family.name: family
    for family in (
        Family("gaussian", "continuous", ("identity",), np.ones_like, (-np.inf, np.inf)),
        Family("binomial", "binary", ("logit", "log", "identity"), lambda m: m * (1 - m), (0, 1)),
        Family("poisson", "count", ("log", "identity"), lambda mean: mean, (0, np.inf)),
    )
}
OUTCOMES = {family.outcome: family for family in FAMILIES.values()}

_EFFECT_NAMES = {
    ("binary", "logit"): "odds ratio",
    ("binary", "log"): "risk ratio",
    ("binary", "identity"): "risk difference",
    ("count", "log"): "rate ratio",
    ("count", "identity"): "rate difference",
}


def effect_name(outcome: str, link: str) -> str:
    return _EFFECT_NAMES.get((outcome, link), "difference in means")


def natural_effect(link: str, effect: Any) -> Any:
    """An effect on the link scale, as the ratio or difference that people quote."""
    return effect if link == "identity" else np.exp(effect)
