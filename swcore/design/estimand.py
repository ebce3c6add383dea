"""What is to be estimated: a weighted average of the cells' true effects."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from swcore.arrays import Floats
from swcore.design.schedule import Schedule
from swcore.errors import UndefinedError


@dataclass(frozen=True)
class Estimand:
    """`importance` (clusters, periods) is each cell's weight, up to a common factor."""

    name: str | int
    importance: Callable[[Schedule], Floats]
    words: Callable[[Schedule], str]

    def weights(self, schedule: Schedule) -> Floats:
        """(clusters, periods), summing to 1."""
        if not schedule.exposure_times.size:
            raise UndefinedError("No measured cell is treated, so there is no effect to estimate.")
        importance = self.importance(schedule)
        return importance / importance.sum()

    def of(self, schedule: Schedule, curve: Floats) -> Floats:
        """Its value where the effect is `curve` (exposure times, ...) in every cluster.

        Of the true effects this is the true value; of a model's effect columns, its contrast.
        """
        weights = self.weights(schedule).ravel()
        position = np.searchsorted(schedule.exposure_times, schedule.exposure).ravel()
        by_time = np.bincount(position, weights, len(curve))
        return np.tensordot(by_time / by_time.sum(), curve, 1)


def _each_time_alike(schedule: Schedule) -> Floats:
    exposure = schedule.exposure
    return (exposure > 0) / np.bincount(exposure.ravel())[exposure]


def _every_time(schedule: Schedule) -> str:
    times = schedule.exposure_times
    if len(times) == 1:
        return "the intervention effect"
    return f"the effect averaged over {times[0]} to {times[-1]} periods on treatment"


def _one_time(time: int, schedule: Schedule) -> Floats:
    if time not in schedule.exposure_times:
        raise UndefinedError(
            f"No cluster is measured after {time} periods on treatment; "
            f"the longest time on treatment is {schedule.exposure_times.max()}."
        )
    return 1.0 * (schedule.exposure == time)


ESTIMANDS = {each.name: each for each in (Estimand("average", _each_time_alike, _every_time),)}


def estimand_of(name: str | int) -> Estimand:
    """A named estimand, or the effect after a number of periods on treatment."""
    if isinstance(name, str):
        return ESTIMANDS[name]
    words = f"the effect after {name} period{'s' * (name != 1)} on treatment"
    return Estimand(name, partial(_one_time, name), lambda _: words)
