"""The kinds of outcome, each declared once. Other code asks a kind what it needs to know, and
never which one it is."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from swcore.families import BINOMIAL, GAUSSIAN, POISSON, Family


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """What a trial measures on each person.

    title, noun: its name in a picker, and after "the outcome is".
    family: its distribution, which says how it is drawn and what a row of a file may hold.
    other_families: those that a working model may take in its place.
    effect_names: what the effect is called, for each link.
    baseline_key: the key of the mean under control; without one, that mean is 0.
    mean_word, mean_title: what its mean is called in a sentence, and on an axis.
    effect_keys: other ways to type the effect, each with the link that it belongs to. One
        without a link is the mean under the intervention.
    portable_effect_key: the one of those that keeps both arms' means when the link changes.
    opening_keys, opening_models: what a page starts it with.
    mild_sandwich: the correction that is shown between CR0 and CR3.
    """

    name: str
    title: str
    noun: str
    family: Family
    other_families: tuple[Family, ...] = ()
    effect_names: Mapping[str, str]
    baseline_key: str = ""
    mean_word: str
    mean_title: str
    effect_keys: Mapping[str, str | None] = field(default_factory=dict)
    portable_effect_key: str = "effect"
    opening_keys: tuple[str, ...]
    opening_models: tuple[str, ...]
    mild_sandwich: str

    @property
    def linear(self) -> bool:
        return self.family.linear

    @property
    def links(self) -> tuple[str, ...]:
        return self.family.links


_DECLARED = (
    Outcome(
        name="continuous",
        title="Continuous",
        noun="continuous",
        family=GAUSSIAN,
        effect_names={"identity": "difference in means"},
        mean_word="mean",
        mean_title="Mean outcome",
        opening_keys=("effect",),
        opening_models=("EXCH", "NE"),
        mild_sandwich="CR2",
    ),
    Outcome(
        name="binary",
        title="Binary (yes or no)",
        noun="binary",
        family=BINOMIAL,
        other_families=(GAUSSIAN, POISSON),
        effect_names={"logit": "odds ratio", "log": "risk ratio", "identity": "risk difference"},
        baseline_key="p_control",
        mean_word="risk",
        mean_title="Share with the event",
        effect_keys={
            "p_treated": None,
            "odds_ratio": "logit",
            "risk_ratio": "log",
            "risk_difference": "identity",
        },
        portable_effect_key="p_treated",
        opening_keys=("p_control", "odds_ratio"),
        opening_models=("GEE-independence", "GEE-exchangeable"),
        mild_sandwich="KC",
    ),
    Outcome(
        name="count",
        title="Count",
        noun="a count",
        family=POISSON,
        other_families=(GAUSSIAN,),
        effect_names={"log": "rate ratio", "identity": "rate difference"},
        baseline_key="rate_control",
        mean_word="rate",
        mean_title="Mean count",
        effect_keys={"rate_ratio": "log"},
        portable_effect_key="rate_ratio",
        opening_keys=("rate_control", "rate_ratio"),
        opening_models=("GEE-independence", "GEE-exchangeable"),
        mild_sandwich="KC",
    ),
)
OUTCOMES = {outcome.name: outcome for outcome in _DECLARED}
# What a real trial's outcome is, by the family that it is analysed with.
OUTCOME_OF_FAMILY = {outcome.family.name: outcome for outcome in _DECLARED}
# The default, and what stands in for another where only a linear model has a formula.
CONTINUOUS = _DECLARED[0]
BASELINE_KEYS = tuple(outcome.baseline_key for outcome in _DECLARED if outcome.baseline_key)
TYPED_EFFECTS = {key: link for outcome in _DECLARED for key, link in outcome.effect_keys.items()}
