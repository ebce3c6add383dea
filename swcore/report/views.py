"""Each result's headline, figures and table, as its page shows them. `Shown` reads these."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, singledispatch

import pandas as pd
import plotly.graph_objects as go

from swcore.analysis.primary_result import Answer
from swcore.analysis.result import TrialAnalysis, models_of
from swcore.designs.search import DesignProposals
from swcore.errors import InputError, suggest
from swcore.formatting import counted
from swcore.large_sample.correlation_matrices import MatrixComparison, gap_finding
from swcore.published.check import Reproduction
from swcore.published.compare import RESULT_COLUMNS, agreement_finding
from swcore.published.labels import row_labels
from swcore.report.documents.simulation import result_figures
from swcore.report.figures import matrices, performance, stress
from swcore.report.figures.claims import against_print
from swcore.report.figures.designs import leading, path_figure, proposal_grid
from swcore.report.figures.effects import effect_curves
from swcore.report.figures.forest import forest_plot
from swcore.report.figures.joining import joined
from swcore.report.figures.maps import map_figure
from swcore.report.figures.power import contours, simulated_powers
from swcore.report.figures.primary_result import answer_figure, trust_figure
from swcore.report.figures.sweeps import SweepFigures
from swcore.report.sentences import designs, simulation
from swcore.report.sentences.maps import MEASURES, caveats, map_headline
from swcore.report.sentences.power import prior_answer
from swcore.report.sentences.simulated_power import real_answer
from swcore.report.sentences.stress_test import ranking_finding
from swcore.report.sentences.trust_check import trust_finding
from swcore.robustness.maps import PerformanceMap
from swcore.robustness.stress.ranking import Ranking
from swcore.robustness.trust_check import TrustCheck
from swcore.simulation.result import Simulation
from swcore.simulation.table import NO_RESULT
from swcore.sizing.solve import PowerCalculation
from swcore.sizing.surfaces import PowerSurface, resolution, span_finding, usual_plane
from swcore.study.nulls import is_null

_ALPHA = 0.05

Drawing = Callable[[], go.Figure | list[go.Figure]]


@dataclass(frozen=True)
class View:
    """Nothing is computed until asked for. The first of `figures` is the main one."""

    headline: Callable[[], str]
    figures: Mapping[str, Drawing]
    table: Callable[[], pd.DataFrame]

    def figure(self, which: str | None) -> go.Figure:
        which = next(iter(self.figures)) if which is None else which
        if which not in self.figures:
            raise InputError(f"plot: there is no figure {which!r}. {suggest(which, self.figures)}")
        drawn = self.figures[which]()
        return joined(drawn) if isinstance(drawn, list) else drawn


@singledispatch
def view_of(result: object) -> View:
    raise TypeError(f"No view is registered for {type(result).__name__}.")


@view_of.register
def _simulation(result: Simulation) -> View:
    scenario, table, null = result.scenario, result.table, is_null(result.scenario)

    def of_measure(measure: str) -> go.Figure:
        if scenario.sweep:
            return SweepFigures(result, measure).overview()
        return performance.main_figure(table, measure, scenario.alpha, null=bool(null))

    def zip_plot() -> go.Figure:
        if "zip" not in (drawn := result_figures(result)):
            raise InputError(NO_RESULT)
        return drawn["zip"]

    measures = ("coverage", *table["measure"].unique())
    figures: dict[str, Drawing] = {measure: partial(of_measure, measure) for measure in measures}
    if not scenario.sweep:
        figures["spread"] = partial(performance.claimed_and_actual, table)
        figures |= {"zip": zip_plot, "effect": partial(effect_curves, result)}
    wide = partial(performance.wide_table, table, null=null)
    return View(partial(simulation.headline, result), figures, wide)


def _usual_contours(result: PowerCalculation | PowerSurface) -> go.Figure:
    return contours(usual_plane(result.scenario, resolution(result.scenario, 50)))


@view_of.register
def _power(result: PowerCalculation) -> View:
    figures: dict[str, Drawing] = {"power": partial(_usual_contours, result)}
    if (found := result.simulated) is None:
        return View(partial(prior_answer, result, "Power"), figures, lambda: result.table)
    figures = {"simulated": lambda: simulated_powers(found, result.values)} | figures
    return View(partial(real_answer, found), figures, lambda: result.table)


@view_of.register
def _power_grid(grid: PowerSurface) -> View:
    figures = {"power": lambda: contours(grid) if grid.axes else _usual_contours(grid)}
    return View(partial(span_finding, grid), figures, lambda: grid.table)


@view_of.register
def _designs(result: DesignProposals) -> View:
    names = (leading(result), *result.proposals)
    figures = {name: partial(proposal_grid, result.proposals[name], name) for name in names}
    if result.path:
        figures["path"] = partial(path_figure, result)
    table = partial(designs.comparison, result, result.proposals)
    return View(partial(designs.headline, result), figures, table)


@view_of.register
def _map(result: PerformanceMap) -> View:
    figures = {m: partial(map_figure, result, m, 420) for m in MEASURES if m in result.values}
    said = f"{map_headline(result, 'coverage')} {caveats(result, 'coverage')}"
    return View(lambda: said.strip(), figures, lambda: result.table)


@view_of.register
def _matrices(result: MatrixComparison) -> View:
    figures = {
        "periods": partial(matrices.by_period, result),
        "people": partial(matrices.by_person, result),
    }
    return View(partial(gap_finding, result), figures, lambda: result.table)


@view_of.register
def _analysis(result: TrialAnalysis) -> View:
    model = next(iter(models_of(result).values()))
    trial, link = model.trial, model.fitter.link.name
    name = trial.kind.effect_names[link]
    usual = ("model", trial.kind.mild_sandwich, "CR3", "jackknife")
    # Effects on different scales share no axis, and no sentence.
    alike = [n for n, other in models_of(result).items() if other.fitter.link.name == link]

    def forest() -> go.Figure:
        rows = result.intervals(alpha=_ALPHA)
        shown = rows[rows["se"].isin(usual) & rows["model"].isin(alike)]
        return forest_plot(shown, name, link, 1 - _ALPHA)

    said = f"The {name} under {counted(len(alike), 'working model')}."
    return View(lambda: said, {"forest": forest}, lambda: result.table)


def answered_view(result: TrialAnalysis, answer: Answer) -> View:
    plain = _analysis(result)
    figures = {"answer": lambda: answer_figure(answer)} if answer.primary else {}
    return View(partial(" ".join, answer.sentences), {**figures, **plain.figures}, plain.table)


@view_of.register
def _trust(check: TrustCheck) -> View:
    figures = {"coverage": lambda: trust_figure(check)}
    return View(partial(trust_finding, check), figures, lambda: check.table)


@view_of.register
def _rank(result: Ranking) -> View:
    figures = {
        "rivals": partial(stress.rivals, result),
        "doubts": partial(stress.under_each_doubt, result),
    }
    columns = result.table.columns
    return View(partial(ranking_finding, result), figures, lambda: result.shown[columns])


@view_of.register
def _check(result: Reproduction) -> View:
    compared = result._compared
    if compared is None:
        compared = result.table.assign(trials=0, discrepancy="", shown=result.table["verdict"])

    def printed() -> list[go.Figure]:
        labels = row_labels(result.table.drop(columns=RESULT_COLUMNS))
        return against_print({"Rerun": compared}, labels)

    return View(partial(agreement_finding, compared), {"printed": printed}, lambda: result.table)
