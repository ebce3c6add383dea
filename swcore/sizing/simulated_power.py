"""The power of the analysis that will really be run, and the trial that it needs, by simulation."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from swcore import levels, limits, wording
from swcore.correlation.resolved import resolve
from swcore.errors import InputError
from swcore.formatting import as_stated, inline, percent
from swcore.inference.methods import DEGREES_OF_FREEDOM
from swcore.report.sentences.protocol import simulation_of_plan
from swcore.rules.check import checked
from swcore.scenario.model import Scenario
from swcore.simulation.runner import Progress, run
from swcore.sizing.over_sizes import with_clusters
from swcore.sizing.power import alpha_of
from swcore.sizing.searching import first_enough
from swcore.sizing.solve import PowerResult, cluster_rule, cluster_step, fewest_clusters
from swcore.study.nulls import null_truth

_Z = float(special.ndtri(0.975))
_RUNG = 1.04  # Numbers that are tried lie at least this factor apart.
_FURTHEST = 8  # Times the number at which the search starts.
_USUAL_RUNS = {"power": 2, "clusters": 6, "size": 12}


class Rate(NamedTuple):
    """`hits` of `trials`; `failed` trials gave no test."""

    hits: int
    trials: int
    failed: int = 0

    @property
    def value(self) -> float:
        return self.hits / self.trials if self.trials else np.nan

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's score interval, at 95%."""
        n, p = self.trials, self.value
        centre, half = p * n + _Z**2 / 2, _Z * np.sqrt(n * p * (1 - p) + _Z**2 / 4)
        return (centre - half) / (n + _Z**2), (centre + half) / (n + _Z**2)


@dataclass(frozen=True, eq=False)
class SimulatedPower:
    """`powers` and `errors` (type I) are by the number of clusters or people, as `key` says.
    `needed` has the number that reaches the target, then the ends of its 95% interval."""

    scenario: Scenario
    key: str
    planned: int
    powers: dict[int, Rate]
    errors: dict[int, Rate]
    needed: tuple[float, float, float] | None = None

    @property
    def solved(self) -> int | None:
        return int(self.needed[0]) if self.needed and np.isfinite(self.needed[0]) else None

    def verdict(self, number: int) -> str:
        error = self.errors[number]
        return levels.validity(error.value, error.trials, self.scenario.alpha)

    @property
    def values(self) -> dict[str, float]:
        rates = {
            "simulated_power": self.powers[self.planned],
            "type_1_error": self.errors[self.planned],
        }
        if self.solved:
            rates["simulated_power_at_needed"] = self.powers[self.solved]
            rates["type_1_error_at_needed"] = self.errors[self.solved]
        found = {name: (rate.value, *rate.interval) for name, rate in rates.items()}
        if self.needed:
            found[f"simulated_{self.key}_needed"] = self.needed
        ends = ("", "_lower", "_upper")
        values = {n + end: float(v) for n in found for end, v in zip(ends, found[n], strict=True)}
        own = self.powers[self.planned]
        return values | {"simulated_failed": own.failed / own.trials}


def real_analysis(scenario: Scenario) -> Scenario:
    """With the first analysis alone, and its first SE and df; without one, the formula's."""
    if not scenario.analysis:
        scenario = simulation_of_plan(scenario)
    spec = scenario.analysis[0]
    spec = spec.model_copy(update={"se": spec.se[:1], "df": spec.df[:1], "permutations": 0})
    return scenario.model_copy(update={"analysis": (spec,), "alpha": alpha_of(scenario)})


def _resized(scenario: Scenario, key: str, number: int) -> Scenario:
    if key == "clusters":
        return checked(with_clusters(scenario, number).to_dict())
    data = scenario.to_dict()
    return checked(data | {"design": data["design"] | {"size": number}})


