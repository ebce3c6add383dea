"""The stress test on the everyday continuous designs.

Method. Each design has a fresh pool of two workers, which first take a first look of 50 trials with
another seed, so that imports and kernels are not timed. The first look and the full run that
follows it have 1,000 trials. The figures are wall time from the start, and the CPU time of this
process and its workers. The peer, in the same run, is a plain grid: every analysis under every
single doubt for 1,000 trials, with no search, scaled up from 100.

Name designs to run only those, and add --first to skip the full runs.
"""

import sys
import time
from pathlib import Path

from peers import duration, heading, row

# isort: split
import psutil

import swcore
from swcore.execution.executors import executor_for
from swcore.report.sentences.stress_test import short_name
from swcore.robustness.stress import ranking
from swcore.simulation.runner import Runner

FOLDER = Path(__file__).resolve().parents[1] / "data/scenarios/everyday"
WARM = {"replicates": 50, "seed": 2}
DESIGNS = "exposure_time kenward_roger monthly_decay random_effect unequal_sizes open_cohort"


def cpu() -> float:
    me = psutil.Process()
    return sum(sum(each.cpu_times()[:2]) for each in (me, *me.children(recursive=True)))


def main(names: list[str], *, full: bool) -> None:
    columns = ("First look", "CPU", "Full run", "CPU", "Plain grid, CPU", "Ratio", "Recommended")
    heading("The stress test on two workers (target: a first look in 10 s)", "Design", *columns)
    for name in names:
        scenario = swcore.load_scenario(FOLDER / f"{name}.toml")
        with executor_for(2, None) as pool:
            run = Runner(pool)
            ranking.first_look(ranking.enter(scenario.model_copy(update=WARM)), run)
            clock = time.monotonic(), cpu()
            result = ranking.first_look(ranking.enter(scenario), run)
            cells = [duration(time.monotonic() - clock[0]), duration(cpu() - clock[1])]
            if full:
                result = ranking.in_full(result, run)
                cells += [
                    duration(time.monotonic() - clock[0]),
                    duration(spent := cpu() - clock[1]),
                ]
                search, start = ranking.enter(scenario).search, cpu()
                everyone = range(len(search.ledger.methods))
                search.give(run, everyone, search.screen_truths, 100 / scenario.replicates)
                grid = 10 * (cpu() - start)
                cells += [duration(grid), f"{grid / spent:.1f}"]
        first = result.shown.iloc[0]
        choice = short_name(result.method(first)) if first["recommended"] else "none"
        row(name, *cells, *[""] * (6 - len(cells)), choice)


if __name__ == "__main__":
    named = [word for word in sys.argv[1:] if word != "--first"]
    main(named or DESIGNS.split(), full="--first" not in sys.argv)
