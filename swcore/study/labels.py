"""Names for the columns of a schedule."""

import numpy as np

from swcore.design.schedule import Schedule


def period_labels(schedule: Schedule) -> list[str]:
    if schedule.nesting is None:
        return [f"{time:g}" for time in schedule.times]
    division, provider = schedule.nesting
    first = provider[np.searchsorted(division, division)]
    return [f"{d + 1}.{p + 1}" for d, p in zip(division, provider - first, strict=True)]
