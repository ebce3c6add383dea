"""Which people are in a cluster in each period."""

from dataclasses import dataclass

import numpy as np

from swcore.arrays import Flags, Floats, Ints
from swcore.scenario.model import DesignSpec


def replaced_share(spec: DesignSpec) -> float:
    """The share of a cluster's people who are new in each period after the first."""
    if spec.sampling == "cross_sectional":
        return 1.0
    return (spec.attrition or spec.churn or 0.0) if spec.sampling == "open_cohort" else 0.0


def replaced(spec: DesignSpec, sizes: Floats) -> Ints:
    """People replaced at each step, to the nearest whole person."""
    return np.floor(replaced_share(spec) * sizes + 0.5 + 1e-9).astype(int)


@dataclass(frozen=True, eq=False)
class Roster:
    """Everyone who ever joins: `entry` (people,) is the period, `exists` (trials, clusters, people)
    is false for the padding of smaller clusters, and `leaving` (trials, clusters) go at each step."""

    entry: Ints
    exists: Flags
    leaving: Ints


def roster(spec: DesignSpec, sizes: Floats) -> Roster:
    """`sizes` is (trials, clusters, periods)."""
    cohort = sizes.max(-1)
    leaving = replaced(spec, cohort)
    joining = sizes.astype(int)
    if spec.sampling != "cross_sectional":
        joining[..., 0], joining[..., 1:] = cohort, leaving[..., None]
    slots = joining.max((0, 1))
    entry = np.repeat(np.arange(len(slots)), slots)
    rank = np.concatenate([np.arange(count) for count in slots])
    return Roster(entry, rank < joining[..., entry], leaving)


def attendance(
    spec: DesignSpec, people: Roster, periods: int, ages: Floats | None, rng: np.random.Generator
) -> Flags:
    """Membership (trials, clusters, people, periods). `ages` are those in the first period."""
    joins = people.exists[..., None] & (people.entry[:, None] == np.arange(periods))
    if spec.sampling == "cross_sectional":
        return joins
    present = joins.copy()
    order = np.arange(len(people.entry), dtype=float)
    for period in range(1, periods):
        staying = present[..., period - 1]
        if people.leaving.any():
            if spec.attrition is None:
                urge = order  # The newest leave, which keeps the core group.
            elif spec.leavers == "random":
                urge = rng.random(staying.shape)
            else:
                urge = -order if ages is None else ages
            urge = np.where(staying, urge, -np.inf)
            ranked = np.sort(urge, axis=-1)
            first_to_go = np.take_along_axis(ranked, -people.leaving[..., None], axis=-1)
            staying = staying & ((urge < first_to_go) | (people.leaving[..., None] == 0))
        present[..., period] |= staying
    return present
