"""A plan's analyses, on trials drawn from another truth than the plan's own."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.simulation.engine import Replicates, batch_size
from swcore.simulation.rates import Intervals
from swcore.study.prepare import Study, WorkingModel, generator_of, prepare
from swcore.truth.targets import estimand_for, target_of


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


@lru_cache(maxsize=512)
def _working(planned: Scenario, fit: AnalysisSpec) -> tuple[WorkingModel, int]:
    study = prepare(planned.model_copy(update={"analysis": (fit,), "seed": 1}))
    return study.models[0], batch_size(study)


def working_model(planned: Scenario, fit: AnalysisSpec) -> WorkingModel:
    return _working(planned, fit)[0]


class DepartedTrials:
    """Trials of `truth`, which has the design and outcome of `planned`.

    Every method is scored against the scenario's estimand, on the scale of its own model, even if
    it would rather estimate another. A fit that fails has no fallback.
    """

    def __init__(self, planned: Scenario, truth: Scenario, methods: Sequence[Method]) -> None:
        generator, wanted = generator_of(truth), dict[AnalysisSpec, list[tuple[str, str]]]()
        for fit, se, df in methods:
            wanted.setdefault(fit, []).append((se, df))
        schedule, models, targets = generator.schedule, [], {}
        for fit, pairs in wanted.items():
            model = working_model(planned, fit)
            if (scale := (model.fitter.link, model.fitter.level)) not in targets:
                targets[scale] = target_of(truth, schedule, *scale, estimand_for(truth, schedule))
            models.append(replace(model, target=targets[scale], fallback=None, only=tuple(pairs)))
        self.study = Study(truth, schedule, tuple(models), generator)
        self.batch = min(_working(planned, fit)[1] for fit in wanted)
        self._place = {fit: index for index, fit in enumerate(wanted)}

    def intervals(self, results: Sequence[Replicates], method: Method) -> Intervals:
        return results[self._place[method.fit]].intervals(method.se, method.df)
