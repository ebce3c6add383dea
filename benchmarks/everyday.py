"""The designs that real trials have (data/scenarios/everyday), beside release 1.0.0 and R.

Method. The figure is CPU time a replicate of `swcore.simulate`, on one thread, covering drawing,
fitting and summarising. The release is commit 685321c, unpacked from git in the same run. Each
design and side has a fresh process, and both sides follow the same steps:

1. Two replicates warm it up, so imports, compilation and caches are not timed.
2. Pilot runs choose the count: the scenario's own replicates if they should take at most 3 s,
   or else the most of 500, 250, 100, 50, 25 and 10 that should, and never fewer than 10.
3. It runs three times at that count, each with a new seed so that no result can be reused. The
   least time counts. A run's fixed cost is included, and weighs more at a small count.

Failed fits are those at the scenario's own seed. Memory is the peak of the whole process (Linux).
It grows with the count, so where the counts differ the present code runs again at the release's.

To add a design, put its file in the folder, and its task in `IN_R` if R has the model. A design
that the release refuses is timed alone, and stays out of the geometric mean.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from peers import Data, duration, heading, r_seconds, row

# isort: split
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
DESIGNS = {path.stem: path for path in sorted(ROOT.glob("data/scenarios/everyday/*.toml"))}
RELEASE = "685321c"
BUDGET = 3.0

# Each design's task in peers.R, and what R does. Where it does less, the ratio favours R.
IN_R = {
    "binary_gee": ("geepack", "geepack; the exchangeable fit only"),
    "continuous_time": ("continuous_time", "nlme; no sandwich"),
    "decaying_cohort": ("proportional_decay", "glmmTMB; no sandwich"),
    "exposure_time": ("exposure_time", "lme4, clubSandwich"),
    "kenward_roger": ("kenward_roger", "lme4, pbkrtest, clubSandwich"),
    "logistic": ("logistic", "lme4; no sandwich"),
    "logistic_cohort": ("logistic_cohort", "glmmTMB; no sandwich"),
    "logistic_decay": ("logistic_decay", "glmmTMB; no sandwich"),
    "monthly_decay": ("dtd", "glmmTMB; no sandwich"),
    "open_cohort": ("block", "lme4, clubSandwich"),
    "permutation": ("permutation", "lme4"),
    "random_effect": ("dtd_ri", "glmmTMB; no sandwich"),
    "unequal_decay": ("dtd", "glmmTMB; no sandwich"),
    "unequal_sizes": ("unequal_sizes", "lme4, clubSandwich"),
}


@contextmanager
def release() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        packed = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=packed, check=True)
        yield Path(folder)


def measure(
    tree: Path,
    scenario: Data,
    *,
    count: int | None = None,
    budget: float = BUDGET,
    repeats: int = 3,
    keep: bool = False,
) -> Data:
    """The answer of timed_run.py for the swcore in `tree`. Only the release may refuse."""
    request = {
        "scenario": scenario | {"replicates": count or scenario["replicates"]},
        "budget": None if count else budget,
        "repeats": repeats,
        "keep": keep,
    }
    printed = subprocess.check_output(
        [sys.executable, str(ROOT / "benchmarks" / "timed_run.py")],
        input=json.dumps(request).encode(),
        cwd=tree,
        env=os.environ | {"PYTHONPATH": str(tree), "NUMBA_NUM_THREADS": "1"},
    )
    answer = json.loads(printed)
    if "refused" in answer and tree == ROOT:
        raise ValueError(answer["refused"])
    return answer


def speed(designs: dict[str, Data]) -> None:
    heading(
        "CPU a replicate (pairs are the release, then now)",
        *("Design", "Release", "Now", "Ratio", "Replicates", "Failed fits", "Peak MB"),
        "Peak MB now, at the release's count",
    )
    ratios = []
    with release() as past:
        for name, scenario in designs.items():
            old, new = measure(past, scenario), measure(ROOT, scenario)
            keys = ("replicates", "failed", "megabytes")
            if "refused" in old:
                alone = (f"–, {new[key]:.0f}" for key in keys)
                row(name, "cannot run", duration(new["seconds"]), "–", *alone, "–")
                continue
            alike = new
            if new["replicates"] != old["replicates"]:
                alike = measure(ROOT, scenario, count=old["replicates"])
            ratios.append(old["seconds"] / new["seconds"])
            row(
                *(name, duration(old["seconds"]), duration(new["seconds"]), f"{ratios[-1]:.1f}"),
                *(f"{old[key]:.0f}, {new[key]:.0f}" for key in keys),
                f"{alike['megabytes']:.0f}",
            )
    if ratios:
        print(f"\nGeometric mean of {len(ratios)} ratios: {statistics.geometric_mean(ratios):.1f}")


def growth(designs: dict[str, Data]) -> None:
    """Whole runs of the present code, at the count that fits in a second. Linear growth is 10.

    Periods are compared on 24 clusters in 6 and in 24 sequences, with the same size a period.
    """
    heading(
        "Growth of a run's CPU time",
        *("Design", "Replicates", "The run", "10 × clusters", "10 × replicates"),
        "7 to 25 periods",
    )
    for name, scenario in designs.items():
        base = measure(ROOT, scenario, budget=1)
        count, design = base["replicates"], scenario["design"]

        def seconds(count: int = count, scenario: Data = scenario, **shape: int) -> float:
            shaped = scenario | {"design": scenario["design"] | shape}
            return count * measure(ROOT, shaped, count=count, repeats=2)["seconds"]

        whole, short = count * base["seconds"], seconds(clusters=24, sequences=6)
        try:
            periods = f"{seconds(clusters=24, sequences=24) / short:.1f}"
        except ValueError:
            periods = f"refused; {seconds(clusters=24, sequences=12) / short:.1f} to 13"
        factors = seconds(clusters=10 * design["clusters"]) / whole, seconds(10 * count) / whole
        row(name, count, duration(whole), *(f"{x:.1f}" for x in factors), periods)


def beside_r(designs: dict[str, Data], trials: int) -> None:
    """R's median elapsed time to analyse a trial that swcore drew, on one thread."""
    heading("Beside R", "Design", "In R", "R, a trial", "swcore, a trial", "Ratio")
    for name, scenario in designs.items():
        ours = measure(ROOT, scenario)["seconds"]
        if name not in IN_R:
            row(name, "no such model", "–", duration(ours), "–")
            continue
        task, packages = IN_R[name]
        theirs = r_seconds(task, scenario, trials)
        row(name, packages, duration(theirs), duration(ours), f"{theirs / ours:,.0f}")


