"""Build a checked scenario's schedule, generator and working models."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

from swcore.correlation.resolved import resolve
from swcore.design.mean_model import MeanModel, build_mean_model
from swcore.design.schedule import Schedule
from swcore.errors import InputError
from swcore.fitting.estimator import Estimator
from swcore.fitting.estimators import ESTIMATORS
from swcore.inference.methods import errors_of
from swcore.notes import Note
from swcore.rules.analysis import fitter_of, model_labels
from swcore.rules.check import collecting
from swcore.rules.design import size_problems
from swcore.rules.truth import precision_problems
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.truth.generator import Generator
from swcore.truth.targets import Target, estimand_for, target_of

PERMUTATION = "permutation"


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """Advice names the `only` intervals that it needs, each by its SE and df; one that inverts a
    test has no df. Where `mean` has terms for strata or covariates, the few trials that lose a
    period without events are fitted with the `unadjusted_mean`."""

    label: str
    spec: AnalysisSpec
    fitter: Estimator
    mean: MeanModel
    target: Target
    fallback: Estimator | None = None
    cautions: tuple[Note, ...] = ()
    only: tuple[tuple[str, str], ...] = ()
    unadjusted_mean: MeanModel | None = None

    @property
    def tested(self) -> bool:
        """Whether the joint tests of its effect terms are wanted too."""
        return not self.only

    @property
    def intervals(self) -> list[str]:
        """The methods that give an interval without a standard error."""
        own = [n for n in self.fitter.own_intervals if not self.only or (n, "") in self.only]
        return [*own, PERMUTATION] if self.spec.permutations else own

    @property
    def fallback_label(self) -> str:
        return f"{self.label}, else {self.fitter.fallback}"

    @property
    def methods(self) -> list[tuple[str, str]]:
        """Each pair of a standard error and df."""
        pairs = self.only or product(self.spec.se, self.spec.df)
        return list(dict.fromkeys((se, df) for se, df in pairs if df))

    @property
    def errors(self) -> list[str]:
        return list(dict.fromkeys(se for se, _ in self.methods))

    @property
    def first_method(self) -> tuple[str, str]:
        """The SE and df of an analysis that is asked for one interval."""
        return (PERMUTATION, "") if self.spec.permutations else self.methods[0]


@dataclass(frozen=True, eq=False)
class Study:
    """A source of trials and the models to fit to them. `scenario` gives the truth, the seed and
    alpha."""

    scenario: Scenario
    schedule: Schedule
    models: tuple[WorkingModel, ...]
    generator: Generator


@lru_cache(maxsize=64)
def generator_of(scenario: Scenario) -> Generator:
    """Refuses a checked scenario whose trials cannot be drawn."""
    schedule = resolve(scenario).schedule
    problems = list(size_problems(scenario, schedule))
    if not problems:
        problems += precision_problems(scenario.truth, schedule)
    if not problems:
        with collecting(problems, "truth"):
            return Generator(scenario, schedule)
    raise InputError(problems)


@lru_cache(maxsize=64)
def prepare(scenario: Scenario) -> Study:
    """Build a checked scenario's working models, and refuse any that its design cannot identify."""
    schedule, problems = resolve(scenario).schedule, list[str]()
    with collecting(problems, "truth"):
        generator = generator_of(scenario)
        trial = generator.draw(0, 1)
    if not scenario.analysis:
        problems.append("analysis: add at least one [[analysis]] with a working model.")
    if problems:
        raise InputError(problems)
    models = []
    labels = model_labels(scenario.analysis)
    for index, (label, spec) in enumerate(zip(labels, scenario.analysis, strict=True)):
        fitter = fitter_of(spec, scenario)
        mean = build_mean_model(schedule, spec, fitter.asked_for(scenario.estimand))
        estimand = estimand_for(scenario, schedule, spec, fitter.own_estimand)
        target = target_of(scenario, schedule, fitter.link, fitter.level, estimand)
        if "model" not in (own := errors_of(fitter)) and not set(own) & set(spec.se):
            usual = fitter.own_df and spec.df == AnalysisSpec().df
            rules = (fitter.own_df,) if usual else spec.df
            spec = spec.model_copy(update={"se": tuple(own[:1]), "df": rules})
        simpler = ESTIMATORS.get(fitter.fallback)
        fallback = simpler and simpler.on_scale(fitter.family, fitter.link)
        with collecting(problems, f"analysis[{index + 1}].model ({fitter.name})"):
            data = fitter.reduce(trial.adjusted_for(spec.covariate))
            fitter.check(data, schedule, mean)
            cautions = tuple(fitter.cautions(data, mean))
            models.append(WorkingModel(label, spec, fitter, mean, target, fallback, cautions))
    if problems:
        raise InputError(problems)
    return Study(scenario, schedule, tuple(models), generator)
