"""The intervals that some analyses give in trials drawn from other truths than their own."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from swcore import kernels
from swcore.arrays import Floats
from swcore.errors import UndefinedError
from swcore.fitting.separation import informative_parts
from swcore.inference.permutation import permute
from swcore.inference.wald import Wald, critical_value
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.simulation.engine import batch_size
from swcore.study.prepare import Study, WorkingModel, generator_of, prepare
from swcore.truth.generator import stream
from swcore.truth.targets import estimand_for, target_of

PERMUTATION = "permutation"


class Method(NamedTuple):
    """One interval of one fit. `fit` lists every SE and df that will be asked of it.

    An interval that inverts a test has its name in `se`, and no `df`.
    """

    fit: AnalysisSpec
    se: str
    df: str

    def alone(self) -> AnalysisSpec:
        se, df = (self.se, self.df) if self.df else (self.fit.se[0], self.fit.df[0])
        return self.fit.model_copy(update={"se": (se,), "df": (df,)})


class Intervals(NamedTuple):
    """`ends` is (2, trials), and NaN where a trial gave no interval."""

    ends: Floats
    target: float


@lru_cache(maxsize=512)
def _working(planned: Scenario, fit: AnalysisSpec) -> tuple[WorkingModel, int]:
    study = prepare(planned.model_copy(update={"analysis": (fit,), "seed": 1}))
    return study.models[0], batch_size(study)


def working_model(planned: Scenario, fit: AnalysisSpec) -> WorkingModel:
    return _working(planned, fit)[0]


def _ends(
    study: Study, model: WorkingModel, data: Any, methods: Sequence[Method], numbers: range
) -> Iterator[tuple[Method, Floats]]:
    scenario, found = study.scenario, {m: np.full((2, len(numbers)), np.nan) for m in methods}
    for part in informative_parts(model.fitter, data, study.schedule, model.mean):
        if part.data is None:
            continue
        fit = model.fitter.fit(part.data, part.schedule, part.mean)
        wald, places = Wald(fit), np.asarray(numbers)[part.trials].tolist()
        for (_, se, df), ends in found.items():
            with suppress(UndefinedError), np.errstate(invalid="ignore", over="ignore"):
                if se == PERMUTATION:
                    ends[:, part.trials] = permute(
                        *(model.fitter, part.data, fit, model.spec.permutations, scenario.alpha),
                        streams=lambda trial, places=places: stream(
                            scenario.seed, 1, places[trial]
                        ),  # type: ignore[misc]
                        varying=bool(scenario.design.size_cv or scenario.design.attrition),
                    )[1:3]
                elif not df:
                    ends[:, part.trials] = model.fitter.intervals(fit, scenario.alpha)[se][1:]
                else:
                    margin = critical_value(wald.df(df, se), scenario.alpha) * wald.standard_error(
                        se
                    )
                    ends[:, part.trials] = fit.estimate + np.array([[-1], [1]]) * margin
    yield from found.items()


def intervals(
    planned: Scenario, truth: Scenario, methods: Sequence[Method], start: int, stop: int
) -> dict[Method, Intervals]:
    """Trials `start` to `stop` of `truth`, which has the design and outcome of `planned`.

    Every method is scored against the scenario's estimand, on the scale of its own model, even if
    it would rather estimate another.
    """
    generator, by_fit = generator_of(truth), dict[AnalysisSpec, list[Method]]()
    for method in methods:
        by_fit.setdefault(method.fit, []).append(method)
    models = {fit: working_model(planned, fit) for fit in by_fit}
    study = Study(truth, generator.schedule, tuple(models.values()), generator)
    step = min(_working(planned, fit)[1] for fit in by_fit)
    pieces: dict[Method, list[Floats]] = {method: [] for method in methods}
    with kernels.enabled(kernels.allowed()):
        for first in range(start, stop, step):
            numbers, reduced = range(first, min(first + step, stop)), dict[Hashable, Any]()
            trials = generator.draw(first, numbers.stop)
            for fit, model in models.items():
                if (needs := (fit.covariate, model.fitter.needs)) not in reduced:
                    reduced[needs] = model.fitter.reduce(trials.adjusted_for(fit.covariate))
                for method, ends in _ends(study, model, reduced[needs], by_fit[fit], numbers):
                    pieces[method].append(ends)
    estimand = estimand_for(truth, study.schedule)
    scales = {fit: (model.fitter.link, model.fitter.level) for fit, model in models.items()}
    targets = {
        scale: target_of(truth, study.schedule, *scale, estimand).value
        for scale in set(scales.values())
    }
    return {
        method: Intervals(np.hstack(ends), targets[scales[method.fit]])
        for method, ends in pieces.items()
    }
