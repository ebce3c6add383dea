"""The keys of `[truth]`."""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field, create_model, model_validator

from swcore.formatting import capitalised
from swcore.outcomes import CONTINUOUS, OUTCOMES, Outcome
from swcore.scenario.design import SomePeriods
from swcore.scenario.fields import (
    BelowOne,
    Correlation,
    Number,
    Positive,
    Probability,
    Real,
    Section,
    Several,
    Share,
    Spread,
)
from swcore.scenario.keys import Key, key, keys_of
from swcore.scenario.variances import COMPONENTS, SHAPES

_CONTINUOUS = ("outcome", "continuous")
_BINARY = ("outcome", "binary")
_COUNT = ("outcome", "count")
if TYPE_CHECKING:
    _OutcomeName = str
else:
    _OutcomeName = Literal[*OUTCOMES]


def _correlation_range(least: float) -> Callable[[float], tuple[float, float]]:
    return lambda value: (0.0, min(max(2 * value, least), 0.95))


def _ratio_range(ratio: float) -> tuple[float, float]:
    return 1.0, ratio**2 if ratio != 1 else 2.0


def _zero_to_double(value: float) -> tuple[float, float]:
    return 0.0, 2 * value or 0.1


def _shift_key(label: str, typical: float) -> Any:
    """An optional amount of either sign that is added to the linear predictor."""
    slider = (-0.5, 0.5, 0.01)
    return key(None, label, timed=True, typical=typical, usual_range=_zero_to_double, slider=slider)


def _above_icc(known: Mapping[str, float], _periods: int) -> float:
    icc = known.get("icc", keys_of(TruthSpec)["icc"].typical)
    return float(round(icc + 0.05 * (1 - icc), 3))


def _falling_correlations(periods: int) -> list[list[float]]:
    span = range(periods)
    return [[round(max(1 - 0.15 * abs(j - k), 0.0), 2) for k in span] for j in span]


class CovariateSpec(Section):
    start: tuple[Real, Real] = key((18, 102), title="Ages at the start: from, to")
    """Range of the uniform ages in the first period. Age grows by one each period."""
    joiners: tuple[Real, Real] | None = key(None, title="Ages of joiners: from, to")
    """Range of the ages of people who join later; by default the same."""
    coefficient: Real = key(0, typical=-0.02, step=0.01)
    """The outcome changes by coefficient × (age / scale) ^ exponent."""
    scale: Positive = key(1, step=1)
    """What age is divided by."""
    exponent: Annotated[Number, Field(gt=0, le=10)] = key(1, step=1)
    """1 for a straight line; more for an effect that steepens with age."""


