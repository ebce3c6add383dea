"""Analyse one batch of simulated trials with every working model."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from swcore import kernels
from swcore.arrays import Floats, Ints
from swcore.design.trials import Trials
from swcore.errors import UndefinedError
from swcore.fitting.estimator import BATCH_NUMBERS
from swcore.fitting.record import Estimates, Interval
from swcore.fitting.separation import Part, informative_parts
from swcore.inference.permutation import permute
from swcore.inference.wald import Wald
from swcore.scenario.model import Scenario
from swcore.study.prepare import Study, WorkingModel, prepare
from swcore.truth.generator import numbers_per_trial, stream

Key = tuple[str, ...]
_INTERVAL_PARTS = ("p", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Replicates:
    """One working model's results, each with the replicates on its first axis.

    Keys are ("estimate",), ("converged",), ("singular",), ("reduced",), ("effects",), ("se", se),
    ("df", se, df), ("global_p", se, df), ("equal_effects_p", se, df), ("own_p", test),
    ("permutations_failed",), and those of `interval`.
    `undefined` gives the reason for a key that this design cannot have. `rescued` is the same
    with the fallback's results in place of failed fits, if there were any.
    """

    values: dict[Key, NDArray[Any]] = field(default_factory=dict)
    undefined: dict[Key, str] = field(default_factory=dict)
    rescued: "Replicates | None" = None

    def __getitem__(self, key: str | Key) -> NDArray[Any]:
        return self.values[(key,) if isinstance(key, str) else key]

    def interval(self, method: str) -> Interval:
        return Interval(*(self[f"{method}_{part}"] for part in _INTERVAL_PARTS))

    def record(self, key: Key, trials: Ints | slice, compute: Callable[[], Floats]) -> None:
        try:
            self.values[key][trials] = compute()
        except UndefinedError as reason:
            self.undefined[key] = str(reason)


def failed_replicates(model: WorkingModel, count: int) -> Replicates:
    """Results for `count` trials, each a failure until it is filled in."""
    keys: list[Key] = [("estimate",), *(("se", se) for se in model.spec.se)]
    tests = {
        "global_p": model.mean.effect_terms > 1,
        "equal_effects_p": model.mean.differences.size,
    }
    for kind in ("df", *filter(tests.get, tests)):
        keys += [(kind, *method) for method in model.methods]
    keys += [("own_p", name) for name, _ in model.fitter.own_tests]
    keys += [(f"{name}_{part}",) for name in model.intervals for part in _INTERVAL_PARTS]
    values: dict[Key, Any] = {key: np.full(count, np.nan) for key in keys}
    values["effects",] = np.full((count, model.mean.effect_terms), np.nan)
    values |= {(flag,): np.zeros(count, bool) for flag in ("converged", "singular", "reduced")}
    if model.spec.permutations:
        values["permutations_failed",] = np.zeros(count, int)
    return Replicates(values)


def concatenate(batches: Sequence[Replicates]) -> Replicates:
    values = {key: np.concatenate([b[key] for b in batches]) for key in batches[0].values}
    undefined = {key: why for b in batches for key, why in b.undefined.items()}
    if not any(batch.rescued for batch in batches):
        return Replicates(values, undefined)
    return Replicates(values, undefined, concatenate([b.rescued or b for b in batches]))


def reported(
    models: Sequence[WorkingModel], results: Sequence[Replicates]
) -> Iterator[tuple[WorkingModel, Replicates]]:
    """Each model's results, followed by those of its fallback procedure where that differs."""
    for model, result in zip(models, results, strict=True):
        yield model, result
        if result.rescued:
            yield replace(model, label=model.fallback_label), result.rescued


def _varying(study: Study) -> bool:
    return bool(study.scenario.design.size_cv or study.scenario.design.attrition)


def _reduce(model: WorkingModel, trials: Trials) -> Any:
    return model.fitter.reduce(trials.adjusted_for(model.spec.covariate))


def batch_size(study: Study) -> int:
    """It depends on the scenario alone, so the number of workers cannot change even the last
    digit."""
    trial = study.generator.draw(0, 1)
    # The kernels read the people once, where NumPy would make several copies of them.
    room = BATCH_NUMBERS * (2 if kernels.allowed() and _varying(study) else 1)
    size = room // numbers_per_trial(study.scenario, study.schedule)
    for model in study.models:
        data = _reduce(model, trial)
        with kernels.enabled(kernels.allowed()):
            fits = model.fitter.batch(data, study.schedule, model.mean, varying=_varying(study))
        size = min(
            size,
            (100 if kernels.allowed() else 20) * fits // model.spec.permutations
            if model.spec.permutations
            else fits,
        )
    block = study.generator.block
    return max(1, size - size % block if size > block else size)


