"""What a plan needs a note for: other defensible answers, targets out of reach, assumptions."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from swcore.correlation.resolved import resolve
from swcore.errors import InputError, UndefinedError
from swcore.families import effect_name, natural_effect
from swcore.planning.grid import Grid
from swcore.planning.kenward_roger import kenward_roger
from swcore.planning.notes import GAP, Answer, Note
from swcore.planning.power import alpha_of, effect_link, power_at, power_grid, two_sided_power
from swcore.planning.variance import LINEAR_RISKS, PlannedFit, is_linear, may_miss, planned_analysis
from swcore.rules.design import design_notes
from swcore.scenario.model import Scenario
from swcore.truth.means import follows_calendar
from swcore.wording import describe_mean_model

Values = Mapping[str, float]

_MANY_CLUSTERS = 200  # Past this, Kenward-Roger's test is not worked out.


def no_effect(values: Values) -> bool:
    """A changing effect can average to zero but for rounding."""
    return abs(values["effect"]) <= 1e-10 * values["standard_error"]


def find_notes(scenario: Scenario, values: Values) -> Iterator[Note]:
    yield from _rounding(scenario)
    yield from _out_of_reach(scenario, values)
    if not no_effect(values):
        yield from _other_trials(scenario, values)
        yield from _approximations(scenario, values)
        yield from _tests(scenario, values)
    yield from _assumptions(scenario, values)


def _rounding(scenario: Scenario) -> Iterator[Note]:
    design, schedule = scenario.design, resolve(scenario).schedule
    if schedule.nesting is None:
        for text in design_notes(design, schedule, rounding=False):
            yield Note("design", {"text": text})
        return
    share = schedule.sizes[schedule.treatment == 0].sum() / schedule.sizes.sum()
    if abs(share - design.control_share) > 5e-4:
        yield Note("whole_units", {"share": share})


def _out_of_reach(scenario: Scenario, values: Values) -> Iterator[Note]:
    if no_effect(values):
        yield Note("no_effect", {"constant": scenario.truth.effect_shape == "constant"})
    elif values["power"] >= values["target"]:
        return
    else:
        if math.isnan(values["clusters_needed"]):
            yield Note("no_clusters")
        if math.isnan(values["size_needed"]):
            most = values["most_power_at_any_size"]
            yield Note("no_size", {"clusters": values["clusters"], "most": most})
    if math.isnan(values["detectable_effect"]):
        yield Note("undetectable")


def decides(values: Values, quantity: str) -> bool:
    """Whether `quantity` is far from `power`, or on the other side of the target."""
    low, high = sorted([values["power"], values.get(quantity, values["power"])])
    return high - low > GAP or low < values["target"] <= high


def _other_trials(scenario: Scenario, values: Values) -> Iterator[Note]:
    def needed(kind: str) -> float | None:
        """Left out where it would exceed a planned number that already reaches the target."""
        clusters = values[f"clusters_needed_{kind}"]
        reached = values[f"power_{kind}"] >= values["target"]
        return clusters if reached == (clusters <= values["clusters"]) else None

    linked = decides(values, "power_individual")
    if linked:
        facts = {"means": values["power"], "power": values["power_individual"]}
        yield Note("individuals", facts | {"clusters": needed("individual")})
    if "power_over_sizes" not in values:
        return
    if math.isnan(values["power_over_sizes"]):
        yield Note("impossible_sizes")
        return
    yield Note(
        "sizes",
        {
            "planned": values["power"],
            "mean": values["power_over_sizes"],
            "spread": tuple(values[f"power_over_sizes_{p}th_percentile"] for p in (10, 90)),
            "clusters": needed("over_sizes") if decides(values, "power_over_sizes") else None,
            "four_level": scenario.design.kind == "four_level",
            "individuals": values["power_individual_over_sizes"] if linked else None,
        },
    )


def _disagreement(cause: str, own: Answer, others: list[Answer], **facts: bool) -> Iterator[Note]:
    if far := [other for other in others if abs(other.power - own.power) > GAP]:
        yield Note(cause, {"answers": [own, *far], **facts})


def _approximations(scenario: Scenario, values: Values) -> Iterator[Note]:
    if scenario.truth.outcome != "binary" or scenario.design.kind == "four_level":
        return
    own, others = scenario.power.approximation, []
    for name in ("marginal", *LINEAR_RISKS):
        if name != own:
            plan = scenario.power.model_copy(update={"approximation": name})
            found = power_grid(scenario.model_copy(update={"power": plan}))
            others.append(Answer(name, float(found["power"])))
    yield from _disagreement("approximation", Answer(own, values["power"]), others)


def _tests(scenario: Scenario, values: Values) -> Iterator[Note]:
    plan, df, clusters = scenario.power, values["df"], values["clusters"]
    grid = Grid(scenario, resolve(scenario).schedule, {})
    shift = np.array(values["effect"] / values["standard_error"])
    if plan.test == "shifted_t" and math.isfinite(df):
        exact = Answer("t", float(two_sided_power(shift, np.array(df), alpha_of(scenario), "t")))
        yield from _disagreement("test", Answer("shifted_t", values["power"]), [exact])

    # Kenward-Roger's test belongs to a mixed model, which follows an open cohort's individuals.
    linked = is_linear(scenario) and values.get("power_individual", 0) > values["power"] + 1e-9
    if linked:
        shift = shift * np.sqrt(values["variance"] / values["variance_individual"])

    def answer(rule: str, df: float, inflation: float = 1) -> Answer:
        return Answer(rule, power_at(grid, shift / np.sqrt(inflation), np.array([df])).item(), df)

    others = [answer("clusters-2", clusters - 2)] if clusters > 2 else []
    estimated = answer("normal", math.inf)
    if is_linear(scenario) and clusters <= _MANY_CLUSTERS:
        with suppress(InputError, UndefinedError), np.errstate(all="ignore"):
            own_df, inflation = kenward_roger(PlannedFit(grid, planned_analysis(scenario)))
            if 0.99 < own_df < math.inf and inflation > 0.99:
                estimated = answer("KR", own_df, inflation)
    own = answer("normal" if math.isinf(df) else plan.df, df)
    yield from _disagreement("df", own, [*others, estimated], individuals=linked)


def _assumptions(scenario: Scenario, values: Values) -> Iterator[Note]:
    truth, time, link = scenario.truth, scenario.power.time, effect_link(scenario)
    if link != "identity":
        effect = natural_effect(link, values["effect"])
        yield Note("scale", {"name": effect_name(truth.outcome, link), "effect": effect})
    elif scenario.power.approximation in LINEAR_RISKS:
        yield Note("risk_difference", {"effect": values["effect"]})
    planned = planned_analysis(scenario)
    if may_miss(scenario) or follows_calendar(truth) or planned.anticipation_term:
        tends_to = float(power_grid(scenario).get("expected_estimate", values["effect"]))
        model = describe_mean_model(planned, periods=False)
        yield Note("effect_model", {"model": model, "tends_to": tends_to, "aim": values["effect"]})
    elif truth.effect_shape != "constant":
        yield Note("changing_effect", {"shape": truth.effect_shape})
    curved = any(truth.trend[1:]) or truth.season_amplitude or truth.trend_values
    if time != "categorical" and (curved or (time == "none" and any(truth.trend))):
        yield Note("trend")
    if truth.covariate:
        yield Note("covariate")
