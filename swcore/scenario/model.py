"""The keys of a scenario, with their types and ranges.

Defaults are part of format 1: a stored file relies on them, so they never change.
Rules that join several keys are in `swcore.checks`.
"""

from typing import Annotated, Any, Literal

import tomli_w
from pydantic import BeforeValidator, Field

from swcore import limits
from swcore.scenario.fields import (
    BelowOne,
    Correlation,
    Count,
    Number,
    Positive,
    Probability,
    Real,
    Row,
    Section,
    Several,
    Share,
    Spread,
    Whole,
)

FORMAT = 1

_Periods = Annotated[Whole, Field(ge=0, le=limits.PERIODS)]
_SomePeriods = Annotated[Count, Field(le=limits.PERIODS)]


class DesignSpec(Section):
    kind: Literal["stepped_wedge", "parallel", "crossover", "staircase", "custom", "four_level"] = (
        "stepped_wedge"
    )
    """The layout of control and intervention periods."""
    clusters: Annotated[Whole, Field(ge=2, le=limits.CLUSTERS)] | None = None
    """Clusters in the whole trial, spread as evenly as possible over the sequences."""
    clusters_per_sequence: Several[Annotated[Count, Field(le=limits.CLUSTERS)]] | None = None
    """Clusters in each sequence: one number for all, or one for each."""
    sequences: _SomePeriods | None = None
    """Groups of clusters that start the intervention together."""
    periods: _SomePeriods | None = None
    """Periods of a parallel trial after its baseline (default 1), or of a crossover (2)."""
    baseline_periods: _Periods | None = None
    """Periods with every cluster in control: default 1 in a stepped wedge, 0 in parallel."""
    follow_up_periods: _Periods = 0
    """Extra periods at the end of a stepped wedge, with every cluster treated."""
    transition_periods: _Periods = 0
    """Unmeasured periods while a cluster switches to the intervention."""
    control_periods: _SomePeriods = 1
    """Measured periods before the switch in a staircase."""
    treated_periods: _SomePeriods = 1
    """Measured periods after the switch in a staircase."""
    pattern: Several[Row] | None = None
    """A custom grid, one row a sequence: 0 control, 1 treated, a fraction partly, blank
    unmeasured."""
    divisions: Annotated[Count, Field(le=limits.PROVIDERS)] | None = None
    """Four levels: divisions (such as clinics) in each cluster."""
    providers: Annotated[Count, Field(le=limits.PROVIDERS)] | None = None
    """Four levels: providers (such as doctors) in each division."""
    randomised_level: Annotated[Count, Field(le=4)] = 4
    """Four levels: what is randomised. 4 clusters, 3 divisions, 2 providers, 1 people."""
    control_share: Probability = 0.5
    """Four levels: the share of randomised units in the control arm."""
    size: Annotated[Count, Field(le=limits.CELL_SIZE)] | None = None
    """People measured in each cluster in each period; with four levels, for each provider."""
    size_cv: Annotated[Number, Field(ge=0, le=2)] = 0
    """SD of the clusters' sizes divided by their mean. Each trial draws its own sizes."""
    size_distribution: Literal["gamma", "negative_binomial"] = "gamma"
    """Gamma: one size for each cluster or provider. Negative binomial: one for each period."""
    sizes: Several[Row] | None = None
    """People in each cell, one row for each sequence or for each cluster."""
    sampling: Literal["cross_sectional", "closed_cohort", "open_cohort"] = "cross_sectional"
    """Whether each period measures new people, the same people, or a mixture."""
    churn: Share | None = None
    """Open cohort with a core group: the share of people who are measured only once."""
    attrition: Share | None = None
    """Open cohort with attrition: the share of people replaced at each step."""
    leaver_count: Literal["rounded", "binomial"] = "rounded"
    """How many leave under attrition: the share rounded to whole people, or a binomial draw."""
    leavers: Literal["random", "oldest"] = "random"
    """Who leaves under attrition. Without a covariate, the oldest are those who joined first."""