def analyse_batch(
    scenario: Scenario, start: int, stop: int, pulse: Callable[[], None] = lambda: None
) -> list[Replicates]:
    """`pulse` is called between the slow steps, and may raise to abandon the batch."""
    # Freeing one large block makes glibc keep later ones, instead of faulting in fresh pages.
    np.empty(4_000_000)
    study = prepare(scenario)
    numbers, results = np.arange(start, stop), []
    reduced: dict[Hashable, Any] = {}
    fits: dict[Hashable, list[tuple[Part, Estimates]]] = {}
    keys = [_fit_key(model) for model in study.models]
    with kernels.enabled(kernels.allowed()):
        trials = study.generator.draw(start, stop)
        for index, (model, key) in enumerate(zip(study.models, keys, strict=True)):
            pulse()
            needs = (model.spec.covariate, model.fitter.needs)
            if needs not in reduced:
                reduced[needs] = _reduce(model, trials)
            data = reduced[needs]
            parts = fits.pop(key, None) or _fits(study, model, data)
            if key in keys[index + 1 :]:
                parts = fits[key] = list(parts)
            results.append(_analyse(study, model, data, parts, numbers, pulse))
    return results


def _fit_key(model: WorkingModel) -> Hashable:
    """Analyses that differ only in their inference share one fit."""
    return model.spec.model_copy(update={"label": None, "se": (), "df": (), "permutations": 0})


def _fits(study: Study, model: WorkingModel, data: Any) -> Iterator[tuple[Part, Estimates]]:
    for part in informative_parts(model.fitter, data, study.schedule, model.mean):
        if part.data is not None:
            yield part, model.fitter.fit(part.data, part.schedule, part.mean)


def _analyse(
    study: Study,
    model: WorkingModel,
    data: Any,
    fits: Iterable[tuple[Part, Estimates]],
    numbers: Ints,
    pulse: Callable[[], None],
) -> Replicates:
    """`numbers` are the trials' places in the whole run."""
    result = failed_replicates(model, len(numbers))
    for part, fit in fits:
        _infer(study, model, part, fit, numbers, result, pulse)
    failed = np.flatnonzero(~result["converged"])
    if not (failed.size and model.fallback):
        return result
    unmoved = np.tile(np.arange(study.schedule.clusters), (len(failed), 1))
    simpler = replace(model, fitter=model.fallback, fallback=None)
    again = data.reallocated(failed, unmoved)
    second = _analyse(study, simpler, again, _fits(study, simpler, again), numbers[failed], pulse)
    if not second["converged"].any():
        return result
    values = {key: array.copy() for key, array in result.values.items()}
    for key, array in values.items():
        array[failed] = second[key]
    return replace(result, rescued=Replicates(values, second.undefined | result.undefined))


def _infer(
    study: Study,
    model: WorkingModel,
    part: Part,
    fit: Estimates,
    numbers: Ints,
    result: Replicates,
    pulse: Callable[[], None],
) -> None:
    trials = part.trials
    for name in ("estimate", "effects", "converged", "singular"):
        result[name][trials] = getattr(fit, name)
    result["reduced"][trials] = fit.converged & part.reduced
    wald, joint = Wald(fit), Wald(fit, joint=True)
    equal = joint.equal_effects()
    for name, p_values in model.fitter.p_values(fit).items():
        result["own_p", name][trials] = p_values
    for se in model.spec.se:
        result.record(("se", se), trials, partial(wald.standard_error, se))
    for se, df in model.methods:
        result.record(("df", se, df), trials, partial(wald.df, df, se))
        if joint.tests > 1:
            result.record(("global_p", se, df), trials, partial(joint.p_value, df, se))
        if equal.tests:
            result.record(("equal_effects_p", se, df), trials, partial(equal.p_value, df, se))
    intervals = model.fitter.intervals(fit, study.scenario.alpha)
    if model.spec.permutations:
        places = numbers[trials].tolist()
        *test, result["permutations_failed"][trials] = permute(
            model.fitter,
            part.data,
            fit,
            model.spec.permutations,
            study.scenario.alpha,
            streams=lambda trial: stream(study.scenario.seed, 1, places[trial]),
            varying=_varying(study),
            pulse=pulse,
        )
        intervals["permutation"] = Interval(*test)
    for name, interval in intervals.items():
        for kept, found in zip(result.interval(name), interval, strict=True):
            kept[trials] = found
