"""A plan's notes: other defensible answers, targets out of reach, assumptions."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from swcore import limits
from swcore.correlation.resolved import resolve
from swcore.errors import InputError, UndefinedError
from swcore.families import natural_effect
from swcore.formatting import as_stated, percent, with_article
from swcore.notes import Note
from swcore.rules.design import design_notes
from swcore.scenario.model import Scenario
from swcore.sizing import power, variance
from swcore.sizing.beliefs import describe_prior
from swcore.sizing.grid import Grid
from swcore.sizing.kenward_roger import kenward_roger
from swcore.sizing.notes import ceiling, power_range
from swcore.study.marginal import as_marginal
from swcore.truth import means
from swcore.wording import describe_mean_model

Values = Mapping[str, float]

_GAP = 0.03  # Two defensible powers that differ by more are both given.
_WIDE_EFFECTS = 0.8  # Past this SD on the link scale, the linearised formula is doubtful.
_MANY_CLUSTERS = 200  # Past this, Kenward-Roger's test is not worked out.
_WHAT_MATTERS = {
    "approximation": "The variance formula matters",
    "df": "The degrees of freedom matter",
    "test": "The formula for the t test matters",
}
_METHODS = {
    "marginal": "by the marginal formula, for a GEE with each arm's own variance",
    "hussey_hughes": (
        "by Hussey and Hughes's formula, for a linear model of the risk difference, with the "
        "control arm's variance in both arms"
    ),
    "pooled": (
        "by the pooled formula, for a linear model of the risk difference, with the variance at "
        "the mean of the two risks"
    ),
    "linearised": "by the linearised formula, which takes the null's variance for the threshold",
    "wald": "by the linearised formula for a Wald test, with the alternative's variance throughout",
    "exact": "by the exact likelihood, for a Wald test",
    "normal": "for a z test, which can reject too often with few clusters",
    "clusters-2": "for a t test on clusters − 2 = {df} df, as is usual with a robust SE",
    "KR": "for a mixed model with Kenward-Roger's test (about {df} df), if its structure is right",
    "t": "by the noncentral t, which is exact for a t test",
    "shifted_t": "by the shifted t, which approximates it",
}


class AlternativePower(NamedTuple):
    """The power under one choice of `method`: an approximation, or a rule for the df."""

    method: str
    power: float
    df: float = math.inf

    def words(self, target: float) -> str:
        df = f"{self.df:,.0f}" if self.df >= 10 else f"{self.df:.2g}"
        how = _METHODS.get(self.method, "for a t test on {df} df").format(df=df)
        return f"{percent(self.power, target)} {how}"


@dataclass(frozen=True)
class PlanNote(Note):
    """It is never stored, so it carries its sentence. `facts` has the numbers behind that."""

    text: str = ""

    def __str__(self) -> str:
        return self.text


def _note(cause: str, text: str, /, **facts: Any) -> Note:
    return PlanNote(cause, facts=facts, text=text)


def no_effect(values: Values) -> bool:
    """A changing effect can average to zero but for rounding."""
    return abs(values["effect"]) <= 1e-10 * values["standard_error"]


def decides(values: Values, quantity: str) -> bool:
    """Whether `quantity` is far from `power`, or on the other side of the target."""
    low, high = sorted([values["power"], values.get(quantity, values["power"])])
    return high - low > _GAP or low < values["target"] <= high


def find_notes(scenario: Scenario, values: Values) -> tuple[Note, ...]:
    alternatives = () if no_effect(values) else (_individuals_and_sizes, _approximations, _tests)
    return tuple(
        replace(found, facts={"target": values["target"], **found.facts})
        for notes in (_rounding, _out_of_reach, *alternatives, _mixed_model, _prior, _assumptions)
        for found in notes(scenario, values)
    )


def _rounding(scenario: Scenario, _: Values) -> Iterator[Note]:
    design, schedule = scenario.design, resolve(scenario).schedule
    if schedule.nesting is None:
        for text in design_notes(design, schedule, rounding=False):
            yield _note("design", text, text=text)
        return
    share = schedule.sizes[schedule.treatment == 0].sum() / schedule.sizes.sum()
    if abs(share - design.control_share) > 5e-4:
        text = f"The formula takes the share in control as typed; whole units make it {share:.1%}."
        yield _note("whole_units", text, share=share)


def _out_of_reach(scenario: Scenario, values: Values) -> Iterator[Note]:
    target, wanted = values["target"], f"{as_stated(values['target'])} power"
    clusters, size = values["clusters_needed"], values["size_needed"]
    if no_effect(values):
        constant = scenario.truth.effect_shape == "constant"
        subject = "The effect" if constant else "The effect to be estimated"
        text = f"{subject} is zero, so power is only the chance of a false positive."
        yield _note("no_effect", text, constant=constant)
    elif values["power"] >= target:
        return
    else:
        if math.isnan(clusters):
            text = f"No number of clusters up to {limits.CLUSTERS:,} reaches {wanted}."
            yield _note("no_clusters", text)
        if math.isnan(size):
            planned, most = values["clusters"], values["most_power_at_any_size"]
            text = (
                f"No cluster size up to {limits.CELL_SIZE:,} reaches {wanted} with "
                f"{planned:,.0f} clusters{ceiling(most, target)}."
            )
            yield _note("no_size", text, clusters=planned, most=most)
    effect, link = "", power.effect_link(scenario)
    if math.isnan(detectable := values["detectable_effect"]):
        yield _note("undetectable", f"No possible effect in this direction reaches {wanted}.")
    else:
        name = with_article(scenario.truth.kind.effect_names[link])
        effect = f"{name} of {natural_effect(link, detectable):.4g}"
    ways = [
        "" if math.isnan(clusters) else f"{clusters:,.0f} clusters of the present size",
        "" if math.isnan(size) else f"a size of {size:,.0f} in the present clusters",
        f"the present trial, for {effect}" if effect else "",
    ]
    if any(ways) and not all(ways) and not no_effect(values):
        text = f"What does reach {wanted}: {'; or '.join(filter(None, ways))}."
        yield _note("nearest", text, clusters=clusters, size=size, effect=effect)


def _needed(values: Values, kind: str) -> tuple[float | None, str]:
    """The clusters that this kind of power needs, and an aside that says so. Both are left out
    where they would exceed a planned number that already reaches the target."""
    clusters, target = values[f"clusters_needed_{kind}"], values["target"]
    if (values[f"power_{kind}"] >= target) != (clusters <= values["clusters"]):
        return None, ""
    if math.isnan(clusters):
        return clusters, f" (no practical number of clusters reaches {as_stated(target)})"
    return clusters, f" ({as_stated(target)} needs {clusters:,.0f} clusters)"


def _individuals_and_sizes(scenario: Scenario, values: Values) -> Iterator[Note]:
    target, planned = values["target"], values["power"]
    if by_person := decides(values, "power_individual"):
        linked, timed = values["power_individual"], resolve(scenario).structure.drifts
        clusters, needs = _needed(values, "individual")
        where = "With people arriving one by one" if timed else "In this open cohort"
        how = "uses each person's time" if timed else "links each person's measurements"
        text = (
            f"{where}, an analysis of cluster-period means has {percent(planned, target)} power. "
            f"An analysis of individuals that {how} has {percent(linked, target)}{needs}."
        )
        yield _note(
            "individuals", text, means=planned, power=linked, timed=timed, clusters=clusters
        )
    if (mean := values.get("power_over_sizes")) is None:
        return
    if math.isnan(mean):
        yield _note(
            "impossible_sizes",
            "The formula ignores unequal sizes. Some of the sizes that the trial may get cannot "
            "have these correlations, so there is no power over sizes.",
        )
        return
    low, high = spread = tuple(values[f"power_over_sizes_{p}th_percentile"] for p in (10, 90))
    four_level = scenario.design.kind == "four_level"
    basis = "equal sizes" if four_level else "the clusters' average information"
    differs = decides(values, "power_over_sizes")
    clusters, needs = _needed(values, "over_sizes") if differs else (None, "")
    text = (
        f"The power of {percent(planned, target)} is for a trial with {basis}. Averaged over the "
        f"unequal sizes that the trial may get, the same analysis has {percent(mean, target)}"
        f"{needs}; 8 in 10 draws of sizes give {power_range(low, high, target)}."
    )
    individuals = values["power_individual_over_sizes"] if by_person else None
    if individuals is not None:
        text += f" For the analysis of individuals, that average is {percent(individuals, target)}."
    facts = {"planned": planned, "mean": mean, "spread": spread, "clusters": clusters}
    yield _note("sizes", text, **facts, four_level=four_level, individuals=individuals)


def _disagreement(
    cause: str, target: float, own: AlternativePower, others: list[AlternativePower], **facts: bool
) -> Iterator[Note]:
    if far := [other for other in others if abs(other.power - own.power) > _GAP]:
        subject = "Power on individuals" if facts.get("individuals") else "Power"
        rest = "; and ".join(other.words(target) for other in far)
        text = f"{_WHAT_MATTERS[cause]} here. {subject} is {own.words(target)}; it is {rest}."
        yield _note(cause, text, answers=[own, *far], **facts)


def _power_by(scenario: Scenario, approximation: str) -> float:
    plan = scenario.power.model_copy(update={"approximation": approximation})
    return float(power.power_grid(scenario.model_copy(update={"power": plan}))["power"])


def _approximations(scenario: Scenario, values: Values) -> Iterator[Note]:
    own = AlternativePower(variance.method_of(scenario), values["power"])
    names = ["marginal", *variance.LINEAR_RISKS]
    if means.is_conditional(scenario.truth):
        names = ["linearised"]
    elif not scenario.truth.kind.family.one_event or scenario.design.kind == "four_level":
        return
    others = [AlternativePower(n, _power_by(scenario, n)) for n in names if n != own.method]
    if own.method == "linearised":
        tends_to = power.power_grid(scenario).get("expected_estimate", values["effect"])
        shift = np.array(tends_to / values["standard_error"])
        wald = power.power_at(Grid.of(scenario), shift, np.array([values["df"]]))
        others = [AlternativePower("wald", wald.item())]
    yield from _disagreement("approximation", values["target"], own, others)


def _tests(scenario: Scenario, values: Values) -> Iterator[Note]:
    plan, df, clusters = scenario.power, values["df"], values["clusters"]
    grid, linear = Grid.of(scenario), variance.is_linear(scenario)
    shift = np.array(values["effect"] / values["standard_error"])
    se_ratio = power.null_se_ratio(values)
    if plan.test == "shifted_t" and math.isfinite(df):
        exact = power.two_sided_power(shift, np.array(df), power.alpha_of(scenario), "t", se_ratio)
        shifted = AlternativePower("shifted_t", values["power"])
        yield from _disagreement(
            "test", plan.target, shifted, [AlternativePower("t", float(exact))]
        )

    # Kenward-Roger's test belongs to a mixed model, which follows an open cohort's individuals.
    by_person = linear and values.get("power_individual", 0) > values["power"] + 1e-9
    if by_person:
        shift = shift * np.sqrt(values["variance"] / values["variance_individual"])

    def answer(rule: str, df: float, inflation: float = 1) -> AlternativePower:
        found = power.power_at(grid, shift / np.sqrt(inflation), np.array([df]), se_ratio)
        return AlternativePower(rule, found.item(), df)

    others = [answer("clusters-2", clusters - 2)] if clusters > 2 else []
    estimated = answer("normal", math.inf)
    if linear and clusters <= _MANY_CLUSTERS:
        with suppress(InputError, UndefinedError), np.errstate(all="ignore"):
            fit = variance.PlannedFit(grid, variance.planned_analysis(scenario))
            own_df, inflation = kenward_roger(fit)
            if 0.99 < own_df < math.inf and inflation > 0.99:
                estimated = answer("KR", own_df, inflation)
    own = answer("normal" if math.isinf(df) else plan.df, df)
    yield from _disagreement("df", plan.target, own, [*others, estimated], individuals=by_person)


def _mixed_model(scenario: Scenario, values: Values) -> Iterator[Note]:
    truth, method, population = scenario.truth, variance.method_of(scenario), math.nan
    if method not in ("linearised", "exact"):
        return
    text, sd = "Power is for a mixed model, whose effect is that within a cluster.", None
    if not means.is_conditional(truth):
        sd = values["cluster_sd"]
        text += f" The model has your population risks and ICC, with a cluster SD of {sd:.4g}."
    # A marginal count has no overdispersion, so it cannot be compared with a mixed model's.
    elif truth.kind.family.one_event and not no_effect(values):
        with suppress(InputError):
            plain = scenario.model_copy(update={"analysis": ()})
            population = _power_by(as_marginal(plain), "marginal")
    if not math.isnan(population):
        text += (
            f" A GEE for the population's effect has about {percent(population, values['target'])}"
            ", by the marginal model with the same means and nearly the same correlations."
        )
    yield _note("mixed", text, sd=sd, population=population)
    if method == "linearised":
        spread = math.sqrt(resolve(scenario).components.variance("lasting", "passing", "person")[0])
        if spread > _WIDE_EFFECTS:
            text = (
                f"The random effects have an SD of {spread:.2g} on the link scale, and the "
                "linearised formula takes them as small. Check it by simulation."
            )
            yield _note("wide_effects", text, sd=spread)
    if means.link_of(truth).name == "identity" and (sd := truth.cluster_sd or sd):
        schedule = resolve(scenario).schedule
        cuts = means.truncation(truth.model_copy(update={"cluster_sd": sd}), schedule)
        if (share := special.ndtr(-np.abs(cuts)).sum()) > 0.005:
            text = (
                f"To keep risks between 0 and 1, {share:.1%} of the normal cluster effects are cut "
                "off. The result leans on that assumed shape, and more so the larger the clusters."
            )
            control = np.sort(means.control_predictor(truth, schedule))
            tied = len(control) > 1 and np.diff(control)[[0, -1]].min() < 1e-12
            if tied := tied and scenario.power.time != "none" and method == "exact":
                text += " Periods tie for the lowest or highest risk, so it is also approximate."
            yield _note("cut", text, share=share, tied=bool(tied))


def _prior(scenario: Scenario, values: Values) -> Iterator[Note]:
    if (prior := scenario.power.prior) is None:
        return
    words, target = describe_prior(scenario), values["target"]
    yield _note("prior", words, words=words)
    if (share := values["prior_impossible_share"]) >= 5e-4:
        why = "is not possible with the rest of the truth, and is left out"
        yield _note("impossible_prior", f"{share:.1%} of the prior {why}.", share=share)
    if prior.effect_sd and math.isnan(values["clusters_needed_assurance"]):
        most = float(special.ndtr(abs(values["effect"]) / prior.effect_sd))
        why = f"it would take over {limits.CLUSTERS:,} clusters"
        if most < target:
            why = (
                f"as clusters are added it tends to {percent(most, target)}, the chance that the "
                "effect lies in the hoped-for direction. Aim lower, or narrow the doubt about the "
                "effect"
            )
        text = f"Assurance cannot reach {as_stated(target)}: {why}."
        yield _note("assurance_ceiling", text, most=most)


def _assumptions(scenario: Scenario, values: Values) -> Iterator[Note]:
    truth, time, aim = scenario.truth, scenario.power.time, values["effect"]
    if (link := power.effect_link(scenario)) != "identity":
        name, effect = truth.kind.effect_names[link], natural_effect(link, aim)
        scale = f"the log {name}; the {name} to be estimated is {effect:.4g}"
        yield _note("scale", f"Effects and variances are of {scale}.", name=name, effect=effect)
    elif scenario.power.approximation in variance.LINEAR_RISKS:
        text = f"Effects and variances are of the risk difference, which is {aim:.4g}."
        yield _note("risk_difference", text, effect=aim)
    planned = variance.planned_analysis(scenario)
    if variance.may_miss(scenario) or means.follows_calendar(truth) or planned.anticipation_term:
        tends_to = float(power.power_grid(scenario).get("expected_estimate", aim))
        model = describe_mean_model(planned, periods=False)
        text = f"Power is for an analysis with {model}."
        if f"{tends_to:z.3g}" != f"{aim:z.3g}" and abs(tends_to - aim) > 1e-9:
            text += (
                f" Its estimate tends to {tends_to:z.3g}, not the target of {aim:z.3g}, and power "
                "is for what it tends to. That takes the variances as known; simulate to check it."
            )
        yield _note("effect_model", text, model=model, tends_to=tends_to, aim=aim)
    elif truth.effect_shape != "constant":
        how = {
            "delayed": "as the delayed effect, with the shares known in advance",
            "linear": "in a straight line",
        }.get(truth.effect_shape, "freely")
        text = (
            f"Power assumes that the analysis lets the effect change with time on treatment, {how}."
            " One that takes the effect as constant is biased, and can have far less."
        )
        yield _note("changing_effect", text, shape=truth.effect_shape)
    curved = any(truth.trend[1:]) or truth.season_amplitude or truth.trend_values
    if time != "categorical" and (curved or (time == "none" and any(truth.trend))):
        yield _note(
            "trend",
            "The planned adjustment for time may not follow the true trend. Any bias from that is "
            "not counted here; simulate to see it.",
        )
    if truth.covariate:
        yield _note("covariate", "Power assumes that the effect of age is adjusted for exactly.")
