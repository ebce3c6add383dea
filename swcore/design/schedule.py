"""The cluster-by-period plan of a trial, simulated or real."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from swcore import limits
from swcore.arrays import Flags, Floats, Ints
from swcore.design.patterns import PATTERNS, control_units, in_batches, nesting, parse_grid
from swcore.errors import InputError
from swcore.scenario.model import DesignSpec


@dataclass(frozen=True, eq=False)
class Schedule:
    """`pattern` (sequences, periods) with NaN where unmeasured; `sequence` (clusters,);
    `sizes` (clusters, periods), the mean sizes where they vary; `times` (periods,), from 1.

    In a four-level trial the columns are providers, not periods, and `nesting` (2, columns)
    gives each one's division and provider.

    `clock` (clusters, periods) is time on treatment in a real trial, whose file may show a switch
    in a cell or period that is not analysed. `batches` (clusters,) numbers the batches from 0, and
    `strata` the groups within which clusters were randomised.
    """

    pattern: Floats
    sequence: Ints
    sizes: Floats
    times: Floats
    nesting: Ints | None = None
    clock: Ints | None = None
    batches: Ints | None = None
    strata: Ints | None = None

    @property
    def clusters(self) -> int:
        return len(self.sequence)

    @property
    def periods(self) -> int:
        return len(self.times)

    @property
    def three_levels(self) -> bool:
        """Whether it is nested, with one provider in each division."""
        return self.nesting is not None and len({*self.nesting[0]}) == len({*self.nesting[1]})

    @property
    def unit(self) -> str:
        """What a column of cells is, in a word."""
        if self.nesting is None:
            return "period"
        return "division" if self.three_levels else "provider"

    @property
    def clusters_per_sequence(self) -> Ints:
        return np.bincount(self.sequence, minlength=len(self.pattern))

    @cached_property
    def measured(self) -> Flags:
        return self.sizes > 0

    @property
    def sequence_treatment(self) -> Floats:
        """(sequences, periods), with 0 where unmeasured."""
        return np.nan_to_num(self.pattern)

    @cached_property
    def treatment(self) -> Floats:
        """(clusters, periods), with 0 where unmeasured."""
        return self.sequence_treatment[self.sequence]

    @cached_property
    def exposure(self) -> Ints:
        """Time on treatment (clusters, periods): 1 in the first treated period, 0 in control.

        It keeps counting through unmeasured periods and restarts after a return to control.
        """
        if self.clock is not None:
            return self.clock * self.measured
        if self.nesting is not None:
            return ((self.treatment > 0) & self.measured).astype(int)
        exposure = np.zeros(self.pattern.shape, dtype=int)
        started = np.full(len(self.pattern), np.nan)
        for period, (time, cells) in enumerate(zip(self.times, self.pattern.T, strict=True)):
            started = np.where(cells > 0, np.fmin(started, time), started)
            started[cells == 0] = np.nan
            exposure[:, period] = np.where(cells > 0, np.rint(time - started) + 1, 0)
        return exposure[self.sequence] * self.measured

    @cached_property
    def exposure_times(self) -> Ints:
        return np.unique(self.exposure[self.exposure > 0])

    @cached_property
    def batch(self) -> Ints:
        """(clusters,): each cluster's batch, 0 in a trial without batches."""
        return np.zeros_like(self.sequence) if self.batches is None else self.batches

    def period_totals(self, cells: Floats) -> Floats:
        """(clusters, periods): the sum of `cells` over each cell's period, within its batch."""
        members = np.arange(self.batch.max() + 1)[:, None] == self.batch
        return (members @ cells.astype(float))[self.batch]

    @cached_property
    def compared(self) -> Flags:
        """The measured cells whose period has clusters of their batch under different
        treatments."""
        share = self.treatment * self.measured
        mean = self.period_totals(share) / np.maximum(self.period_totals(self.measured), 1)
        return self.measured & (self.period_totals(np.abs(share - mean) * self.measured) > 1e-9)

    def anticipating(self, periods: int) -> Flags:
        """The measured control cells at most this many periods before the first treated one."""
        starts = np.where(self.treatment > 0, self.times, np.inf)
        starts = np.where(self.exposure > 0, self.times - self.exposure + 1, starts)
        following = np.minimum.accumulate(starts[:, ::-1], axis=1)[:, ::-1]
        return self.measured & (self.treatment == 0) & (np.rint(following - self.times) <= periods)


