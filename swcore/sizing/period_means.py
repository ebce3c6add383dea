"""The people of a cluster, reduced to one weighted mean for each period.

With n people a period, a working person-level covariance gives the period effects the information
nA. The weighted means then have the covariance Q/n, with Q = A⁻¹, and QCQ/n under the truth.
What the means leave out enters the likelihood through the person-level parameters alone.
No matrix is larger than periods by periods, whoever attends when.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from swcore.arrays import Flags, Floats, Ints, inverse_from, log_determinant_from, select, whitener
from swcore.correlation.autodiff import Jet, as_jet
from swcore.correlation.components import Components, person_covariance
from swcore.correlation.structures import Structure
from swcore.errors import UndefinedError
from swcore.sizing.grid import Grid
from swcore.sizing.individuals import span_shares

_MOST_NUMBERS = 20_000_000  # In all the `bases`, to bound memory.


@dataclass(frozen=True, eq=False)
class Attendance:
    """A person's precision matrix is a weighted sum of a few fixed `bases`, and its log
    determinant a sum of a few logs, each `repeats` times.

    `bases` is (masks, spans, terms, periods, periods) and `repeats` (masks, spans, logs): a mask
    is a set of measured periods, and a span the periods that a person stays. `steps` are the
    gaps between visits under decay, or the numbers of visits under a lasting effect.
    """

    bases: Floats
    repeats: Floats
    steps: Ints
    serial: bool

    def weights(self, parts: Components) -> tuple[list[Any], list[Any]]:
        """The weight of each basis, and the argument of each log."""
        unit = parts.residual**-1.0
        weights, logs = [unit], [parts.residual]
        for step in self.steps.tolist():
            if self.serial:
                link = parts.person_decay**step
                logs.append(1 - link * link)
                across = unit * link * logs[-1] ** -1.0
                weights += [across * link, -across]
            else:
                logs.append(parts.residual + parts.person * step)
                weights.append(-unit * parts.person * logs[-1] ** -1.0)
        return weights, logs


def _spans(grid: Grid) -> tuple[Flags, Floats]:
    """The spans (spans, periods) that people stay, and how many do, for each one in a period."""
    shares = span_shares(grid.overlap[:, 0])
    first, last = np.nonzero((shares > 1e-12).any(0))
    periods = np.arange(grid.schedule.periods)
    spans = (periods >= first[:, None]) & (periods <= last[:, None])
    return spans, np.maximum(shares[:, first, last], 0)


def _attendance(attended: Flags, structure: Structure) -> Attendance:
    periods, visits = attended.shape[-1], attended.sum(-1)
    index, eye = np.arange(periods), np.eye(periods)
    latest = np.maximum.accumulate(np.where(attended, index, -1), axis=-1)
    before = np.concatenate([np.full((*visits.shape, 1), -1), latest[..., :-1]], axis=-1)
    gaps = np.where(attended & (before >= 0), index - before, 0)
    steps = np.setdiff1d(gaps if structure.serial else visits, [0])
    if attended.size * periods * (1 + len(steps) * (1 + structure.serial)) > _MOST_NUMBERS:
        raise UndefinedError(
            f"With {periods} periods, this cohort has too many patterns of attendance for the "
            "large-sample method. Use fewer periods, or simulate."
        )
    bases, repeats = [attended[..., None] * eye], [visits]
    for step in steps:
        if structure.serial:
            back = (gaps == step)[..., None] * np.eye(periods, k=-step)
            bases += [(back + back.mT).sum(-1, keepdims=True) * eye, back + back.mT]
            repeats.append((gaps == step).sum(-1))
        else:
            these = attended & (visits == step)[..., None]
            bases.append(these[..., :, None] & these[..., None, :])
            repeats.append(visits == step)
    repeats[0] = visits if structure.serial else np.maximum(visits - 1, 0)
    return Attendance(np.stack(bases, axis=2), np.stack(repeats, axis=2), steps, structure.serial)


class Means(NamedTuple):
    """Of `People` at one value of the parameters. `claimed` (Q, with first derivatives) and `true`
    are (points, masks, periods, periods); the rest serve `People.evaluate`."""

    claimed: Jet
    true: Floats
    log_determinant: Floats
    weights: list[Jet]
    logs: list[Jet]


def _stacked(values: list[Any], points: int) -> Floats:
    return np.column_stack([np.broadcast_to(np.ravel(value), points) for value in values])


@dataclass(frozen=True, eq=False)
class People:
    """Sums over spans, (points or 1, masks, ...): A = Σ weight × `bases`, C = Σ weight × weight ×
    `crossed`, and a person's expected quadratic form is Σ weight × `traces`."""

    attendance: Attendance
    padding: Floats
    bases: Floats
    crossed: Floats
    traces: Floats
    repeats: Floats

    def take(self, index: Ints) -> "People":
        names = ("bases", "crossed", "traces", "repeats")
        picked: dict[str, Any] = {name: select(getattr(self, name), index) for name in names}
        return replace(self, **picked)

    def _combined(self, weights: Floats, terms: Floats) -> Floats:
        return (weights[:, None, None] @ terms).reshape(len(weights), *self.padding.shape)

    def means(self, parts: Components, points: int) -> Means:
        weights, logs = ([as_jet(v) for v in found] for found in self.attendance.weights(parts))
        values = _stacked([weight.value for weight in weights], points)
        root = whitener(self._combined(values, self.bases) + self.padding)
        claimed = inverse_from(root) - self.padding
        slopes = {
            a: -claimed @ self._combined(_slopes(weights, a, points), self.bases) @ claimed
            for a in {a for weight in weights for a in weight.first}
        }
        products = (values[:, :, None] * values[:, None]).reshape(points, -1)
        true = claimed @ self._combined(products, self.crossed) @ claimed
        return Means(Jet(claimed, slopes), true, log_determinant_from(root), weights, logs)

    def evaluate(
        self,
        means: Means,
        model: Floats,
        projected: Floats,
        clusters: Floats,
        people: Floats,
        count: int,
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """What the people add to the log-likelihood, its score and both informations.

        `model` is the working person covariance, `projected` (points, masks, periods, periods) the
        sum of the clusters' blocks of P, and `clusters` and `people` (points, masks) are totals.
        """
        points, weights, logs = len(projected), means.weights, means.logs
        values = _stacked([weight.value for weight in weights], points)
        inside = _stacked([log.value for log in logs], points)
        claimed, flat = means.claimed.value, (points, len(self.padding), -1, 1)
        information = (values[:, None, None] @ self.bases).reshape(projected.shape)
        each = clusters[..., None, None]
        traces = (people[..., None] * self.traces).sum(1)
        repeats = (people[..., None] * self.repeats).sum(1)
        of_means = means.log_determinant - (information * means.true).sum((2, 3))
        deviance = np.vecdot(repeats, np.log(inside)) + np.vecdot(traces, values)
        deviance += (clusters * of_means).sum(1)

        # Derivatives of the deviance by A and C, and so by each weight.
        by_information = each * (claimed + means.true) - 2 * claimed @ projected @ means.true
        by_crossed = claimed @ projected @ claimed - each * claimed
        paired = (self.crossed @ by_crossed.reshape(flat)).sum(1).reshape(points, len(weights), -1)
        by_weight = traces + (self.bases @ by_information.reshape(flat)).sum(1)[..., 0]
        by_weight += ((paired + paired.mT) @ values[..., None])[..., 0]

        # The curvature is exact in a closed cohort, and otherwise close enough for a Newton step.
        spare = (people - clusters)[..., None]
        spare_repeats = (spare * self.repeats).sum(1)
        modelled = (self.bases @ model.reshape(len(model), 1, -1, 1))[..., 0]
        both = np.stack([(spare * self.traces).sum(1), (spare * modelled).sum(1)])
        score, curvature = np.zeros((points, count)), np.zeros((2, points, count, count))
        rates = {a: _slopes(logs, a, points) / inside for a in means.claimed.first}
        for a, rate in rates.items():
            slopes = _slopes(weights, a, points)
            score[:, a] = np.vecdot(repeats, rate) + np.vecdot(by_weight, slopes)
            for b, other in rates.items():
                of_logs = _curvatures(logs, a, b, points) / inside - rate * other
                of_weights = np.vecdot(both, _curvatures(weights, a, b, points))
                curvature[:, :, a, b] = np.vecdot(spare_repeats, of_logs) + of_weights
        return -deviance / 2, -score / 2, curvature[0] / 2, curvature[1] / 2


def _slopes(jets: list[Jet], parameter: int, points: int) -> Floats:
    return _stacked([jet.first.get(parameter, 0.0) for jet in jets], points)


def _curvatures(jets: list[Jet], a: int, b: int, points: int) -> Floats:
    return _stacked([jet.second.get((min(a, b), max(a, b)), 0.0) for jet in jets], points)


def people_of(grid: Grid, structure: Structure, masks: Flags) -> People:
    spans, shares = _spans(grid)
    attendance = _attendance(spans & masks[:, None], structure)
    bases, periods = attendance.bases, masks.shape[1]
    terms = bases.shape[2]
    truth = np.reshape(person_covariance(grid.parts, grid.schedule.times), (-1, periods, periods))
    summed = np.tensordot(shares, bases, (1, 1)).reshape(len(shares), len(masks), terms, -1)

    # Most maps change only the scale of the true person covariance, which factors out.
    scale = truth[:, :1, :1]
    points = max(len(truth), len(shares))
    traits = [np.broadcast_to(a, (points, a.shape[1])) for a in (truth[:, 0] / scale[:, 0], shares)]
    _, first, kind = np.unique(
        np.hstack(traits).round(13), axis=0, return_index=True, return_inverse=True
    )
    stacked = bases.transpose(0, 1, 3, 2, 4).reshape(len(masks), len(spans), periods, -1)
    flat = stacked.reshape(len(masks), -1, terms * periods)
    crossed = np.empty((len(first), len(masks), terms * periods, terms * periods))
    for row, point in enumerate(first):
        shape = (truth / scale)[min(point, len(truth) - 1)]
        with_truth = (traits[1][point][:, None, None] * shape) @ stacked
        crossed[row] = flat.mT @ with_truth.reshape(flat.shape)
    crossed = crossed.reshape(-1, len(masks), terms, periods, terms, periods).swapaxes(3, 4)
    crossed = crossed.reshape(-1, len(masks), terms**2, periods**2)[kind.ravel()]
    return People(
        attendance,
        ~masks[:, :, None] * np.eye(periods),
        summed,
        crossed * scale[:, None],
        (summed @ truth.reshape(len(truth), 1, -1, 1))[..., 0],
        np.tensordot(shares, attendance.repeats, (1, 1)),
    )
