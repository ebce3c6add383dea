"""Sample size, detectable effect, and both when the correlations are uncertain."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from swcore import limits
from swcore.arrays import Floats
from swcore.correlation.resolved import resolve
from swcore.errors import InputError
from swcore.notes import Note
from swcore.scenario.model import Scenario
from swcore.sizing import four_level
from swcore.sizing.causes import find_notes
from swcore.sizing.exact import LARGE_CLUSTER
from swcore.sizing.grid import Grid
from swcore.sizing.over_sizes import over_sizes
from swcore.sizing.power import power_grid
from swcore.sizing.prior import under_prior
from swcore.sizing.searching import cluster_step, cluster_steps, first_enough

if TYPE_CHECKING:
    from swcore.sizing.simulated_power import SimulatedPower

_UNLIMITED_SIZE = 1e10  # Power is at its limit by this size.
_PROBES = 16  # Values that a search tries at a time.
_RANGE_STEPS = 7  # Values across each of one or two ranges.

Ranges = Mapping[str, tuple[float, float]]


def cluster_rule(scenario: Scenario) -> str:
    """How the clusters needed are counted, in words."""
    design = scenario.design
    if design.kind == "four_level":
        return "counting from 4 in steps of 2" if cluster_step(scenario) == 2 else "counting from 4"
    if len(set(design.clusters_per_sequence or ())) > 1:
        return "with the sequences in the same proportions"
    return "with equal numbers in every sequence"


def _lattice(ranges: Ranges) -> dict[str, Floats]:
    steps = _RANGE_STEPS if len(ranges) <= 2 else 5 if len(ranges) == 3 else 3
    axes = np.meshgrid(*(np.linspace(*ends, steps) for ends in ranges.values()))
    return {key: axis.ravel() for key, axis in zip(ranges, axes, strict=True)}


def _least_power(
    scenario: Scenario, ranges: Ranges | None, key: str, values: Floats, individuals: bool = False
) -> Floats:
    changes = _lattice(ranges or {}) | {key: values[:, None]}
    return np.fmin.reduce(power_grid(scenario, changes, individuals=individuals)["power"], axis=1)


def _smallest(power_at: Callable[[Floats], Floats], target: float, low: int, high: int) -> float:
    """The least whole number from `low` to `high` that reaches `target`; NaN if none does."""
    probes = np.unique(np.rint(np.geomspace(low, high, _PROBES)))
    while (reached := np.flatnonzero(power_at(probes) >= target)).size:
        first = reached[0]
        if first == 0 or probes[first] - probes[first - 1] == 1:
            return float(probes[first])
        probes = np.unique(np.rint(np.linspace(probes[first - 1], probes[first], _PROBES)))
    return np.nan


def clusters_needed(
    scenario: Scenario, ranges: Ranges | None = None, *, individuals: bool = False
) -> float:
    """With `ranges`, enough for the least favourable values in them."""
    step, fewest, most = cluster_steps(scenario)
    power = partial(_least_power, scenario, ranges, "clusters", individuals=individuals)
    return step * _smallest(lambda steps: power(step * steps), scenario.power.target, fewest, most)


def _is_exact(scenario: Scenario) -> bool:
    """Each point of a grid is then a calculation of its own, so few should be tried."""
    return scenario.power.approximation == "exact"


def _largest_exact(scenario: Scenario) -> int:
    """Past this size the limit for large clusters takes over, and its power can be lower."""
    return LARGE_CLUSTER // resolve(scenario).schedule.periods


def size_needed(scenario: Scenario, ranges: Ranges | None = None) -> float:
    power, target = partial(_least_power, scenario, ranges, "size"), scenario.power.target
    if not _is_exact(scenario):
        return _smallest(power, target, 1, limits.CELL_SIZE)

    def enough(size: int) -> bool:
        return bool(power(np.array([size]))[0] >= target)

    ample = next(filter(enough, (limits.CELL_SIZE, _largest_exact(scenario))), None)
    return float((ample and first_enough(enough, scenario.design.size or 20, 1, ample)) or np.nan)


def most_power_at_any_size(scenario: Scenario) -> float:
    # Past some size a four-level correlation matrix may stop being valid, so many are tried.
    sizes = np.rint(np.geomspace(1, _UNLIMITED_SIZE, 41))
    if _is_exact(scenario):
        sizes = np.array([_largest_exact(scenario), _UNLIMITED_SIZE])
    return float(np.fmax.reduce(power_grid(scenario, {"size": sizes})["power"]))


def detectable_effect(scenario: Scenario) -> float:
    """The smallest effect, in the direction of the scenario's, that reaches the target."""
    at_present = power_grid(scenario)
    direction = -1.0 if at_present["effect"] < 0 else 1.0
    # The `effect` key may only shift a typed curve, so start from where the estimand is zero.
    level, raised = Grid(scenario, resolve(scenario).schedule, {"effect": np.arange(2.0)}).estimand
    multiples, probes, rounds = np.geomspace(0.5, 5000, 60), _PROBES, 7
    if _is_exact(scenario):
        multiples, probes, rounds = np.geomspace(1.5, 20, 12), 3, 14
    sizes = np.sqrt(at_present["variance"]) * np.append(0, multiples)
    for _ in range(rounds):
        found = power_grid(scenario, {"effect": (direction * sizes - level) / (raised - level)})
        # An estimate that is mostly noise passes the null's threshold too, and detects nothing.
        sound = ~(found["variance"] > 4 * found.get("variance_null", np.inf))
        # Nor does one to which a wrong model for the effect gives the opposite sign.
        sound &= ~(direction * found.get("expected_estimate", found["effect"]) < 0)
        reached = np.flatnonzero((found["power"] >= scenario.power.target) & sound)
        if not reached.size:
            return np.nan
        effect = float(found["effect"][reached[0]])
        low, high = sizes[max(reached[0] - 1, 0)], sizes[reached[0]]
        sizes = np.linspace(low, high if _is_exact(scenario) else high * (1 + 1e-12), probes)
    return effect


