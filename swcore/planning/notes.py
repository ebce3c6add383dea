"""A plan's notes are records of a cause and its numbers. They become sentences here alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from swcore import limits

GAP = 0.03  # Two defensible powers that differ by more are both given.
OTHER_ANSWERS = ("individuals", "sizes", "approximation", "df", "test")


@dataclass(frozen=True)
class Note:
    """`facts` are the arguments of the cause's entry in `_SENTENCES`, after the target."""

    cause: str
    facts: dict[str, Any] = field(default_factory=dict)

    def sentence(self, target: float) -> str:
        return _SENTENCES[self.cause](target, **self.facts)


class Answer(NamedTuple):
    """The power under one choice of `method`: an approximation, or a rule for the df."""

    method: str
    power: float
    df: float = math.inf


def goal(target: float) -> str:
    return f"{100 * target:g}%"


def percent(power: float, target: float) -> str:
    """To one decimal, but never rounded across the target, nor up to certainty."""
    if power >= 0.9995 and target <= 0.999:
        return "over 99.9%"
    for digits in range(1, 7):
        shown = round(100 * power, digits)
        if (shown >= round(100 * target, 9)) == (power >= target):
            break
    return f"{shown:.{digits}f}%"


def power_range(low: float, high: float, target: float) -> str:
    return " to ".join(dict.fromkeys([percent(low, target), percent(high, target)]))


def _needs(target: float, clusters: float) -> str:
    if math.isnan(clusters):
        return f"no practical number of clusters reaches {goal(target)}"
    return f"{goal(target)} needs {clusters:,.0f} clusters"


def _individuals(target: float, means: float, power: float, clusters: float | None) -> str:
    needs = "" if clusters is None else f" ({_needs(target, clusters)})"
    return (
        f"In this open cohort, an analysis of cluster-period means has {percent(means, target)} "
        f"power. An analysis of individuals that links each person's measurements has "
        f"{percent(power, target)}{needs}."
    )


def _sizes(
    target: float,
    planned: float,
    mean: float,
    spread: tuple[float, float],
    clusters: float | None,
    four_level: bool,
    individuals: float | None,
) -> str:
    basis = "equal sizes" if four_level else "the clusters' average information"
    needs = "" if clusters is None else f" ({_needs(target, clusters)})"
    text = (
        f"The power of {percent(planned, target)} is for a trial with {basis}. Averaged over the "
        f"unequal sizes that the trial may get, the same analysis has {percent(mean, target)}"
        f"{needs}; 8 in 10 draws of sizes give {power_range(*spread, target)}."
    )
    if individuals is not None:
        text += f" For the analysis of individuals, that average is {percent(individuals, target)}."
    return text


_METHODS = {
    "marginal": "by the marginal formula, for a GEE with each arm's own variance",
    "hussey_hughes": (
        "by Hussey and Hughes's formula, for a linear model of the risk difference, with the "
        "control arm's variance in both arms"
    ),
    "pooled": (
        "by the pooled formula, for a linear model of the risk difference, with the variance at "
        "the mean of the two risks"
    ),
    "normal": "for a z test, which can reject too often with few clusters",
    "clusters-2": "for a t test on clusters − 2 = {df} df, as is usual with a robust SE",
    "KR": "for a mixed model with Kenward-Roger's test (about {df} df), if its structure is right",
    "t": "by the noncentral t, which is exact for a t test",
    "shifted_t": "by the shifted t, which approximates it",
}


def _choice(subject: str) -> Callable[..., str]:
    def sentence(target: float, answers: list[Answer], individuals: bool = False) -> str:
        own, *others = (
            f"{percent(power, target)} "
            + _METHODS.get(method, "for a t test on {df} df").format(
                df=f"{df:,.0f}" if df >= 10 else f"{df:.2g}"
            )
            for method, power, df in answers
        )
        power = "Power on individuals" if individuals else "Power"
        return f"{subject} here. {power} is {own}; it is {'; and '.join(others)}."

    return sentence


