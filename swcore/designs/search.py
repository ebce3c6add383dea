"""Every better design that a scenario allows, and the reason for each that it does not."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from swcore.departures.departure import not_tried_sentences
from swcore.design.estimand import BETWEEN_ARMS
from swcore.designs.allocations import has_own_sizes, luck_of_the_draw
from swcore.designs.cells import Removals, remove_cells
from swcore.designs.cheapest import CandidateGrid, cheapest
from swcore.designs.clusters import Allocation, best_allocation, best_hybrid
from swcore.designs.information import Sequences
from swcore.designs.layout import Layout
from swcore.designs.people import best_sizes
from swcore.designs.proposal import Proposal, costs_of, departures_from, propose, stressed
from swcore.errors import InputError
from swcore.rules.check import checked
from swcore.scenario.model import Scenario
from swcore.sizing.power import power_grid
from swcore.sizing.variance import may_miss, planned_analysis
from swcore.truth.means import follows_calendar

SLIGHT_RISE = 1.05  # In variance: what giving up cells may cost a design that is short of power.
_NOTED_GAP = 1e-3  # A search that may be further from its optimum says so.
_FEW_CLUSTERS = 10  # With fewer, the formula can flatter a real analysis.
_PATH_POWERS = 60  # The most steps of the path at which power is computed.
_PATH_WORK = 20_000_000  # The numbers that those steps may hold in all.
_PATH_SHAPES = 12  # The most steps of the path that are priced.
_SHAPE_NUMBERS = 100_000  # A larger grid is priced alone.


@dataclass(frozen=True, eq=False, repr=False)
class DesignProposals:
    """`proposals` begin with the planned design, and `values` maps each quantity to its number.

    `path` is the order in which cells are given up, and `powers` has the power after each of its
    steps, or after some of them on a long path.
    """

    scenario: Scenario
    effect: float
    values: dict[str, float] = field(default_factory=dict)
    proposals: dict[str, Proposal] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    path: Removals | None = None
    powers: dict[int, float] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame({"quantity": list(self.values), "value": list(self.values.values())})

    @property
    def scenarios(self) -> dict[str, Scenario]:
        """Each proposal as a scenario, for `power`, `simulate` or `to_toml`."""
        return {name: self.proposed(name) for name in self.proposals}

    def proposed(self, name: str) -> Scenario:
        if name not in self.proposals:
            hint = (
                " It needs costs under [power], and an effect."
                if name.startswith("cheapest")
                else ""
            )
            listed = ", ".join(self.proposals)
            raise InputError(
                f"proposal: this scenario has no {name!r}.{hint} Choose from: {listed}."
            )
        return self._analysed(self.proposals[name].scenario)

    def after(self, steps: int) -> Scenario:
        """The scenario after this many steps along the path."""
        if self.path is None or steps not in range(self.path.steps + 1):
            raise InputError(f"steps: the path has {self.path.steps if self.path else 'no'} steps.")
        return self._analysed(self.path.after(steps).scenario(self.proposals["planned"].scenario))

    def _analysed(self, proposed: Scenario) -> Scenario:
        """With those of the scenario's analyses that the design can bear."""
        kept = []
        for analysis in self.scenario.to_dict().get("analysis", ()):
            with suppress(InputError):
                checked(proposed.to_dict() | {"analysis": [analysis]})
                kept.append(analysis)
        return checked(proposed.to_dict() | {"analysis": kept})


def _check(scenario: Scenario) -> None:
    if scenario.design.kind == "four_level":
        raise InputError(
            "design.kind: a four-level trial has no sequences or periods to rearrange. Power gives "
            "its best share of controls (optimal_control_share), and the clusters that it needs."
        )
    if follows_calendar(scenario.truth) or planned_analysis(scenario).effect == "calendar":
        raise InputError(
            "truth: an effect by calendar period is averaged over the periods that hold both arms, "
            "so each design would estimate something else. Optimise for a constant effect."
        )
    changing = {scenario.truth.effect_shape, planned_analysis(scenario).effect} != {"constant"}
    if changing and scenario.estimand in [each.name for each in BETWEEN_ARMS]:
        raise InputError(
            f"estimand: {scenario.estimand} weights a changing effect by the design, so each "
            'design would estimate something else. Use "average", or a time on treatment.'
        )


