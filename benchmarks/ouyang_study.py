"""Ouyang et al.'s main study (72 scenarios, 2,000 replicates), beside R's extrapolated time.

Usage: python benchmarks/ouyang_study.py [--quick]. `--quick` only checks that the script runs.
"""

import subprocess
import sys
from functools import cache
from itertools import product

from peers import duration, heading, r_seconds, row, seconds

from swcore.published.papers import ouyang

QUICK = "--quick" in sys.argv
REPLICATES = 20 if QUICK else 2000
WORKERS = 2
ICC_PAIRS = 3
TRUE_MODELS = {"NE-RI": "ne_ri", "DTD-RI": "dtd_ri"}


def swcore_seconds(*options: str) -> float:
    """The whole command, from starting Python to the printed table."""
    run = ["--replicates", str(REPLICATES), "--workers", str(WORKERS), *options]
    command = [sys.executable, "-m", "swcore", "study", "ouyang2024", *run]
    return seconds(lambda: subprocess.run(command, stdout=subprocess.DEVNULL, check=True), 1)


@cache
def measured(task: str, truth: str, clusters: int, sequences: int, size: int) -> float:
    setting = ouyang.setting(truth, clusters, sequences, size, (0.05, 0.1))
    scenario = {**setting.data, "analysis": [{"model": "EXCH"}]}
    return r_seconds(task, scenario, 3 if size == 10 and not QUICK else 1)


def r_trial(clusters: int, sequences: int, size: int) -> tuple[float, float]:
    """R's seconds for a trial: EXCH and NE with all errors, and the mean of the true models.

    Large cells take too long to time with many clusters. Their sandwiches are computed cluster by
    cluster, so that time is scaled up from 8 clusters; the true models' time is not scaled.
    """
    timed = clusters if size == 10 else 8
    design = (timed, sequences, size)
    true_models = [measured(task, truth, *design) for truth, task in TRUE_MODELS.items()]
    return measured("robust", "NE-RI", *design) * clusters / timed, sum(true_models) / 2


def main() -> None:
    ours = swcore_seconds("--without-true-model"), swcore_seconds()
    designs = [(8, 4, 10)] if QUICK else list(product((8, 16, 32), (4, 8), (10, 100)))
    heading("R, one trial", "Clusters", "Sequences", "Size", "EXCH and NE", "True model")
    robust = true_models = 0.0
    for design in designs:
        times = r_trial(*design)
        row(*design, *map(duration, times))
        robust, true_models = robust + times[0], true_models + times[1]

    trials = REPLICATES * ICC_PAIRS * len(TRUE_MODELS)  # For each design.
    heading(
        f"The main study, {REPLICATES:,} replicates on {WORKERS} cores",
        "Fits",
        "swcore",
        "R, extrapolated",
        "Ratio",
    )
    titles = ("EXCH and NE with all errors", "With the true model")
    for title, own, a_trial in zip(titles, ours, (robust, robust + true_models), strict=True):
        in_r = a_trial * trials / WORKERS
        row(title, duration(own), f"{in_r / 3600:,.1f} h", f"{in_r / own:,.0f}")


if __name__ == "__main__":
    main()
