"""What is to be estimated: a weighted average of the cells' true effects."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from swcore.arrays import Floats
from swcore.design.schedule import Schedule
from swcore.errors import UndefinedError, suggest

AVERAGE = "average"


@dataclass(frozen=True)
class Estimand:
    """`importance` (clusters, periods) weights each treated cell, up to a common factor.

    `people`: whether a cluster counts in proportion to its size.
    `periods_alike`: set in the four estimands of Fang et al. (2025), which compare the arms over
    the periods that hold both. It says whether each of those counts once.
    """

    name: str | int
    title: str
    importance: Callable[[Schedule], Floats]
    words: Callable[[Schedule], str]
    people: bool = True
    periods_alike: bool | None = None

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

    def population(self, schedule: Schedule) -> Floats:
        """(clusters, periods), summing to 1: whom the effect is for. Each period has its weight
        in the estimand, shared among the cells of both arms."""
        cells = schedule.sizes if self.people else 1.0 * schedule.measured
        if self.periods_alike is not None:
            cells = _cell_weights(schedule, self.people, self.periods_alike)
        return _rescaled(schedule, cells, self.weights(schedule))


def _rescaled(schedule: Schedule, cells: Floats, totals: Floats) -> Floats:
    """`cells`, scaled to add up as `totals` do in each period of each batch."""
    own = schedule.period_totals(cells)
    return cells * schedule.period_totals(totals) / np.where(own > 0, own, 1)


def _times_alike(first: int, last: float, schedule: Schedule) -> Floats:
    exposure = schedule.exposure
    return ((exposure >= first) & (exposure <= last)) / np.bincount(exposure.ravel())[exposure]


def _every_time_words(schedule: Schedule) -> str:
    times = schedule.exposure_times
    if len(times) == 1:
        return "the intervention effect"
    return f"the effect averaged over {times[0]} to {times[-1]} periods on treatment"


def _chosen_times(first: int, last: int, schedule: Schedule) -> Floats:
    for time in (first, last):
        if time not in schedule.exposure_times:
            raise UndefinedError(
                f"No cluster is measured after {time} periods on treatment; "
                f"the longest time on treatment is {schedule.exposure_times.max()}."
            )
    return _times_alike(first, last, schedule)


def _cell_weights(schedule: Schedule, people: bool, periods_alike: bool) -> Floats:
    """The cell weights of Fang et al. (2025), in both arms."""
    sizes = schedule.sizes * schedule.compared
    if periods_alike:
        cells = sizes if people else 1.0 * (sizes > 0)
        return cells / np.maximum(schedule.period_totals(cells), 1)
    return sizes if people else sizes / np.maximum(sizes.sum(1, keepdims=True), 1)


def _between_arms(name: str, who: str, *, people: bool, periods_alike: bool) -> Estimand:
    def importance(schedule: Schedule) -> Floats:
        if schedule.nesting is not None:
            raise UndefinedError(f"{name} is an average over periods; a four-level trial has none.")
        if not schedule.compared.any():
            raise UndefinedError(f"{name} needs a period with both treated and control clusters.")
        cells = _cell_weights(schedule, people, periods_alike)
        return _rescaled(schedule, cells * (schedule.exposure > 0), cells)

    def words(schedule: Schedule) -> str:
        if (schedule.measured & ~schedule.compared).any():
            return f"the effect {who}, in the periods with both arms"
        return f"the effect {who}"

    return Estimand(name, f"Effect {who}", importance, words, people, periods_alike)


PERSON_AVERAGE = _between_arms(
    "person-average", "for the average person", people=True, periods_alike=False
)
CLUSTER_AVERAGE = _between_arms(
    "cluster-average", "for the average cluster", people=False, periods_alike=False
)
CALENDAR_AVERAGE = _between_arms(
    "period-cluster-average", "for the average period's cluster", people=False, periods_alike=True
)
BETWEEN_ARMS = (
    PERSON_AVERAGE,
    CLUSTER_AVERAGE,
    _between_arms(
        "period-person-average", "for the average period's person", people=True, periods_alike=True
    ),
    CALENDAR_AVERAGE,
)
_OVER_TIMES = Estimand(
    AVERAGE, "Average over times on treatment", partial(_times_alike, 1, np.inf), _every_time_words
)
ESTIMANDS = {each.name: each for each in (_OVER_TIMES, *BETWEEN_ARMS)}


def over_times(first: int, last: int) -> Estimand:
    """The effect averaged over a range of times on treatment."""
    name: str | int = f"{first}-{last}"
    words = f"effect averaged over {first} to {last} periods on treatment"
    if first == last:
        name, words = first, f"effect after {first} period{'' if first == 1 else 's'} on treatment"
    importance = partial(_chosen_times, first, last)
    return Estimand(name, words.capitalize(), importance, lambda _: f"the {words}")


def estimand_of(name: str | int) -> Estimand:
    """A named estimand, a number of periods on treatment, or a range of them such as "2-4"."""
    if isinstance(name, int):
        return over_times(name, name)
    if name in ESTIMANDS:
        return ESTIMANDS[name]
    if not (ends := re.fullmatch(r"(\d{1,9})-(\d{1,9})", name)):
        raise UndefinedError(
            f'{name!r} is neither a name, a number of treated periods, nor a range such as "2-4". '
            + suggest(name, map(str, ESTIMANDS))
        )
    if not 1 <= int(ends[1]) <= int(ends[2]):
        raise UndefinedError("A range of times on treatment starts at 1 or later, and then rises.")
    return over_times(int(ends[1]), int(ends[2]))


def estimand_titles(schedule: Schedule) -> dict[str | int, str]:
    """The estimands to offer for a design: the named ones, each time on treatment, and the ranges
    that start at the first time or end at the last."""
    times = schedule.exposure_times.tolist()
    named = ESTIMANDS.values() if schedule.nesting is None and schedule.compared.any() else ()
    ends = [(time, time) for time in times] + [(times[0], time) for time in times[1:-1]]
    ends += [(time, times[-1]) for time in times[1:-1]]
    offered = (_OVER_TIMES, *named, *(over_times(*pair) for pair in ends))
    return {each.name: each.title for each in offered}