@dataclass(frozen=True)
class WorstCase:
    """`power` is NaN where no combination in the `ranges` is possible."""

    ranges: Ranges
    power: float
    at: dict[str, float]
    impossible_share: float
    clusters_needed: float
    size_needed: float


def worst_case(scenario: Scenario, ranges: Ranges) -> WorstCase:
    """The least power over `ranges`: found on a lattice, then on finer ones around its minimum."""
    lattice = _lattice(ranges)
    power = power_grid(scenario, lattice)["power"]
    impossible = float(np.isnan(power).mean())
    if impossible == 1:
        return WorstCase(ranges, np.nan, {}, impossible, np.nan, np.nan)
    for zoom in (6, 36, 216):
        least, nearby = np.nanargmin(power), {}
        for key, (low, high) in ranges.items():
            centre, reach = lattice[key][least], (high - low) / zoom
            nearby[key] = (centre - reach, centre + reach)
        lattice = {key: np.clip(values, *ranges[key]) for key, values in _lattice(nearby).items()}
        power = power_grid(scenario, lattice)["power"]
    at = {key: float(values[np.nanargmin(power)]) for key, values in lattice.items()}
    spot = {key: (value, value) for key, value in at.items()}
    needed = (
        float(np.maximum(solve(scenario, ranges), solve(scenario, spot)))
        for solve in (clusters_needed, size_needed)
    )
    return WorstCase(ranges, float(np.nanmin(power)), at, impossible, *needed)


@dataclass(frozen=True, eq=False, repr=False)
class PowerCalculation:
    """`values` maps each quantity to its number, NaN where a target cannot be reached.

    `notes` are the sentences for `causes`, which hold the numbers. `simulated` has the runs
    behind any simulated values.
    """

    scenario: Scenario
    values: dict[str, float]
    notes: tuple[str, ...]
    causes: tuple[Note, ...] = ()
    simulated: "SimulatedPower | None" = None

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame({"quantity": list(self.values), "value": list(self.values.values())})


def plan_power(scenario: Scenario) -> PowerCalculation:
    found = {name: float(value) for name, value in power_grid(scenario).items()}
    if np.isnan(found["variance"]):
        raise InputError("truth: these correlations are not possible in this design.")
    if np.isnan(found["power"]):
        raise InputError(
            f"power.df: {scenario.power.df} leaves no degrees of freedom in this design."
        )
    schedule = resolve(scenario).schedule
    values: dict[str, Any] = {
        "power": found["power"],
        "variance": found["variance"],
        "standard_error": np.sqrt(found["variance"]),
        "effect": found["effect"],
        "df": found["df"],
        "clusters": schedule.clusters,
        "observations": found["observations"],
        "design_effect": found["design_effect"],
        "target": scenario.power.target,
        "clusters_needed": clusters_needed(scenario),
        "size_needed": size_needed(scenario),
        "most_power_at_any_size": most_power_at_any_size(scenario),
        "detectable_effect": detectable_effect(scenario),
    }
    values |= {name: found[name] for name in ("variance_null", "cluster_sd") if name in found}
    if schedule.nesting is not None:
        values["optimal_control_share"] = four_level.optimal_control_share(Grid.of(scenario))[0]
    if scenario.design.sampling == "open_cohort" or resolve(scenario).structure.drifts:
        linked = power_grid(scenario, individuals=True)
        values["power_individual"] = linked["power"]
        values["variance_individual"] = linked["variance"]
        values["clusters_needed_individual"] = clusters_needed(scenario, individuals=True)
    if scenario.design.size_cv:
        values |= over_sizes(scenario, values)
    if scenario.power.prior:
        values |= under_prior(scenario, values)
    values = {name: float(value) for name, value in values.items()}
    causes = find_notes(scenario, values)
    return PowerCalculation(scenario, values, tuple(map(str, causes)), causes)
