"""The sentence for each cause of a plan's notes. All take the target, and the note's facts."""

import math
from collections.abc import Callable
from typing import NamedTuple

from swcore import limits
from swcore.formatting import as_stated, percent
from swcore.notes import declare

GAP = 0.03  # Two defensible powers that differ by more are both given.


class AlternativePower(NamedTuple):
    """The power under one choice of `method`: an approximation, or a rule for the df."""

    method: str
    power: float
    df: float = math.inf


def power_range(low: float, high: float, target: float) -> str:
    return " to ".join(dict.fromkeys([percent(low, target), percent(high, target)]))


def _needs(target: float, clusters: float | None) -> str:
    if clusters is None:
        return ""
    if math.isnan(clusters):
        return f" (no practical number of clusters reaches {as_stated(target)})"
    return f" ({as_stated(target)} needs {clusters:,.0f} clusters)"


def _individuals(
    target: float, means: float, power: float, clusters: float | None, timed: bool = False
) -> str:
    where = "With people arriving one by one" if timed else "In this open cohort"
    how = "uses each person's time" if timed else "links each person's measurements"
    return (
        f"{where}, an analysis of cluster-period means has {percent(means, target)} "
        f"power. An analysis of individuals that {how} has "
        f"{percent(power, target)}{_needs(target, clusters)}."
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
    text = (
        f"The power of {percent(planned, target)} is for a trial with {basis}. Averaged over the "
        f"unequal sizes that the trial may get, the same analysis has {percent(mean, target)}"
        f"{_needs(target, clusters)}; 8 in 10 draws of sizes give {power_range(*spread, target)}."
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
    "linearised": "by the linearised formula, which takes the null's variance for the threshold",
    "wald": "by the linearised formula for a Wald test, with the alternative's variance throughout",
    "exact": "by the exact likelihood, for a Wald test",
    "normal": "for a z test, which can reject too often with few clusters",
    "clusters-2": "for a t test on clusters − 2 = {df} df, as is usual with a robust SE",
    "KR": "for a mixed model with Kenward-Roger's test (about {df} df), if its structure is right",
    "t": "by the noncentral t, which is exact for a t test",
    "shifted_t": "by the shifted t, which approximates it",
}


def _comparison_sentence(subject: str) -> Callable[..., str]:
    def sentence(target: float, answers: list[AlternativePower], individuals: bool = False) -> str:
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
    return f"; the most that any size can reach is {percent(most, target)}" if most < target else ""


def _no_size(target: float, clusters: float, most: float) -> str:
    return (
        f"No cluster size up to {limits.CELL_SIZE:,} reaches {as_stated(target)} power with "
        f"{clusters:,.0f} clusters{ceiling(most, target)}."
    )


def _changing_effect(target: float, shape: str) -> str:
    how = {
        "delayed": "as the delayed effect, with the shares known in advance",
        "linear": "in a straight line",
    }.get(shape, "freely")
    return (
        f"Power assumes that the analysis lets the effect change with time on treatment, {how}. "
        "One that takes the effect as constant is biased, and can have far less."
    )


def _effect_model(target: float, model: str, tends_to: float, aim: float) -> str:
    text = f"Power is for an analysis with {model}."
    if f"{tends_to:z.3g}" != f"{aim:z.3g}" and abs(tends_to - aim) > 1e-9:
        text += (
            f" Its estimate tends to {tends_to:z.3g}, not the target of {aim:z.3g}, and power is "
            "for what it tends to. That takes the variances as known; simulate to check it."
        )
    return text


def clusters_sentence(
    target: float, clusters: float, power: float, needed: float, rule: str, aim: str = ""
) -> str:
    """The clusters needed, never at odds with the `power` of the planned `clusters`.

    They are counted under a `rule` that the planned number may not follow.
    """
    wanted = " ".join(filter(None, [f"{as_stated(target)} power", aim]))
    if power >= target and not needed <= clusters:
        reached = f"The planned {clusters:,.0f} clusters already reach {wanted}"
        if needed > clusters:
            return f"{reached}; {needed:,.0f} is the first number that does so {rule}."
        return f"{reached}."
    if math.isnan(needed):
        return f"No practical number of clusters gives {wanted}."
    if power < target and needed <= clusters:
        return (
            f"The planned {clusters:,.0f} clusters fall short of {wanted}, but {needed:,.0f} "
            f"would reach it {rule}."
        )
    return f"The trial needs {needed:,.0f} clusters for {wanted}, {rule}."


def _nearest(target: float, clusters: float, size: float, effect: str) -> str:
    ways = [
        "" if math.isnan(clusters) else f"{clusters:,.0f} clusters of the present size",
        "" if math.isnan(size) else f"a size of {size:,.0f} in the present clusters",
        f"the present trial, for {effect}" if effect else "",
    ]
    return f"What does reach {as_stated(target)} power: {'; or '.join(filter(None, ways))}."


def _mixed(target: float, sd: float | None, population: float) -> str:
    text = "Power is for a mixed model, whose effect is that within a cluster."
    if sd is not None:
        text += f" The model has your population risks and ICC, with a cluster SD of {sd:.4g}."
    if not math.isnan(population):
        text += (
            f" A GEE for the population's effect has about {percent(population, target)}, by the "
            "marginal model with the same means and nearly the same correlations."
        )
    return text


def _cut(target: float, share: float, tied: bool) -> str:
    text = (
        f"To keep risks between 0 and 1, {share:.1%} of the normal cluster effects are cut off. "
        "The result leans on that assumed shape, and more so the larger the clusters."
    )
    if tied:
        text += " Periods tie for the lowest or highest risk, so it is also approximate."
    return text


def _assurance_ceiling(target: float, most: float) -> str:
    why = (
        f"as clusters are added it tends to {percent(most, target)}, the chance that the effect "
        "lies in the hoped-for direction. Aim lower, or narrow the doubt about the effect"
    )
    why = why if most < target else f"it would take over {limits.CLUSTERS:,} clusters"
    return f"Assurance cannot reach {as_stated(target)}: {why}."


_SENTENCES: dict[str, str | Callable[..., str]] = {
    "individuals": _individuals,
    "sizes": _sizes,
    "approximation": _comparison_sentence("The variance formula matters"),
    "df": _comparison_sentence("The degrees of freedom matter"),
    "test": _comparison_sentence("The formula for the t test matters"),
    "no_size": _no_size,
    "nearest": _nearest,
    "mixed": _mixed,
    "cut": _cut,
    "wide_effects": (
        "The random effects have an SD of {sd:.2g} on the link scale, and the linearised formula "
        "takes them as small. Check it by simulation."
    ),
    "prior": "{words}",
    "impossible_prior": (
        "{share:.1%} of the prior is not possible with the rest of the truth, and is left out."
    ),
    "assurance_ceiling": _assurance_ceiling,
    "changing_effect": _changing_effect,
    "effect_model": _effect_model,
    "design": "{text}",
    "whole_units": (
        "The formula takes the share in control as typed; whole units make it {share:.1%}."
    ),
    "impossible_sizes": (
        "The formula ignores unequal sizes. Some of the sizes that the trial may get cannot have "
        "these correlations, so there is no power over sizes."
    ),
    "no_effect": lambda target, constant: (
        f"The effect{'' if constant else ' to be estimated'} is zero, so power is only the chance "
        "of a false positive."
    ),
    "no_clusters": lambda target: (
        f"No number of clusters up to {limits.CLUSTERS:,} reaches {as_stated(target)} power."
    ),
    "undetectable": lambda target: (
        f"No possible effect in this direction reaches {as_stated(target)} power."
    ),
    "scale": (
        "Effects and variances are of the log {name}; the {name} to be estimated is {effect:.4g}."
    ),
    "risk_difference": "Effects and variances are of the risk difference, which is {effect:.4g}.",
    "trend": (
        "The planned adjustment for time may not follow the true trend. Any bias from that is "
        "not counted here; simulate to see it."
    ),
    "covariate": "Power assumes that the effect of age is adjusted for exactly.",
}
declare(_SENTENCES)
