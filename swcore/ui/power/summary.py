"""All the numbers of a plan, and its paragraph for a protocol."""

import math
from functools import partial

import numpy as np
import streamlit as st

from swcore.formatting import as_stated, percent
from swcore.report.documents.plan import plan_report
from swcore.report.figures import contours
from swcore.report.sentences.power import count_or_not, shown_effect
from swcore.report.sentences.protocol import methods_paragraph, prior_rows
from swcore.sizing.beliefs import describe_prior
from swcore.sizing.comparisons import power_curve
from swcore.sizing.notes import power_range
from swcore.sizing.solve import PowerCalculation, WorstCase, cluster_rule
from swcore.study import parameters
from swcore.ui import running, widgets
from swcore.ui.controls.axes import freed
from swcore.ui.power import simulated
from swcore.ui.power.main_contours import Overview
from swcore.version import __version__

_DOUBT_HELP = (
    "Power averaged over what the correlations may be. It can hide a long tail of low powers.",
    "How likely it is that the correlations are such that the trial has the target power.",
    "With one chance in ten, the correlations leave the trial less power than this.",
    "The chance of a significant result in the hoped-for direction, with the effect in doubt too.",
)


def _numbers(result: PowerCalculation) -> None:
    values, target = result.values, result.values["target"]
    metric, aim = partial(st.metric, width="content"), f"for {as_stated(target)}"
    about = "The chance of a significant result, if the truth is as you set it."
    metric("Power", percent(values["power"], target), help=about)
    if "power_individual" in values:
        about = (
            f"The power of an analysis of people, not of period means. Clusters {aim}: "
            f"{count_or_not(values['clusters_needed_individual'])}. The other numbers and the "
            "figures are for an analysis of cluster-period means."
        )
        metric("On individuals", percent(values["power_individual"], target), help=about)
    if not math.isnan(values.get("power_over_sizes", math.nan)):
        low, high = (values[f"power_over_sizes_{p}th_percentile"] for p in (10, 90))
        about = (
            "The mean power over the sizes that the trial may get; 8 in 10 draws give "
            f"{power_range(low, high, target)}. Clusters {aim}: "
            f"{count_or_not(values['clusters_needed_over_sizes'])}. The other numbers "
            "leave out this luck of the draw."
        )
        metric("Mean over sizes", percent(values["power_over_sizes"], target), help=about)
    about = f"At the present size, {cluster_rule(result.scenario)}."
    metric(f"Clusters {aim}", count_or_not(values["clusters_needed"]), help=about)
    about = "People in each cell, with the present number of clusters."
    metric(f"Size {aim}", count_or_not(values["size_needed"]), help=about)
    detectable = not math.isnan(values["detectable_effect"])
    effect = shown_effect(result, "detectable_effect") if detectable else "out of reach"
    metric("Detectable effect", effect, help="The smallest effect that reaches the target power.")
    about = "The variance, relative to an individually randomised trial with as many observations."
    metric("Design effect", f"{values['design_effect']:.3g}", help=about)
    if "optimal_control_share" in values:
        about = "The allocation that gives the smallest variance."
        metric("Best control share", f"{values['optimal_control_share']:.0%}", help=about)


def _worst_curve(result: PowerCalculation, worst: WorstCase) -> None:
    scenario, values = result.scenario, result.values
    low, high = parameters.usual_range(scenario, "clusters")
    x = parameters.spaced("clusters", low, np.fmax(high, 1.2 * worst.clusters_needed), 60)
    varied = freed(scenario, list(worst.ranges))[0]
    each = [(varied, {"clusters": x} | at) for at in ({}, worst.at)]
    if found := running.each("power-tab", power_curve, each):
        curves = dict(zip(("As assumed", "At the worst point"), found, strict=True))
        own = (values["clusters"], values["power"])
        widgets.chart(contours.power_curves("clusters", x, curves, values["target"], own), "worst")


def show_summary(overview: Overview) -> None:
    result, worst = overview.result, overview.worst
    if result.scenario.power.prior:
        with st.container(horizontal=True, gap="medium"):
            for (title, value, needs), about in zip(prior_rows(result), _DOUBT_HELP, strict=True):
                with st.container(width=250, gap=None):
                    st.metric(title, value, help=about)
                    widgets.footnote(needs)
        widgets.footnote(describe_prior(result.scenario), "At the star:")
    with st.container(horizontal=True, gap="medium"):
        _numbers(result)
    if worst and worst.at:
        if result.scenario.design.sizes is None:
            _worst_curve(result, worst)
        said = f"Clusters are counted {cluster_rule(result.scenario).removeprefix('counting ')}."
        if (share := worst.impossible_share) > 0:
            said += (
                f" {share:.0%} of the combinations in your ranges are impossible, and are left out."
            )
        widgets.footnote(said)
    result = simulated.joined_to(result)
    widgets.finding("A methods paragraph with every input and convention. One click selects it.")
    # As code it would have a button to copy it, but bring 0.6 MB of highlighter to a first visit.
    st.container(key="paragraph", border=True).text(methods_paragraph(result, __version__))
    with st.container(horizontal=True):
        about = "One file with the answer, the figures, this paragraph and the scenario."
        report = partial(plan_report, result, overview.grid, worst)
        if overview.grid:
            widgets.download("Download the report", report, "plan.html", about)
        widgets.download_table("Download the numbers", result.table, "power.csv")
