"""A proposed design with its figures, all of which come from `power` on its own scenario."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from swcore.correlation.resolved import schedule_of
from swcore.errors import InputError
from swcore.scenario.model import DesignSpec, Scenario, TruthSpec
from swcore.sizing.power import power_grid
from swcore.study.restructure import with_structure

FIRST_PERIOD_SHARE = 0.5
_STRUCTURES = ("EXCH", "NE", "DTD", "NE-RI")
_COHORT_STRUCTURES = ("COHORT", "BLOCK", "PD", "BLOCK-RI")
_SLIGHT_EFFECT = 1e-4


def costs_of(scenario: Scenario) -> tuple[float, float, float]:
    """Of a cluster, a measured cluster-period and a measurement."""
    plan = scenario.power
    return plan.cost_cluster or 0.0, plan.cost_period or 0.0, plan.cost_person or 0.0


@dataclass(frozen=True, eq=False)
class Proposal:
    """`cells` are the measured cluster-periods, and `people` the measurements.

    `structures` has the variance and power under each other structure. `delay` has, for an effect
    that is halved in the first treated period, the `power` of the planned analysis, the `share` of
    the full effect that it finds, and the power of one that allows a wash-in (`power_wash_in`).
    NaN stands for what a design cannot give.
    """

    scenario: Scenario
    variance: float
    power: float
    clusters: int
    cells: int
    people: int
    structures: dict[str, tuple[float, float]] = field(default_factory=dict)
    delay: dict[str, float] = field(default_factory=dict)

    @property
    def cost(self) -> float:
        return float(np.dot(costs_of(self.scenario), [self.clusters, self.cells, self.people]))


def propose(scenario: Scenario) -> Proposal:
    found, schedule = power_grid(scenario), schedule_of(scenario.design)
    counts = schedule.clusters, int(schedule.measured.sum()), int(schedule.sizes.sum())
    return Proposal(scenario, float(found["variance"]), float(found["power"]), *counts)


@lru_cache(maxsize=8)
def other_truths(planned: Scenario) -> dict[str, TruthSpec]:
    cohort, truths = planned.design.sampling != "cross_sectional", {}
    for name in _COHORT_STRUCTURES if cohort else _STRUCTURES:
        if name != planned.truth.structure:
            with suppress(InputError):
                truths[name] = with_structure(planned, name).truth
    return truths


def _figures(scenario: Scenario, *names: str, **changes: float) -> list[float]:
    with suppress(InputError):
        found = power_grid(scenario, changes)
        return [float(found[name]) for name in names]
    return [np.nan] * len(names)


def _under_delay(scenario: Scenario) -> dict[str, float]:
    late = {"effect_shape": "delayed", "effect_fractions": (FIRST_PERIOD_SHARE,)}

    def analysed(effect: str) -> Scenario:
        plan = scenario.power.model_copy(update={"effect": effect})
        changes = {"truth": scenario.truth.model_copy(update=late), "power": plan}
        return scenario.model_copy(update=changes)

    planned = analysed(scenario.power.effect or "constant")
    # A slight effect gives the share even where the scenario has none.
    (found,) = _figures(planned, "expected_estimate", effect=_SLIGHT_EFFECT)
    (full,) = _figures(scenario, "effect", effect=_SLIGHT_EFFECT)
    return {
        "power": _figures(planned, "power")[0],
        "share": found / full,
        "power_wash_in": _figures(analysed("wash-in"), "power")[0],
    }


def stressed(proposal: Proposal, planned: Scenario) -> Proposal:
    """With its figures under other truths. An effect that changes already is not delayed too."""
    scenario, structures = proposal.scenario, {}
    for name, truth in other_truths(planned).items():
        variance, power = _figures(
            scenario.model_copy(update={"truth": truth}), "variance", "power"
        )
        structures[name] = variance, power
    constant = scenario.truth.effect_shape == "constant"
    return replace(
        proposal, structures=structures, delay=_under_delay(scenario) if constant else {}
    )


def with_design(planned: Scenario, design: DesignSpec) -> Proposal:
    return stressed(propose(planned.model_copy(update={"design": design})), planned)
