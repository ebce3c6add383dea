"""What every estimator declares. Validation, pickers, simulation, Analyse and ranking read it."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol

from swcore.arrays import Floats
from swcore.correlation.structures import Structure
from swcore.design.estimand import AVERAGE
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.errors import UndefinedError
from swcore.families import GAUSSIAN, LINKS, Family, Link
from swcore.fitting.record import Estimates, Interval
from swcore.notes import Note

# Batches are about as large as fits in the processor's cache.
BATCH_NUMBERS = 1_500_000
_BATCH_TRIALS = 2000  # The most in one batch, however small a trial is.


class ReducibleTrials(Protocol):
    """Trials that can give themselves in the form an estimator needs."""

    def cells(self) -> Any: ...

    def people(self) -> Any: ...

    def units(self) -> UnitTrials: ...


class TrialTraits(NamedTuple):
    """What decides whether an estimator is worth offering for a trial."""

    several_periods: bool
    people_return: bool
    arrivals: bool = False


class RFit(NamedTuple):
    """An R call that fits `trial`, and the expressions for its coefficients and covariances."""

    call: str
    coefficients: str
    covariances: dict[str, str]


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    """A way to estimate the effect. Each family of estimators is a subclass, in its own folder.

    source: author and year, as in the bibliography.
    aim: what it estimates, if that is not simply the estimand that it is given.
    nonlinear_in_outcomes: whether its estimate is far from linear in the outcomes.
    fixed_weights: whether it is a sum of cell means, with weights that the design alone sets.
    analyse_order: its place among the models that Analyse fits unasked; 0 for none.
    in_stress_test: whether the stress test tries it unasked.
    four_level: whether it suits a trial of divisions and providers, which has no periods.
    needs_periods: whether it needs several periods.
    clustered: whether its model-based standard error allows for clustering.
    fallback: the estimator that people turn to where this one fails.
    own_family: the family that it takes unless told, if not the outcome's.
    methods: the standard errors and df that a simulation will ask of it, which may cost memory.
    family, link: set by `on_scale`.
    offset: whether the last covariate of its data is log person-time; set by `with_offset`.

    The class of its `result` decides which standard errors and df it has. Where a scenario leaves
    them at their defaults, it takes its `own_df` and `own_estimand`. `own_tests` names each test
    that `p_values` gives, with the reason that it can be missing, and `own_intervals` each that
    `intervals` gives. `only_errors` narrows the standard errors, the usual one first.
    """

    name: str
    title: str
    source: str
    aim: str = ""
    nonlinear_in_outcomes: bool = False
    fixed_weights: bool = False
    analyse_order: int = 0
    in_stress_test: bool = False
    four_level: bool = True
    needs_periods: bool = False
    clustered: bool = True
    fallback: str = ""
    own_family: str = ""
    structure: Structure | None = None
    methods: frozenset[str] = frozenset()
    family: Family = GAUSSIAN
    link: Link = LINKS["identity"]
    offset: bool = False

    result: ClassVar[type[Estimates]]
    takes_truth_link: ClassVar[bool] = False
    models_mean: ClassVar[bool] = True
    takes_offset: ClassVar[bool] = False
    takes_blocks: ClassVar[bool] = False  # Otherwise each pair or stratum gets a column.
    adjusts_size: ClassVar[bool] = False
    adjusts_covariates: ClassVar[bool] = True
    only_errors: ClassVar[tuple[str, ...]] = ()
    own_intervals: ClassVar[tuple[str, ...]] = ()
    own_df: ClassVar[str] = ""
    own_estimand: ClassVar[str] = ""
    own_tests: ClassVar[tuple[tuple[str, str], ...]] = ()

    def on_scale(self, family: Family, link: Link) -> "Estimator":
        """The estimator for this family and link, or an `UndefinedError` saying why not."""
        return replace(self, family=family, link=link)

    def with_offset(self) -> "Estimator":
        if not self.takes_offset or self.link.name != "log":
            raise UndefinedError("Person-time needs a mixed model or a GEE, with the log link.")
        return replace(self, offset=True)

    @property
    def follows_people(self) -> bool:
        return self.structure is not None and self.structure.follows_people

    def suits(self, layout: TrialTraits) -> bool:
        has_periods = layout.several_periods or not self.needs_periods
        return has_periods and (layout.people_return or not self.follows_people)

    def is_usual(self, layout: TrialTraits) -> bool:
        """Whether Analyse fits it unasked."""
        return self.analyse_order > 0 and (layout.people_return or not self.follows_people)

    @property
    def level(self) -> str:
        """What its effect holds fixed: nothing ("population"), the "cluster" or the "cell"."""
        return "population"

    @property
    def needs(self) -> Hashable:
        """The form of the data that it fits. Estimators with equal needs share one reduction."""
        return "units"

    def reduce(self, trials: ReducibleTrials) -> Any:
        """The trials in that form. To be permuted, it has `reallocated(trials, orders)`."""
        return trials.units()

    @abstractmethod
    def check(self, data: Any, schedule: Schedule, mean: MeanModel) -> None:
        """Raise `UndefinedError` if trials like the first of `data` could never identify it."""

    @abstractmethod
    def fit(self, data: Any, schedule: Schedule, mean: MeanModel) -> Estimates:
        """Fit a batch. A replicate that fails is NaN, and never raises."""

    @abstractmethod
    def numbers(self, data: Any, schedule: Schedule, mean: MeanModel, *, varying: bool) -> int:
        """About how many numbers the fit of one trial holds. `varying` trials share no matrices."""

    def batch(self, data: Any, schedule: Schedule, mean: MeanModel, *, varying: bool) -> int:
        """Trials that one fit can take at a time."""
        numbers = self.numbers(data, schedule, mean, varying=varying)
        return max(1, min(BATCH_NUMBERS // numbers, _BATCH_TRIALS))

    def asked_for(self, estimand: str | int) -> str | int:
        return self.own_estimand if self.own_estimand and estimand == AVERAGE else estimand

    def p_values(self, fit: Any) -> dict[str, Floats]:
        return {}

    @property
    def can_shift(self) -> bool:
        """Whether an effect can be taken off its data, by their `shifted(trials, amounts)`."""
        return self.needs == "units" and self.family.linear

    def intervals(self, fit: Any, alpha: float) -> dict[str, Interval]:
        return {}

    def cautions(self, data: Any, mean: MeanModel) -> list[Note]:
        """What to know before trusting its fit to trials like the first of `data`."""
        return []

    def report(self, fit: Any, loglik_constant: float) -> dict[str, float]:
        """The first replicate's fitted parameters, under their names in a table of results."""
        return {}

    def correlations(self, fit: Any) -> Floats | None:
        """The first replicate's fitted correlation (..., periods, periods) of two people."""
        return None

    def correlation_classes(self, schedule: Schedule) -> Floats | None:
        """Without a `structure`: the pairs (classes, periods, periods) that share a correlation."""
        return None

    def in_r(self, fixed: str, mean: MeanModel) -> RFit | None:
        """How R fits it, given the fixed part of the formula."""
        return None

    @property
    def likely_failure(self) -> str:
        return "It could not be computed from these data."


@dataclass(frozen=True, kw_only=True)
class Mixed(Estimator):
    """What linear and generalised mixed models have in common."""

    structure: Structure
    takes_blocks = True

    def is_usual(self, layout: TrialTraits) -> bool:
        simple = not (self.needs_periods or self.structure.by_arm)
        return super().is_usual(layout) and (layout.several_periods or simple)
