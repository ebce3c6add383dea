"""A paper's conclusion, and the computed test of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from swcore.formatting import percent
from swcore.published.agreement import DIFFERS, judge
from swcore.published.probes import Probe, Results
from swcore.published.sources import Ours
from swcore.simulation.performance import RATES
from swcore.simulation.verdicts import SHORT_RUN

SUPPORTED, CONTRADICTED, UNDECIDED = "supported", "not supported", "undecided"

# Chance puts a few results just outside any range, so "every" asks this share to be inside.
_NEARLY_ALL = 0.9


class Mark(NamedTuple):
    """One point of a figure. Points of a `series` share a colour, and `x` is a category."""

    probe: Probe
    panel: str
    series: str
    x: str


@dataclass(frozen=True)
class Expectation:
    """`every` or `some` of the marks chosen by `where` lie between `low` and `high`.

    `where` gives the allowed values of `panel`, `series` or `x`.
    """

    text: str
    extent: Literal["every", "some"]
    where: Mapping[str, Sequence[str]]
    low: float = -inf
    high: float = inf


def every(text: str, low: float = -inf, high: float = inf, **where: Sequence[str]) -> Expectation:
    return Expectation(text, "every", where, low, high)


def some(text: str, low: float = -inf, high: float = inf, **where: Sequence[str]) -> Expectation:
    return Expectation(text, "some", where, low, high)


@dataclass(frozen=True, eq=False)
class Conclusion:
    """`shown_in` is where the paper shows it; `axis` names the measure and `across` the x axis."""

    title: str
    statement: str
    shown_in: str
    axis: str
    across: str
    marks: Sequence[Mark] = field(repr=False)
    expectations: Sequence[Expectation]

    @property
    def probes(self) -> list[Probe]:
        return [mark.probe for mark in self.marks]

    @property
    def measure(self) -> str:
        return self.marks[0].probe.measure

    def table(self, results: Results) -> pd.DataFrame:
        rows = [
            (*m[1:], m.probe.se, m.probe.setting.name, *results[m.probe.key]) for m in self.marks
        ]
        columns = ["panel", "series", "x", "se", "setting", "value", "mcse", "replicates"]
        return pd.DataFrame(rows, columns=columns)


class Support(NamedTuple):
    verdict: str
    sentence: str


def _shown(measure: str, value: float) -> str:
    if measure in RATES:
        return percent(value)
    return f"{value:+z.0f}%" if measure.endswith("_pct") else f"{value:+z.2f}"


def weigh(expectation: Expectation, table: pd.DataFrame, measure: str) -> Support:
    chosen: Any = np.ones(len(table), dtype=bool)
    for column, values in expectation.where.items():
        chosen &= table[column].isin(values)
    rows = table[chosen].dropna(subset=["value", "mcse"])
    if rows.empty:
        return Support(UNDECIDED, f"{expectation.text}: no result is defined.")
    value, low, high = rows["value"], expectation.low, expectation.high
    inside = np.minimum(value - low, high - value)
    bounds = np.where((value - low).abs() < (value - high).abs(), low, high)
    numbers = rows[["value", "mcse", "replicates"]].itertuples(index=False)
    found = (Ours._make([*row, measure in RATES]) for row in numbers)
    judged = (judge(b, 12, 0, ours, len(rows)) for b, ours in zip(bounds, found, strict=True))
    clear = np.array([each.verdict == DIFFERS for each in judged])
    meets, misses = clear & (inside > 0), clear & (inside < 0)
    if expectation.extent == "every":
        # A short run can lie inside by chance, so there it has to be clearly inside.
        within = meets if 0 < rows["replicates"].max() < SHORT_RUN else inside >= 0
        holds, fails = within.mean() >= _NEARLY_ALL and len(rows) == chosen.sum(), misses.any()
    else:
        holds, fails = meets.any(), misses.all() and len(rows) == chosen.sum()
    return Support(
        CONTRADICTED if fails else SUPPORTED if holds else UNDECIDED,
        f"{expectation.text}: true of {(inside >= 0).sum()} of {chosen.sum()} results, which run "
        f"from {_shown(measure, value.min())} to {_shown(measure, value.max())}.",
    )


def examine(conclusion: Conclusion, table: pd.DataFrame) -> tuple[Support, list[Support]]:
    """The verdict on the whole, and on each of its parts."""
    parts = [weigh(each, table, conclusion.measure) for each in conclusion.expectations]
    verdicts = [part.verdict for part in parts]
    held = f"{verdicts.count(SUPPORTED)} of its {len(parts)} tests"
    if CONTRADICTED in verdicts:
        whole = Support(CONTRADICTED, f"The rerun does not support all of this: it passes {held}.")
    elif SUPPORTED not in verdicts:
        whole = Support(UNDECIDED, "The rerun is too short to decide any of its tests.")
    elif UNDECIDED in verdicts:
        whole = Support(
            UNDECIDED, f"The rerun passes {held}; Monte Carlo error leaves the rest undecided."
        )
    else:
        whole = Support(SUPPORTED, f"The rerun supports this conclusion: it passes {held}.")
    return whole, parts
