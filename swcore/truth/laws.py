"""How outcomes arise from a truth: one class for each kind of model.

Cell arrays are (trials, clusters, periods) and person arrays (trials, clusters, people, periods).
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from swcore.arrays import Flags, Floats, Ints, diagonal, root_rows
from swcore.correlation.components import (
    cluster_covariance,
    outcome_correlations,
    person_covariance,
)
from swcore.correlation.conversion import components_of
from swcore.correlation.structures import STRUCTURES
from swcore.design.schedule import Schedule
from swcore.design.trials import CellTrials
from swcore.errors import UndefinedError
from swcore.scenario.model import TruthSpec
from swcore.truth import qaqish, thresholds
from swcore.truth.means import cell_predictor, is_conditional, link_of, sequence_means, truncation

_T_DF = 5  # The fewest whole df at which the t distribution has a finite kurtosis.
# Unequal risks leave the latent matrix slightly indefinite; a larger repair would change the truth.
_LARGEST_REPAIR = 0.02
_FEW_CUTS = 100  # Up to this many thresholds are compared in turn; more are searched.

Rng = np.random.Generator


def _binary_cells(events: Floats, sizes: Floats) -> CellTrials:
    means = events / np.maximum(sizes, 1)
    squares = events * (1 - means)
    return CellTrials(sizes, means[..., None], squares.sum(2)[..., None, None], squares)


def _at(values: Floats | float, places: Ints) -> Floats | float:
    return np.take(values, places) if np.ndim(values) else values


class Continuous:
    """A linear mixed model."""

    def __init__(self, truth: TruthSpec, schedule: Schedule) -> None:
        self.truth, self.schedule = truth, schedule
        self.family, self.link = truth.kind.family, link_of(truth)
        # A drifting effect is added person by person, by the generator.
        self.parts = replace(components_of(truth, schedule), drifting=None)
        self.predictor = cell_predictor(truth, schedule)
        self.loadings = self._loadings()[schedule.sequence]

    def _loadings(self) -> Floats:
        """(sequences, draws, periods): turns independent unit draws into cluster-level effects.

        It is a Cholesky factor U of the cluster covariance G = U'U, so z U has covariance G.
        """
        parts, schedule = self.parts, self.schedule
        pieces = [parts]
        if self.truth.distribution != "normal" and parts.across_arms is None:
            # Each random effect gets draws of its own, or the sum would blur their shape.
            structure = STRUCTURES[self.truth.structure]
            tied = structure.covariance
            joint = (structure.lasting, *((tied.name, tied.partner) if tied else ()))
            effects = [c.name for c in structure.declared if c.pattern]
            alone = [name for name in effects if name not in joint]
            pieces = [replace(parts, **{t: None for t in effects if t != name}) for name in alone]
            pieces.append(replace(parts, **dict.fromkeys(alone)))
        treatment = schedule.sequence_treatment
        shape = (*treatment.shape, schedule.periods)
        covariances = [cluster_covariance(piece, schedule.times, treatment) for piece in pieces]
        rounding = 1e-9 * (parts.residual + max(c.max() for c in covariances))
        nested = parts.nesting is not None
        if nested and min(np.linalg.eigvalsh(c).min() for c in covariances) < -rounding:
            raise UndefinedError(
                "Simulation needs correlations that random effects can make: "
                "same provider ≥ same division ≥ same cluster ≥ 0."
            )
        return np.concatenate([root_rows(np.broadcast_to(c, shape)) for c in covariances], axis=1)

    def unit_effects(self, rng: Rng, shape: tuple[int, ...]) -> Floats:
        """Draws with mean 0 and variance 1."""
        if self.truth.distribution == "skewed":
            return rng.standard_exponential(shape) - 1
        if self.truth.distribution == "heavy_tailed":
            return rng.standard_t(_T_DF, shape) * np.sqrt((_T_DF - 2) / _T_DF)
        return rng.standard_normal(shape)

    def cluster_effects(self, rng: Rng, trials: int) -> Floats:
        clusters, draws, _ = self.loadings.shape
        return (self.unit_effects(rng, (clusters, trials, draws)) @ self.loadings).swapaxes(0, 1)

    def _person_levels(self, rng: Rng, effects: Floats, present: Flags) -> tuple[Ints, Floats]:
        """The flat places of those present, and their linear predictors. In an open cohort most
        places are empty."""
        places, (people, periods) = np.flatnonzero(present), present.shape[2:]
        person = places // periods
        levels = (self.predictor + effects).take(places - (person - person // people) * periods)
        if self.parts.person is not None:
            own = self.unit_effects(rng, present.shape[:3]).take(person)
            levels += np.sqrt(self.parts.person) * own
        return places, levels

    def cells(self, rng: Rng, effects: Floats, sizes: Floats) -> CellTrials:
        """Sufficient statistics without the people: a cell's mean has noise N(0, σ² / n), and the
        within-cell sum of squares is σ² χ² on Σ (n − 1) df, independently of it."""
        variance = person_covariance(self.parts, self.schedule.times)[0, 0]
        noise = rng.standard_normal(effects.shape) * np.sqrt(variance / np.maximum(sizes, 1))
        means = (self.predictor + effects + noise) * (sizes > 0)
        within = variance * rng.gamma(np.maximum(sizes - 1, 0).sum((1, 2)) / 2, 2.0)
        return CellTrials(sizes, means[..., None], within.reshape(-1, 1, 1, 1))

    @cached_property
    def _residual_root(self) -> Floats:
        """A number, if the residuals are independent."""
        root = root_rows(person_covariance(replace(self.parts, person=None), self.schedule.times))
        return root[0, 0] if (root == root[0, 0] * np.eye(len(root))).all() else root

    def people(self, rng: Rng, effects: Floats, present: Flags, ageing: Floats | float) -> Floats:
        outcome, root = rng.standard_normal(present.shape), self._residual_root
        places, levels = self._person_levels(rng, effects, present)
        seen = (outcome @ root).take(places) if root.ndim else outcome.take(places) * root
        outcome[...] = 0
        outcome.ravel()[places] = seen + levels + _at(ageing, places)
        return outcome


class Conditional(Continuous):
    """Logit-normal and Poisson log-normal models, and the risk-difference model of Zhou et al."""

    def cluster_effects(self, rng: Rng, trials: int) -> Floats:
        if self.link.name != "identity" or not self.truth.cluster_sd:
            return super().cluster_effects(rng, trials)
        low, high = special.ndtr(truncation(self.truth, self.schedule))
        shares = rng.uniform(low, high, (trials, self.schedule.clusters, 1))
        return self.truth.cluster_sd * special.ndtri(shares) * np.ones(self.schedule.periods)

    def cells(self, rng: Rng, effects: Floats, sizes: Floats) -> CellTrials:
        risks = np.clip(self.link.inverse(self.predictor + effects), 0, 1)
        return _binary_cells(rng.binomial(sizes.astype(int), risks).astype(float), sizes)

    def people(self, rng: Rng, effects: Floats, present: Flags, ageing: Floats | float) -> Floats:
        places, levels = self._person_levels(rng, effects, present)
        with np.errstate(over="ignore"):
            means = self.link.inverse(levels + _at(ageing, places))
        if means.max() > 1e12:
            raise UndefinedError("A simulated rate passed 10¹². Use smaller SDs on the log scale.")
        outcome = np.zeros(present.shape)
        assert self.family.draw is not None
        outcome.ravel()[places] = self.family.draw(rng, means)
        return outcome


class Thresholded(Continuous):
    """Marginal means and correlations exactly as typed. A low latent value is an event."""

    def _loadings(self) -> Floats:
        schedule = self.schedule
        means = sequence_means(self.truth, schedule)
        measured = ~np.isnan(means)
        means = np.where(measured, means, means[measured][0])
        left, right = np.broadcast_arrays(means[:, :, None], means[:, None, :])
        both = measured[:, :, None] & measured[:, None, :]
        others, own = outcome_correlations(self.parts, schedule.times, schedule.sequence_treatment)
        between = _nearest_semidefinite(
            thresholds.latent_correlations(self.family, left, right, others * both)
        )
        eye = np.eye(schedule.periods)
        person = eye * np.maximum(1 - between, 1e-12)
        if STRUCTURES[self.truth.structure].follows_people:
            same = thresholds.latent_correlations(self.family, left, right, own * both * (1 - eye))
            person = _nearest_semidefinite(same + eye - between)
        self.spread = np.sqrt(diagonal(between + person))[schedule.sequence]
        distinct, level = np.unique(means, return_inverse=True)
        self.level = level.reshape(means.shape)[schedule.sequence]
        self.cuts = special.ndtri(thresholds.exceedances(self.family, distinct))
        self.person_roots = root_rows(person)[schedule.sequence]
        self.person_spread = np.sqrt(diagonal(person))[schedule.sequence]
        return root_rows(between)

    def cells(self, rng: Rng, effects: Floats, sizes: Floats) -> CellTrials:
        cuts = self.cuts[self.level, 0] * self.spread
        risks = special.ndtr((cuts - effects) / self.person_spread)
        return _binary_cells(rng.binomial(sizes.astype(int), risks).astype(float), sizes)

    def people(self, rng: Rng, effects: Floats, present: Flags, ageing: Floats | float) -> Floats:
        # With people on the last axis, NumPy's inner loops are long.
        latent = self.person_roots.mT @ rng.standard_normal(present.shape).mT
        latent += effects[..., None]
        latent /= self.spread[..., None]
        if self.cuts.shape[-1] <= _FEW_CUTS:
            outcome = np.zeros(latent.shape, np.uint8)
            for cut in self.cuts.T:
                if not (below := latent < cut[self.level][..., None]).any():
                    break
                outcome += below
        else:
            outcome = np.zeros(latent.shape, np.int32)
            for level, falling in enumerate(self.cuts):
                cells = self.level == level
                outcome[:, cells] = np.searchsorted(-falling, -latent[:, cells])
        return np.multiply(outcome.mT, present, dtype=float, order="C")


def _nearest_semidefinite(matrices: Floats) -> Floats:
    """The nearest positive semidefinite matrices (..., n, n): negative eigenvalues become 0."""
    values, vectors = np.linalg.eigh(matrices)
    repaired = (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT
    if np.abs(repaired - matrices).max() > _LARGEST_REPAIR:
        raise UndefinedError(
            "Each correlation is possible alone, but thresholded normals cannot have them all at "
            "once. Lower the correlations, or bring the risks closer together."
        )
    return repaired


class Sequential(Continuous):
    """Four-level binary outcomes."""

    def _loadings(self) -> Floats:
        schedule = self.schedule
        assert self.truth.correlations is not None and schedule.nesting is not None
        means = self.link.inverse(self.predictor)
        qaqish.check_drawable(self.truth.correlations, means, schedule.sizes, schedule.nesting)
        return np.zeros((len(schedule.pattern), 0, schedule.periods))

    def cells(self, rng: Rng, effects: Floats, sizes: Floats) -> CellTrials:
        assert self.truth.correlations is not None and self.schedule.nesting is not None
        means = np.tile(self.link.inverse(self.predictor), (len(sizes), 1))
        flat = sizes.reshape(means.shape)
        events = qaqish.draw_totals(
            self.truth.correlations, means, flat, self.schedule.nesting, rng
        )
        return _binary_cells(events.reshape(sizes.shape), sizes)


def law_of(truth: TruthSpec, schedule: Schedule) -> Continuous:
    if truth.kind.linear:
        return Continuous(truth, schedule)
    if is_conditional(truth):
        return Conditional(truth, schedule)
    sequential = truth.correlations is not None and truth.kind.family.one_event
    return Sequential(truth, schedule) if sequential else Thresholded(truth, schedule)
