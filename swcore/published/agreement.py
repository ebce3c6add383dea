"""Whether a claimed number and its rerun agree, allowing for chance and for rounding."""

from typing import NamedTuple

import numpy as np
from scipy import special

from swcore.published.sources import Ours
from swcore.simulation.verdicts import SHORT_RUN

AGREES, DIFFERS, NOT_COMPARABLE = VERDICTS = ("agrees", "differs", "not comparable")
# What a page or a note says in place of "agrees", where a gap that matters could not have shown.
TOO_BRIEF = "too brief to tell"

_FALSE_ALARMS = 0.05


class Judged(NamedTuple):
    """`mcse` joins both sides' Monte Carlo errors; `z` is the gap beyond rounding, over `mcse`."""

    mcse: float
    z: float
    verdict: str


def limit(cells: int) -> float:
    """Three errors, or more where Bonferroni's rule needs it to keep false alarms among `cells`
    to one table in twenty."""
    return max(3.0, float(-special.ndtri(_FALSE_ALARMS / 2 / max(cells, 1))))


def _joint_error(claimed: float, replicates: int, ours: Ours) -> float:
    if not replicates:
        # Under a calculated claim the rate is known, so its variance need not be estimated.
        known = claimed * (1 - claimed) / ours.replicates if ours.is_rate else 0
        return float(np.sqrt(known)) or ours.mcse
    if ours.is_rate:
        pooled = np.average([claimed, ours.value], weights=[replicates, ours.replicates])
        return float(np.sqrt(pooled * (1 - pooled) * (1 / replicates + 1 / ours.replicates)))
    # Papers print no Monte Carlo errors. Theirs is taken to be ours, at their number of trials.
    return ours.mcse * float(np.sqrt(1 + ours.replicates / replicates))


def _exact_tail(claimed: float, replicates: int, ours: Ours) -> float:
    """The smaller tail of Fisher's test, or of the binomial test of a calculated claim."""
    from scipy import stats  # Slow to import, and every command would wait for it.

    trials = round(ours.replicates)
    hits = round(ours.value * trials)
    law = (
        stats.hypergeom(trials + replicates, hits + round(claimed * replicates), trials)
        if replicates
        else stats.binom(trials, claimed)
    )
    return float(min(law.cdf(hits), law.sf(hits - 1)))


def judge(claimed: float, decimals: int, replicates: int, ours: Ours, cells: int = 1) -> Judged:
    """`replicates` is 0 for a claim that was calculated. `cells` are being compared together."""
    if not np.isfinite(ours.value + ours.mcse):
        return Judged(np.nan, np.nan, NOT_COMPARABLE)
    rounding = 0.5 * 10.0**-decimals + 1e-12
    nearest = float(np.clip(ours.value, claimed - rounding, claimed + rounding))
    gap, error = ours.value - nearest, _joint_error(claimed, replicates, ours)
    if not gap:
        return Judged(error, 0.0, AGREES)
    z = gap / error if error else float(np.copysign(np.inf, gap))
    tail = special.ndtr(-limit(cells))
    differs = abs(z) > limit(cells)
    # With few trials or rare events z is not normal, so a difference must pass a sharper test too.
    if differs and ours.is_rate:
        differs = _exact_tail(nearest, replicates, ours) < tail
    elif differs and ours.replicates:
        differs = special.stdtr(ours.replicates - 1, -abs(z)) < tail
    if abs(z) > limit(cells) and not differs and ours.replicates < SHORT_RUN:
        return Judged(error, z, NOT_COMPARABLE)  # Far apart, but on too few trials to tell.
    return Judged(error, z, DIFFERS if differs else AGREES)
