"""Simulated copies of a real trial, with its own clusters, cell sizes and attendance."""

from dataclasses import replace
from typing import Any

import numpy as np

from swcore.arrays import Floats
from swcore.correlation.resolved import resolve
from swcore.design.trials import PersonTrials, UnitTrials
from swcore.io.trial import Trial
from swcore.scenario.model import Scenario
from swcore.truth.generator import Generator

_FIXED_SIZES = {"size_cv": 0.0, "attrition": None}


def _repeated(array: Any, count: int) -> Any:
    return np.broadcast_to(array, (count, *array.shape[1:]))


class _FollowedPeople(Generator):
    """The trial's own people, in the periods that they attended, with any time at risk."""

    def __init__(self, scenario: Scenario, trial: Trial) -> None:
        super().__init__(scenario, trial.schedule)
        self._layout: Any = replace(trial.observed, covariates=()).people()
        self.numbers = self._layout.present.size

    def _people(self, rng: np.random.Generator, effects: Floats, sizes: Floats) -> PersonTrials:
        present, *offset = (
            _repeated(array, self.block)
            for array in (self._layout.present, *self._layout.variables[:-1])
        )
        return PersonTrials(present, (*offset, self.law.people(rng, effects, present, sum(offset))))


class _TimesAtRisk(Generator):
    """Counts for the trial's own times at risk. People with the same time form one unit."""

    def __init__(self, scenario: Scenario, trial: Trial) -> None:
        super().__init__(scenario, trial.schedule)
        self._layout = replace(trial.observed, covariates=()).units()
        self.numbers = self._layout.sizes.size

    def _counts(self, rng: np.random.Generator) -> Any:
        log_rates = (self.law.predictor + self.clusters(rng)[0])[..., None]
        return rng.poisson(self._layout.sizes * np.exp(log_rates + self._layout.covariates[0]))

    def draw(self, start: int, stop: int) -> Any:
        counts = np.concatenate([self._counts(rng)[part] for rng, part in self.blocks(start, stop)])
        sizes, (offset,) = self._layout.sizes, self._layout.covariates
        means = counts / np.maximum(sizes, 1)
        squares = means * np.maximum(sizes - 1, 0)
        return UnitTrials(sizes, means, squares, (_repeated(offset, len(means)),))


def copies_of(trial: Trial, scenario: Scenario, *, follows_people: bool) -> Generator:
    """Of the `scenario`, the truth and the seed are used. The analysis may follow people although
    the truth does not."""
    follows_people |= resolve(scenario).structure.follows_people
    sampling = "closed_cohort" if follows_people else "cross_sectional"
    design = scenario.design.model_copy(update=_FIXED_SIZES | {"sampling": sampling})
    scenario = scenario.model_copy(update={"design": design})
    if follows_people:
        return _FollowedPeople(scenario, trial)
    if trial.observed.time is not None:
        return _TimesAtRisk(scenario, trial)
    return Generator(scenario, trial.schedule)
