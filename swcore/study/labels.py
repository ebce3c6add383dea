"""Names for the columns of a schedule."""

import numpy as np

from swcore.design.schedule import Schedule


def period_labels(schedule: Schedule) -> list[str]:
    if schedule.nesting is None:
        return [f"{time:g}" for time in schedule.times]
    division, provider = schedule.nesting
    if schedule.three_levels:
        return [f"{d + 1}" for d in division]
    first = provider[np.searchsorted(division, division)]
    return [f"{d + 1}.{p + 1}" for d, p in zip(division, provider - first, strict=True)]


def period_title(schedule: Schedule) -> str:
    return "Division.provider" if schedule.unit == "provider" else schedule.unit.capitalize()


def distance_labels(schedule: Schedule) -> dict[int, str]:
    """What two people share, by how many levels apart they are. Empty for periods."""
    if schedule.nesting is None:
        return {}
    closest = {0: f"Same {schedule.unit}"} | ({} if schedule.three_levels else {1: "Same division"})
    return closest | {2: "Same cluster"}