def gaps(old: Data, new: Data) -> list[object]:
    """The largest gaps over fits that succeed on both sides, and what only one side gives."""
    keys = ["replicate", "model", "se", "df"]
    then, now = (pd.DataFrame(side["estimates"]).set_index(keys) for side in (old, new))
    now = now.loc[then.index]
    fitted = ~(then["failed"] | now["failed"])
    values = ["estimate", "standard_error", "degrees_of_freedom"]
    then, now = then.loc[fitted, values], now.loc[fitted, values]
    scale = then.assign(estimate=then["standard_error"])
    largest = ((now - then).abs() / scale).mask(now == then, 0).max()
    rejections = "se == 'permutation' and measure == 'rejection'"
    tests = [
        pd.DataFrame(side["table"]).query(rejections)["value"].to_numpy() for side in (old, new)
    ]
    return [
        *(f"{gap:.0e}" for gap in largest),
        f"{abs(tests[0] - tests[1]).max():.3f}" if len(tests[0]) else "–",
        int((then.isna() != now.isna()).sum().sum()),
    ]


def agreement(designs: dict[str, Data]) -> None:
    """The same seeded trials on both sides: as many as the release fits in 10 s."""
    heading(
        "Largest gaps to the release",
        *("Design", "Replicates", "Estimate, in SEs", "SE, relative", "df, relative"),
        *("Permutation rejection rate", "Values on one side only", "Failed fits: release, now"),
    )
    with release() as past:
        for name, scenario in designs.items():
            old = measure(past, scenario, budget=10, repeats=1, keep=True)
            if "refused" in old:
                row(name, "the release cannot run it", *["–"] * 6)
                continue
            new = measure(ROOT, scenario, count=old["replicates"], repeats=1, keep=True)
            row(name, old["replicates"], *gaps(old, new), f"{old['failed']}, {new['failed']}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("designs", nargs="*", help=f"by default all: {', '.join(DESIGNS)}")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--growth", action="store_true", help="more clusters, replicates and periods")
    mode.add_argument("--r", action="store_true", help="each design beside R")
    mode.add_argument("--agree", action="store_true", help="the largest gaps to the release")
    parser.add_argument("--replicates", type=int, help="in place of each scenario's own")
    parser.add_argument("--trials", type=int, default=3, help="trials for R to analyse (3)")
    options = parser.parse_args()
    if unknown := [name for name in options.designs if name not in DESIGNS]:
        parser.error(f"no design is called {unknown[0]}; choose from {', '.join(DESIGNS)}")
    designs = {
        name: {"seed": 1, "replicates": 1000}
        | tomllib.loads(DESIGNS[name].read_text("utf-8"))
        | ({"replicates": options.replicates} if options.replicates else {})
        for name in options.designs or DESIGNS
    }
    if options.r:
        beside_r(designs, options.trials)
    else:
        (growth if options.growth else agreement if options.agree else speed)(designs)


if __name__ == "__main__":
    main()
