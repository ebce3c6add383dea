"""The keys of `[design]`."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from swcore import limits
from swcore.scenario.fields import Count, Number, Probability, Row, Section, Several, Share, Whole
from swcore.scenario.keys import key

_Periods = Annotated[Whole, Field(ge=0, le=limits.PERIODS)]
SomePeriods = Annotated[Count, Field(le=limits.PERIODS)]
_Kind = Literal["stepped_wedge", "parallel", "crossover", "staircase", "custom", "four_level"]
_FOUR_LEVEL = ("kind", "four_level")
_OPEN = ("sampling", "open_cohort")


def _size_range(size: int) -> tuple[float, float]:
    return max(size // 10, 2), min(max(2 * size, 20), limits.CELL_SIZE)


class DesignSpec(Section):
    kind: _Kind = key(
        "stepped_wedge",
        title="Kind of trial",
        choices={"four_level": "Three or four levels", "custom": "Custom grid"},
    )
    """The layout of control and intervention periods."""
    clusters: Annotated[Whole, Field(ge=2, le=limits.CLUSTERS)] | None = key(
        None, axis=True, slider=(4, 60, 1)
    )
    """Clusters in the whole trial, spread as evenly as possible over the sequences."""
    size: Annotated[Count, Field(le=limits.CELL_SIZE)] | None = key(
        None,
        "Cluster-period size",
        "People a cluster-period",
        typical=20,
        usual_range=_size_range,
        slider=(2, 200, 1),
    )
    """People measured in each cluster in each period; with four levels, for each provider."""
    size_cv: Annotated[Number, Field(ge=0, le=2)] = key(
        0, "CV of sizes", usual_range=(0, 1), slider=(0, 1.5, 0.05)
    )
    """SD of the clusters' sizes divided by their mean. Each trial draws its own sizes."""
    clusters_per_sequence: Several[Annotated[Count, Field(le=limits.CLUSTERS)]] | None = None
    """Clusters in each sequence: one number for all, or one for each."""
    sequences: SomePeriods | None = key(
        None, needs=("kind", "stepped_wedge", "staircase"), typical=4, axis=True
    )
    """Groups of clusters that start the intervention together."""
    periods: SomePeriods | None = key(None, needs=("kind", "parallel", "crossover"))
    """Periods of a parallel trial after its baseline (default 1), or of a crossover (2)."""
    baseline_periods: _Periods | None = key(None, needs=("kind", "stepped_wedge", "parallel"))
    """Periods with every cluster in control: default 1 in a stepped wedge, 0 in parallel."""
    follow_up_periods: _Periods = key(0, title="Follow-up periods", needs=("kind", "stepped_wedge"))
    """Extra periods at the end of a stepped wedge, with every cluster treated."""
    transition_periods: _Periods = key(0, needs=("kind", "stepped_wedge", "staircase"))
    """Unmeasured periods while a cluster switches to the intervention."""
    control_periods: SomePeriods = key(1, needs=("kind", "staircase"))
    """Measured periods before the switch in a staircase."""
    treated_periods: SomePeriods = key(1, needs=("kind", "staircase"))
    """Measured periods after the switch in a staircase."""
    batches: SomePeriods | None = key(
        None, needs=("kind", "stepped_wedge", "staircase"), typical=2, usual_range=(1, 3)
    )
    """Copies of the design that start one after another. `sequences` counts those of one."""
    batch_gap: SomePeriods = key(
        2, "Periods between batches", needs=("batches",), usual_range=(1, 6)
    )
    """Periods from the start of one batch to the start of the next."""
    pattern: Several[Row] | None = key(None, needs=("kind", "custom"))
    """A custom grid, one row a sequence: 0 control, 1 treated, a fraction partly, blank
    unmeasured."""
    divisions: Annotated[Count, Field(le=limits.PROVIDERS)] | None = key(
        None, needs=_FOUR_LEVEL, typical=3, axis=True
    )
    """Four levels: divisions (such as clinics) in each cluster."""
    providers: Annotated[Count, Field(le=limits.PROVIDERS)] | None = key(
        None, title="Providers a division", needs=_FOUR_LEVEL, typical=3, axis=True
    )
    """Four levels: providers (such as doctors) in each division."""
    randomised_level: Annotated[Count, Field(le=4)] = key(
        4,
        title="What is randomised",
        choices={4: "Clusters", 3: "Divisions", 2: "Providers", 1: "People"},
        needs=_FOUR_LEVEL,
    )
    """Four levels: what is randomised. 4 clusters, 3 divisions, 2 providers, 1 people."""
    control_share: Probability = key(
        0.5, "Share in control", needs=_FOUR_LEVEL, usual_range=(0.2, 0.8), slider=(0.1, 0.9, 0.01)
    )
    """Four levels: the share of randomised units in the control arm."""
    size_distribution: Literal["gamma", "negative_binomial"] = key(
        "gamma",
        title="Sizes vary",
        choices={
            "gamma": "By cluster (gamma)",
            "negative_binomial": "By period (negative binomial)",
        },
    )
    """Gamma: one size for each cluster or provider. Negative binomial: one for each period."""
    size_strata: Annotated[Count, Field(le=limits.CLUSTERS // 2)] = key(
        1, title="Strata by cluster size"
    )
    """Clusters are ranked by size, cut into this many groups, and randomised within each."""
    sizes: Several[Row] | None = None
    """People in each cell, one row for each sequence or for each cluster."""
    sampling: Literal["cross_sectional", "closed_cohort", "open_cohort"] = "cross_sectional"
    """Whether each period measures new people, the same people, or a mixture."""
    churn: Share | None = key(
        None, needs=_OPEN, typical=0.2, usual_range=(0, 1), slider=(0, 1, 0.01)
    )
    """Open cohort with a core group: the share of people who are measured only once."""
    attrition: Share | None = key(
        None,
        "Attrition per step",
        needs=_OPEN,
        typical=0.2,
        usual_range=(0, 0.6),
        slider=(0, 1, 0.01),
    )
    """Open cohort with attrition: the share of people replaced at each step."""
    leaver_count: Literal["rounded", "binomial"] = key(
        "rounded",
        title="How many leave",
        choices={"rounded": "The same number each time", "binomial": "A random number"},
        needs=("attrition",),
    )
    """How many leave under attrition: the share rounded to whole people, or a binomial draw."""
    leavers: Literal["random", "oldest"] = key(
        "random",
        title="Who leaves",
        choices={"random": "At random", "oldest": "The oldest"},
        needs=("attrition",),
    )
    """Who leaves under attrition. Without a covariate, the oldest are those who joined first."""

    @model_validator(mode="before")
    @classmethod
    def _three_levels(cls, given: Any) -> Any:
        """Three levels are four with one provider in each division."""
        if isinstance(given, dict) and given.get("kind") == "three_level":
            return {"providers": 1, **given, "kind": "four_level"}
        return given
