"""Simulated trials, as cell statistics where those suffice and person by person elsewhere."""

import hashlib
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from swcore.arrays import Floats
from swcore.correlation.resolved import resolve
from swcore.design.arrivals import Arrivals, check_people, even_times, join_arrivals
from swcore.design.attendance import attendance, draw_sizes, replaced_share, roster
from swcore.design.schedule import Schedule
from swcore.design.trials import CellTrials, PersonTrials, Trials, join
from swcore.scenario.model import Scenario
from swcore.truth.arriving import DrawnCells, cells_of, drift_of, outcomes_behind
from swcore.truth.laws import law_of
from swcore.truth.means import age_effect, size_slopes
from swcore.truth.sizes import is_informative, size_law

_BLOCK_TRIALS = 100
_BLOCK_NUMBERS = 100_000


def needs_people(scenario: Scenario) -> bool:
    truth, repeated = scenario.truth, scenario.design.sampling != "cross_sectional"
    return repeated or truth.covariate is not None or truth.kind.family.repeated_events


def numbers_per_trial(scenario: Scenario, schedule: Schedule) -> int:
    """About how many numbers one simulated trial holds."""
    if not needs_people(scenario):
        drifts = resolve(scenario).structure.drifts
        return int(schedule.sizes.sum()) if drifts else schedule.sizes.size
    design = scenario.design
    people = schedule.sizes.max() * (1 + replaced_share(design) * (schedule.periods - 1))
    return int(schedule.sizes.size * people * (1 + 4 * design.size_cv))


def stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def own_seed(seed: int, name: str) -> int:
    """For a named part of a study whose trials must be independent of the rest."""
    return int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:4], "big")


class Generator:
    """Trials come in fixed blocks, each with its own random stream.

    So trial number k is the same however the run is cut into batches, and however long it is.
    """

    def __init__(self, scenario: Scenario, schedule: Schedule) -> None:
        self.scenario, self.schedule = scenario, schedule
        self.law = law_of(scenario.truth, schedule)
        # Whether sizes or attendance differ between trials, which then share no matrices.
        self.varying = bool(scenario.design.size_cv or scenario.design.attrition)

    @cached_property
    def numbers(self) -> int:
        return numbers_per_trial(self.scenario, self.schedule)

    @cached_property
    def block(self) -> int:
        return int(np.clip(_BLOCK_NUMBERS // self.numbers, 1, _BLOCK_TRIALS))

    def blocks(self, start: int, stop: int) -> Iterator[tuple[np.random.Generator, slice]]:
        """The stream of each block that holds some of these trials, and which of its trials."""
        for block in range(start // self.block, -(-stop // self.block)):
            offset = block * self.block
            yield stream(self.scenario.seed, 0, block), slice(max(start - offset, 0), stop - offset)

    def draw(self, start: int, stop: int) -> Trials:
        pieces: list[Any] = [self._block(rng).take(part) for rng, part in self.blocks(start, stop)]
        if isinstance(pieces[0], Arrivals):
            people = join_arrivals(pieces)
            return DrawnCells(**vars(cells_of(people)), arrivals=lambda: people)
        if isinstance(trials := join(pieces), PersonTrials):
            return trials
        return DrawnCells(**vars(trials), arrivals=partial(self._behind, trials, start))

    def _behind(self, cells: CellTrials, start: int) -> Arrivals:
        check_people(cells.sizes.sum((1, 2)).max())
        binary, seed = self.scenario.truth.kind.family.one_event, self.scenario.seed
        outcomes = [
            outcomes_behind(cells.take(slice(k, k + 1)), binary, stream(seed, 2, start + k))
            for k in range(len(cells.means))
        ]
        sizes = np.broadcast_to(cells.sizes, cells.means.shape[:3])
        return Arrivals.evenly(sizes, self.schedule.times, [np.concatenate(outcomes)])

    def clusters(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """A block's cluster-level effects and sizes, each (trials, clusters, periods)."""
        effects = self.law.cluster_effects(rng, self.block)
        sizes = draw_sizes(self.scenario.design, self.schedule, self.block, rng)
        if is_informative(truth := self.scenario.truth):
            scores = size_law(self.schedule, self.scenario.design.size_cv).scores(sizes)
            effects = effects + scores * size_slopes(truth, self.schedule.treatment)
        return effects, sizes

    def _block(self, rng: np.random.Generator) -> Trials | Arrivals:
        effects, sizes = self.clusters(rng)
        drifts = resolve(self.scenario).structure.drifts
        if needs_people(self.scenario):
            trials = self._people(rng, effects, sizes)
            if drifts:
                present = np.broadcast_to(trials.present, trials.variables[-1].shape)
                trials.variables[-1].mT[present.mT] += self._drifting(rng, sizes).variables[0]
            return trials
        if not drifts:
            return self.law.cells(rng, effects, sizes)
        people = self._drifting(rng, sizes)
        noise = np.sqrt(self.law.parts.residual) * rng.standard_normal(len(people.times))
        people.variables[0] += people.spread(self.law.predictor + effects) + noise
        return people

    def _drifting(self, rng: np.random.Generator, sizes: Floats) -> Arrivals:
        """People whose one variable is their cluster's effect as they arrive."""
        times = even_times(sizes, self.schedule.times)
        people = Arrivals(sizes.astype(int), times, np.empty((1, len(times))))
        parts = resolve(self.scenario).components
        people.variables[0] = drift_of(people, parts, partial(self.law.unit_effects, rng))
        return people

    def _people(self, rng: np.random.Generator, effects: Floats, sizes: Floats) -> PersonTrials:
        design, covariate = self.scenario.design, self.scenario.truth.covariate
        periods = self.schedule.periods
        people = roster(design, sizes, rng)
        first_ages = None
        if covariate is not None:
            ranges = np.array([covariate.start, covariate.joiners or covariate.start])
            low, high = ranges[np.minimum(people.entry, 1)].T
            first_ages = low + (high - low) * rng.random(people.exists.shape) - people.entry
        present = attendance(design, people, periods, first_ages, rng)
        if not self.schedule.measured.all():
            present &= self.schedule.measured[:, None, :]
        if covariate is None or first_ages is None:
            return PersonTrials(present, (self.law.people(rng, effects, present, 0.0),))
        ages = np.maximum(first_ages[..., None] + np.arange(periods), 0) * present
        outcome = self.law.people(rng, effects, present, age_effect(covariate, ages))
        return PersonTrials(present, (ages, outcome))