class CovariateSpec(Section):
    start: tuple[Real, Real] = (18, 102)
    """Range of the uniform ages in the first period. Age grows by one each period."""
    joiners: tuple[Real, Real] | None = None
    """Range of the ages of people who join later; by default the same."""
    coefficient: Real = 0
    """The outcome changes by coefficient × (age / scale) ^ exponent."""
    scale: Positive = 1
    """What age is divided by."""
    exponent: Annotated[Number, Field(gt=0, le=10)] = 1
    """1 for a straight line; more for an effect that steepens with age."""


class TruthSpec(Section):
    outcome: Literal["continuous", "binary", "count"] = "continuous"
    """The kind of outcome: a measurement, yes or no, or a number of events."""
    link: Literal["identity", "log", "logit"] | None = None
    """The scale on which effects add: by default logit for binary outcomes and log for counts."""
    structure: str = "EXCH"
    """How outcomes in one cluster are correlated."""
    icc: BelowOne | None = None
    """Correlation between two people in the same cluster and period, under control."""
    cac: Share | None = None
    """Share of the ICC left between periods: once for all lags, or per period where it decays."""
    iac: BelowOne | None = None
    """The person's share of the non-cluster variance; under BLENDED-DECAY, its decay per period."""
    icc_treated: BelowOne | None = None
    """The ICC under the intervention. It exceeds the ICC when the effect varies by cluster."""
    lasting_share: Share | None = None
    """Share of the ICC that outlasts its own period before decay starts: r0 in M(r0, r)."""
    total_sd: Positive | None = None
    """SD of one outcome under control, all sources of variation together."""
    residual_sd: Positive | None = None
    """SD left after cluster and person effects; 1 when no SD is given."""
    cluster_sd: Spread | None = None
    """SD of the cluster effect (of the decaying effect, where it decays), in place of the ICC."""
    cluster_period_sd: Spread | None = None
    """SD of the cluster's independent ups and downs from period to period."""
    person_sd: Spread | None = None
    """SD of the person effect, in place of the IAC."""
    treatment_sd: Spread | None = None
    """SD of the intervention effect across clusters, in place of the treated ICC."""
    treatment_correlation: Correlation | None = None
    """Correlation of a cluster's intervention effect with its cluster effect."""
    slope_sd: Spread | None = None
    """SD of the clusters' own time slopes, per period."""
    slope_correlation: Correlation | None = None
    """Correlation of a cluster's slope with its level at period 0; by default 0."""
    lag_correlations: Several[Correlation] | None = None
    """Correlation of cluster effects 1, 2, 3 ... periods apart."""
    period_matrix: Several[Several[Correlation]] | None = None
    """Correlation of cluster effects between every two periods, a row for each period."""
    correlations: tuple[Correlation, Correlation, Correlation] | None = None
    """Four levels: correlation under the same provider, the same division, the same cluster."""
    across_arms: Share | None = None
    """Factor on the correlation between a control and a treated period; by default 1."""
    distribution: Literal["normal", "skewed", "heavy_tailed"] = "normal"
    """Shape of the random effects: normal, exponential (skewed) or t on 5 df (heavy tails)."""
    p_control: Probability | None = None
    """Binary outcome: the risk under control in the first period."""
    rate_control: Annotated[Positive, Field(le=1000)] | None = None
    """Count outcome: mean events a person under control in the first period."""
    effect: Real = 0
    """The intervention effect on the link scale. At 0, rejections are type I errors."""
    p_treated: Probability | None = None
    """The effect, typed as the risk under the intervention in the first period."""
    odds_ratio: Positive | None = None
    """The effect, typed as an odds ratio."""
    risk_ratio: Positive | None = None
    """The effect, typed as a risk ratio."""
    risk_difference: Correlation | None = None
    """The effect, typed as a difference in risks."""
    rate_ratio: Positive | None = None
    """The effect on a count, typed as a rate ratio."""
    effect_shape: Literal["constant", "delayed", "linear", "general", "saturating"] = "constant"
    """How the effect changes with time on treatment."""
    effect_fractions: Several[Real] | None = None
    """Delayed effect: the share reached in the first, second ... treated period; then all of it."""
    effect_slope: Real | None = None
    """Linear effect: the gain with each treated period after the first."""
    effect_values: Several[Real] | None = None
    """General effect: its size in the first, second ... treated period; the last value lasts."""
    effect_half_time: Positive | None = None
    """Saturating effect: the treated periods it takes to reach half its final size."""
    trend: Several[Real] = (0,)
    """Change in the outcome per period; a list gives linear, quadratic ... coefficients."""
    trend_values: Several[Real] | None = None
    """A value added to the outcome in each period."""
    season_amplitude: Real = 0
    """Height of a sine wave added to the trend."""
    season_length: Annotated[Number, Field(gt=2, le=1000)] = 4
    """Periods in one seasonal cycle."""
    covariate: CovariateSpec | None = None
    """An age that affects the outcome."""


