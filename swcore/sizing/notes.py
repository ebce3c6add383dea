"""Phrases about power that a plan's notes, the pages and the reports share."""

import math

from swcore.formatting import as_stated, percent


def power_range(low: float, high: float, target: float) -> str:
    return " to ".join(dict.fromkeys([percent(low, target), percent(high, target)]))


def ceiling(most: float, target: float) -> str:
    """Left unsaid where only a size past the limit would reach the target."""
    return f"; the most that any size can reach is {percent(most, target)}" if most < target else ""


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