def ceiling(most: float, target: float) -> str:
    """Left unsaid where only a size past the limit would reach the target."""
    return f"; the most that any size can reach is {percent(most, target)}" * (most < target)


def _no_size(target: float, clusters: float, most: float) -> str:
    return (
        f"No cluster size up to {limits.CELL_SIZE:,} reaches {goal(target)} power with "
        f"{clusters:,.0f} clusters{ceiling(most, target)}."
    )


def _changing_effect(_: float, shape: str) -> str:
    how = {"delayed": "as the delayed effect, with the shares known in advance"}.get(
        shape, "in a straight line" if shape == "linear" else "freely"
    )
    return (
        f"Power assumes that the analysis lets the effect change with time on treatment, {how}. "
        "One that takes the effect as constant is biased, and can have far less."
    )


def _effect_model(_: float, model: str, tends_to: float, aim: float) -> str:
    biased = (
        f" Its estimate tends to {tends_to:z.3g}, not the target of {aim:z.3g}, and power is for "
        "what it tends to. That takes the variances as known; simulate to check it."
    )
    return f"Power is for an analysis with {model}." + biased * (
        f"{tends_to:z.3g}" != f"{aim:z.3g}" and abs(tends_to - aim) > 1e-9
    )


def clusters_sentence(
    target: float, clusters: float, power: float, needed: float, rule: str, aim: str = ""
) -> str:
    """The clusters needed, never at odds with the `power` of the planned `clusters`.

    They are counted under a `rule` that the planned number may not follow.
    """
    wanted = " ".join(filter(None, [f"{goal(target)} power", aim]))
    if power >= target and not needed <= clusters:
        first = f"; {needed:,.0f} is the first number that does so {rule}" * (needed > clusters)
        return f"The planned {clusters:,.0f} clusters already reach {wanted}{first}."
    if math.isnan(needed):
        return f"No practical number of clusters gives {wanted}."
    if power < target and needed <= clusters:
        return (
            f"The planned {clusters:,.0f} clusters fall short of {wanted}, but {needed:,.0f} "
            f"would reach it {rule}."
        )
    return f"The trial needs {needed:,.0f} clusters for {wanted}, {rule}."


_SENTENCES: dict[str, Callable[..., str]] = {
    "individuals": _individuals,
    "sizes": _sizes,
    "approximation": _choice("The variance formula matters"),
    "df": _choice("The degrees of freedom matter"),
    "test": _choice("The formula for the t test matters"),
    "no_size": _no_size,
    "changing_effect": _changing_effect,
    "effect_model": _effect_model,
    "design": lambda _, text: text,
    "whole_units": lambda _, share: (
        f"The formula takes the share in control as typed; whole units make it {share:.1%}."
    ),
    "impossible_sizes": lambda _: (
        "The formula ignores unequal sizes. Some of the sizes that the trial may get cannot have "
        "these correlations, so there is no power over sizes."
    ),
    "no_effect": lambda _, constant: (
        f"The effect{'' if constant else ' to be estimated'} is zero, so power is only the chance "
        "of a false positive."
    ),
    "no_clusters": lambda target: (
        f"No number of clusters up to {limits.CLUSTERS:,} reaches {goal(target)} power."
    ),
    "undetectable": lambda target: (
        f"No possible effect in this direction reaches {goal(target)} power."
    ),
    "scale": lambda _, name, effect: (
        f"Effects and variances are of the log {name}; the {name} to be estimated is {effect:.4g}."
    ),
    "risk_difference": lambda _, effect: (
        f"Effects and variances are of the risk difference, which is {effect:.4g}."
    ),
    "trend": lambda _: (
        "The planned adjustment for time may not follow the true trend. Any bias from that is "
        "not counted here; simulate to see it."
    ),
    "covariate": lambda _: "Power assumes that the effect of age is adjusted for exactly.",
}
