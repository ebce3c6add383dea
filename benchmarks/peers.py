"""Time swcore and its peers on the same simulated trials, with one thread each.

Import this before NumPy. A peer is timed on fitting alone; swcore also draws and summarises.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import swcore

Data = dict[str, Any]


def trials(scenario: Data, count: int) -> list[pd.DataFrame]:
    """`count` trials of the scenario, a row for each observation."""
    return [swcore.draw(scenario, seed=seed) for seed in range(count)]


def r_seconds(task: str, scenario: Data, count: int) -> float:
    """R's median time for one trial. `task` is a name in peers.R."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, f"{index}.csv")) for index in range(count)]
        for path, trial in zip(paths, trials(scenario, count), strict=True):
            trial.to_csv(path, index=False)
        command = ["Rscript", str(Path(__file__).with_name("peers.R")), task, *paths]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return statistics.median(map(float, printed.split()))


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median of `repeats` runs."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def in_turn(*works: Callable[[], Any], repeats: int = 15) -> list[float]:
    """Median seconds of each, timed alternately so that a busy spell slows them alike."""
    rounds = [[seconds(work, 1) for work in works] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def swcore_seconds(scenario: Data, repeats: int = 5) -> float:
    """For a whole run. Each has a new seed, so that nothing is reused."""
    seeds = iter(range(repeats))
    return seconds(lambda: swcore.simulate(scenario, seed=next(seeds)), repeats)


def beside_r(task: str, scenario: Data, count: int) -> list[float]:
    return [r_seconds(task, scenario, count), swcore_seconds(scenario)]


def beside_python(fit: Callable[[pd.DataFrame], Any], scenario: Data, count: int) -> list[float]:
    data, seeds = iter(trials(scenario, count)), iter(range(count))
    with warnings.catch_warnings(action="ignore"):
        return in_turn(
            lambda: fit(next(data)),
            lambda: swcore.simulate(scenario, seed=next(seeds)),
            repeats=count,
        )


def peak_megabytes(statement: str) -> float:
    """Peak resident memory of a fresh process that runs `statement` (Linux)."""
    peak = "print([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"
    command = [sys.executable, "-c", f"import swcore\n{statement}\n{peak}"]
    return int(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1]) / 1024


def duration(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.1 else f"{1000 * value:.3g} ms"


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))
