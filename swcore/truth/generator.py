"""Simulated trials, as cell statistics where those suffice and person by person elsewhere."""

from dataclasses import replace

import numpy as np

from swcore.arrays import Floats, root_rows
from swcore.correlation.components import Components, cluster_covariance, person_covariance
from swcore.correlation.conversion import components_of
from swcore.design.attendance import attendance, replaced_share, roster
from swcore.design.schedule import Schedule
from swcore.design.trials import CellTrials, PersonTrials, Trials, join
from swcore.scenario.model import Scenario
from swcore.truth.means import age_effect, cell_means

_T_DF = 5
_BLOCK_TRIALS = 100
_BLOCK_NUMBERS = 100_000


def needs_people(scenario: Scenario) -> bool:
    return scenario.design.sampling != "cross_sectional" or scenario.truth.covariate is not None


def numbers_per_trial(scenario: Scenario, schedule: Schedule) -> int:
    """About how many numbers one simulated trial holds."""
    if not needs_people(scenario):
        return schedule.sizes.size
    design = scenario.design
    people = schedule.sizes.max() * (1 + replaced_share(design) * (schedule.periods - 1))
    return int(schedule.sizes.size * people * (1 + 4 * design.size_cv))


def stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


class Generator:
    """Trials come in fixed blocks, each with its own random stream.

    So trial number k is the same however the run is cut into batches, and however long it is.
    """

    def __init__(self, scenario: Scenario, schedule: Schedule) -> None:
        self.scenario, self.schedule = scenario, schedule
        self.parts = components_of(scenario.truth, schedule.periods)
        self.means = cell_means(scenario.truth, schedule)
        self.loadings = self._cluster_loadings()
        room = _BLOCK_NUMBERS // numbers_per_trial(scenario, schedule)
        self.block = int(np.clip(room, 1, _BLOCK_TRIALS))

    def draw(self, start: int, stop: int) -> Trials:
        draw_block = self._people if needs_people(self.scenario) else self._cells
        pieces = []
        for block in range(start // self.block, -(-stop // self.block)):
            offset = block * self.block
            trials = draw_block(stream(self.scenario.seed, 0, block))
            pieces.append(trials.take(slice(max(start - offset, 0), stop - offset)))
        return join(pieces)

    def _cluster_loadings(self) -> Floats:
        """(clusters, draws, periods): turns independent unit draws into cluster-level effects."""
        parts = self.parts
        pieces = [parts]
        if self.scenario.truth.distribution != "normal":
            # Each random effect gets draws of its own, or the sum would blur their shape.
            alone = ["cluster_period"] + ["treatment"] * (parts.treatment_covariance is None)
            pieces = [Components(0.0, **{term: getattr(parts, term)}) for term in alone]
            pieces.append(replace(parts, **dict.fromkeys(alone)))
        treatment = np.nan_to_num(self.schedule.pattern)
        shape = (*treatment.shape, self.schedule.periods)
        roots = [
            root_rows(np.broadcast_to(cluster_covariance(p, self.schedule.times, treatment), shape))
            for p in pieces
        ]
        return np.concatenate(roots, axis=1)[self.schedule.sequence]

    def _unit_effects(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """Draws with mean 0 and variance 1."""
        distribution = self.scenario.truth.distribution
        if distribution == "skewed":
            return rng.standard_exponential(shape) - 1
        if distribution == "heavy_tailed":
            return rng.standard_t(_T_DF, shape) * np.sqrt((_T_DF - 2) / _T_DF)
        return rng.standard_normal(shape)

    def _cluster_levels(self, rng: np.random.Generator) -> Floats:
        clusters, draws, _ = self.loadings.shape
        effects = self._unit_effects(rng, (clusters, self.block, draws)) @ self.loadings
        return self.means + effects.swapaxes(0, 1)

    def _sizes(self, rng: np.random.Generator) -> Floats:
        planned, cv = self.schedule.sizes, self.scenario.design.size_cv
        if cv < 1e-6:
            return np.broadcast_to(planned, (self.block, *planned.shape))
        relative = rng.gamma(1 / cv**2, cv**2, (self.block, len(planned), 1))
        return np.maximum(np.rint(planned * relative), self.schedule.measured)

    def _cells(self, rng: np.random.Generator) -> CellTrials:
        levels = self._cluster_levels(rng)
        noise = rng.standard_normal(levels.shape)
        sizes = self._sizes(rng)
        variance = person_covariance(self.parts, self.schedule.times)[0, 0]
        means = (levels + noise * np.sqrt(variance / np.maximum(sizes, 1))) * self.schedule.measured
        within_df = sizes.sum((1, 2)) - self.schedule.measured.sum()
        within = variance * rng.gamma(within_df / 2, 2.0)
        return CellTrials(sizes, means[..., None], within.reshape(-1, 1, 1, 1))

    def _people(self, rng: np.random.Generator) -> PersonTrials:
        design, covariate = self.scenario.design, self.scenario.truth.covariate
        periods = self.schedule.periods
        levels = self._cluster_levels(rng)
        people = roster(design, self._sizes(rng))
        first_ages = None
        if covariate is not None:
            ranges = np.array([covariate.start, covariate.joiners or covariate.start])
            low, high = ranges[np.minimum(people.entry, 1)].T
            first_ages = low + (high - low) * rng.random(people.exists.shape) - people.entry
            first_ages -= 1e-12 * np.arange(len(low)) * (low == high)  # Equal ages leave in turn.
        present = attendance(design, people, periods, first_ages, rng)
        present &= self.schedule.measured[:, None, :]

        residual = person_covariance(replace(self.parts, person=None), self.schedule.times)
        outcome = rng.standard_normal(present.shape) @ root_rows(residual) + levels[:, :, None]
        if self.parts.person is not None:
            own_level = self._unit_effects(rng, people.exists.shape)
            outcome += np.sqrt(self.parts.person) * own_level[..., None]
        if covariate is None or first_ages is None:
            return PersonTrials(present, (outcome * present,))
        ages = (first_ages[..., None] + np.arange(periods)) * present
        outcome += age_effect(covariate, np.maximum(ages, 0))
        return PersonTrials(present, (ages, outcome * present))
