"""A scenario's prior, as Beta distributions and in words."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from swcore.arrays import Floats
from swcore.errors import InputError
from swcore.scenario.model import Belief, Scenario
from swcore.study.parameters import holding_effect_sd
from swcore.wording import label

_UNCERTAIN_KEYS = ("icc", "cac")

_LEVELS = {"lower": 0.05, "likely": 0.5, "upper": 0.95}
_EDGE = 0.001  # No percentile of a Beta distribution is 0 or 1.


@dataclass(frozen=True)
class Beta:
    a: float
    b: float

    def quantile(self, levels: Floats | float) -> Floats:
        return np.minimum(special.betaincinv(self.a, self.b, levels), 1 - 1e-9)


@lru_cache(maxsize=256)
def _beta_through(low: tuple[float, float], high: tuple[float, float]) -> Beta:
    """The Beta with two given (level, value) pairs. For each a, one b meets the first."""
    from scipy import optimize  # Slow to import, and most plans have no prior.

    def shape(log_a: float) -> tuple[float, float]:
        return np.exp(log_a), special.btdtrib(np.exp(log_a), *low)

    root = optimize.brentq(lambda log_a: special.betainc(*shape(log_a), high[1]) - high[0], -8, 18)
    return Beta(*map(float, shape(root)))


def _percentiles(belief: Belief, own: float) -> dict[str, float]:
    given = {name: value for name in _LEVELS if (value := getattr(belief, name)) is not None}
    if len(given) == 1:
        given.setdefault("likely", own)
    return {name: given[name] for name in _LEVELS if name in given}


def _distribution(given: dict[str, float]) -> Beta | float:
    """Two percentiles that are equal leave no doubt, and give that number."""
    low, high = given.values()
    edge = min(_EDGE, (high - low) / 10)
    pairs = [(_LEVELS[name], min(max(v, edge), 1 - edge)) for name, v in given.items()]
    return _beta_through(*pairs) if high - low > 1e-3 * min(high, 1 - low) else low


def beliefs(scenario: Scenario) -> dict[str, Beta | float]:
    found, problems = {}, []
    for key in _UNCERTAIN_KEYS:
        if (belief := getattr(scenario.power.prior, key, None)) is None:
            continue
        place, own = f"power.prior.{key}", getattr(scenario.truth, key)
        if own is None:
            problems.append(
                f"{place}: this truth is not typed with {key}. Type it so, or remove this key and "
                "vary what it has with `power_grid` or a range on the Power page."
            )
        elif len(given := _percentiles(belief, own)) != (0 if belief.beta else 2):
            forms = "beta = [a, b], or one limit, or two of lower, likely and upper"
            problems.append(f"{place}: give {forms}.")
        elif sorted(given.values()) != list(given.values()):
            (first, low), (second, high) = given.items()
            problems.append(f"{place}: {second} ({high:g}) cannot be below {first} ({low:g}).")
        else:
            found[key] = Beta(*belief.beta) if belief.beta else _distribution(given)
    if problems:
        raise InputError(problems)
    return found


def describe_prior(scenario: Scenario) -> str:
    parts = []
    for key, belief in beliefs(scenario).items():
        if isinstance(belief, Beta):
            low, middle, high = belief.quantile(np.array([*_LEVELS.values()]))
            parts.append(
                f"the {label(key)} is Beta({belief.a:.4g}, {belief.b:.4g}), with a median of "
                f"{middle:.3g} and 9 chances in 10 of lying between {low:.3g} and {high:.3g}"
            )
        else:
            parts.append(f"the {label(key)} is {belief:g}")
    if spread := getattr(scenario.power.prior, "effect_sd", 0):
        parts.append(f"for assurance the effect is normal, with an SD of {spread:g}")
    if not parts:
        return "The prior puts nothing in doubt."
    text = f"In the prior, {'; '.join(parts)}."
    if len(parts) > 1:
        text += " These are independent."
    truth = holding_effect_sd(scenario).truth
    if truth.kind.linear and scenario.power.prior and scenario.power.prior.icc:
        held = "total SD" if truth.total_sd else "residual SD"
        if truth.treatment_sd is not None:
            held += " and SD of the effect across clusters"
        text += f" As the ICC moves, we hold the {held} fixed."
    return text
