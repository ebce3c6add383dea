"""A proposed design with its figures, all of which come from `power` on its own scenario."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache

import numpy as np

from swcore.correlation.resolved import schedule_of
from swcore.departures import registry
from swcore.departures.declared import DELAY
from swcore.departures.departure import Assumed, NotTried
from swcore.departures.registry import Variant
from swcore.errors import InputError
from swcore.scenario.model import DesignSpec, Scenario, TruthSpec
from swcore.sizing.power import power_grid
from swcore.study.restructure import with_structure

# The table's quantities have been released under these structures too.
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

    `departures` and `structures` have the variance and power under other truths. `delay` has, for
    an effect that is halved in the first treated period, the `power` of the planned analysis, the
    `share` of the full effect that it finds, and the power of one that allows a wash-in
    (`power_wash_in`). NaN stands for what a design cannot give.
    """

    scenario: Scenario
    variance: float
    power: float
    clusters: int
    cells: int
    people: int
    departures: dict[Variant, tuple[float, float]] = field(default_factory=dict)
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
def departures_from(planned: Scenario) -> tuple[dict[Variant, TruthSpec], list[NotTried]]:
    """All but the delay, which has figures of its own."""
    found, absent = registry.truths(Assumed(planned), "designs")
    absent = [each for each in absent if each.what != DELAY.noun]
    if planned.truth.effect_shape != "constant":
        absent.append(NotTried(DELAY.noun, "the effect already changes with time on treatment"))
    truths = {v: s.truth for v, s in found.items() if v.departure is not DELAY}
    return {v: truth for v, truth in truths.items() if truth != planned.truth}, absent


@lru_cache(maxsize=8)
def _other_structures(planned: Scenario) -> dict[str, TruthSpec]:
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
    (periods,) = DELAY.strengths_for(Assumed(scenario)).designs
    late = {"effect_shape": "delayed", "effect_fractions": (1 - periods,)}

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
    scenario = proposal.scenario

    @cache
    def under(truth: TruthSpec) -> tuple[float, float]:
        changed = scenario.model_copy(update={"truth": truth})
        variance, power = _figures(changed, "variance", "power")
        return variance, power

    return replace(
        proposal,
        departures={v: under(truth) for v, truth in departures_from(planned)[0].items()},
        structures={name: under(truth) for name, truth in _other_structures(planned).items()},
        delay=_under_delay(scenario) if scenario.truth.effect_shape == "constant" else {},
    )


def with_design(planned: Scenario, design: DesignSpec) -> Proposal:
    return stressed(propose(planned.model_copy(update={"design": design})), planned)
