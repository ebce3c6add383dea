"""The estimating equations of plain cells, laid out for the kernel."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from swcore.arrays import Floats, Ints
from swcore.fitting.gee.marginal import Marginal, ScoringStep
from swcore.fitting.linear.rows import group_clusters
from swcore.fitting.units import Units
from swcore.kernels.calling import Kernel

_STEP = Kernel("swcore.kernels.gee", "scoring_step")


def _settings(model: Marginal) -> tuple[Ints, tuple[int, ...]]:
    """The class of each pair of cells, and the kernel's switches."""
    correlation = model.correlation
    classes = np.tensordot(np.arange(len(correlation.classes)), correlation.classes, 1)
    rank_one = (classes == classes[-1, 0] * (1 - np.eye(len(classes)))).all()
    degrees = model.link.degree, model.family.degree
    return classes.astype(int), (*degrees, int(correlation.adjusted), int(rank_one))


@dataclass(frozen=True, eq=False)
class CompiledEquations:
    """`arrays` are the kernel's data, for every replicate; `live` lists those still wanted."""

    model: Marginal
    live: Ints
    arrays: tuple[Any, ...]
    settings: tuple[Any, ...]

    @classmethod
    def of(cls, model: Marginal, units: Units) -> "CompiledEquations":
        group, member = np.nonzero(units.members)
        places = group_clusters([units.design[0, group]])
        order, starts = places[places >= 0], np.cumsum([0, *(places >= 0).sum(1)])
        group, member = group[order], member[order]
        means, squares = (a[..., 0][:, group, member] for a in (units.means, units.squares))
        sizes = np.broadcast_to(units.sizes[..., 0][:, group, 0], means.shape)
        in_sequence = np.repeat(np.eye(len(places)), np.diff(starts), axis=1)
        cells = np.empty((len(means), 2 * (len(order) + len(places)), means.shape[2]))
        np.concatenate([sizes, means, in_sequence @ sizes, in_sequence @ squares], 1, out=cells)
        design = np.ascontiguousarray(units.design[0, :, :, 0][group[starts[:-1]]], dtype=float)
        arrays = (cells.reshape(len(cells), -1), design, design.mT.copy(), starts)
        return cls(model, np.arange(len(cells)), arrays, _settings(model))

    def under(self, model: Marginal) -> "CompiledEquations":
        return replace(self, model=model, settings=_settings(model))

    def take(self, index: Ints) -> "CompiledEquations":
        return replace(self, live=self.live[index])

    def step(self, coefficients: Floats, alpha: Floats) -> ScoringStep:
        correlation, (replicates, width) = self.model.correlation, coefficients.shape
        state = np.hstack([coefficients, correlation.by_class(alpha)])[:, None]
        out = np.empty((replicates, 1, width + 3))
        by_class = np.empty((replicates, 1, 2 * len(correlation.classes)))
        _STEP(out, by_class, state, self.live, *self.arrays, *self.settings)
        change, squares, people = out[:, 0, width:].T
        unit_scale = self.model.family.one_event and correlation.adjusted
        scale = np.ones(replicates) if unit_scale else squares / people
        alpha = correlation.estimate(by_class[:, 0, ::2] / scale[:, None], by_class[:, 0, 1::2])
        return ScoringStep(out[:, 0, :width], change, alpha, scale)
