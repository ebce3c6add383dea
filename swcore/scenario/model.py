"""The keys of a scenario, each declared once: type and range, `Key`, default, and help.

Defaults are part of format 1: a stored file relies on them, so they never change.
Rules that join several keys are in `swcore.rules`.
"""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import tomli_w
from pydantic import BeforeValidator, Field

from swcore import limits
from swcore.families import FAMILIES
from swcore.scenario import fields
from swcore.scenario.design import DesignSpec as DesignSpec
from swcore.scenario.design import SomePeriods
from swcore.scenario.fields import Count, Probability, Real, Section, Several, Spread, Whole
from swcore.scenario.keys import Key, key, keys_of
from swcore.scenario.truth import LEVEL_KEYS
from swcore.scenario.truth import CovariateSpec as CovariateSpec
from swcore.scenario.truth import TruthSpec as TruthSpec

FORMAT = 1

_Shape = Annotated[fields.Number, Field(ge=0.01, le=1_000_000)]
_Time = Annotated[
    Literal["categorical", "polynomial", "linear", "none"],
    Key(
        title="Calendar time",
        choices={"categorical": "An effect for each period", "none": "Not adjusted"},
    ),
]
_Effect = Annotated[
    Literal["constant", "delayed", "linear", "general", "spline", "wash-in", "calendar"],
    Key(
        title="Intervention effect",
        choices={
            "linear": "Linear in time on treatment",
            "general": "Separate for each time",
            "spline": "Smooth curve (spline)",
            "wash-in": "Constant after a wash-in",
            "calendar": "Separate for each calendar period",
        },
    ),
]


if TYPE_CHECKING:
    _FamilyName = str
else:
    _FamilyName = Literal[*FAMILIES]


class AnalysisSpec(Section):
    model: str = "EXCH"
    """The working model: a structure, OLS, a GEE, or `true` for the one that made the data."""
    family: _FamilyName | None = None
    """By default the outcome's own; gaussian fits a linear model to a binary or count outcome."""
    link: Literal["identity", "log", "logit"] | None = None
    """By default the truth's link for a GEE, and logit or log for a mixed model."""
    label: Annotated[str, Field(min_length=1, max_length=80)] | None = None
    """The name shown in results; by default the model's."""
    se: Several[str] = ("model",)
    """The standard errors to compute."""
    df: Several[str] = ("clusters-2",)
    """Degrees of freedom for intervals and tests. Each is paired with each standard error."""
    time: _Time = "categorical"
    """How the analysis adjusts for calendar time."""
    degree: Annotated[Count, Field(le=10)] = key(2, needs=("time", "polynomial"))
    """Degree of a polynomial time trend."""
    merge_periods: SomePeriods = key(
        1, title="Periods sharing one effect", needs=("time", "categorical")
    )
    """Consecutive periods that share one categorical time effect."""
    batch_time: Literal["own", "shared"] = key(
        "own",
        title="Period effects of the batches",
        choices={"own": "Each batch has its own", "shared": "Shared by all batches"},
        needs=("time", "categorical"),
    )
    """In a batched design, whether each batch has period effects of its own."""
    effect: _Effect = "constant"
    """How the analysis lets the effect change with time."""
    wash_in_periods: SomePeriods = key(1, title="Periods of wash-in", needs=("effect", "wash-in"))
    """Wash-in: the first treated periods, which each have an effect of their own."""
    anticipation_term: Annotated[Whole, Field(ge=0, le=limits.PERIODS)] = key(
        0, title="Anticipation term: periods before the switch"
    )
    """A term for this many control periods before the first treated one; 0 for none."""
    size_adjustment: Literal["none", "log"] = key(
        "none", title="Cluster size", choices={"none": "Not adjusted", "log": "Log size, by arm"}
    )
    """For `standardised`: let its working model depend on the log size, in each arm."""
    effect_fractions: Several[Real] = key(
        (0.5,), title="Share assumed in the first periods", needs=("effect", "delayed")
    )
    """Delayed effect: the shares assumed for the first, second ... treated period."""
    covariate: Literal["none", "baseline", "current"] = key(
        "none",
        title="Age",
        choices={"none": "Not adjusted", "baseline": "Age at entry", "current": "Current age"},
    )
    """Adjust for age at a person's first measurement, or at each one."""
    quadrature: Annotated[Count, Field(le=limits.QUADRATURE_NODES)] = key(
        1, title="Quadrature nodes"
    )
    """Nodes of adaptive quadrature for a logistic or Poisson EXCH model; 1 is the Laplace
    approximation, and 25 is nearly exact."""
    permutations: Annotated[Whole, Field(ge=0, le=limits.PERMUTATIONS)] = key(
        0, title="Permutation test: reallocations", step=100
    )
    """Reallocations in a permutation test, which is exact if no more than these exist; 0 for
    none."""


class Belief(Section):
    """A Beta distribution, by its shapes or by two of its percentiles."""

    beta: Annotated[tuple[_Shape, ...], Field(min_length=2, max_length=2)] | None = None
    """The two shapes."""
    likely: fields.Share | None = None
    """The median; with one limit, by default the truth's value."""
    lower: fields.Share | None = None
    """The 5th percentile."""
    upper: fields.Share | None = None
    """The 95th percentile."""


