"""What a planner believes about the inputs that power depends on."""

from typing import Annotated

from pydantic import Field

from swcore.scenario.fields import Number, Probability, Section, Share, Spread
from swcore.scenario.keys import key

_Shape = Annotated[Number, Field(ge=0.01, le=1_000_000)]


class Belief(Section):
    """A Beta distribution, by its shapes or by two of its percentiles."""

    beta: Annotated[tuple[_Shape, ...], Field(min_length=2, max_length=2)] | None = None
    """The two shapes."""
    likely: Share | None = None
    """The median; with one limit, by default the truth's value."""
    lower: Share | None = None
    """The 5th percentile."""
    upper: Share | None = None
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