def _rungs(scenario: Scenario, key: str, start: float) -> list[int]:
    step, low, high = 1, 1, limits.CELL_SIZE
    if key == "clusters":
        step, low, high = cluster_step(scenario), fewest_clusters(scenario), limits.CLUSTERS
    rungs = [step * -(-low // step)]
    while (rung := step * max(int(rungs[-1] * _RUNG / step), rungs[-1] // step + 1)) <= high:
        if rungs[-1] >= _FURTHEST * start:
            break
        rungs.append(rung)
    return rungs


def simulate_power(
    scenario: Scenario,
    wanted: str,
    formula: PowerResult | None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> SimulatedPower:
    """Every run has the scenario's seed and replicates. A failed fit is not a significant result.

    The interval holds the numbers whose power the runs cannot tell from the target.
    """
    study, key = real_analysis(scenario), "size" if wanted == "size" else "clusters"
    if wanted != "power" and study.design.sizes is not None:
        raise InputError(
            "power.simulate: with a size typed for each cell there is no one number to solve for. "
            'Give one size, or simulate "power" for the trial as it is.'
        )
    planned = resolve(study).schedule.clusters if key == "clusters" else study.design.size or 0
    trials, powers, errors = study.replicates, dict[int, Rate](), dict[int, Rate]()

    def rate(trial: Scenario, measure: str) -> Rate:
        runs = len(powers) + len(errors)

        def report(done: int, _: int) -> None:
            if progress:
                progress(runs * trials + done, max(_USUAL_RUNS[wanted], runs + 2) * trials)

        table = run(trial, executor=executor, progress=report, **options).table
        row = table[table["measure"] == measure].iloc[0]
        tested = int(row["replicates"]) if np.isfinite(row["value"]) else 0
        return Rate(round(np.nan_to_num(row["value"]) * tested), tested, trials - tested)

    def add_error(number: int, trial: Scenario) -> None:
        # By coverage, since without an effect within clusters a GEE's target need not be zero.
        covered = rate(null_truth(trial), "coverage")
        errors[number] = covered._replace(hits=covered.trials - covered.hits)

    powers[planned] = rate(study, "rejection")._replace(trials=trials)
    add_error(planned, study)
    found = SimulatedPower(study, key, planned, powers, errors)
    if wanted != "power":
        start = formula.values[f"{key}_needed"] if formula else np.nan
        start = planned if np.isnan(start) else start
        rungs = _rungs(study, key, max(start, planned))

        def first(figure: Callable[[Rate], float], near: float) -> float:
            def enough(index: int) -> bool:
                if (number := rungs[index]) not in powers:
                    try:
                        tried = rate(_resized(study, key, number), "rejection")
                    except InputError:  # Too small to analyse, or too large to draw.
                        return False
                    powers[number] = tried._replace(trials=trials)
                return figure(powers[number]) >= study.power.target

            index = first_enough(enough, int(np.searchsorted(rungs, near)), 0, len(rungs) - 1)
            return np.nan if index is None else rungs[index]

        needed = first(lambda rate: rate.value, start)
        near = rungs[-1] if np.isnan(needed) else needed
        low = float(np.fmin(first(lambda rate: rate.interval[1], near), needed))
        high = float(np.maximum(first(lambda rate: rate.interval[0], near), needed))
        found = replace(found, needed=(needed, low, high))
        if found.solved and found.solved not in errors:
            add_error(found.solved, _resized(study, key, found.solved))
    if progress:
        progress(*[(len(powers) + len(errors)) * trials] * 2)
    return found


def with_simulation(
    scenario: Scenario, formula: PowerResult | None, found: SimulatedPower
) -> PowerResult:
    base = formula or PowerResult(scenario, {"target": scenario.power.target}, ())
    notes = (*base.notes, real_answer(found), *real_notes(found))
    return replace(
        base, scenario=scenario, values=base.values | found.values, notes=notes, simulated=found
    )


def _counted(found: SimulatedPower, number: float) -> str:
    return f"{number:,.0f} clusters" if found.key == "clusters" else f"a size of {number:,.0f}"


def _shown(rate: Rate, target: float = 0) -> str:
    return f"{percent(rate.value, target)} ({' to '.join(f'{end:.1%}' for end in rate.interval)})"


def real_answer(found: SimulatedPower) -> str:
    """The power or the number needed, never without the type I error."""
    target, number = found.scenario.power.target, found.solved or found.planned
    if not found.errors[number].trials:
        return "This analysis gave no test in any simulated trial. Choose a simpler one."
    own = (
        f"With {_counted(found, found.planned)}, your analysis has "
        f"{_shown(found.powers[found.planned], target)} power in simulation."
    )
    if found.needed and found.solved:
        _, low, high = found.needed
        ends = f"{low:,.0f} to {high:,.0f}" if np.isfinite(high) else f"{low:,.0f} or more"
        ends = "clear of simulation error" if low == high else f"{ends}, within simulation error"
        own += f" For {as_stated(target)} it needs {_counted(found, number)} ({ends})."
    elif found.needed:
        most = max(found.powers)
        other = "more clusters" if found.key == "size" else "a larger effect or another analysis"
        own += (
            f" It does not reach {as_stated(target)} even with {_counted(found, most)}, the most "
            f"tried, where it has {percent(found.powers[most].value, target)}. Try {other}."
        )
    meaning = {
        levels.INVALID: ", so this test is not valid and its power means little",
        levels.DOUBTFUL: ", which may be too high; more trials would tell",
        levels.CONSERVATIVE: ", so this test is cautious, at a cost in power",
    }.get(found.verdict(number), "")
    where = f" with {_counted(found, number)}" * (found.needed is not None)
    return (
        f"{own} Its type I error{where} is {_shown(found.errors[number])} against a nominal "
        f"{as_stated(found.scenario.alpha)}{meaning}."
    )


def real_notes(found: SimulatedPower) -> Iterator[str]:
    scenario, (spec,) = found.scenario, found.scenario.analysis
    mean = wording.describe_mean_model(spec, periods=scenario.design.kind != "four_level")
    yield (
        f"SimulatedPower analysis: {inline(wording.model_words(spec.model))}, with {mean}; "
        f"{inline(wording.error_words(spec.se[0]))}; "
        f"{inline(DEGREES_OF_FREEDOM[spec.df[0]].title)}. Each run has "
        f"{scenario.replicates:,} trials (seed {scenario.seed}), and brackets give 95% Monte Carlo "
        "intervals."
        + f" Clusters are tried {cluster_rule(scenario)}."
        * bool(found.needed and found.key == "clusters")
    )
    for number, error in found.errors.items():
        if (failed := found.powers[number].failed) or error.failed:
            yield (
                f"With {_counted(found, number)}, {failed:,} trials gave no test, and count as not "
                f"significant. Without an effect {error.failed:,} gave none, and are left out of "
                "the type I error."
            )
    if found.verdict(found.solved or found.planned) == levels.INVALID:
        yield (
            "For a valid test, try a model nearer the truth or a corrected robust SE, on "
            "clusters − 2 df."
        )
