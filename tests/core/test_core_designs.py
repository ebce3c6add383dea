"""Grids and times on treatment, written out from their definitions."""

import numpy as np
import pytest

from swcore.design.patterns import format_grid
from swcore.design.schedule import build_schedule, spread_evenly
from swcore.scenario.model import DesignSpec


def schedule_of(**keys):
    return build_schedule(DesignSpec(**{"clusters": 6, "size": 10} | keys))


@pytest.mark.parametrize(
    ("keys", "rows"),
    [
        ({"sequences": 3}, "0,1,1,1 0,0,1,1 0,0,0,1"),
        ({"sequences": 2, "baseline_periods": 2, "follow_up_periods": 1}, "0,0,1,1,1 0,0,0,1,1"),
        ({"sequences": 2, "baseline_periods": 0}, "1,1 0,1"),
        ({"sequences": 2, "transition_periods": 1}, "0,,1,1 0,0,,1"),
        ({"kind": "parallel"}, "0 1"),
        ({"kind": "parallel", "periods": 2, "baseline_periods": 1}, "0,0,0 0,1,1"),
        ({"kind": "crossover", "periods": 3}, "0,1,0 1,0,1"),
        ({"kind": "staircase", "sequences": 3}, "0,1,, ,0,1, ,,0,1"),
        (
            {"kind": "staircase", "sequences": 2, "control_periods": 2, "transition_periods": 1},
            "0,0,,1, ,0,0,,1",
        ),
        ({"kind": "custom", "pattern": ["0, 0.5,1", [0, None, 0]]}, "0,0.5,1 0,,0"),
    ],
)
def test_grids(keys, rows):
    schedule = schedule_of(**keys)
    assert format_grid(schedule.pattern) == rows.split()
    np.testing.assert_array_equal(
        schedule.sizes, 10 * ~np.isnan(schedule.pattern)[schedule.sequence]
    )


def test_exposure_runs_through_gaps_and_restarts_after_control():
    pattern = ["0,1,,1,1", "1,1,0,1,1", "0,,0.5,1,0"]
    exposure = schedule_of(kind="custom", pattern=pattern, clusters=3).exposure
    np.testing.assert_array_equal(exposure, [[0, 1, 0, 3, 4], [1, 2, 0, 1, 2], [0, 0, 1, 2, 0]])


def test_clusters_are_spread_as_evenly_as_possible():
    for sequences in range(1, 13):
        for clusters in range(sequences, 40):
            counts = spread_evenly(clusters, sequences)
            assert (len(counts), counts.sum()) == (sequences, clusters)
            assert np.ptp(counts) <= 1


def test_sizes_by_sequence():
    schedule = schedule_of(
        clusters=None, clusters_per_sequence=[2, 1], size=None, sizes=["1,2,3", "4,,6"]
    )
    np.testing.assert_array_equal(schedule.sizes, [[1, 2, 3], [1, 2, 3], [4, 0, 6]])


@pytest.mark.parametrize("level", [1, 2, 3, 4])
def test_four_level_arms_are_equal_even_with_odd_numbers(level):
    schedule = schedule_of(
        kind="four_level", divisions=3, providers=3, size=5, randomised_level=level
    )
    assert schedule.sizes.sum() == 6 * 3 * 3 * 5
    assert (schedule.sizes * schedule.treatment).sum() == 6 * 3 * 3 * 5 / 2
