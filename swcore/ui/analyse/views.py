"""The tabs under the answer."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import streamlit as st

from swcore import wording
from swcore.analysis import model_reports as reports
from swcore.analysis.as_truth import CELL_VALUES
from swcore.analysis.primary import default_models
from swcore.analysis.primary_result import PERMUTATIONS, Answer
from swcore.analysis.question import Question
from swcore.analysis.result import TrialAnalysis, ignored_people
from swcore.errors import UndefinedError
from swcore.families import natural_effect
from swcore.fitting.estimator import Estimator
from swcore.formatting import as_stated, inline, listed, p_number
from swcore.inference.allocations import check_permutable, count_allocations
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS
from swcore.inference.permutation import Permuted, no_interval
from swcore.io.trial import Trial
from swcore.report.figures import forest, matrices, weights
from swcore.report.sentences import trial as findings
from swcore.ui import running, state, widgets
from swcore.ui.analyse.choices import FOREST, Choices
from swcore.ui.analyse.source import TrialFile
from swcore.ui.widgets import finding, footnote

_PILOT_PERMUTATIONS = (9, 99)

_T = TypeVar("_T")
_View = Callable[["TrialOnPage"], None]


@dataclass(frozen=True, eq=False)
class TrialOnPage:
    source: TrialFile
    key: Hashable
    question: Question
    report: reports.Report
    chosen: Choices
    answer: Answer

    @property
    def intervals(self) -> pd.DataFrame:
        return self.report.intervals(self.chosen.df)

    @property
    def trial(self) -> Trial:
        return self.question.trial

    @property
    def result(self) -> TrialAnalysis:
        return self.report.result

    @property
    def link(self) -> str:
        return self.question.link

    @property
    def effect(self) -> str:
        return self.question.effect

    def compute(
        self, slot: str, key: Hashable, function: Callable[..., _T], *args: Any
    ) -> _T | None:
        """`function(question, *args)` on the queue."""
        question = self.question
        return self.source.run(
            slot, (self.key, key), lambda steps: steps.call(function, question, *args), "Computing"
        )

    def model(self, about: str, default: str = "", name: str = "focus") -> reports.ModelReport:
        """The visitor's pick, by default the primary model."""
        models, primary = self.report.models, self.answer.fitter
        default = default or (primary.name if primary else next(iter(models)))
        titles = {each: wording.model_words(each) for each in models}
        return models[self.source.select(name, "Model", titles, default, about)]


def _model_assumptions(shown: TrialOnPage) -> str:
    columns = next(iter(shown.report.models.values())).covariates
    covariates = f" They adjust for {listed(columns)}." if columns else ""
    models_by_estimand: dict[str, list[str]] = {}
    for name, model in shown.report.models.items():
        models_by_estimand.setdefault(model.estimand, []).append(name)
    usual, *others = models_by_estimand
    estimands = "".join(f"; for {listed(models_by_estimand[words])}, {words}" for words in others)
    levels = ""
    if shown.link == "logit":
        levels = " A mixed model's odds ratio is within a cluster, and a GEE's is the population's."
    return (
        f"{shown.trial.schedule.clusters} independent clusters. Intervals: "
        f"{inline(DEGREES_OF_FREEDOM[shown.chosen.df].title)}. "
        f"The estimand is {usual}{estimands}. All models have "
        f"{findings.mean_model_words(shown.question)}.{covariates}{levels}"
    )


def _forest(shown: TrialOnPage) -> None:
    alpha = shown.question.alpha
    rows = shown.intervals[shown.intervals["se"].isin(shown.chosen.errors)]
    if not rows.empty:
        widgets.chart(forest.forest_plot(rows, shown.effect, shown.link, 1 - alpha), "forest")
    footnote(
        "An interval that crosses the dashed line is compatible with no effect.",
        _model_assumptions(shown),
        wording.spell_out(rows["model"], filter(STANDARD_ERRORS.get, shown.chosen.errors)),
    )
    if ignoring := ignored_people(shown.trial, cast(Any, shown.report.models)):
        footnote(*ignoring)
    noted = (row for row in rows.itertuples() if row.note)
    notes = dict.fromkeys(f"{row.se} is not drawn for {row.model}. {row.note}" for row in noted)
    widgets.show_notes(notes, open_up_to=2)


def _four_digits(table: pd.DataFrame) -> None:
    widgets.table(table, dict.fromkeys(table.select_dtypes("float"), "%.4g"))


