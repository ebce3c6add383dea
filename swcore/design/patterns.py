"""Treatment grids (sequences, periods): 0 control, 1 treated, NaN unmeasured."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from swcore.arrays import Floats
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


PATTERNS: dict[str, Callable[[DesignSpec], Floats]] = {
    "stepped_wedge": _stepped_wedge,
    "parallel": _parallel,
    "crossover": _crossover,
    "staircase": _staircase,
    "custom": _custom,
}

# The keys that shape each kind of grid.
PATTERN_KEYS = {
    "stepped_wedge": ("sequences", "baseline_periods", "transition_periods", "follow_up_periods"),
    "parallel": ("periods", "baseline_periods"),
    "crossover": ("periods",),
    "staircase": ("sequences", "control_periods", "treated_periods", "transition_periods"),
    "custom": ("pattern",),
}
