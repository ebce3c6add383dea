"""A design as arrays that a search can change, and the way back to a scenario."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from swcore.arrays import Floats, Ints
from swcore.correlation.resolved import schedule_of
from swcore.design.estimand import AVERAGE
from swcore.design.patterns import format_grid
from swcore.design.schedule import spread_evenly
from swcore.rules.check import checked
from swcore.scenario.keys import needing
from swcore.scenario.model import DesignSpec, Scenario
from swcore.sizing.variance import planned_analysis


@dataclass(frozen=True, eq=False)
class Layout:
    """`pattern` and `sizes` are (sequences, periods), and `counts` the clusters in each sequence.

    A cell that is removed keeps its place in the pattern and has nobody in it, so that time on
    treatment still counts from the switch.
    """

    pattern: Floats
    counts: Ints
    sizes: Floats

    @classmethod
    def of(cls, design: DesignSpec) -> "Layout":
        schedule = schedule_of(design)
        first = np.unique(schedule.sequence, return_index=True)[1]
        return cls(schedule.pattern, schedule.clusters_per_sequence, schedule.sizes[first])

    def keys(self, planned: DesignSpec) -> dict[str, Any]:
        """`[design]` for this layout, keeping as many of the planned keys as it can."""
        kept = (self.counts > 0) & self.sizes.any(1)
        pattern, counts, sizes = self.pattern[kept], self.counts[kept], self.sizes[kept]
        if planned.size_cv:  # Drawn sizes cannot be typed, so the grid has to say who is measured.
            pattern = np.where(sizes > 0, pattern, np.nan)
        replaced = {"clusters", "clusters_per_sequence", "size", "sizes"}
        keys = planned.model_dump(mode="json", exclude_defaults=True, exclude=replaced)
        if not np.array_equal(pattern, schedule_of(planned).pattern, equal_nan=True):
            unused = [*needing(DesignSpec, "kind"), *needing(DesignSpec, "batches")]
            keys = {name: value for name, value in keys.items() if name not in unused}
            keys |= {"kind": "custom", "pattern": format_grid(pattern)}
        elif "sequences" in needing(DesignSpec, "kind", planned.kind):
            keys["sequences"] = len(pattern) // (planned.batches or 1)
        if (counts == spread_evenly(counts.sum(), len(counts))).all():
            keys["clusters"] = int(counts.sum())
        else:
            keys["clusters_per_sequence"] = counts.tolist()
        if np.ptp(sizes[~np.isnan(pattern)]):
            return keys | {"sizes": format_grid(sizes)}
        return keys | {"size": int(sizes.max())}

    def scenario(self, planned: Scenario) -> Scenario:
        return checked(planned.to_dict() | {"design": self.keys(planned.design)})


def times_matter(scenario: Scenario) -> bool:
    """Whether the estimand would change with the times on treatment that are measured."""
    constant = scenario.truth.effect_shape == planned_analysis(scenario).effect == "constant"
    return not constant or scenario.estimand != AVERAGE


def is_batched(scenario: Scenario) -> bool:
    return (scenario.design.batches or 1) > 1


def apportion(shares: Floats, clusters: Any) -> Ints:
    """Whole clusters (..., sequences) in about these shares, for `clusters` (..., 1) in all."""
    ends = np.floor(np.append(0, shares.cumsum()) / shares.sum() * clusters + 0.5 + 1e-9)
    return np.diff(ends.astype(int))
