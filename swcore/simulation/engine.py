"""Draw trials, fit each working model, and form its intervals. Everything that is simulated,
whatever it is for, comes through `analyse_trials`."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from swcore import kernels
from swcore.arrays import Floats, Ints
from swcore.design.trials import Trials
from swcore.errors import InputError, UndefinedError
from swcore.fitting.estimator import BATCH_NUMBERS
from swcore.fitting.record import Estimates, Interval
from swcore.fitting.separation import Part, informative_parts
from swcore.inference.permutation import permute
from swcore.inference.wald import Wald, critical_value
from swcore.scenario.model import Scenario
from swcore.simulation import rates
from swcore.simulation.rates import Intervals, Rate
from swcore.study.prepare import PERMUTATION, Study, WorkingModel, prepare
from swcore.truth.generator import stream

# A scenario stands for its own study, and can be sent to another process.
TrialSource = Scenario | Study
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

    target: float
    alpha: float
    values: dict[Key, NDArray[Any]] = field(default_factory=dict)
    undefined: dict[Key, str] = field(default_factory=dict)
    rescued: "Replicates | None" = None

    def __getitem__(self, key: str | Key) -> NDArray[Any]:
        return self.values[(key,) if isinstance(key, str) else key]

    @property
    def trials(self) -> int:
        return len(self["converged"])

    @property
    def first_method(self) -> tuple[str, str]:
        """The first SE and df."""
        return next((key[1], key[2]) for key in self.values if key[0] == "df")

    def margins(self, se: str, df: str) -> Floats:
        """Half the width of each Wald interval; NaN where the fit, the SE or the df failed."""
        errors = self["se", se]
        usable = np.isfinite(self["estimate"] + errors)
        return np.where(usable, critical_value(self["df", se, df], self.alpha) * errors, np.nan)

    def intervals(self, se: str, df: str) -> Intervals:
        """Without a `df`, `se` names a test that is inverted."""
        if not df:
            return Intervals(*self.interval(se)[1:], self.target)
        return Intervals.around(self["estimate"], self.margins(se, df), self.target)

    def rejection(self, se: str, df: str) -> Rate:
        """A permutation test may have a p-value and no interval."""
        if not df:
            return rates.rejection(self.interval(se).p_value, self.alpha)
        return self.intervals(se, df).rejection

    def interval(self, method: str) -> Interval:
        return Interval(*(self[f"{method}_{part}"] for part in _INTERVAL_PARTS))

    def record(self, key: Key, trials: Ints | slice, compute: Callable[[], Floats]) -> None:
        try:
            self.values[key][trials] = compute()
        except UndefinedError as reason:
            self.undefined[key] = str(reason)


def failed_replicates(model: WorkingModel, count: int, alpha: float) -> Replicates:
    """Results for `count` trials, each a failure until it is filled in."""
    keys: list[Key] = [("estimate",), *(("se", se) for se in model.errors)]
    tests = {
        "global_p": model.tested and model.mean.effect_terms > 1,
        "equal_effects_p": model.tested and model.mean.differences.size,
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
    return Replicates(model.target.value, alpha, values)


def _joined(batches: Sequence[Replicates]) -> Replicates:
    values = {key: np.concatenate([b[key] for b in batches]) for key in batches[0].values}
    undefined = {key: why for b in batches for key, why in b.undefined.items()}
    rescued = None
    if any(batch.rescued for batch in batches):
        rescued = _joined([b.rescued or b for b in batches])
    return replace(batches[0], values=values, undefined=undefined, rescued=rescued)


def concatenate(batches: Sequence[list[Replicates]]) -> list[Replicates]:
    """Each batch has the results of every model."""
    return batches[0] if len(batches) == 1 else [*map(_joined, zip(*batches, strict=True))]


def reported(
    models: Sequence[WorkingModel], results: Sequence[Replicates]
) -> Iterator[tuple[WorkingModel, Replicates]]:
    """Each model's results, followed by those of its fallback procedure where that differs."""
    for model, result in zip(models, results, strict=True):
        yield model, result
        if result.rescued:
            yield replace(model, label=model.fallback_label), result.rescued


def _reduce(model: WorkingModel, trials: Trials) -> Any:
    return model.fitter.reduce(trials.adjusted_for(model.spec.covariate))


def batch_size(study: Study) -> int:
    """It depends on the scenario alone, so the number of workers cannot change even the last
    digit."""
    trial = study.generator.draw(0, 1)
    # The kernels read the people once, where NumPy would make several copies of them.
    room = BATCH_NUMBERS * (2 if kernels.allowed() and study.generator.varying else 1)
    size = room // study.generator.numbers
    for model in study.models:
        data = _reduce(model, trial)
        with kernels.enabled(kernels.allowed()):
            fits = model.fitter.batch(
                data, study.schedule, model.mean, varying=study.generator.varying
            )
        if model.spec.permutations:
            # The refits of a permutation test go a few at a time, so more trials fit in a batch.
            fits = (100 if kernels.allowed() else 20) * fits // model.spec.permutations
        size = min(size, fits)
    block = study.generator.block
    return max(1, size - size % block if size > block else size)


def analyse_trials(
    source: TrialSource, start: int, stop: int, batch: int, pulse: Callable[[], None] | None = None
) -> list[Replicates]:
    """Each model's results in trials `start` to `stop`, which are drawn a `batch` at a time.

    `pulse` is called between the slow steps, and may raise to abandon the work.
    """
    study, batches = prepare(source) if isinstance(source, Scenario) else source, []
    for first in range(start, stop, batch):
        last = min(first + batch, stop)
        try:
            batches.append(_analyse_batch(study, first, last, pulse or (lambda: None)))
        except UndefinedError as error:
            raise InputError(f"Among simulated trials {first + 1} to {last}: {error}") from None
    return concatenate(batches)


def _analyse_batch(
    study: Study, start: int, stop: int, pulse: Callable[[], None]
) -> list[Replicates]:
    # Freeing one large block makes glibc keep later ones, instead of faulting in fresh pages.
    np.empty(4_000_000)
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
    plain = model.unadjusted_mean or model.mean
    for part in informative_parts(model.fitter, data, study.schedule, plain):
        if part.data is not None:
            mean = part.mean if part.reduced else model.mean
            yield part, model.fitter.fit(part.data, part.schedule, mean)


def _analyse(
    study: Study,
    model: WorkingModel,
    data: Any,
    fits: Iterable[tuple[Part, Estimates]],
    numbers: Ints,
    pulse: Callable[[], None],
) -> Replicates:
    """`numbers` are the trials' places in the whole run."""
    result = failed_replicates(model, len(numbers), study.scenario.alpha)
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
    undefined = second.undefined | result.undefined
    return replace(result, rescued=replace(result, values=values, undefined=undefined))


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
    for se in model.errors:
        result.record(("se", se), trials, partial(wald.standard_error, se))
    for se, df in model.methods:
        result.record(("df", se, df), trials, partial(wald.df, df, se))
        if model.tested and joint.tests > 1:
            result.record(("global_p", se, df), trials, partial(joint.p_value, df, se))
        if model.tested and equal.tests:
            result.record(("equal_effects_p", se, df), trials, partial(equal.p_value, df, se))
    intervals = {}
    if set(model.intervals) & set(model.fitter.own_intervals):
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
            varying=study.generator.varying,
            pulse=pulse,
        )
        intervals[PERMUTATION] = Interval(*test)
    for name in model.intervals:
        for kept, found in zip(result.interval(name), intervals[name], strict=True):
            kept[trials] = found