def spread_evenly(clusters: Any, sequences: int) -> Ints:
    """Counts that differ by at most one, with the larger ones spaced across the sequences."""
    return np.diff(np.floor(np.arange(sequences + 1) * clusters / sequences + 0.5).astype(int))


def build_pattern(spec: DesignSpec) -> Floats:
    pattern = PATTERNS[spec.kind](spec)
    sequences, periods = pattern.shape
    problems = [
        f"design.pattern: sequence {index + 1} is never measured."
        for index in np.flatnonzero(np.isnan(pattern).all(1))
    ]
    if periods > limits.PERIODS and spec.kind != "four_level":
        problems.append(f"design: this has {periods} periods; the limit is {limits.PERIODS}.")
    if spec.sequences not in (None, sequences):
        problems.append(f"design.sequences: this design has {sequences}, not {spec.sequences}.")
    if problems:
        raise InputError(problems)
    return pattern if spec.batches is None else in_batches(pattern, spec)


def build_schedule(spec: DesignSpec) -> Schedule:
    pattern = build_pattern(spec)
    sequence = np.repeat(np.arange(len(pattern)), _allocation(spec, len(pattern)))
    sizes = _sizes(spec, pattern, sequence)
    times = np.arange(1.0, pattern.shape[1] + 1)
    # Clusters go to the strata in turn, so each sequence has its share of each.
    strata = np.arange(len(sequence)) % spec.size_strata if spec.size_strata > 1 else None
    if spec.batches and spec.batches > 1:
        batches = sequence * spec.batches // len(pattern)
        return Schedule(pattern, sequence, sizes, times, batches=batches, strata=strata)
    if spec.kind != "four_level":
        return Schedule(pattern, sequence, sizes, times, strata=strata)
    if spec.randomised_level == 1:
        _, whole, _ = control_units(spec)
        controls = (whole + len(pattern) - 1 - sequence)[:, None]
        sizes = np.where(pattern[sequence] > 0, sizes - controls, controls)
    return Schedule(pattern, sequence, sizes, times, nesting(spec))


def _allocation(spec: DesignSpec, sequences: int) -> Ints:
    key = "design.clusters_per_sequence"
    if spec.clusters_per_sequence is None:
        if spec.clusters is None:
            raise InputError("design.clusters: say how many clusters the trial has.")
        if spec.clusters < sequences:
            raise InputError(
                f"design.clusters: {spec.clusters} clusters cannot fill {sequences} sequences."
            )
        if spec.kind == "four_level" and sequences == 2:
            first = np.clip(int(spec.clusters * control_units(spec)[2] + 0.5), 1, spec.clusters - 1)
            return np.array([first, spec.clusters - first])
        return spread_evenly(spec.clusters, sequences)
    each = sequences // (spec.batches or 1)
    if len(spec.clusters_per_sequence) not in (1, each, sequences):
        raise InputError(f"{key}: give one number, or one for each of the {each} sequences.")
    counts = np.resize(spec.clusters_per_sequence, sequences)
    total = int(counts.sum())
    if spec.clusters not in (None, total):
        raise InputError(f"{key}: these add up to {total}, but clusters is {spec.clusters}.")
    if not 2 <= total <= limits.CLUSTERS:
        raise InputError(f"{key}: a trial needs 2 to {limits.CLUSTERS:,} clusters, not {total:,}.")
    return counts


def _sizes(spec: DesignSpec, pattern: Floats, sequence: Ints) -> Floats:
    measured = ~np.isnan(pattern)[sequence]
    if spec.sizes is None:
        if spec.size is None:
            raise InputError("design.size: say how many people each cluster-period has.")
        return measured * float(spec.size)
    sizes = np.nan_to_num(parse_grid(spec.sizes, "design.sizes", limits.CELL_SIZE))
    if sizes.shape not in (pattern.shape, measured.shape):
        raise InputError(
            f"design.sizes: give {pattern.shape[1]} periods for each of the {len(pattern)} "
            f"sequences or {len(sequence)} clusters, not {len(sizes)} rows of {sizes.shape[1]}."
        )
    if (sizes % 1).any():
        raise InputError("design.sizes: sizes must be whole numbers.")
    sizes = measured * (sizes if sizes.shape == measured.shape else sizes[sequence])
    if (empty := np.flatnonzero(sizes.sum(1) == 0)).size:
        raise InputError(f"design.sizes: cluster {empty[0] + 1} has nobody in a measured period.")
    return sizes