class _Search:
    """Each step adds its quantities, proposals and notes."""

    def __init__(self, scenario: Scenario) -> None:
        self.notes: list[str] = []
        plan = scenario.power
        if plan.approximation == "exact":
            plan = plan.model_copy(update={"approximation": "marginal"})
            self.notes.append("Designs are compared by the usual formula, not the exact method.")
        self.scenario = scenario.model_copy(update={"analysis": (), "power": plan})
        self.planned = propose(self.scenario)
        if np.isnan(self.planned.variance):
            raise InputError("truth: these correlations are not possible in this design.")
        self.effect = float(power_grid(self.scenario)["effect"])
        self.values = {"variance": self.planned.variance, "power": self.planned.power}
        self.proposals = {"planned": self.planned}
        self.shapes: list[CandidateGrid] = []
        self.path: Removals | None = None
        self.powers: dict[int, float] = {}
        if may_miss(scenario) and plan.effect != scenario.truth.effect_shape != "constant":
            self.notes.append(
                "The planned analysis may not follow the true effect. The search lowers its "
                "variance, not its bias, so compare the powers."
            )

    def offer(self, name: str, layout: Layout) -> None:
        try:
            self.proposals[name] = propose(layout.scenario(self.scenario))
        except InputError as error:
            self.notes.append(f"One proposal ({name}) is left out: {error.problems[0]}")

    def note_gap(self, quantity: str, gap: float) -> None:
        if gap > _NOTED_GAP:
            self.notes.append(f"The search stopped early: {quantity} may be {gap:.1%} too high.")

    def allocation(self, name: str, quantity: str, found: Allocation | str) -> None:
        if isinstance(found, str):
            self.notes.append(found)
            return
        self.values[quantity] = found.variance
        for row, share, count in zip(found.names, found.shares, found.layout.counts, strict=True):
            self.values[f"share_{name}_{row}"] = round(share, 7)
            self.values[f"clusters_{name}_{row}"] = count
        self.note_gap(quantity, found.gap)
        if not found.certain:
            self.notes.append(
                "There are too many ways to split the clusters to try each. The best shares were "
                "rounded, and then improved one cluster at a time."
            )
        self.offer(name, found.layout)
        self.shapes.append(CandidateGrid(found.rows, found.layout, found.shares, found.least))

    def people(self, rows: Sequences, layout: Layout) -> None:
        if isinstance(found := best_sizes(self.scenario, rows, layout), str):
            self.notes.append(found)
            return
        self.values["variance_best_sizes"] = found.variance
        self.note_gap("variance_best_sizes", found.gap)
        self.offer("sizes", found.layout)

    def cells(self, rows: Sequences, layout: Layout) -> None:
        if isinstance(path := remove_cells(self.scenario, rows, layout), str):
            self.notes.append(path)
            return
        most = np.clip(
            _PATH_WORK // (rows.fit.mean.columns.size * len(rows.nodes)), 4, _PATH_POWERS
        )
        for step in np.unique(np.linspace(0, path.steps, most).round().astype(int)).tolist():
            try:
                self.power_after(path, step)
            except InputError:  # The scenario's other keys allow no smaller design.
                path = replace(path, variances=path.variances[: max(self.powers) + 1])
                break
        self.path, steps = path, self.chosen_step(path)
        for step, variance in enumerate(path.variances):
            self.values[f"variance_after_{step}_{path.unit}s"] = variance
        self.values[f"{path.unit}s_removed"] = steps
        self.offer("fewer_cells", path.after(steps))
        whole = [step for step in range(1, path.steps + 1) if path.after(step).sizes.any(1).all()]
        for step in whole[:: -max(-(-len(whole) // _PATH_SHAPES), 1)]:
            self.shapes.append(replace(self.shapes[0], layout=path.after(step)))

    def power_after(self, path: Removals, step: int) -> float:
        if step not in self.powers:
            self.powers[step] = propose(path.after(step).scenario(self.scenario)).power
        return self.powers[step]

    def chosen_step(self, path: Removals) -> int:
        """The last before power falls below the target or, if it starts below, before the variance
        has risen more than slightly."""
        target = self.scenario.power.target
        if not self.effect or not self.planned.power >= target:
            return int(np.count_nonzero(path.variances <= SLIGHT_RISE * path.variances[0])) - 1
        short = min((s for s, p in self.powers.items() if not p >= target), default=path.steps + 1)
        kept = max(step for step in self.powers if step < short)
        while short - kept > 1:
            middle = (kept + short) // 2
            kept, short = (
                (middle, short) if self.power_after(path, middle) >= target else (kept, middle)
            )
        return kept

    def costs(self) -> None:
        if not any(costs_of(self.scenario)):
            return
        if not self.effect:
            self.notes.append("With no effect there is no cheapest design. Set an effect.")
            return
        own, *others = self.shapes
        if own.rows.columns.size * len(own.rows.nodes) > _SHAPE_NUMBERS:
            others = []
            self.notes.append("This grid is so large that no other was tried for its cost.")
        same, other = (cheapest(self.scenario, shapes) for shapes in ([own], others))
        if same:
            self.proposals["cheapest_same_grid"] = same
        known = [p for p in self.proposals.values() if p.power >= self.scenario.power.target]
        if not (reaching := [*filter(None, [same, other]), *known]):
            self.notes.append(
                "No design tried reaches the target within the limits on clusters and size. "
                "Lower the target, or see what effect could be detected."
            )
            return
        best = self.proposals["cheapest"] = min(reaching, key=lambda each: each.cost)
        if best.clusters < min(_FEW_CLUSTERS, self.planned.clusters):
            self.notes.append(
                f"The cheapest design has only {best.clusters} clusters, where the formula can "
                "flatter a real analysis. Check it by simulation."
            )

    def rearrange(self) -> None:
        scenario, layout = self.scenario, Layout.of(self.scenario.design)
        rows = Sequences.of(scenario)
        self.shapes.append(
            CandidateGrid(rows, layout, layout.counts.astype(float), np.ones_like(layout.counts))
        )
        allocation = best_allocation(scenario, rows, layout)
        self.values["variance_equal_shares"] = allocation.variance_equal
        self.allocation("allocation", "variance_best_shares", allocation)
        if "allocation" in self.proposals:
            self.values["variance_best_allocation"] = self.proposals["allocation"].variance
        self.allocation("hybrid", "variance_best_hybrid", best_hybrid(scenario, layout))
        self.people(rows, layout)
        self.cells(rows, layout)
        self.costs()

    def draw(self) -> None:
        found = luck_of_the_draw(self.scenario)
        self.values["draws"] = len(found.powers)
        for name, summary in (("worst", np.min), ("mean", np.mean), ("best", np.max)):
            self.values[f"power_{name}_draw"] = float(summary(found.powers))
        self.proposals["draw"] = propose(found.best)
        self.notes += [
            f"These are {'all' if found.every else 'a sample of'} {len(found.powers):,} "
            "allocations. Do not pick the best one: randomise among the good ones, and let any "
            "permutation test respect that restriction.",
            "Each cluster has sizes of its own, so only their allocation is varied. For the other "
            "proposals, give size and size_cv in place of sizes.",
        ]


def _quantities(name: str, proposal: Proposal) -> dict[str, float]:
    priced = ["cost"] if any(costs_of(proposal.scenario)) else []
    figures = ["variance", "power", "clusters", "cells", "people", *priced]
    values = {f"{figure}_{name}": getattr(proposal, figure) for figure in figures}
    departures = {variant.name: pair for variant, pair in proposal.departures.items()}
    for truth, pair in (proposal.structures | departures).items():
        for figure, value in zip(("variance", "power"), pair, strict=True):
            values[f"{figure}_{name}_under_{truth}"] = value
    return values | {f"{figure}_{name}_under_delay": v for figure, v in proposal.delay.items()}


def better_designs(scenario: Scenario) -> DesignProposals:
    _check(scenario)
    search = _Search(scenario)
    if has_own_sizes(scenario):
        search.draw()
    else:
        search.rearrange()
    proposals = {name: stressed(p, search.scenario) for name, p in search.proposals.items()}
    for name, proposal in proposals.items():
        search.values |= _quantities(name, proposal)
    search.notes += not_tried_sentences(departures_from(search.scenario)[1])
    values = {name: float(value) for name, value in search.values.items()}
    notes, powers = tuple(dict.fromkeys(search.notes)), dict(sorted(search.powers.items()))
    return DesignProposals(scenario, search.effect, values, proposals, notes, search.path, powers)
