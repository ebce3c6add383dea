"""Better designs in sentences, and side by side."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from swcore.correlation.resolved import schedule_of
from swcore.departures.departure import Assumed
from swcore.departures.registry import Variant
from swcore.designs.proposal import Proposal, costs_of
from swcore.designs.search import DesignProposals
from swcore.formatting import as_stated, counted, percent

TITLES = {
    "planned": "As planned",
    "allocation": "Best allocation",
    "hybrid": "Hybrid",
    "sizes": "Best use of people",
    "fewer_cells": "Fewer cells",
    "cheapest_same_grid": "Cheapest, same grid",
    "cheapest": "Cheapest",
    "draw": "Luckiest draw",
}
_CHANGES = {
    "allocation": "moving clusters between sequences",
    "hybrid": "adding clusters that never switch",
    "sizes": "moving people between cells",
}
_WORTHWHILE = 0.995
_LISTED = 12


def has_power(result: DesignProposals) -> bool:
    return bool(result.effect) and not np.isnan(result.proposals["planned"].power)


def _power(result: DesignProposals, power: float) -> str:
    return percent(power, result.scenario.power.target)


def _money(cost: float) -> str:
    return f"{cost:,.0f}" if cost >= 100 else f"{cost:.3g}"


def _change(ratio: float) -> str:
    if abs(ratio - 1) < 0.0005:
        return "about the same as planned"
    return f"{abs(ratio - 1):,.1%} {'lower' if ratio < 1 else 'higher'} than planned"


def most_precise(result: DesignProposals) -> str | None:
    """The best proposal that measures no more people, if it is worth naming."""
    planned, found = result.proposals["planned"], result.proposals
    fair = [
        name
        for name in _CHANGES
        if name in found
        and found[name].people <= planned.people
        and found[name].variance < _WORTHWHILE * planned.variance
    ]
    return min(
        fair, key=lambda name: round(found[name].variance / planned.variance, 9), default=None
    )


def headline(result: DesignProposals) -> str:
    found, values, planned = result.proposals, result.values, result.proposals["planned"]
    if "draw" in found and not has_power(result):
        ratio = found["draw"].variance / planned.variance
        return f"In the luckiest allocation of these clusters, the variance is {_change(ratio)}."
    if "draw" in found:
        worst, mean, best = (
            _power(result, values[f"power_{name}_draw"]) for name in ("worst", "mean", "best")
        )
        return (
            f"Depending on which cluster lands in which sequence, power runs from {worst} to "
            f"{best} in {values['draws']:,.0f} allocations, with a mean of {mean}."
        )
    if name := most_precise(result):
        said = (
            f"With no more clusters or people, {_CHANGES[name]} lowers the variance by "
            f"{1 - found[name].variance / planned.variance:.1%}"
        )
        before, after = (_power(result, each.power) for each in (planned, found[name]))
        if has_power(result) and before != after:
            said += f", and takes power from {before} to {after}"
    else:
        said = "No rearrangement tried gains much without measuring more people"
    cheap, target = found.get("cheapest"), as_stated(result.scenario.power.target)
    if cheap and cheap.cost == planned.cost:
        said += f". No cheaper design with {target} power was found"
    elif cheap:
        said += (
            f". The cheapest design found with {target} power costs {_money(cheap.cost)}, "
            f"against {_money(planned.cost)} as planned"
        )
    return f"{said}."


def _unchanged(result: DesignProposals, proposal: Proposal) -> bool:
    ours = schedule_of(proposal.scenario.design)
    planned = schedule_of(result.proposals["planned"].scenario.design)
    same_sizes = np.array_equal(ours.sizes, planned.sizes)
    return same_sizes and np.array_equal(ours.treatment, planned.treatment)


def describe(result: DesignProposals, proposal: Proposal) -> str:
    """What the design is, and what it gives."""
    planned, schedule = result.proposals["planned"], schedule_of(proposal.scenario.design)
    counts, sizes = schedule.clusters_per_sequence, schedule.sizes[schedule.measured]
    split = f" ({', '.join(map(str, counts))})" if np.ptp(counts) and len(counts) <= _LISTED else ""
    each = (f"{sizes.min():,.0f} to " if np.ptp(sizes) else "") + counted(sizes.max(), "person")
    said = (
        f"{proposal.clusters:,} clusters in {counted(len(counts), 'sequence')}{split}, "
        f"measured in {proposal.cells:,} cluster-periods of {each}: {proposal.people:,} "
        "measurements."
    )
    if _unchanged(result, proposal):
        said = f"This is the design as planned. {said}"
    else:
        said += f" The variance is {_change(proposal.variance / planned.variance)}."
    if result.effect:
        said += f" Power is {_power(result, proposal.power)}."
    if any(costs_of(result.scenario)):
        said += f" It costs {_money(proposal.cost)}."
    return said


def caution(result: DesignProposals, proposal: Proposal) -> str:
    """Its variance under the other truths, and its bias if the effect is delayed."""
    planned, said = result.proposals["planned"], []
    changed = not _unchanged(result, proposal)
    ratios = {
        name: variance / planned.departures[name][0]
        for name, (variance, _) in proposal.departures.items()
    }
    if changed and (known := [n for n in ratios if np.isfinite(ratios[n])]):
        worst = max(known, key=ratios.__getitem__)
        said.append(
            "Of the other truths, it compares worst under "
            f"{worst.words(Assumed(planned.scenario))}: its variance is then "
            f"{_change(ratios[worst])}."
        )
    if np.isfinite(share := proposal.delay.get("share", np.nan)):
        against = f", against {planned.delay['share']:z.0%} as planned" if changed else ""
        said.append(
            "If the first treated period has only half the effect, the estimate is "
            f"{share:z.0%} of the full effect{against}."
        )
    ours, theirs = (schedule_of(each.scenario.design).exposure for each in (proposal, planned))
    if ours.max() == 1 < theirs.max():
        said.append("It measures nobody after the first treated period, so it sees no late effect.")
    return " ".join(said)


def _heading(variant: Variant) -> str:
    return f"If {variant.departure.heading or variant.departure.noun}"


def comparison(result: DesignProposals, proposals: Mapping[str, Proposal]) -> pd.DataFrame:
    """A row for each proposal, as text. Other truths show power or, without one, the variance."""
    powered, rows = has_power(result), []

    def shown(variance: float, power: float) -> str:
        if np.isnan(variance):
            return "not possible"
        return _power(result, power) if powered else f"{variance:.3g}"

    for name, each in proposals.items():
        row = {"Design": TITLES[name], "Clusters": f"{each.clusters:,}"}
        row["Measurements"] = f"{each.people:,}"
        if any(costs_of(result.scenario)):
            row["Cost"] = _money(each.cost)
        row["Power" if powered else "Variance"] = shown(each.variance, each.power)
        row |= {_heading(variant): shown(*pair) for variant, pair in each.departures.items()}
        if each.delay and powered:
            row["If delayed"] = shown(each.delay["power"], each.delay["power"])
            row["If allowed for"] = shown(*[each.delay["power_wash_in"]] * 2)
        if each.delay:
            share = each.delay["share"]
            row["Delayed: effect found"] = "undefined" if np.isnan(share) else f"{share:z.0%}"
        rows.append(row)
    return pd.DataFrame(rows)


def legend(result: DesignProposals) -> str:
    """What the comparison's columns assume."""
    planned, said = result.proposals["planned"], []
    if names := [variant.words(Assumed(planned.scenario)) for variant in planned.departures]:
        said.append(
            "The columns that start with “If” give "
            f"{'power' if has_power(result) else 'the variance'} under other truths, each "
            f"analysed as it is: {'; '.join(names)}."
        )
    if planned.delay:
        said.append(
            "“Delayed” halves the effect in the first treated period, unknown to the analysis; "
            "allowing for it gives that period an effect of its own."
        )
    return " ".join(said)
