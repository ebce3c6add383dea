"""The test, the answer, and the paragraph for a protocol."""

import math
from functools import lru_cache

import streamlit as st

from swcore import __version__, wording
from swcore.families import effect_name, natural_effect
from swcore.inference.methods import DEGREES_OF_FREEDOM
from swcore.planning.power import alpha_of, effect_link
from swcore.planning.protocol import describe_test, methods_paragraph
from swcore.planning.solve import PowerResult, plan_power
from swcore.ui import state, widgets
from swcore.ui.controls import edits
from swcore.ui.controls.analysis import TIME_MODELS
from swcore.ui.controls.fields import section

_TESTS = {"t": "t test (noncentral)", "z": "z test", "shifted_t": "Shifted t (Wang et al.)"}
_GOALS = ("Power", "Clusters", "Cluster size", "Detectable effect")

cached_plan = lru_cache(maxsize=64)(plan_power)


def plan_controls() -> None:
    fields, draft = section("power"), state.draft()
    fields.slide("target", 0.5, 0.99, 0.01, "Target power")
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
        fields.select(
            "approximation",
            {"marginal": "Marginal model", "hussey_hughes": "Hussey and Hughes's approximation"},
            "Variance",
        )


def _effect(result: PowerResult, quantity: str) -> str:
    return f"{natural_effect(effect_link(result.scenario), result.values[quantity]):.3g}"


def _answer(result: PowerResult, goal: str) -> str:
    values, scenario = result.values, result.scenario
    name = effect_name(scenario.truth.outcome, effect_link(scenario))
    name = f"{'an' if name[0] == 'o' else 'a'} {name}"
    target, clusters = f"{values['target']:.0%} power", f"{values['clusters']:.0f} clusters"
    unit = "a provider" if scenario.design.kind == "four_level" else "a cluster-period"
    if goal == "Detectable effect":
        if math.isnan(values["detectable_effect"]):
            return f"No possible effect reaches {target} with {clusters}."
        return (
            f"With {clusters}, the trial has {target} to detect {name} of "
            f"{_effect(result, 'detectable_effect')}."
        )
    if values["effect"] == 0:
        return (
            "This scenario has no effect, so there is nothing to detect. Set an effect in the "
            "sidebar, or solve for the detectable one."
        )
    aim = f"to detect {name} of {_effect(result, 'effect')}"
    if goal == "Power":
        return f"With {clusters}, the trial has {values['power']:.1%} power {aim}."
    if goal == "Clusters":
        if math.isnan(values["clusters_needed"]):
            return f"No practical number of clusters gives {target} {aim}."
        return f"The trial needs {values['clusters_needed']:,.0f} clusters for {target} {aim}."
    if math.isnan(values["size_needed"]):
        return (
            f"With {clusters}, no practical cluster size gives {target} {aim}. The most that any "
            f"size can reach is {values['most_power_at_any_size']:.1%}."
        )
    return (
        f"With {clusters}, the trial needs {values['size_needed']:,.0f} people {unit} for "
        f"{target} {aim}."
    )


def show_answer(result: PowerResult) -> None:
    values, scenario = result.values, result.scenario
    goal = widgets.choose(
        "Solve for", _GOALS, "goal", "Everything else stays as in the sidebar.", buttons=True
    )
    widgets.headline(_answer(result, goal))

    def count(quantity: str) -> str:
        return "out of reach" if math.isnan(values[quantity]) else f"{values[quantity]:,.0f}"

    target = f"{values['target']:.0%}"
    detectable = (
        "out of reach"
        if math.isnan(values["detectable_effect"])
        else _effect(result, "detectable_effect")
    )
    figures = [
        (
            "Power",
            f"{values['power']:.1%}",
            "The chance of a significant result, if the truth is as in the sidebar.",
        ),
        (
            f"Clusters for {target}",
            count("clusters_needed"),
            "At the present size, in steps that keep the allocation to sequences.",
        ),
        (
            f"Size for {target}",
            count("size_needed"),
            "People in each cell, with the present number of clusters.",
        ),
        ("Detectable effect", detectable, "The smallest effect that reaches the target power."),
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
    with st.container(horizontal=True, gap="medium"):
        for title, value, about in figures:
            st.metric(title, value, help=about, width="content")
    approximation = " Hussey and Hughes's approximation is used." * (
        scenario.power.approximation == "hussey_hughes"
    )
    widgets.footnote(
        f"Assumed: {wording.inline(wording.describe_correlation(scenario))}",
        f"Power is for {describe_test(result)}, of "
        f"{wording.describe_estimand(scenario)}.{approximation}",
        *result.notes,
    )


def show_protocol(result: PowerResult) -> None:
    widgets.finding(
        "A methods paragraph with every input and convention. The button at its corner copies it."
    )
    st.code(methods_paragraph(result, __version__), language=None, wrap_lines=True)
    widgets.download_table("Download the numbers", result.table, "power.csv")
