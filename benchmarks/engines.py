"""Each fitter beside R and statsmodels. Usage: python benchmarks/engines.py [mixed cohort binary
memory scaling]"""

import sys
from collections.abc import Sequence
from typing import Any

from peers import (
    Data,
    beside_python,
    beside_r,
    duration,
    heading,
    peak_megabytes,
    row,
    swcore_seconds,
)

# isort: split
import statsmodels.api as sm
import statsmodels.formula.api as smf

SIX = ["model", "CR0", "CR1", "CR1P", "CR1S", "CR2", "CR3"]
CORRECTIONS = ["model", "CR0", "KC", "KC_approx", "CR3", "FG", "MBN", "MW", "AVG"]
COLUMNS = ("Task", "Peer", "Peer, a trial", "swcore, a trial", "swcore, the run", "Ratio", "Target")


def ouyang(clusters: int, sequences: int, size: int, replicates: int = 2000) -> Data:
    return {
        "replicates": replicates,
        "design": {"clusters": clusters, "sequences": sequences, "size": size},
        "truth": {"structure": "DTD-RI", "icc": 0.01, "icc_treated": 0.05, "cac": 0.8},
        "analysis": [{"model": model, "se": SIX} for model in ("EXCH", "NE")],
    }


def basten(size: int, replicates: int, *, open_cohort: bool) -> Data:
    sampling = (
        {"sampling": "open_cohort", "attrition": 0.15}
        if open_cohort
        else {"sampling": "closed_cohort"}
    )
    age = {"joiners": [18, 96], "coefficient": -2, "scale": 32, "exponent": 4}
    return {
        "replicates": replicates,
        "design": {"clusters": 16, "sequences": 4, "size": size} | sampling,
        "truth": {
            "structure": "COHORT",
            "icc": 0.25,
            "iac": 1 / 3,
            "total_sd": 6.32,
            "covariate": age,
        },
        "analysis": [
            {"model": "COHORT", "covariate": "current", "se": ["model", "CR0", "CR2", "CR3"]}
        ],
    }


def thompson(analysis: Data) -> Data:
    return {
        "replicates": 2000,
        "design": {"clusters": 18, "sequences": 6, "baseline_periods": 0, "size": 10},
        "truth": {
            "outcome": "binary",
            "structure": "DTD",
            "icc": 0.1,
            "cac": 0.8,
            "p_control": 0.3,
            "odds_ratio": 1.3,
            "trend": 0.0488,
        },
        "analysis": [analysis],
    }


def compare(
    task: str, scenario: Data, peer: str, seconds: Sequence[float], target: int | None = None
) -> None:
    """`seconds` are the peer's for one trial, then swcore's for the whole run."""
    theirs, run = seconds
    each, whole = run / scenario["replicates"], f"{duration(run)} for {scenario['replicates']:,}"
    asked = f"{target:,}" if target else ""
    row(task, peer, duration(theirs), duration(each), whole, f"{theirs / each:,.0f}", asked)


def mixed_lm(trial: Any) -> None:
    formula = "outcome ~ treated + C(period)"
    smf.mixedlm(formula, trial, groups="cluster").fit()
    smf.mixedlm(
        formula, trial, groups="cluster", re_formula="1", vc_formula={"cell": "0 + C(period)"}
    ).fit()


def exchangeable_gee(trial: Any) -> None:
    family, structure = sm.families.Binomial(), sm.cov_struct.Exchangeable()
    sm.GEE.from_formula(
        "outcome ~ treated + C(period)", "cluster", trial, family=family, cov_struct=structure
    ).fit()


def mixed() -> None:
    heading("Linear mixed models", *COLUMNS)
    for shape, count, target in (((8, 4, 10), 15, 1000), ((32, 8, 100), 1, 100_000)):
        scenario = ouyang(*shape)
        task = "EXCH and NE, six robust errors; {} clusters, {} sequences, size {}".format(*shape)
        compare(task, scenario, "lme4, clubSandwich", beside_r("robust", scenario, count), target)
        compare("The same", scenario, "MixedLM, fits only", beside_python(mixed_lm, scenario, 5))
    scenario = ouyang(8, 4, 10) | {"analysis": [{"model": "DTD-RI"}]}
    task = "DTD-RI; 8 clusters, 4 sequences, size 10"
    compare(task, scenario, "glmmTMB", beside_r("dtd_ri", scenario, 15), 100)


