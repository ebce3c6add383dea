"""What a real trial's estimate averages, in words."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from swcore.design.estimand import BETWEEN_ARMS
from swcore.design.weights import Weights
from swcore.families import natural_effect
from swcore.formatting import listed

_SEEN = 0.005


def weights_sentence(used: Weights, wanted: Weights) -> str:
    """Empty where there is only one time on treatment."""
    own, aim = used.by_exposure, wanted.by_exposure
    if len(own) < 2:
        return ""
    if all(abs(own[time] - aim[time]) < _SEEN for time in own):
        return "Its weights on the times on treatment are those of that target."
    most = max(own, key=lambda time: own[time] - aim[time])
    negative = [str(time) for time, weight in own.items() if weight < -_SEEN]
    also = f", and negative weight to {'periods' if negative[1:] else 'period'} {listed(negative)}"
    return (
        f"It gives the effect in treated period {most} a weight of {own[most]:z.2f}, where that "
        f"target gives it {aim[most]:z.2f}{also * bool(negative)}. So it can be biased if the "
        "effect changes with time on treatment."
    )


def tests_in_words(found: Mapping[str, float]) -> Iterator[str]:
    """From one model's quantities."""
    for names, what in (
        (("p_equal_effects_CR2", "p_equal_effects"), "a constant effect"),
        (("size_test_p",), "informative size, that the four estimands are equal,"),
    ):
        name = next((name for name in names if np.isfinite(found.get(name, np.nan))), None)
        if name:
            kind = "robust " * name.endswith("CR2") + "model-based " * (name == "p_equal_effects")
            p = "p < 0.001" if found[name] < 0.001 else f"p = {found[name]:.3f}"
            weak = " Such a test often misses a real difference." * (found[name] >= 0.05)
            yield f"The {kind}test of {what} gives {p}.{weak}"


def four_estimates(found: Mapping[str, float], link: str) -> list[dict[str, Any]]:
    """A row for each of the estimands of a standardisation; none for another model."""
    error = "Jackknife SE" + " (log scale)" * (link != "identity")
    return [
        {
            "Estimand": each.title,
            "Estimate": natural_effect(link, found[f"estimate_{each.name}"]),
            error: found.get(f"se_jackknife_{each.name}", np.nan),
        }
        for each in BETWEEN_ARMS
        if f"estimate_{each.name}" in found
    ]