class TruthSpec(Section):
    outcome: _OutcomeName = key(
        CONTINUOUS.name, choices={name: each.title for name, each in OUTCOMES.items()}
    )
    """The kind of outcome: a measurement, yes or no, or a number of events."""
    link: Literal["identity", "log", "logit"] | None = None
    """The scale on which effects add: by default logit for binary outcomes and log for counts."""
    structure: str = "EXCH"
    """How outcomes in one cluster are correlated."""
    icc: BelowOne | None = key(
        None,
        "ICC",
        "ICC (within a period)",
        neutral=None,
        typical=0.05,
        usual_range=_correlation_range(0.2),
        slider=(0, 0.5, 0.005),
    )
    """Correlation between two people in the same cluster and period, under control."""
    cac: Share | None = key(
        None,
        "CAC",
        "CAC (kept between periods)",
        neutral=1,
        typical=0.8,
        usual_range=(0.2, 1),
        slider=(0, 1, 0.01),
    )
    """Share of the ICC left between periods: once for all lags, or per period where it decays."""
    iac: BelowOne | None = key(
        None,
        "IAC",
        "IAC (within a person)",
        typical=0.5,
        usual_range=(0, 0.9),
        slider=(0, 0.99, 0.01),
    )
    """The person's share of the non-cluster variance; under BLENDED-DECAY, its decay per period."""
    icc_treated: BelowOne | None = key(
        None,
        "Treated ICC",
        "ICC under the intervention",
        instead="treatment_sd",
        typical=_above_icc,
        axis=True,
        slider=(0, 0.5, 0.005),
    )
    """The ICC under the intervention. It exceeds the ICC when the effect varies by cluster."""
    lasting_share: Share | None = key(
        None,
        "Lasting share (r0)",
        neutral=1,
        typical=0.9,
        usual_range=(0.2, 1),
        slider=(0, 1, 0.01),
    )
    """Share of the ICC that outlasts its own period before decay starts: r0 in M(r0, r)."""
    treatment_correlation: Correlation | None = key(
        None,
        "Correlation of effect and cluster level",
        typical=0.3,
        usual_range=(-0.6, 0.6),
        slider=(-1, 1, 0.01),
    )
    """Correlation of a cluster's intervention effect with its cluster effect."""
    total_sd: Positive | None = key(None, "Total SD", needs=_CONTINUOUS, unset=1.0, step=0.1)
    """SD of one outcome under control, all sources of variation together."""
    residual_sd: Positive | None = key(None, "Residual SD", needs=_CONTINUOUS, unset=1.0, step=0.1)
    """SD left after cluster and person effects; 1 when no SD is given."""
    cluster_sd: Spread | None = key(None, "Cluster SD", typical=0.25, axis=True)
    """SD of the cluster effect (of the decaying effect, where it decays), in place of the ICC."""
    cluster_period_sd: Spread | None = key(None, "Cluster-period SD", typical=0.1, axis=True)
    """SD of the cluster's independent ups and downs from period to period."""
    person_sd: Spread | None = key(None, "Person SD", typical=0.7, axis=True)
    """SD of the person effect, in place of the IAC."""
    treatment_sd: Spread | None = key(
        None, "SD of the effect", instead="icc_treated", typical=0.2, axis=True
    )
    """SD of the intervention effect across clusters, in place of the treated ICC."""
    slope_sd: Spread | None = key(None, "SD of slopes", typical=0.05, axis=True, step=0.01)
    """SD of the clusters' own time slopes, per period."""
    slope_correlation: Correlation | None = key(
        None, unset=0.0, typical=0.0, usual_range=(-0.9, 0.9), slider=(-1, 1, 0.01)
    )
    """Correlation of a cluster's slope with its level at period 0; by default 0."""
    lag_correlations: Several[Correlation] | None = key(
        None,
        "Correlation by lag",
        typical=lambda _, periods: _falling_correlations(periods)[0][1:] or [0.85],
    )
    """Correlation of cluster effects 1, 2, 3 ... periods apart."""
    period_matrix: Several[Several[Correlation]] | None = key(
        None,
        title="Correlation between periods",
        typical=lambda _, periods: _falling_correlations(periods),
    )
    """Correlation of cluster effects between every two periods, a row for each period."""
    correlations: tuple[Correlation, Correlation, Correlation] | None = key(
        None, "Correlations (provider, division, cluster)", typical=(0.1, 0.05, 0.02)
    )
    """Four levels: correlation under the same provider, the same division, the same cluster."""

    @model_validator(mode="before")
    @classmethod
    def _three_levels(cls, given: Any) -> Any:
        """With one provider in each division, the first two correlations are one."""
        if isinstance(given, dict) and given.get("structure") == "THREE-LEVEL":
            levels = given.get("correlations")
            if isinstance(levels, list | tuple) and len(levels) in (2, 3):
                return given | {"correlations": (levels[0], levels[0], levels[-1])}
        return given

    across_arms: Share | None = key(
        None,
        "Correlation kept across arms",
        timed=True,
        unset=1.0,
        usual_range=(0, 1),
        slider=(0, 1, 0.05),
    )
    """Factor on the correlation between a control and a treated period; by default 1."""
    distribution: Literal["normal", "skewed", "heavy_tailed"] = key(
        "normal", title="Random effects", needs=_CONTINUOUS
    )
    """Shape of the random effects: normal, exponential (skewed) or t on 5 df (heavy tails)."""
    effect: Real = key(0, title="Effect (difference in means)", typical=0.3, axis=True)
    """The intervention effect on the link scale. At 0, rejections are type I errors."""
    p_treated: Probability | None = key(None, "Risk under intervention", needs=_BINARY, axis=True)
    """The effect, typed as the risk under the intervention in the first period."""
    odds_ratio: Positive | None = key(None, needs=_BINARY, typical=1.8, usual_range=_ratio_range)
    """The effect, typed as an odds ratio."""
    risk_ratio: Positive | None = key(None, needs=_BINARY, usual_range=_ratio_range)
    """The effect, typed as a risk ratio."""
    risk_difference: Correlation | None = key(None, needs=_BINARY, usual_range=_zero_to_double)
    """The effect, typed as a difference in risks."""
    rate_ratio: Positive | None = key(None, needs=_COUNT, typical=1.25, usual_range=_ratio_range)
    """The effect on a count, typed as a rate ratio."""
    p_control: Probability | None = key(
        None,
        "Risk under control",
        needs=_BINARY,
        typical=0.3,
        axis=True,
        slider=(0.01, 0.99, 0.005),
    )
    """Binary outcome: the risk under control in the first period."""
    rate_control: Annotated[Positive, Field(le=1000)] | None = key(
        None,
        "Rate under control",
        needs=_COUNT,
        typical=2.0,
        usual_range=lambda rate: (rate / 4, 2 * rate),
        step=0.5,
    )
    """Count outcome: mean events a person under control in the first period."""
    effect_shape: Literal["constant", "delayed", "linear", "general", "saturating"] = key(
        "constant",
        choices={"linear": "Linear in time on treatment", "general": "Typed for each time"},
        timed=True,
    )
    """How the effect changes with time on treatment."""
    effect_fractions: Several[Real] | None = key(
        None,
        title="Share reached in the first periods",
        needs=("effect_shape", "delayed"),
        typical=(0.25, 0.6),
    )
    """Delayed effect: the share reached in the first, second ... treated period; then all of it."""
    effect_slope: Real | None = key(None, needs=("effect_shape", "linear"), typical=0.1)
    """Linear effect: the gain with each treated period after the first."""
    effect_values: Several[Real] | None = key(
        None,
        title="Effect in each treated period",
        needs=("effect_shape", "general"),
        typical=(0.1, 0.3, 0.5),
    )
    """General effect: its size in the first, second ... treated period; the last value lasts."""
    effect_half_time: Positive | None = key(
        None, "Periods to half effect", needs=("effect_shape", "saturating"), typical=1.5
    )
    """Saturating effect: the treated periods it takes to reach half its final size."""
    calendar_slope: Real | None = _shift_key("Effect gained each calendar period", 0.1)
    """What the effect gains with each calendar period after the first with a treated cluster."""
    calendar_values: Several[Real] | None = key(
        None, title="Added to the effect in each period", timed=True
    )
    """A value added to the effect in each calendar period."""
    anticipation: Real | None = _shift_key("Change before the switch", 0.1)
    """How far the outcome moves in the control periods just before a cluster is treated."""
    anticipation_periods: SomePeriods = key(1, "Periods of anticipation", needs=("anticipation",))
    """How many periods before the first treated one the anticipation starts."""
    size_effect: Real | None = _shift_key("Extra effect in larger clusters", 0.2)
    """Informative size: what the effect gains for each SD of the cluster's log size."""
    size_baseline: Real | None = _shift_key("Extra baseline in larger clusters", 0.2)
    """Informative size: what the outcome gains, in both arms, for each SD of log size."""
    batch_trend: Real | None = _shift_key("Extra trend in each later batch", 0.1)
    """Batched designs: how much steeper each batch's trend is than that of the one before."""
    trend: Several[Real] = key((0,), "Trend per period", timed=True, usual_range=_zero_to_double)
    """Change in the outcome per period; a list gives linear, quadratic ... coefficients."""
    trend_values: Several[Real] | None = key(None, title="Typed value for each period", timed=True)
    """A value added to the outcome in each period."""
    season_amplitude: Real = key(0, title="Seasonal wave: height", timed=True, step=0.1)
    """Height of a sine wave added to the trend."""
    season_length: Annotated[Number, Field(gt=2, le=1000)] = key(
        4, title="Seasonal wave: periods a cycle", step=1
    )
    """Periods in one seasonal cycle."""
    covariate: CovariateSpec | None = key(None, timed=True)
    """An age that affects the outcome."""

    @property
    def kind(self) -> Outcome:
        return OUTCOMES[self.outcome]

    @property
    def baseline(self) -> float | None:
        """The typed mean under control, for an outcome that has one."""
        return getattr(self, self.kind.baseline_key) if self.kind.baseline_key else None