def cohort() -> None:
    heading("Cohorts with a covariate", *COLUMNS)
    for kind in ("closed", "open"):
        scenario = basten(100, 200, open_cohort=kind == "open")
        task = f"COHORT with CR0, CR2, CR3, {kind}; 16 clusters, 4 sequences, size 100"
        compare(task, scenario, "lme4, clubSandwich", beside_r("cohort", scenario, 3), 100)
    heading("Cohorts: time a trial as people grow", "Size", "Closed", "Open")
    for size in (100, 1000, 10_000):
        times = (
            swcore_seconds(basten(size, 20, open_cohort=kind), 1) / 20 for kind in (False, True)
        )
        row(f"{size:,}", *map(duration, times))


def binary() -> None:
    heading("Binary outcomes", *COLUMNS)
    scenario = thompson(
        {"model": "GEE-exchangeable", "se": CORRECTIONS, "df": ["clusters-p", "PW", "FG"]}
    )
    task = "Exchangeable GEE, all corrections; 18 clusters of 60"
    compare(task, scenario, "geepack, fit only", beside_r("geepack", scenario, 15), 200)
    times = beside_python(exchangeable_gee, scenario, 31)
    compare("The same", scenario, "statsmodels, fit only", times, 200)
    scenario |= {"replicates": 200}
    times = beside_python(exchangeable_gee, scenario, 31)
    compare("The same, in a short run", scenario, "statsmodels, fit only", times)
    scenario = thompson({"model": "NE"})
    compare("Logistic NE; 18 clusters of 60", scenario, "glmer", beside_r("glmer", scenario, 9), 50)


def memory() -> None:
    heading("Peak memory (target: under 1 GB)", "Run", "MB")
    runs = {
        "100,000 trials, EXCH and NE; 32 clusters, 8 sequences, size 100": ouyang(
            32, 8, 100, 100_000
        ),
        "Open cohort, size 100": basten(100, 200, open_cohort=True),
        "Open cohort, size 10,000": basten(10_000, 10, open_cohort=True),
        "10,000 trials, exchangeable GEE with all corrections": thompson(
            {"model": "GEE-exchangeable", "se": CORRECTIONS}
        )
        | {"replicates": 10_000},
        "10,000 trials, logistic NE": thompson({"model": "NE"}) | {"replicates": 10_000},
    }
    for name, scenario in runs.items():
        row(name, f"{peak_megabytes(f'swcore.simulate({scenario!r})'):.0f}")


def scaling() -> None:
    """From 12 clusters, 5 periods and size 20. Fifty periods add baseline and follow-up."""
    engines = {
        "EXCH and NE, six robust errors": (ouyang(12, 4, 20), 2000),
        "DTD with CR3": (ouyang(12, 4, 20) | {"analysis": [{"model": "DTD", "se": ["CR3"]}]}, 100),
        "Closed cohort with age": (basten(20, 0, open_cohort=False), 100),
        "Exchangeable GEE with KC": (thompson({"model": "GEE-exchangeable", "se": ["KC"]}), 300),
        "Logistic NE": (thompson({"model": "NE"}), 100),
    }
    heading(
        "Cost at ten times the usual",
        "Engine",
        "Usual, a trial",
        "Clusters",
        "Periods",
        "Size",
        "Trials",
    )
    for name, (scenario, replicates) in engines.items():
        design = {k: v for k, v in scenario["design"].items() if k == "sampling"} | {
            "clusters": 12,
            "sequences": 4,
            "size": 20,
        }
        usual = scenario | {
            "design": design,
            "replicates": replicates,
            "truth": scenario["truth"] | {"trend": 0},
        }
        base = swcore_seconds(usual, 3)
        changes = (
            {"clusters": 120},
            {"baseline_periods": 23, "follow_up_periods": 23},
            {"size": 200},
        )
        costs = [swcore_seconds(usual | {"design": design | change}, 1) for change in changes]
        costs.append(swcore_seconds(usual | {"replicates": 10 * replicates}, 1))
        row(name, duration(base / replicates), *(f"{cost / base:.1f}×" for cost in costs))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (mixed, cohort, binary, memory, scaling)}
    for name in sys.argv[1:] or parts:
        parts[name]()
