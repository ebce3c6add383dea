"""What to simulate, and which number to read from it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any, Literal, NamedTuple

from swcore.rules.check import checked
from swcore.scenario.model import Scenario
from swcore.simulation.performance import Measured
from swcore.truth.generator import own_seed

# Not a rule that swcore offers: Pan and Wall's df as one paper's program computed them.
PROGRAMMED_PW = "PW as programmed"


@dataclass(frozen=True)
class Setting:
    """One design and truth of a paper's study. Within a paper, its name identifies it.

    `data` holds the scenario's design and truth, and `analyses` each working model by label.
    `replicates` is the usual number of trials. Standard errors above `largest_se`, and Pan-Wall df
    outside `df_range`, are left out as the paper left them out.
    """

    name: str
    data: Mapping[str, Any] = field(compare=False)
    analyses: Mapping[str, Mapping[str, Any]] = field(compare=False)
    replicates: int = field(compare=False)
    largest_se: float = field(default=inf, compare=False)
    df_range: tuple[float, float] = field(default=(0, inf), compare=False)


class Probe(NamedTuple):
    """One measure of one method in one setting.

    `kept` says which converged fits count: all, those that are not singular, or those that the
    paper's program would have finished.
    """

    setting: Setting
    model: str
    measure: str
    se: str = "model"
    df: str = "clusters-2"
    kept: Literal["all", "regular", "programmed"] = "all"

    @property
    def key(self) -> "Key":
        return self.setting.name, self.model, self.measure, self.se, self.df, self.kept


Key = tuple[str, str, str, str, str, str]
Results = Mapping[Key, Measured]


def scenario_for(probes: Iterable[Probe], replicates: int | None, seed: int) -> Scenario:
    """The scenario that answers these probes of one setting."""
    by_model: dict[str, list[Probe]] = {}
    for probe in probes:
        by_model.setdefault(probe.model, []).append(probe)
    setting = probe.setting
    analyses = [
        {
            **setting.analyses[label],
            "label": None if label == setting.analyses[label]["model"] else label,
            "se": sorted({p.se.replace("permutation", "model") for p in own}),
            "df": sorted({p.df.replace(PROGRAMMED_PW, "PW") for p in own}),
        }
        for label, own in by_model.items()
    ]
    run = {
        "title": setting.name,
        "replicates": setting.replicates if replicates is None else replicates,
        "seed": own_seed(seed, setting.name),
    }
    return checked({**setting.data, **run, "analysis": analyses})