class PriorSpec(Section):
    icc: Belief | None = None
    """What the ICC may be; by default the truth's."""
    cac: Belief | None = None
    """What the CAC may be; by default the truth's."""
    effect_sd: Spread = key(0.0, "Doubt about the effect (SD)", step=0.01)
    """The SD of a normal belief about the effect, on the scale of the reported effect. Only
    assurance uses it."""
    chance: Probability = key(0.8, title="Wanted chance of the target", step=0.05)
    """How sure the trial should be of having the target power, when clusters are counted."""


class PowerSpec(Section):
    test: Literal["z", "t", "shifted_t"] = "t"
    """z and t (noncentral) count both tails; shifted_t is Wang et al.'s one-tailed formula."""
    df: str = "clusters-2"
    """Degrees of freedom of the t test."""
    alpha: Probability | None = key(None, "Significance level", step=0.01)
    """Two-sided significance level; by default the scenario's."""
    target: Probability = key(0.8, title="Target power", slider=(0.5, 0.99, 0.01))
    """The power wanted."""
    time: _Time = "categorical"
    """How the planned analysis adjusts for calendar time."""
    effect: _Effect | None = None
    """How the planned analysis lets the effect change; by default as the truth's does."""
    approximation: Literal["marginal", "hussey_hughes", "pooled", "linearised", "exact"] = (
        "marginal"
    )
    """How the variance is found for a binary or count outcome. Under a mixed-model truth,
    marginal means linearised."""
    prior: PriorSpec | None = None
    """Beliefs about what is not known, for expected power and assurance."""
    simulate: Literal["power", "clusters", "size"] | None = None
    """Also simulate the first analysis, for its power or for the clusters or size that it needs."""
    cost_cluster: Spread | None = key(None, "Cost of a cluster", step=100)
    """What it costs to bring one cluster into the trial."""
    cost_period: Spread | None = key(None, "Cost of a cluster-period", step=10)
    """What it costs to measure one cluster for one period, apart from its people."""
    cost_person: Spread | None = key(None, "Cost of a person", step=1)
    """What it costs to measure one person once."""


def _pairs(value: Any) -> Any:
    return tuple(value.items()) if isinstance(value, dict) else value


def _estimand(value: Any) -> Any:
    if isinstance(value, list | tuple) and [type(end) for end in value] == [int, int]:
        return "-".join(map(str, value))
    if not ((isinstance(value, str) and len(value) <= 40) or (type(value) is int and value >= 1)):
        raise ValueError(
            'must be a name such as "average", a whole number of treated periods from 1, or a '
            'range of them such as "2-4"'
        )
    return value


class Scenario(Section):
    """A study: its design, what is true, and how it is analysed."""

    format: Annotated[Whole, Field(ge=1, le=FORMAT)] = FORMAT
    """Version of the file format."""
    title: Annotated[str, Field(max_length=200)] = ""
    """A name for the scenario."""
    replicates: Annotated[Whole, Field(ge=2, le=limits.REPLICATES)] = key(
        1000, title="Trials", step=500
    )
    """Trials to simulate. More trials give smaller Monte Carlo errors."""
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 1
    """The same seed gives the same trials."""
    alpha: Probability = key(0.05, "Significance level", step=0.01)
    """Two-sided significance level; intervals aim to cover 1 − alpha."""
    estimand: Annotated[str | int, BeforeValidator(_estimand)] = "average"
    """The target: the effect averaged over times on treatment, at one such time or over a range
    of them, or for the average person or cluster."""
    design: DesignSpec = DesignSpec()
    truth: TruthSpec = TruthSpec()
    analysis: Annotated[tuple[AnalysisSpec, ...], Field(max_length=limits.ANALYSES)] = ()
    power: PowerSpec = PowerSpec()
    sweep: Annotated[tuple[tuple[str, Several[Any]], ...], BeforeValidator(_pairs)] = ()
    """Keys to vary, each with its values. Every combination is simulated."""

    def to_dict(self, *, complete: bool = False) -> dict[str, Any]:
        """The scenario as plain data. Unless `complete`, most keys at their default are
        left out."""
        data = self.model_dump(mode="json", exclude_none=True, exclude_defaults=not complete)
        if axes := data.pop("sweep", None):
            data["sweep"] = dict(axes)
        data.setdefault("design", {})["kind"] = self.design.kind
        data.setdefault("truth", {})["structure"] = self.truth.structure
        for stored, spec in zip(data.get("analysis", ()), self.analysis, strict=True):
            stored.update(model=spec.model, se=list(spec.se), df=list(spec.df))
        return {"format": self.format, "replicates": self.replicates, "seed": self.seed} | data

    def to_toml(self) -> str:
        """A scenario file that spells out every default."""
        return tomli_w.dumps(self.to_dict(complete=True))


# By bare name, as in a sweep. Where two sections share a name, the later one has it.
KEYS = {
    name: declared
    for section in (AnalysisSpec, PowerSpec, CovariateSpec, Scenario, DesignSpec, TruthSpec)
    for name, declared in keys_of(section).items()
} | LEVEL_KEYS
