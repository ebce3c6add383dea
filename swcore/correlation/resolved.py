"""A checked scenario's schedule, structure and components, built once for every later layer."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

from swcore.correlation.components import Components
from swcore.correlation.conversion import components_of, describe
from swcore.correlation.structures import STRUCTURES, Structure
from swcore.design.schedule import Schedule, build_schedule
from swcore.scenario.model import DesignSpec, Scenario, TruthSpec

schedule_of = lru_cache(maxsize=8)(build_schedule)


@dataclass(frozen=True, eq=False)
class Resolved:
    """Shared by all scenarios with this design and truth, so nothing in it may be changed."""

    design: DesignSpec
    truth: TruthSpec

    @property
    def schedule(self) -> Schedule:
        return schedule_of(self.design)

    @property
    def structure(self) -> Structure:
        return STRUCTURES[self.truth.structure]

    @cached_property
    def components(self) -> Components:
        return components_of(self.truth, self.schedule)

    @cached_property
    def described(self) -> dict[str, float]:
        """The components under the truth's keys, both as correlations and as SDs."""
        return describe(self.structure, self.components)


_resolved = lru_cache(maxsize=64)(Resolved)


def resolve(scenario: Scenario) -> Resolved:
    return _resolved(scenario.design, scenario.truth)