class AnalysisSpec(Section):
    model: str = "EXCH"
    """The working model: a structure, OLS, a GEE, or `true` for the one that made the data."""
    family: Literal["gaussian", "binomial", "poisson"] | None = None
    """By default the outcome's own; gaussian fits a linear model to a binary or count outcome."""
    link: Literal["identity", "log", "logit"] | None = None
    """By default the truth's link for a GEE, and logit or log for a mixed model."""
    label: Annotated[str, Field(min_length=1, max_length=80)] | None = None
    """The name shown in results; by default the model's."""
    se: Several[str] = ("model",)
    """The standard errors to compute."""
    df: Several[str] = ("clusters-2",)
    """Degrees of freedom for intervals and tests. Each is paired with each standard error."""
    time: Literal["none", "linear", "polynomial", "categorical"] = "categorical"
    """How the analysis adjusts for calendar time."""
    degree: Annotated[Count, Field(le=10)] = 2
    """Degree of a polynomial time trend."""
    merge_periods: _SomePeriods = 1
    """Consecutive periods that share one categorical time effect."""
    effect: Literal["constant", "delayed", "linear", "general"] = "constant"
    """How the analysis lets the effect change with time on treatment."""
    effect_fractions: Several[Real] = (0.5,)
    """Delayed effect: the shares assumed for the first, second ... treated period."""
    covariate: Literal["none", "baseline", "current"] = "none"
    """Adjust for age at a person's first measurement, or at each one."""
    permutations: Annotated[Whole, Field(ge=0, le=limits.PERMUTATIONS)] = 0
    """Reallocations in a permutation test, which is exact if no more than these exist; 0 for
    none."""


class PowerSpec(Section):
    test: Literal["z", "t", "shifted_t"] = "t"
    """z and t (noncentral) count both tails; shifted_t is Wang et al.'s one-tailed formula."""
    df: str = "clusters-2"
    """Degrees of freedom of the t test."""
    alpha: Probability | None = None
    """Two-sided significance level; by default the scenario's."""
    target: Probability = 0.8
    """The power wanted."""
    time: Literal["none", "linear", "polynomial", "categorical"] = "categorical"
    """How the planned analysis adjusts for calendar time."""
    approximation: Literal["marginal", "hussey_hughes", "pooled"] = "marginal"
    """Binary outcomes: the marginal model's variance, Hussey and Hughes's linear
    approximation, or the variance at the mean of the two risks (pooled)."""


def _pairs(value: Any) -> Any:
    return tuple(value.items()) if isinstance(value, dict) else value


def _estimand(value: Any) -> Any:
    if value != "average" and not (type(value) is int and value >= 1):
        raise ValueError('must be "average" or a whole number of treated periods, from 1')
    return value


class Scenario(Section):
    """A study: its design, what is true, and how it is analysed."""

    format: Annotated[Whole, Field(ge=1, le=FORMAT)] = FORMAT
    """Version of the file format."""
    title: Annotated[str, Field(max_length=200)] = ""
    """A name for the scenario."""
    replicates: Annotated[Whole, Field(ge=2, le=limits.REPLICATES)] = 1000
    """Trials to simulate. More trials give smaller Monte Carlo errors."""
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 1
    """The same seed gives the same trials."""
    alpha: Probability = 0.05
    """Two-sided significance level; intervals aim to cover 1 − alpha."""
    estimand: Annotated[Literal["average"] | int, BeforeValidator(_estimand)] = "average"
    """The target: the effect averaged over times on treatment, or the effect at one such time."""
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
