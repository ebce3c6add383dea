"""Treatment grids (sequences, periods): 0 control, 1 treated, NaN unmeasured."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from swcore import limits
from swcore.arrays import Floats, Ints
from swcore.errors import InputError
from swcore.scenario.model import DesignSpec


def parse_grid(rows: Sequence[str], key: str, largest: float) -> Floats:
    """Read comma-separated rows of numbers from 0 to `largest`; a blank cell becomes NaN."""
    cells = [row.split(",") for row in rows]
    problems = []
    grid = np.full((len(cells), len(cells[0])), np.nan)
    for i, row in enumerate(cells):
        if len(row) != len(cells[0]):
            problems.append(
                f"{key}: row {i + 1} has {len(row)} cells but row 1 has {len(cells[0])}."
            )
            continue
        for j, text in enumerate(cell.strip() for cell in row):
            try:
                grid[i, j] = float(text or "nan")
            except ValueError:
                grid[i, j] = math.inf
            if text and not 0 <= grid[i, j] <= largest:
                problems.append(
                    f"{key}: row {i + 1}, period {j + 1} holds {text[:20]!r}. "
                    f"Give a number from 0 to {largest:,g}, or leave it blank."
                )
    if problems:
        raise InputError(problems[:10])
    return grid


def format_grid(grid: Floats) -> list[str]:
    return [",".join("" if np.isnan(cell) else f"{cell:.12g}" for cell in row) for row in grid]


def _sequences(spec: DesignSpec) -> int:
    listed = len(spec.clusters_per_sequence or ())
    if spec.sequences is None and listed < 2:
        raise InputError("design.sequences: say how many sequences the trial has.")
    return spec.sequences or listed


def _switching(since_switch: Floats, transition: int) -> Floats:
    return np.where(since_switch < 0, 0.0, np.where(since_switch < transition, np.nan, 1.0))


def _stepped_wedge(spec: DesignSpec) -> Floats:
    sequences = _sequences(spec)
    baseline = 1 if spec.baseline_periods is None else spec.baseline_periods
    periods = baseline + sequences + spec.transition_periods + spec.follow_up_periods
    since_switch = np.arange(periods, dtype=float) - baseline - np.arange(sequences)[:, None]
    return _switching(since_switch, spec.transition_periods)


def _staircase(spec: DesignSpec) -> Floats:
    sequences = _sequences(spec)
    after = spec.transition_periods + spec.treated_periods
    periods = np.arange(spec.control_periods + after + sequences - 1, dtype=float)
    since_switch = periods - spec.control_periods - np.arange(sequences)[:, None]
    measured = (since_switch >= -spec.control_periods) & (since_switch < after)
    return np.where(measured, _switching(since_switch, spec.transition_periods), np.nan)


def in_batches(pattern: Floats, spec: DesignSpec) -> Floats:
    """Copies of one design, each starting later than the last (Kasza et al. 2022)."""
    starts = [batch * spec.batch_gap for batch in range(spec.batches or 1)]
    if max(periods := starts[-1] + pattern.shape[1], len(starts) * len(pattern)) > limits.PERIODS:
        raise InputError(
            f"design.batches: together they have {periods} periods and "
            f"{len(starts) * len(pattern)} sequences; the limit for each is {limits.PERIODS}."
        )
    gaps = [((0, 0), (start, starts[-1] - start)) for start in starts]
    return np.vstack([np.pad(pattern, gap, constant_values=np.nan) for gap in gaps])


def _parallel(spec: DesignSpec) -> Floats:
    baseline = spec.baseline_periods or 0
    treated = np.arange(baseline + (spec.periods or 1)) >= baseline
    return np.outer([0.0, 1.0], treated)


def _crossover(spec: DesignSpec) -> Floats:
    return (np.arange(spec.periods or 2) + np.array([[0.0], [1.0]])) % 2


def _custom(spec: DesignSpec) -> Floats:
    if spec.pattern is None:
        raise InputError("design.pattern: a custom design needs its grid.")
    return parse_grid(spec.pattern, "design.pattern", 1)


def nesting(spec: DesignSpec) -> Ints:
    """Division and provider (2, cells) of a four-level cluster's cells.

    A cell is a provider, or one arm of a provider when people are randomised.
    """
    missing = [key for key in ("divisions", "providers") if getattr(spec, key) is None]
    if spec.divisions is None or spec.providers is None:
        raise InputError(f"design.{key}: a four-level design needs {key}." for key in missing)
    if (count := spec.divisions * spec.providers) > limits.PROVIDERS:
        raise InputError(
            f"design.providers: a cluster has {count:,} in all; the limit is {limits.PROVIDERS}."
        )
    provider = np.repeat(np.arange(count), 2 if spec.randomised_level == 1 else 1)
    return np.stack([provider // spec.providers, provider])


def control_units(spec: DesignSpec) -> tuple[int, int, float]:
    """Randomised units in one parent; how many are controls, rounded down; the fraction left."""
    units = 1
    if spec.randomised_level < 4:
        key = ("size", "providers", "divisions")[spec.randomised_level - 1]
        if (units := getattr(spec, key) or 2) < 2:
            raise InputError(f"design.{key}: randomising at this level needs at least 2.")
    whole = int(units * spec.control_share + 1e-9)
    return units, whole, max(units * spec.control_share - whole, 0.0)


def _four_level(spec: DesignSpec) -> Floats:
    """Where the control share is no whole number of units, a second sequence rounds it down."""
    division, provider = nesting(spec)
    _, whole, fraction = control_units(spec)
    controls = np.array([[whole + 1], [whole]] if fraction > 1e-9 else [[whole]])
    if spec.randomised_level == 1:
        return np.tile([0.0, 1.0], (len(controls), len(provider) // 2))
    rank = {2: provider % (spec.providers or 1), 3: division, 4: np.zeros_like(division)}
    return (rank[spec.randomised_level] >= controls).astype(float)


PATTERNS: dict[str, Callable[[DesignSpec], Floats]] = {
    "stepped_wedge": _stepped_wedge,
    "parallel": _parallel,
    "crossover": _crossover,
    "staircase": _staircase,
    "custom": _custom,
    "four_level": _four_level,
}
