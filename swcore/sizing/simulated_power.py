"""The power of the analysis that will really be run, and the trial that it needs, by simulation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from swcore import limits
from swcore.correlation.resolved import resolve
from swcore.errors import InputError
from swcore.rules.check import checked
from swcore.scenario.model import Scenario
from swcore.simulation.engine import Replicates
from swcore.simulation.rates import Intervals, Rate
from swcore.simulation.runner import Runner
from swcore.simulation.scenario_runs import plan
from swcore.simulation.verdicts import Verdict, floor_for, verdict_on
from swcore.sizing.over_sizes import with_clusters
from swcore.sizing.planned_simulation import simulation_of_plan
from swcore.sizing.power import alpha_of
from swcore.sizing.searching import cluster_steps, first_enough
from swcore.sizing.solve import PowerCalculation
from swcore.study.nulls import null_truth

_STEP = 1.04  # Numbers that are tried lie at least this factor apart.
_FURTHEST = 8  # Times the number at which the search starts.
_USUAL_RUNS = {"power": 2, "clusters": 6, "size": 12}


@dataclass(frozen=True, eq=False)
class SimulatedPower:
    """`powers` and `errors` (type I) are by the number of clusters or people, as `key` says.
    `kept` has the rates that the verdicts are on, which may come from more trials than `errors`.
    `needed` has the number that reaches the target, then the ends of its 95% interval."""

    scenario: Scenario
    key: str
    planned: int
    powers: dict[int, Rate]
    errors: dict[int, Rate]
    kept: dict[int, Rate]
    needed: tuple[float, float, float] | None = None

    @property
    def solved(self) -> int | None:
        return int(self.needed[0]) if self.needed and np.isfinite(self.needed[0]) else None

    def verdict(self, number: int) -> Verdict:
        return verdict_on(self.kept[number], floor_for(self.scenario.alpha))

    @property
    def values(self) -> dict[str, float]:
        rates = {
            "simulated_power": self.powers[self.planned],
            "type_1_error": self.errors[self.planned].answered,
        }
        if self.solved:
            rates["simulated_power_at_needed"] = self.powers[self.solved]
            rates["type_1_error_at_needed"] = self.errors[self.solved].answered
        found = {name: (rate.value, *rate.interval) for name, rate in rates.items()}
        if self.needed:
            found[f"simulated_{self.key}_needed"] = self.needed
        ends = ("", "_lower", "_upper")
        values = {n + end: float(v) for n in found for end, v in zip(ends, found[n], strict=True)}
        return values | {"simulated_failed": self.powers[self.planned].failed_share}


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


def _numbers_to_try(scenario: Scenario, key: str, start: float) -> list[int]:
    step, low, high = cluster_steps(scenario) if key == "clusters" else (1, 1, limits.CELL_SIZE)
    numbers = [step * low]
    while numbers[-1] < _FURTHEST * start:
        if (steps := max(int(numbers[-1] * _STEP / step), numbers[-1] // step + 1)) > high:
            break
        numbers.append(step * steps)
    return numbers


def _covered(results: list[Replicates], first: int | None = None) -> Rate:
    """A type I error is read from coverage, since without an effect within clusters a GEE's target
    need not be zero."""
    lower, upper, target = results[0].intervals(*results[0].first_method)
    return Intervals(lower[:first], upper[:first], target).coverage


def simulate_power(
    scenario: Scenario, wanted: str, formula: PowerCalculation | None, runner: Runner | None = None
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
    running, trials = runner or Runner(), study.replicates
    found = SimulatedPower(study, key, planned, powers={}, errors={}, kept={})
    powers = found.powers

    def power_of(trial: Scenario) -> Rate:
        (point,) = running.call(plan, trial)
        (result,) = running.trials(trial, 0, trials, point.batch)
        return result.rejection(*result.first_method)

    def add_error(number: int, trial: Scenario) -> None:
        (point,) = running.call(plan, null_truth(trial))
        floor = floor_for(study.alpha)
        results = running.settle(point.scenario, trials, point.batch, _covered, floor)
        found.kept[number] = _covered(results)
        found.errors[number] = _covered(results, trials).opposite

    running.begin(_USUAL_RUNS[wanted] * trials, guessed=True)
    powers[planned] = power_of(study)
    add_error(planned, study)
    if wanted != "power":
        start = formula.values[f"{key}_needed"] if formula else np.nan
        start = planned if np.isnan(start) else start
        numbers = _numbers_to_try(study, key, max(start, planned))

        def first(figure: Callable[[Rate], float], near: float) -> float:
            def enough(index: int) -> bool:
                if (number := numbers[index]) not in powers:
                    try:
                        powers[number] = power_of(_resized(study, key, number))
                    except InputError:  # Too small to analyse, or too large to draw.
                        return False
                return figure(powers[number]) >= study.power.target

            index = first_enough(enough, int(np.searchsorted(numbers, near)), 0, len(numbers) - 1)
            return np.nan if index is None else numbers[index]

        needed = first(lambda rate: rate.value, start)
        near = numbers[-1] if np.isnan(needed) else needed
        low = float(np.fmin(first(lambda rate: rate.interval[1], near), needed))
        high = float(np.maximum(first(lambda rate: rate.interval[0], near), needed))
        found = replace(found, needed=(needed, low, high))
        if found.solved and found.solved not in found.errors:
            add_error(found.solved, _resized(study, key, found.solved))
    running.finish()
    return found
