"""What a plan needs a note for: other defensible answers, targets out of reach, assumptions."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special

from swcore.correlation.resolved import resolve
from swcore.errors import InputError, UndefinedError
from swcore.families import natural_effect
from swcore.formatting import with_article
from swcore.notes import Note, note
from swcore.rules.design import design_notes
from swcore.scenario.model import Scenario
from swcore.sizing.beliefs import describe_prior
from swcore.sizing.grid import Grid
from swcore.sizing.kenward_roger import kenward_roger
from swcore.sizing.notes import GAP, AlternativePower
from swcore.sizing.power import (
    alpha_of,
    effect_link,
    null_se_ratio,
    power_at,
    power_grid,
    two_sided_power,
)
from swcore.sizing.variance import (
    LINEAR_RISKS,
    PlannedFit,
    is_linear,
    may_miss,
    method_of,
    planned_analysis,
)
from swcore.study.marginal import as_marginal
from swcore.truth.means import (
    control_predictor,
    follows_calendar,
    is_conditional,
    link_of,
    truncation,
)
from swcore.wording import describe_mean_model

Values = Mapping[str, float]

_WIDE_EFFECTS = 0.8  # Past this SD on the link scale, the linearised formula is doubtful.
_MANY_CLUSTERS = 200  # Past this, Kenward-Roger's test is not worked out.


def no_effect(values: Values) -> bool:
    """A changing effect can average to zero but for rounding."""
    return abs(values["effect"]) <= 1e-10 * values["standard_error"]


def find_notes(scenario: Scenario, values: Values) -> Iterator[Note]:
    for found in _causes(scenario, values):
        yield replace(found, facts={"target": scenario.power.target, **found.facts})


def _causes(scenario: Scenario, values: Values) -> Iterator[Note]:
    yield from _rounding(scenario)
    yield from _out_of_reach(scenario, values)
    if not no_effect(values):
        yield from _individuals_and_sizes(scenario, values)
        yield from _approximations(scenario, values)
        yield from _tests(scenario, values)
    yield from _mixed_model(scenario, values)
    yield from _prior(scenario, values)
    yield from _assumptions(scenario, values)


def _rounding(scenario: Scenario) -> Iterator[Note]:
    design, schedule = scenario.design, resolve(scenario).schedule
    if schedule.nesting is None:
        for text in design_notes(design, schedule, rounding=False):
            yield note("design", text=text)
        return
    share = schedule.sizes[schedule.treatment == 0].sum() / schedule.sizes.sum()
    if abs(share - design.control_share) > 5e-4:
        yield note("whole_units", share=share)


def _out_of_reach(scenario: Scenario, values: Values) -> Iterator[Note]:
    if no_effect(values):
        yield note("no_effect", constant=scenario.truth.effect_shape == "constant")
    elif values["power"] >= values["target"]:
        return
    else:
        if math.isnan(values["clusters_needed"]):
            yield note("no_clusters")
        if math.isnan(values["size_needed"]):
            most = values["most_power_at_any_size"]
            yield note("no_size", clusters=values["clusters"], most=most)
    if math.isnan(values["detectable_effect"]):
        yield note("undetectable")
    clusters, size, effect = ways = [
        values[name] for name in ("clusters_needed", "size_needed", "detectable_effect")
    ]
    if 0 < np.isnan(ways).sum() < len(ways) and not no_effect(values):
        link = effect_link(scenario)
        name = scenario.truth.kind.effect_names[link]
        words = f"{with_article(name)} of {natural_effect(link, effect):.4g}"
        words = "" if math.isnan(effect) else words
        yield note("nearest", clusters=clusters, size=size, effect=words)


def decides(values: Values, quantity: str) -> bool:
    """Whether `quantity` is far from `power`, or on the other side of the target."""
    low, high = sorted([values["power"], values.get(quantity, values["power"])])
    return high - low > GAP or low < values["target"] <= high


def _individuals_and_sizes(scenario: Scenario, values: Values) -> Iterator[Note]:
    def needed(kind: str) -> float | None:
        """Left out where it would exceed a planned number that already reaches the target."""
        clusters = values[f"clusters_needed_{kind}"]
        reached = values[f"power_{kind}"] >= values["target"]
        return clusters if reached == (clusters <= values["clusters"]) else None

    by_person = decides(values, "power_individual")
    if by_person:
        yield note(
            "individuals",
            means=values["power"],
            power=values["power_individual"],
            timed=resolve(scenario).structure.drifts,
            clusters=needed("individual"),
        )
    if "power_over_sizes" not in values:
        return
    if math.isnan(values["power_over_sizes"]):
        yield note("impossible_sizes")
        return
    yield note(
        "sizes",
        planned=values["power"],
        mean=values["power_over_sizes"],
        spread=tuple(values[f"power_over_sizes_{p}th_percentile"] for p in (10, 90)),
        clusters=needed("over_sizes") if decides(values, "power_over_sizes") else None,
        four_level=scenario.design.kind == "four_level",
        individuals=values["power_individual_over_sizes"] if by_person else None,
    )


def _disagreement(
    cause: str, own: AlternativePower, others: list[AlternativePower], **facts: bool
) -> Iterator[Note]:
    if far := [other for other in others if abs(other.power - own.power) > GAP]:
        yield note(cause, answers=[own, *far], **facts)


def _power_by(scenario: Scenario, approximation: str) -> float:
    plan = scenario.power.model_copy(update={"approximation": approximation})
    return float(power_grid(scenario.model_copy(update={"power": plan}))["power"])


def _approximations(scenario: Scenario, values: Values) -> Iterator[Note]:
    own, names = method_of(scenario), ["marginal", *LINEAR_RISKS]
    if is_conditional(scenario.truth):
        names = ["linearised"]
    elif not scenario.truth.kind.family.one_event or scenario.design.kind == "four_level":
        return
    others = [AlternativePower(name, _power_by(scenario, name)) for name in names if name != own]
    if own == "linearised":
        grid = Grid(scenario, resolve(scenario).schedule, {})
        tends_to = power_grid(scenario).get("expected_estimate", values["effect"])
        shift = np.array(tends_to / values["standard_error"])
        others = [AlternativePower("wald", power_at(grid, shift, np.array([values["df"]])).item())]
    yield from _disagreement("approximation", AlternativePower(own, values["power"]), others)


def _mixed_model(scenario: Scenario, values: Values) -> Iterator[Note]:
    truth, population = scenario.truth, math.nan
    if method_of(scenario) not in ("linearised", "exact"):
        return
    # A marginal count has no overdispersion, so it cannot be compared with a mixed model's.
    if is_conditional(truth) and truth.kind.family.one_event and not no_effect(values):
        with suppress(InputError):
            plain = scenario.model_copy(update={"analysis": ()})
            population = _power_by(as_marginal(plain), "marginal")
    sd = None if is_conditional(truth) else values["cluster_sd"]
    yield note("mixed", sd=sd, population=population)
    if method_of(scenario) == "linearised":
        spread = math.sqrt(resolve(scenario).components.variance("lasting", "passing", "person")[0])
        if spread > _WIDE_EFFECTS:
            yield note("wide_effects", sd=spread)
    if link_of(truth).name == "identity" and (sd := truth.cluster_sd or sd):
        schedule = resolve(scenario).schedule
        limits = truncation(truth.model_copy(update={"cluster_sd": sd}), schedule)
        if (share := special.ndtr(-np.abs(limits)).sum()) > 0.005:
            control = np.sort(control_predictor(truth, schedule))
            tied = len(control) > 1 and np.diff(control)[[0, -1]].min() < 1e-12
            tied = tied and scenario.power.time != "none" and method_of(scenario) == "exact"
            yield note("cut", share=share, tied=bool(tied))


def _prior(scenario: Scenario, values: Values) -> Iterator[Note]:
    if (prior := scenario.power.prior) is None:
        return
    yield note("prior", words=describe_prior(scenario))
    if values["prior_impossible_share"] >= 5e-4:
        yield note("impossible_prior", share=values["prior_impossible_share"])
    if prior.effect_sd and math.isnan(values["clusters_needed_assurance"]):
        most = special.ndtr(abs(values["effect"]) / prior.effect_sd)
        yield note("assurance_ceiling", most=float(most))


def _tests(scenario: Scenario, values: Values) -> Iterator[Note]:
    plan, df, clusters = scenario.power, values["df"], values["clusters"]
    grid = Grid(scenario, resolve(scenario).schedule, {})
    shift = np.array(values["effect"] / values["standard_error"])
    se_ratio = null_se_ratio(values)
    if plan.test == "shifted_t" and math.isfinite(df):
        exact = float(two_sided_power(shift, np.array(df), alpha_of(scenario), "t", se_ratio))
        shifted = AlternativePower("shifted_t", values["power"])
        yield from _disagreement("test", shifted, [AlternativePower("t", exact)])

    # Kenward-Roger's test belongs to a mixed model, which follows an open cohort's individuals.
    by_person = is_linear(scenario) and values.get("power_individual", 0) > values["power"] + 1e-9
    if by_person:
        shift = shift * np.sqrt(values["variance"] / values["variance_individual"])

    def answer(rule: str, df: float, inflation: float = 1) -> AlternativePower:
        power = power_at(grid, shift / np.sqrt(inflation), np.array([df]), se_ratio)
        return AlternativePower(rule, power.item(), df)

    others = [answer("clusters-2", clusters - 2)] if clusters > 2 else []
    estimated = answer("normal", math.inf)
    if is_linear(scenario) and clusters <= _MANY_CLUSTERS:
        with suppress(InputError, UndefinedError), np.errstate(all="ignore"):
            own_df, inflation = kenward_roger(PlannedFit(grid, planned_analysis(scenario)))
            if 0.99 < own_df < math.inf and inflation > 0.99:
                estimated = answer("KR", own_df, inflation)
    own = answer("normal" if math.isinf(df) else plan.df, df)
    yield from _disagreement("df", own, [*others, estimated], individuals=by_person)


def _assumptions(scenario: Scenario, values: Values) -> Iterator[Note]:
    truth, time, link = scenario.truth, scenario.power.time, effect_link(scenario)
    if link != "identity":
        effect = natural_effect(link, values["effect"])
        yield note("scale", name=truth.kind.effect_names[link], effect=effect)
    elif scenario.power.approximation in LINEAR_RISKS:
        yield note("risk_difference", effect=values["effect"])
    planned = planned_analysis(scenario)
    if may_miss(scenario) or follows_calendar(truth) or planned.anticipation_term:
        tends_to = float(power_grid(scenario).get("expected_estimate", values["effect"]))
        model = describe_mean_model(planned, periods=False)
        yield note("effect_model", model=model, tends_to=tends_to, aim=values["effect"])
    elif truth.effect_shape != "constant":
        yield note("changing_effect", shape=truth.effect_shape)
    curved = any(truth.trend[1:]) or truth.season_amplitude or truth.trend_values
    if time != "categorical" and (curved or (time == "none" and any(truth.trend))):
        yield note("trend")
    if truth.covariate:
        yield note("covariate")