def _table(shown: TrialOnPage) -> None:
    finding("Every model with every standard error.")
    clusters = shown.trial.schedule.clusters
    _four_digits(findings.interval_table(shown.intervals, shown.effect, shown.link, clusters))
    footnote(_model_assumptions(shown))
    with st.container(horizontal=True):
        widgets.download_table("Download the intervals", shown.intervals, "intervals.csv")
        widgets.download_table("Download every quantity", shown.result.table, "quantities.csv")
    tests = shown.result.table[shown.result.table["quantity"].str.startswith("p_global")]
    if not tests.empty:
        finding("The global test of no effect at any time, by standard error:")
        wide = tests.pivot_table("value", "model", "quantity", sort=False).reset_index()
        titles = {name: name.replace("p_global_", "p, ") for name in wide} | {"model": "Model"}
        widgets.table(wide.rename(columns=titles))


def _correlation(shown: TrialOnPage) -> None:
    if shown.trial.schedule.sizes.max() == 1:
        widgets.show_notes([CELL_VALUES])
    finding(findings.best_fitting(shown.result))
    widgets.table(findings.model_table(shown.result))
    table = shown.compute("correlation", None, reports.observed_correlation, shown.report.models)
    if table is None or table.empty:
        return
    models = list(table.columns[3:])
    names = [name for name in models if not name.endswith(("-RI", "OLS", "independence"))] or models
    curves = {
        name.replace("observed", "Observed"): (table["distance"].to_numpy(), table[name].to_numpy())
        for name in ("observed", *names)
    }
    observed = table["observed"].to_numpy()
    finding(
        f"The observed correlation within a cluster is {observed[0]:z.3f}."
        if len(observed) == 1
        else f"The observed correlation within a cluster goes from {observed[0]:z.3f} "
        f"for the closest pairs to {observed[-1]:z.3f} for the furthest."
    )
    title = "Observed against fitted correlation"
    figure = matrices.against_distance(
        curves, title, schedule=shown.trial.schedule, dots="Observed"
    )
    widgets.chart(figure, "observed")
    footnote(
        "Observed values come from the residuals of an independence fit. They run a little "
        "low with few clusters, and are noisy at long distances."
    )


def _averaging(model: reports.ModelReport, link: str) -> None:
    """What the model averages, and the tests of whether that matters."""
    found = dict(zip(model.table["quantity"], model.table["value"], strict=True))
    weighting = findings.weights_sentence(*model.weights) if model.weights else ""
    tests = " ".join(findings.tests_in_words(found))
    finding(f"{model.fitter.name} aims at {model.estimand}. {weighting} {tests}")
    if model.weights and len(model.weights[0].by_exposure) > 1:
        about, by = "The weights are at this model's fitted variances.", weights.VIEWS
        view = widgets.choose("Show by", list(by), "weights-by", about, titles=by.get, buttons=True)
        widgets.chart(weights.weights_figure(*model.weights, view), "weights")
    if rows := findings.four_estimates(found, link):
        _four_digits(pd.DataFrame(rows))


def _influence(shown: TrialOnPage) -> None:
    model = shown.model("The model that this tab describes.")
    _averaging(model, shown.link)
    without, estimate = model.influence, model.estimate
    if isinstance(without, str):
        finding(without)
        return
    if without["estimate"].isna().any():
        finding(
            "The effect cannot be estimated without one of the clusters, so the result rests "
            "on it entirely."
        )
        return
    most = without.loc[(without["estimate"] - estimate).abs().idxmax()]
    before, after = (natural_effect(shown.link, value) for value in (estimate, most["estimate"]))
    finding(
        f"Leaving out cluster {most['cluster']} moves the {shown.effect} most, from "
        f"{before:.3g} to {after:.3g}."
    )
    widgets.chart(forest.influence_plot(without, estimate, shown.effect, shown.link), "influence")
    if model.fitter.models_mean:
        note = "The correlations stay at their estimates from all clusters."
        if not shown.trial.kind.linear:
            note += " For a binary or count outcome this is one step of the refit."
        footnote(note)
    widgets.download_table("Download for every cluster", without, "influence.csv")


