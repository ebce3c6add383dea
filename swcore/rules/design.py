"""Rules that join several keys of the design."""

from collections.abc import Iterator

import numpy as np

from swcore import limits
from swcore.design.attendance import replaced, size_dispersion
from swcore.design.schedule import Schedule
from swcore.scenario.keys import misplaced
from swcore.scenario.model import DesignSpec, Scenario
from swcore.truth.generator import numbers_per_trial


def design_problems(design: DesignSpec) -> Iterator[str]:
    # These may stand anywhere, if their value is the one that the design implies.
    implied = 1 if design.sampling == "cross_sectional" else 0
    redundant = [key for key in ("churn", "attrition") if getattr(design, key) == implied]
    yield from misplaced(design, "design", ["sequences", *redundant])
    if design.sizes is not None and (design.size is not None or design.size_cv):
        yield "design.sizes: give either sizes, or size with an optional size_cv."
    if design.sampling == "open_cohort" and (design.churn is None) == (design.attrition is None):
        yield (
            "design.sampling: an open cohort needs either churn (a core group) "
            "or attrition (leavers at each step)."
        )
    by_period = design.size_distribution == "negative_binomial"
    if by_period and (design.sampling != "cross_sectional" or design.kind == "four_level"):
        yield "design.size_distribution: sizes that change by period need cross-sectional periods."
    if design.kind == "four_level" and (design.sampling != "cross_sectional" or design.sizes):
        yield "design.kind: a four-level design measures each person once, with one typed size."


def schedule_problems(design: DesignSpec, schedule: Schedule) -> Iterator[str]:
    sizes = schedule.sizes
    if design.size_strata > 1 and (design.sizes or design.kind == "four_level"):
        yield "design.size_strata: strata by size need drawn sizes, in a design with periods."
    elif design.size_strata > max(schedule.clusters // 2, 1):
        yield f"design.size_strata: each stratum needs two of the {schedule.clusters} clusters."
    changing = (sizes != sizes.max(1, keepdims=True)) & schedule.measured
    if design.sampling != "cross_sectional" and changing.any():
        yield "design.sizes: a cohort keeps its size, so give one size along each row."
    mean, variance = size_dispersion(design, schedule.periods)
    by_period = design.size_distribution == "negative_binomial"
    if by_period and design.size_cv and not 0 < mean < variance:
        least = np.sqrt(max(mean, 0) / schedule.periods) / (mean + 2)
        yield (
            "design.size_cv: negative-binomial sizes need a size above 2 and a CV above "
            f"{least:.3f}."
        )


def size_problems(scenario: Scenario, schedule: Schedule) -> Iterator[str]:
    if (numbers := numbers_per_trial(scenario, schedule)) > limits.PERSON_PERIODS:
        yield (
            f"design.size: following every person takes about {numbers:,} person-periods a trial; "
            f"the limit is {limits.PERSON_PERIODS:,}."
        )
    if schedule.clusters > (most := limits.WORKING_NUMBERS // schedule.periods**2):
        yield f"design.clusters: with this many providers, at most {most:,} can be simulated."


def design_notes(design: DesignSpec, schedule: Schedule, *, rounding: bool = True) -> Iterator[str]:
    """What had to be rounded to whole clusters or people."""
    counts = schedule.clusters_per_sequence
    if design.kind == "four_level":
        share = schedule.sizes[schedule.treatment == 0].sum() / schedule.sizes.sum()
        if abs(share - design.control_share) > 1e-9:
            yield f"With whole units, {share:.1%} of the people are controls."
    elif design.clusters_per_sequence is None and np.ptp(counts):
        yield (
            f"{schedule.clusters} clusters do not divide evenly among {len(counts)} sequences, "
            f"so these have {', '.join(map(str, counts))}."
        )
    share = design.attrition or design.churn
    rounded = rounding and design.leaver_count == "rounded" and not design.size_cv
    if design.sampling == "open_cohort" and share and design.size and rounded:
        leaving = int(replaced(design, np.array(design.size)))
        if abs(leaving - share * design.size) > 1e-6:
            yield (
                f"{share:.1%} of {design.size} people is rounded to {leaving}, "
                "who are replaced at each step."
            )
