"""Rules for binary and count outcomes."""

from collections.abc import Iterator

import numpy as np

from swcore import limits
from swcore.correlation.components import cluster_covariance, outcome_correlations
from swcore.correlation.conversion import components_of
from swcore.correlation.structures import STRUCTURES
from swcore.design.schedule import Schedule
from swcore.outcomes import TYPED_EFFECTS
from swcore.scenario.model import TruthSpec
from swcore.scenario.variances import COMPONENTS
from swcore.truth import means
from swcore.truth.sizes import is_informative
from swcore.truth.thresholds import correlation_range, supported


def outcome_problems(truth: TruthSpec, refused: frozenset[str]) -> Iterator[str]:
    family = truth.kind.family
    if truth.link not in (None, *family.links):
        yield f"truth.link: a {truth.outcome} outcome takes the link {' or '.join(family.links)}."
    if truth.kind.linear:
        return
    baseline = truth.kind.baseline_key
    if getattr(truth, baseline) is None and f"truth.{baseline}" not in refused:
        yield f"truth.{baseline}: a {truth.outcome} outcome needs {baseline}."
    typed = [key for key in TYPED_EFFECTS if getattr(truth, key) is not None]
    if truth.effect:
        typed.append("effect")
    if len(typed) > 1:
        yield f"truth.{typed[0]}: type the effect once, not as {' and '.join(typed)}."
    if is_informative(truth) and (
        not means.is_conditional(truth) or means.link_of(truth).name == "identity"
    ):
        yield (
            f"truth.{'size_baseline' if truth.size_effect is None else 'size_effect'}: a binary or "
            "count truth with informative size must be a logistic or Poisson mixed model, typed "
            "with cluster_sd."
        )
    if means.is_conditional(truth):
        yield from _mixed_model_problems(truth)
    elif truth.covariate is not None:
        yield (
            "truth.covariate: a binary or count truth with age must be a mixed model, typed "
            "with cluster_sd."
        )
    elif any(getattr(truth, c.key) for c in COMPONENTS.values() if not (c.share or c.partner)):
        yield (
            "truth.icc: a binary or count truth typed with an ICC has no scale for an SD. "
            "Use icc_treated, or type a mixed model with cluster_sd."
        )


def _mixed_model_problems(truth: TruthSpec) -> Iterator[str]:
    link = means.link_of(truth).name
    if truth.kind.family.one_event and link == "identity":
        if truth.structure != "EXCH" or truth.covariate or truth.across_arms is not None:
            yield (
                "truth.structure: the risk-difference mixed model has one cluster effect "
                "only (EXCH)."
            )
    elif link != truth.kind.links[0]:
        yield (
            f"truth.link: with cluster_sd, the {link} link could give impossible means; "
            "type an icc."
        )
    if truth.icc_treated is not None:
        yield "truth.icc_treated: in a binary or count mixed model, give treatment_sd."
    if truth.structure in STRUCTURES and STRUCTURES[truth.structure].serial:
        yield (
            f"truth.structure: {truth.structure} decays a residual, which this outcome lacks; "
            "type an icc."
        )


def mean_problems(truth: TruthSpec, schedule: Schedule) -> Iterator[str]:
    """For a truth that is otherwise sound: impossible means, and correlations they cannot
    support."""
    if truth.kind.linear:
        return
    family, link = truth.kind.family, means.link_of(truth)
    word = truth.kind.mean_word
    ageing = means.age_extremes(truth.covariate, schedule.periods)[:, None, None]
    with np.errstate(over="ignore"):
        both_arms = link.inverse(means.possible_predictors(truth, schedule) + ageing)
    if not (possible := family.allows(both_arms) & (both_arms < limits.RATE)).all():
        value = both_arms[~possible][0]
        reached = f"a {word} of {value:.3g}" if np.isfinite(value) else f"an impossible {word}"
        span = f"between 0 and {min(family.limits[1], limits.RATE):,}"
        causes = "baseline, trend, age and effect" if ageing.any() else "baseline, trend and effect"
        yield f"truth.effect: {causes} together give {reached}; it must stay {span}."
    elif not means.is_conditional(truth):
        yield from _correlation_problems(truth, schedule, word)
    elif link.name == "log":
        parts = components_of(truth, schedule)
        covariance = cluster_covariance(parts, schedule.times, schedule.sequence_treatment)
        if (spread := np.sqrt(covariance.max() + (parts.person or 0))) > limits.LOG_SD:
            yield (
                f"truth.cluster_sd: the random effects together have an SD of {spread:.3g} on the "
                f"log scale; the limit is {limits.LOG_SD}."
            )


def _correlation_problems(truth: TruthSpec, schedule: Schedule, word: str) -> Iterator[str]:
    family, expected = truth.kind.family, means.sequence_means(truth, schedule)
    sides = np.broadcast_arrays(expected[:, :, None], expected[:, None, :])
    pairs = ~np.isnan(sides[0] + sides[1])
    left, right = (side[pairs] for side in sides)
    parts = components_of(truth, schedule)
    others, own = outcome_correlations(parts, schedule.times, schedule.sequence_treatment)
    for key, matrix in (("correlations" if truth.correlations else "icc", others), ("iac", own)):
        asked = np.broadcast_to(matrix, pairs.shape)[pairs]
        beyond = ~supported(family, left, right, asked)
        if beyond.any():
            left, right, asked = left[beyond], right[beyond], asked[beyond]
            low, high = correlation_range(family, left, right)
            worst = np.maximum(asked - high, low - asked).argmax()
            yield (
                f"truth.{key}: {word}s of {left[worst]:.3g} and {right[worst]:.3g} cannot have a "
                f"correlation of {asked[worst]:.3g}; the feasible range is "
                f"{low[worst]:.3f} to {high[worst]:.3f}."
            )
            return
