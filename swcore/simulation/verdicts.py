"""The one rule for whether an interval or test keeps its level.

It judges the rate at which the promise was kept: coverage or, where there is no effect, not
rejecting. A trial that gave no result counts against the method.
"""

from collections.abc import Iterator
from enum import StrEnum
from functools import lru_cache
from math import ceil

from scipy import special

from swcore.formatting import as_stated
from swcore.simulation.rates import Rate

# A method may err this many times as often as it promises: 93% for a 95% interval.
_TOLERATED = 1.4
# The level of each one-sided test against the floor.
_TAIL = 0.025
# A close call gets up to this many times the trials that were asked for.
CLOSE_CALL_BUDGET = 4
# "Cautious" needs three errors' evidence, and a tenth fewer errors than promised.
_CAUTIOUS_TAIL = special.ndtr(-3)
_CAUTIOUS_SHARE = 0.9
# With fewer trials, any figure comes with a warning.
SHORT_RUN = 100


class Verdict(StrEnum):
    HOLDS = "holds"
    FAILS = "fails"
    CLOSE = "too close to call"


def floor_for(alpha: float) -> float:
    """The lowest coverage that holds."""
    return max(1 - _TOLERATED * alpha, (1 - alpha) / 2)


@lru_cache(maxsize=100_000)
def verdict_on(kept: Rate, floor: float) -> Verdict:
    """By exact binomial tails, since normal ones raise false alarms in a short run or at a small
    alpha."""
    errors, allowed = kept.trials - kept.hits, 1 - floor
    if special.bdtr(errors, kept.trials, allowed) < _TAIL:
        return Verdict.HOLDS
    if errors and special.bdtrc(errors - 1, kept.trials, allowed) < _TAIL:
        return Verdict.FAILS
    return Verdict.CLOSE


def is_cautious(kept: Rate, alpha: float) -> bool:
    """Whether it errs clearly less often than it promises, which costs power. It then holds."""
    errors = kept.trials - kept.hits
    fewer = errors < _CAUTIOUS_SHARE * alpha * kept.trials
    return fewer and bool(special.bdtr(errors, kept.trials, alpha) < _CAUTIOUS_TAIL)


def verdict_words(kept: Rate, alpha: float) -> str:
    """For a label or a table."""
    if is_cautious(kept, alpha):
        return f"{Verdict.HOLDS}, cautious"
    return str(verdict_on(kept, floor_for(alpha)))


def rule_words(alpha: float) -> str:
    floor = floor_for(alpha)
    return (
        f"A method holds if its coverage is clearly above {as_stated(floor)} (or its type I error "
        f"below {as_stated(1 - floor)}), fails if it is clearly worse, and is otherwise too close "
        "to call. A trial without a result counts against it."
    )


def looks(first: int, most: int | None = None) -> Iterator[int]:
    """The numbers of trials at which a close call is judged: they double, up to the budget."""
    most = CLOSE_CALL_BUDGET * first if most is None else most
    yield (trials := first)
    while trials < most:
        yield (trials := min(2 * trials, most))


def enough_trials(alpha: float) -> int:
    """With fewer, even a rate of exactly the nominal level cannot be told from the floor."""
    floor = floor_for(alpha)
    return ceil(special.ndtri(_TAIL) ** 2 * floor * (1 - floor) / (1 - alpha - floor) ** 2)
