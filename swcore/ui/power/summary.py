"""The test, the answer, and the paragraph for a protocol."""

import math
from functools import lru_cache

import streamlit as st

from swcore import __version__, wording
from swcore.inference.methods import DEGREES_OF_FREEDOM
from swcore.planning.answer import answer, count_or_not, shown_effect
from swcore.planning.notes import OTHER_ANSWERS, goal, percent, power_range
from swcore.planning.power import alpha_of
from swcore.planning.protocol import describe_test, methods_paragraph
from swcore.planning.solve import PowerResult, cluster_rule, plan_power
from swcore.ui import state, widgets
from swcore.ui.controls import edits
from swcore.ui.controls.analysis import TIME_MODELS
from swcore.ui.controls.fields import section

_TESTS = {"t": "t test (noncentral)", "z": "z test", "shifted_t": "Shifted t (Wang et al.)"}
_APPROXIMATIONS = {
    "marginal": "Marginal model",
    "hussey_hughes": "Hussey and Hughes's approximation",
    "pooled": "Pooled approximation",
}
_GOALS = ("Power", "Clusters", "Cluster size", "Detectable effect")

cached_plan = lru_cache(maxsize=64)(plan_power)


def plan_controls() -> None:
    fields, draft = section("power"), state.draft()
    fields.show("target")
    if fields.select("test", _TESTS) != "z":
        fields.select(
            "df",
            {name: rule.title for name, rule in DEGREES_OF_FREEDOM.items() if rule.count},
            "Degrees of freedom",
        )
    fields.number("alpha", step=0.01, otherwise=alpha_of(edits.readable(draft)))
    if draft["design"].get("kind") != "four_level":
        fields.select(
            "time", TIME_MODELS | {"polynomial": "Quadratic"}, "Calendar time in the analysis"
        )
    if fields["approximation"] != "marginal" or (
        draft["truth"].get("outcome") == "binary" and "correlations" not in draft["truth"]
    ):
        fields.select("approximation", _APPROXIMATIONS, "Variance")


def _figures(result: PowerResult) -> list[tuple[str, str, str]]:
    """The title, value and help of each number under the headline."""
    values, target = result.values, result.values["target"]
    figures = [
        (
            "Power",
            percent(values["power"], target),
            "The chance of a significant result, if the truth is as in the sidebar.",
        )
    ]
    if "power_individual" in values:
        figures.append(
            (
                "On individuals",
                percent(values["power_individual"], target),
                "The power of an analysis that links each person's measurements. Clusters for "
                f"{goal(target)}: {count_or_not(values['clusters_needed_individual'])}. The other "
                "numbers and the figures are for an analysis of cluster-period means.",
            )
        )
    if not math.isnan(values.get("power_over_sizes", math.nan)):
        low, high = (values[f"power_over_sizes_{p}th_percentile"] for p in (10, 90))
        figures.append(
            (
                "Mean over sizes",
                percent(values["power_over_sizes"], target),
                "The mean power over the sizes that the trial may get; 8 in 10 draws give "
                f"{power_range(low, high, target)}. Clusters for {goal(target)}: "
                f"{count_or_not(values['clusters_needed_over_sizes'])}. The other numbers "
                "leave out this luck of the draw.",
            )
        )
    detectable = not math.isnan(values["detectable_effect"])
    figures += [
        (
            f"Clusters for {goal(target)}",
            count_or_not(values["clusters_needed"]),
            f"At the present size, {cluster_rule(result.scenario)}.",
        ),
        (
            f"Size for {goal(target)}",
            count_or_not(values["size_needed"]),
            "People in each cell, with the present number of clusters.",
        ),
        (
            "Detectable effect",
            shown_effect(result, "detectable_effect") if detectable else "out of reach",
            "The smallest effect that reaches the target power.",
        ),
        (
            "Design effect",
            f"{values['design_effect']:.3g}",
            "The variance, relative to an individually randomised trial with as many observations.",
        ),
    ]
    if "optimal_control_share" in values:
        figures.append(
            (
                "Best control share",
                f"{values['optimal_control_share']:.0%}",
                "The allocation that gives the smallest variance.",
            )
        )
    return figures


def show_answer(result: PowerResult) -> None:
    scenario = result.scenario
    wanted = widgets.choose(
        "Solve for", _GOALS, "goal", "Everything else stays as in the sidebar.", buttons=True
    )
    widgets.headline(answer(result, wanted))
    with st.container(horizontal=True, gap="medium"):
        for title, value, about in _figures(result):
            st.metric(title, value, help=about, width="content")
    notes = list(zip(result.causes, result.notes, strict=True))
    if answers := [text for note, text in notes if note.cause in OTHER_ANSWERS]:
        widgets.footnote(*answers)
    method = scenario.power.approximation
    widgets.footnote(
        f"Assumed: {wording.inline(wording.describe_correlation(scenario))}",
        f"Power is for {describe_test(result)}, of {wording.describe_estimand(scenario)}.",
        f"{_APPROXIMATIONS[method]} is used." * (method != "marginal"),
        *(text for note, text in notes if note.cause not in OTHER_ANSWERS),
    )


def show_protocol(result: PowerResult) -> None:
    widgets.finding(
        "A methods paragraph with every input and convention. The button at its corner copies it."
    )
    st.code(methods_paragraph(result, __version__), language=None, wrap_lines=True)
    widgets.download_table("Download the numbers", result.table, "power.csv")
