"""A structure's random effects as the Laplace fitter takes them, read from its declaration.

A unit's random effect is z′u + v. The `shared` effects u of its cluster have covariance Γ, and z
holds its period's `loadings` on them. Its `own` effect v is independent of all others, with
variance δ. It belongs to the person if the structure follows people, and otherwise to the cell.
There are as few shared effects as the structure allows: one for NE, and two for NE-RI.
"""

from functools import cached_property
from typing import Any

import numpy as np

from swcore.arrays import Floats
from swcore.correlation.autodiff import Jet, as_jet
from swcore.correlation.components import cluster_covariance
from swcore.correlation.structures import Structure
from swcore.design.schedule import Schedule
from swcore.scenario.variances import COMPONENTS


class RandomEffects:
    """`variances` (replicates, parameters) always follow `names`. Clusters of one `kind` have the
    same covariance. `own` is the place of δ among the names, or -1."""

    def __init__(self, structure: Structure, schedule: Schedule) -> None:
        self.structure, self.schedule = structure, schedule
        self.names = structure.parameters[1:]
        self.follows_people = structure.follows_people
        self.treatment = np.zeros((1, schedule.periods))
        self.kind = np.zeros_like(schedule.sequence)
        if structure.by_arm:
            self.treatment, self.kind = np.unique(schedule.treatment, axis=0, return_inverse=True)
        self.own = next((i for i, name in enumerate(self.names) if self._is_own(name)), -1)

    def _is_own(self, name: str) -> bool:
        component = COMPONENTS.get(name)
        if self.follows_people or not component or component.share not in ("passing", "nested"):
            return name == "person"
        assert component.pattern
        pattern = component.pattern(self.schedule.times, self.treatment, self.schedule.nesting)
        return np.array_equal(pattern, np.eye(self.schedule.periods))

    @property
    def typical(self) -> Floats:
        """Variances that each move the predictor by about 1, with shapes of no special value."""
        times = self.schedule.times
        return np.array([COMPONENTS[n].unit(times) if n in COMPONENTS else 0.4 for n in self.names])

    def _between(self, variances: Floats) -> Jet:
        """ZΓZ′: (replicates, kinds, periods, periods)."""
        named: dict[str, Any] = {
            name: Jet(variances[:, i, None, None, None], {i: np.ones((1, 1, 1, 1))})
            for i, name in enumerate(self.names)
            if i != self.own
        }
        parts = self.structure.components(named, self.schedule)
        return as_jet(cluster_covariance(parts, self.schedule.times, self.treatment))

    @cached_property
    def loadings(self) -> Floats:
        """Z′ (kinds, shared effects, periods), with orthonormal rows."""
        sizes, directions = np.linalg.eigh(self._between(self.typical[None]).value[0])
        rank = (sizes > 1e-12 * sizes[:, -1:]).sum(1).max()
        if rank == self.schedule.periods:
            return np.tile(np.eye(rank), (len(sizes), 1, 1))
        return directions[..., -rank:].mT.copy()

    @cached_property
    def _constant_slopes(self) -> Floats | None:
        linear = all(name in COMPONENTS for name in self.names)
        return self._shared(self.typical[None])[1] if linear else None

    def _shared(self, variances: Floats) -> tuple[Floats, Floats, dict[tuple[int, int], Floats]]:
        jet, loadings = self._between(variances), self.loadings
        if loadings.shape[1] < loadings.shape[2]:
            jet = jet.linear(lambda part: loadings @ part @ loadings.mT)
        slopes = np.zeros((*jet.value.shape[:2], len(self.names), *jet.value.shape[2:]))
        for index, slope in jet.first.items():
            slopes[:, :, index] = slope
        return jet.value, slopes, jet.second

    def shared(self, variances: Floats) -> tuple[Floats, Floats, dict[tuple[int, int], Floats]]:
        """Γ (replicates, kinds, effects, effects); its first derivatives (replicates or 1, kinds,
        parameters, effects, effects); and those of its second derivatives that are not zero."""
        if (slopes := self._constant_slopes) is None:
            return self._shared(variances)
        return np.einsum("rp,kpab->rkab", variances, slopes[0]), slopes, {}

    def own_variance(self, variances: Floats) -> Floats:
        """δ, or 0 without an own effect. A failed replicate's NaN is kept either way."""
        return variances[:, self.own] * (self.own >= 0)

    def between_cells(self, variances: Floats) -> Floats:
        """The covariance of all effects but people's: (replicates, kinds, periods, periods)."""
        between = self.loadings.mT @ self.shared(variances)[0] @ self.loadings
        if self.follows_people:
            return between
        own = self.own_variance(variances)[:, None, None, None]
        return between + own * np.eye(self.schedule.periods)

    def by_cluster(self, array: Floats) -> Floats:
        """(replicates, kinds, ...) as (replicates, clusters or 1, ...)."""
        return array if array.shape[1] == 1 else array[:, self.kind]
