"""Decide whether a run is long enough to load the kernels, and compile them in advance."""

import atexit
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from swcore import kernels
from swcore.correlation.resolved import resolve
from swcore.rules.analysis import fitter_of
from swcore.rules.check import checked, sweep_points
from swcore.scenario.model import Scenario
from swcore.simulation.scenario_runs import run

# NumPy takes about a second for this many of `_effort`'s units, and so does loading the kernels.
_WORTH_LOADING = 2_000_000
_DESIGN = {"clusters": 8, "sequences": 4, "size": 8, "size_cv": 0.3}
_BINARY = {"outcome": "binary", "p_control": 0.4}
# Between them these call every kernel.
_SAMPLES: tuple[tuple[dict[str, Any], dict[str, Any], list[str]], ...] = (
    ({}, {}, ["CTD", "NE"]),
    ({"sampling": "open_cohort", "attrition": 0.2}, {}, ["COHORT"]),
    ({}, _BINARY, ["GEE-nested", "NE"]),
)


def _effort(scenario: Scenario) -> float:
    """Roughly, the numbers that NumPy would work through in each step of the fits."""
    total = 0.0
    for _, point in sweep_points(scenario):
        schedule, moving = resolve(point).schedule, point.design.sampling == "open_cohort"
        rows = schedule.periods * (schedule.periods if moving else 1)
        fits = sum(1 + spec.permutations for spec in point.analysis)
        total += point.replicates * fits * schedule.clusters * rows**2
        timed = (spec for spec in point.analysis if fitter_of(spec, point).needs == "arrivals")
        timed_fits = sum(1 + spec.permutations for spec in timed)
        total += point.replicates * timed_fits * 10 * schedule.sizes.sum()
    return total


@contextmanager
def kernels_if_worthwhile(scenario: Scenario) -> Iterator[None]:
    """For a process that runs one scenario and ends."""
    if kernels.SETTING in os.environ or _effort(scenario) > _WORTH_LOADING:
        yield
        return
    os.environ[kernels.SETTING] = "0"
    try:
        yield
    finally:
        del os.environ[kernels.SETTING]


def compile_kernels() -> None:
    for design, truth, models in _SAMPLES:
        analyses = [{"model": model, "se": ["model", "CR2"]} for model in models]
        sections = {"design": _DESIGN | design, "truth": {"icc": 0.1} | truth, "analysis": analyses}
        run(checked(sections | {"replicates": 2}))


def compile_in_background() -> None:
    """This process and the workers that it starts from now on stay in NumPy until that is done."""
    if kernels.SETTING in os.environ:
        return
    folder = tempfile.TemporaryDirectory(prefix="swcore-")
    ready = str(Path(folder.name) / "compiled")
    process = subprocess.Popen([sys.executable, "-m", __name__, ready], stdin=subprocess.DEVNULL)
    os.environ[kernels.SETTING] = ready
    atexit.register(folder.cleanup)
    atexit.register(process.kill)


if __name__ == "__main__":
    if hasattr(os, "nice"):
        os.nice(10)
    compile_kernels()
    Path(sys.argv[1]).touch()