def _component_keys() -> Iterator[tuple[str, Any]]:
    """A field for each component or shape whose key `TruthSpec` does not spell out."""

    def field(words: str, kind: Any, **more: Any) -> Any:
        label = capitalised(words)
        return kind | None, key(None, label, axis=True, help=f"{label}.", **more)

    for c in COMPONENTS.values():
        if c.partner:
            words = f"correlation of {COMPONENTS[c.partner].equation[2]} and cluster level"
            yield c.key, field(words, Correlation, typical=c.typical, usual_range=(-0.6, 0.6))
        else:
            yield c.key, field(f"{c.equation[2]} SD", Spread, typical=c.typical)
    for s in SHAPES.values():
        kind = Annotated[Number, Field(ge=s.bounds[0], le=s.bounds[1])]
        words = s.words.removeprefix("the ")
        yield s.key, field(words, kind, typical=s.starts[0], usual_range=s.bounds)


if _added := {k: v for k, v in _component_keys() if k and k not in TruthSpec.model_fields}:
    TruthSpec = create_model("TruthSpec", __base__=TruthSpec, __module__=__name__, **_added)  # type: ignore[misc]


# The entries of a four-level truth's `correlations`, which can be varied one at a time.
LEVEL_KEYS = {
    f"alpha{level}": Key(
        f"{name} correlation",
        usual_range=_correlation_range(0.05),
        slider=(0, 0.6, 0.001),
        help=f"α{level}: the correlation of two people who share {shared}.",
    )
    for level, (name, shared) in enumerate(
        [
            ("Lowest-level", "a provider or, with three levels, a division"),
            ("Same-division", "a division, but not a provider"),
            ("Same-cluster", "a cluster, but not a division"),
        ]
    )
}
