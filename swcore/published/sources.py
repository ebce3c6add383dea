"""The three ways to get our value for a printed cell: simulate it, calculate it, or regress."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from swcore.published.probes import Probe, Results, scenario_for
from swcore.rules.check import checked
from swcore.scenario.model import Scenario
from swcore.simulation.performance import RATES
from swcore.sizing.power import power_grid
from swcore.sizing.solve import clusters_needed


class Ours(NamedTuple):
    """`replicates` is 0 for a calculation, and the mean over the grid for a regression."""

    value: float
    mcse: float
    replicates: float
    is_rate: bool = False


class CellSource(Protocol):
    @property
    def probes(self) -> tuple[Probe, ...]: ...

    def ours(self, results: Results, memory: dict[Any, Any]) -> Ours:
        """`memory` holds work that the cells of one comparison share."""

    def scenario(self, replicates: int | None, seed: int) -> Scenario:
        """What the Simulate page opens for this cell."""


@dataclass(frozen=True)
class SimulatedCell:
    probe: Probe

    @property
    def probes(self) -> tuple[Probe, ...]:
        return (self.probe,)

    def ours(self, results: Results, memory: dict[Any, Any]) -> Ours:
        return Ours(*results[self.probe.key], self.probe.measure in RATES)

    def scenario(self, replicates: int | None, seed: int) -> Scenario:
        return scenario_for(self.probes, replicates, seed)


@dataclass(frozen=True, eq=False)
class CalculatedCell:
    """Power, or the clusters that reach the target, by formula."""

    data: Mapping[str, Any]
    measure: str
    probes: tuple[Probe, ...] = ()

    def ours(self, results: Results, memory: dict[Any, Any]) -> Ours:
        plan = checked(self.data)
        if self.measure == "clusters_needed":
            return Ours(clusters_needed(plan), 0, 0)
        return Ours(float(power_grid(plan)["power"]), 0, 0)

    def scenario(self, replicates: int | None, seed: int) -> Scenario:
        return checked({**self.data, "replicates": replicates or 1000, "seed": seed})


@dataclass(frozen=True, eq=False)
class Regression:
    """One measure over a grid of settings, regressed on main effects.

    `factors` has a row for each probe, and categorical columns whose first level is the reference.
    """

    probes: tuple[Probe, ...]
    factors: pd.DataFrame

    def fit(self, results: Results) -> dict[tuple[str, str], Ours]:
        """Each coefficient, with the Monte Carlo error propagated from the grid's cells."""
        from statsmodels.regression.linear_model import OLS  # Slow to import, and rarely needed.

        terms = [
            (name, level)
            for name in self.factors
            for level in self.factors[name].cat.categories[1:]
        ]
        dummies = [self.factors[name] == level for name, level in terms]
        design = np.column_stack([np.ones(len(self.probes)), *dummies])
        values, errors, counts = np.array([results[probe.key] for probe in self.probes]).T
        # A coefficient from part of the grid would answer another question, so a gap undefines all.
        fitted = OLS(values, design).fit()
        inherited = np.sqrt(fitted.model.pinv_wexog**2 @ errors**2)
        found = zip([("intercept", ""), *terms], fitted.params, inherited, strict=True)
        return {term: Ours(value, error, counts.mean()) for term, value, error in found}


@dataclass(frozen=True)
class Coefficient:
    regression: Regression
    term: str
    level: str

    @property
    def probes(self) -> tuple[Probe, ...]:
        return self.regression.probes

    def ours(self, results: Results, memory: dict[Any, Any]) -> Ours:
        if self.regression not in memory:
            memory[self.regression] = self.regression.fit(results)
        return memory[self.regression][self.term, self.level]

    def scenario(self, replicates: int | None, seed: int) -> Scenario:
        """The setting with this level, and otherwise as near the reference as the grid has."""
        factors = self.regression.factors
        distance = sum((factors[name].cat.codes > 0).astype(int) for name in factors)
        wanted = factors[self.term] == self.level if self.level else True
        nearest = int(np.where(wanted, distance, np.inf).argmin())
        return scenario_for([self.probes[nearest]], replicates, seed)