def _reallocate(
    question: Question, fitter: Estimator, allocations: int, steps: running.Steps
) -> Permuted:
    """Small tests come first, only to measure what the real one will cost."""
    counts = (*_PILOT_PERMUTATIONS, PERMUTATIONS)
    sizes = [min(count, allocations) for count in counts]
    for done, count in enumerate(counts):
        steps.progress(sum(sizes[:done]), sum(sizes))
        found = steps.call(reports.permuted, question, fitter, count, size=sizes[done])
    return found


def _permutation(shown: TrialOnPage) -> None:
    try:
        check_permutable(shown.trial.schedule)
    except UndefinedError as reason:
        finding(str(reason))
        return
    model = shown.model("Its estimate is the test statistic.")
    allocations, alpha = count_allocations(shown.trial.schedule), shown.question.alpha
    direct = partial(_reallocate, shown.question, model.fitter, allocations)
    found = shown.source.run("permutation", (shown.key, model.fitter.name), direct, "Reallocating")
    if found is None:
        return
    how = (
        f"exact, over all {allocations:,} allocations"
        if allocations <= PERMUTATIONS
        else f"from {PERMUTATIONS:,} random reallocations (seed 1)"
    )
    p_value, lower, upper, failed = (values[0] for values in found)
    if np.isnan(p_value):
        finding("No reallocation could be fitted.")
    elif why := no_interval(model.fitter, min(allocations, PERMUTATIONS + 1), alpha):
        finding(
            f"The permutation p-value is {p_number(p_value)}, {how}. There is no interval. {why}"
        )
    else:
        finding(
            f"The {as_stated(1 - alpha)} permutation interval runs from {lower:.3g} to "
            f"{upper:.3g}, and "
            f"the two-sided p-value is {p_number(p_value)}, {how}."
        )
    if allocations * alpha < 2:
        finding(
            f"With so few allocations it cannot fall below {min(2 / allocations, 1):.2g}, however "
            "large the effect."
        )
    footnote(
        f"{failed:,} refits failed and were left out." if failed else "",
        "Sequences are reallocated among clusters and the model is refitted each time. The "
        "test assumes that randomisation was restricted only by any strata or batches named, "
        "and can reject too often when the effect varies between clusters.",
    )


def _as_truth(shown: TrialOnPage) -> None:
    about = "Its fitted correlations and effect become the truth."
    fitter = shown.model(about, shown.report.fitters[0].name, "truth-model").fitter
    if (found := shown.compute("truth", fitter.name, reports.as_truth, fitter)) is None:
        return
    data, notes = found
    # The simplest usual model is the one that a planner most needs to try against this truth.
    usual = sorted(default_models(shown.trial, shown.link), key=lambda each: each.analyse_order)
    analyses = [{"model": (*usual, fitter)[0].name, "se": ["model", "CR3"]}]
    scenario = state.scenario_of(data | {"analysis": analyses})
    finding(" ".join(wording.describe_plan(scenario)))
    footnote(
        *notes,
        "Only these summaries are carried over, not your data. Power at an effect you have "
        "just estimated says nothing new: type the effect that matters.",
    )
    about = "Opens that page with this design and truth."
    with st.container(horizontal=True):
        for page in ("simulate", "power"):
            label = f"Use this as the truth on {page.capitalize()}"
            if st.button(label, type="primary", help=about):
                state.open_in(page, scenario)


def _one_of(shown: TrialOnPage, name: str, views: Mapping[str, _View], menu: bool = False) -> None:
    """Each of `views` was once a tab, which a released link may name."""
    linked = str(state.view().get("analyse-tab"))
    titles = {"Forest plot": "Plot", "Correlation": "Observed and fitted"}
    with st.container(horizontal=True, vertical_alignment="center"):
        view = widgets.switch(
            "Show", list(views), name, default=linked, titles=lambda view: titles.get(view, view)
        )
        if menu:
            widgets.menu("Models and SEs", "more-models", partial(shown.chosen.draw, FOREST))
    views[view](shown)


_EVERY_MODEL = {"Forest plot": _forest, "Table": _table, "Permutation test": _permutation}
_CORRELATIONS = {"Correlation": _correlation, "Use as the truth": _as_truth}
VIEWS: dict[str, _View] = {
    "Forest plot": partial(_one_of, name="analyse-every", views=_EVERY_MODEL, menu=True),
    "Correlation": partial(_one_of, name="analyse-correlation", views=_CORRELATIONS),
    "Weights and influence": _influence,
}
RENAMED = {"Influence": "Weights and influence", "Use as the truth": "Correlation"}
