"""Analyse one batch of simulated trials with every working model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from swcore.arrays import Floats
from swcore.design.trials import Trials
from swcore.errors import UndefinedError
from swcore.fitting.fitters import BATCH_NUMBERS, Reduced, fit_size
from swcore.inference.permutation import permutation_p_values
from swcore.inference.wald import Wald
from swcore.scenario.model import Scenario
from swcore.study.prepare import Study, WorkingModel, prepare
from swcore.truth.generator import numbers_per_trial, stream

Key = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Replicates:
    """One working model's results, each with the replicates on its first axis.

    Keys are ("estimate",), ("converged",), ("singular",), ("effects",), ("se", se),
    ("df", se, df), ("global_p", se, df), ("permutation_p",) and ("permutations_failed",).
    `undefined` gives the reason for a key that this design cannot have.
    """

    values: dict[Key, NDArray[Any]] = field(default_factory=dict)
    undefined: dict[Key, str] = field(default_factory=dict)

    def __getitem__(self, key: str | Key) -> NDArray[Any]:
        return self.values[(key,) if isinstance(key, str) else key]

    def record(self, key: Key, compute: Callable[[], Floats]) -> None:
        try:
            self.values[key] = compute()
        except UndefinedError as reason:
            self.values[key] = np.full(len(self["estimate"]), np.nan)
            self.undefined[key] = str(reason)


def concatenate(batches: Sequence[Replicates]) -> Replicates:
    values = {key: np.concatenate([b[key] for b in batches]) for key in batches[0].values}
    return Replicates(values, {key: why for b in batches for key, why in b.undefined.items()})


def _fit_size(study: Study, model: WorkingModel, data: Reduced) -> int:
    varying = bool(study.scenario.design.size_cv or study.scenario.design.attrition)
    return fit_size(data, study.schedule, model.mean, varying=varying)


def _reduce(model: WorkingModel, trials: Trials) -> Reduced:
    return model.fitter.reduce(trials.adjusted_for(model.spec.covariate))


def batch_size(study: Study) -> int:
    """It depends on the scenario alone, so the number of workers cannot change even the last
    digit."""
    trial = study.generator.draw(0, 1)
    size = BATCH_NUMBERS // numbers_per_trial(study.scenario, study.schedule)
    for model in study.models:
        fits = _fit_size(study, model, _reduce(model, trial))
        size = min(size, 20 * fits // model.spec.permutations if model.spec.permutations else fits)
    block = study.generator.block
    return max(1, size - size % block if size > block else size)


def analyse_batch(
    scenario: Scenario, start: int, stop: int, pulse: Callable[[], None] = lambda: None
) -> list[Replicates]:
    """`pulse` is called between the slow steps, and may raise to abandon the batch."""
    # Freeing one large block makes glibc keep later ones, instead of faulting in fresh pages.
    np.empty(4_000_000)
    study = prepare(scenario)
    trials = study.generator.draw(start, stop)
    compressed: dict[tuple[Any, ...], Reduced] = {}
    results = []
    for model in study.models:
        pulse()
        key = (model.spec.covariate, *model.fitter.reduction)
        if key not in compressed:
            compressed[key] = _reduce(model, trials)
        results.append(_analyse(study, model, compressed[key], start, pulse))
    return results


def _analyse(
    study: Study, model: WorkingModel, data: Reduced, start: int, pulse: Callable[[], None]
) -> Replicates:
    fit = model.fitter.fit(data, study.schedule, model.mean)
    result = Replicates(
        {
            ("estimate",): fit.estimate,
            ("effects",): fit.effects.copy(),
            ("converged",): fit.converged,
            ("singular",): fit.singular,
        }
    )
    wald, joint = Wald(fit), Wald(fit, joint=True)
    for se in model.spec.se:
        result.record(("se", se), partial(wald.standard_error, se))
    for se, df in model.methods:
        result.record(("df", se, df), partial(wald.df, df, se))
        if joint.tests > 1:
            result.record(("global_p", se, df), partial(joint.p_value, df, se))
    if model.spec.permutations:
        p_values, failed = permutation_p_values(
            model.fitter,
            data,
            fit,
            model.spec.permutations,
            streams=lambda trial: stream(study.scenario.seed, 1, start + trial),
            batch=_fit_size(study, model, data),
            pulse=pulse,
        )
        result.values.update({("permutation_p",): p_values, ("permutations_failed",): failed})
    return result
