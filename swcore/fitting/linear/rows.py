"""Compressed trials joined to a mean model, with like clusters grouped to share one matrix."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from swcore.arrays import Flags, Floats, Ints, diagonal, select
from swcore.correlation.autodiff import Jet, as_jet
from swcore.correlation.components import Components, cluster_covariance, person_covariance
from swcore.design.blocks import Blocks, parameters_of
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.fitting.blocked import clusters_of
from swcore.fitting.capacity import check_size
from swcore.fitting.linear.compress import Compressed, Leftover
from swcore.fitting.linear.persons import Persons
from swcore.fitting.record import Clusters


@dataclass(frozen=True, eq=False)
class Rows:
    """`outcome` is (replicates, groups, members, rows); `places` (groups, members) numbers the
    clusters, with -1 for padding. `loading` (replicates, groups, rows, periods) and `design` (...,
    parameters) may be shared by the replicates. `treatment` is (groups, periods)."""

    loading: Floats
    design: Floats
    outcome: Floats
    places: Ints
    treatment: Floats
    schedule: Schedule
    persons: Persons
    leftover: Leftover
    observations: Floats
    blocks: Blocks | None = None

    @property
    def parameters(self) -> int:
        return parameters_of(self.design.shape[-1], self.blocks)

    def clusters(self, covariance: Floats) -> Clusters:
        return clusters_of(self.design, covariance, self.outcome, self.members, self.blocks)

    @property
    def members(self) -> Flags:
        return self.places >= 0

    @cached_property
    def counts(self) -> Floats:
        """Clusters in each group, shaped to scale (..., groups, rows, columns)."""
        return self.members.sum(1).astype(float)[:, None, None]

    def take(self, index: Ints) -> "Rows":
        return replace(
            self,
            loading=select(self.loading, index),
            design=select(self.design, index),
            outcome=self.outcome[index],
            persons=self.persons.picked(lambda array: select(array, index)),
            leftover=self.leftover.take(index),
            observations=select(self.observations, index),
        )

    def covariance(self, parts: Components) -> tuple[Jet, Jet]:
        """Covariance of the rows (replicates, groups, rows, rows), and of the leftover blocks."""
        leftover = self._person(parts).linear(self.persons.on_leftover)
        return self.row_covariance(parts), leftover + self.persons.leftover_padding()

    def row_covariance(self, parts: Components) -> Jet:
        cluster = as_jet(cluster_covariance(parts, self.schedule.times, self.treatment))
        return cluster.linear(self._load) + self._person(parts).linear(self.persons.on_rows)

    def _person(self, parts: Components) -> Jet:
        return as_jet(person_covariance(parts, self.schedule.times)).linear(_with_four_axes)

    @cached_property
    def _cell_scale(self) -> Floats | None:
        """Where each row is one cell, loading is an elementwise product."""
        rows, periods = self.loading.shape[-2:]
        if rows != periods or self.loading[..., ~np.eye(rows, dtype=bool)].any():
            return None
        return diagonal(self.loading)[..., :, None] * diagonal(self.loading)[..., None, :]

    def _load(self, cluster: Floats) -> Floats:
        if self._cell_scale is not None:
            return cluster * self._cell_scale
        return self.loading @ cluster @ self.loading.mT.copy()


def _with_four_axes(matrices: Floats) -> Floats:
    return matrices.reshape(-1, 1, *matrices.shape[-2:])


def arrange(
    data: Compressed, schedule: Schedule, mean: MeanModel, places: Ints | None = None
) -> Rows:
    """Attach the mean model's columns and any covariates."""
    columns, covariates = mean.columns, data.variables[..., :-1]
    if places is None and (len(data.loading) > 1 or covariates.size or mean.blocks):
        places = np.arange(schedule.clusters)[:, None]
    elif places is None:
        layout = (array[0] for array in (data.loading, *data.persons.per_cluster()))
        places = group_clusters([schedule.treatment, columns, *layout])
    first, members = places[:, 0], places >= 0
    check_size(len(first), data.loading.shape[2])
    loading = np.take(data.loading, first, axis=1)
    design = loading @ columns[first]
    if covariates.size:
        design = np.broadcast_to(design, (len(covariates), *design.shape[1:]))
        design = np.concatenate([design, covariates], axis=-1)
    outcome = np.take(data.variables[..., -1], places, axis=1)
    outcome[:, ~members] = 0
    return Rows(
        loading,
        design,
        outcome,
        places,
        schedule.treatment[first],
        schedule,
        data.persons.picked(lambda array: array[:, first]),
        data.leftover,
        data.observations,
        mean.blocks,
    )


def group_clusters(traits: list[Any]) -> Ints:
    """Cluster numbers (groups, members) of clusters alike in every trait, padded with -1."""
    groups: dict[bytes, list[int]] = {}
    for cluster, values in enumerate(zip(*traits, strict=True)):
        groups.setdefault(b"".join(value.tobytes() for value in values), []).append(cluster)
    # A very large group is split, or padding the others to its length would cost more than
    # it saves.
    width = min(max(map(len, groups.values())), 2 * -(-len(traits[0]) // len(groups)))
    parts = [g[i : i + width] for g in groups.values() for i in range(0, len(g), width)]
    return np.array([part + [-1] * (width - len(part)) for part in parts])
