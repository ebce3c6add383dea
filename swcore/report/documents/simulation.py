"""A simulation as one HTML file that needs no network."""

import pandas as pd
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from swcore import wording
from swcore.correlation.resolved import resolve
from swcore.fitting.estimators import ESTIMATORS
from swcore.formatting import as_stated, inline, listed
from swcore.inference.methods import DEGREES_OF_FREEDOM
from swcore.report.documents import html
from swcore.report.documents.html import figure_html, section
from swcore.report.figures import performance, trial
from swcore.report.figures.effects import effect_curves
from swcore.report.figures.sweeps import SweepFigures
from swcore.report.sentences import simulation
from swcore.report.simulation_files import archive
from swcore.rules.analysis import model_labels
from swcore.rules.check import sweep_points
from swcore.simulation.result import Simulation, target_for
from swcore.study.nulls import is_null
from swcore.version import __version__

_MEASURES = (
    "Coverage is the share of intervals that hold the true value. The rejection rate is the type I "
    "error where there is no effect, and the power otherwise. The error in the claimed SE compares "
    "the average standard error with the SD of the estimates. Monte Carlo standard errors, in "
    "brackets, follow Morris, White and Crowther (2019). Failed fits are counted and left out of "
    "the other measures; singular fits are counted and kept."
)


def result_figures(result: Simulation) -> dict[str, go.Figure]:
    scenario, table = result.scenario, result.table
    null, measures = is_null(scenario), ("coverage", "se_error_pct", "rejection", "bias")
    if scenario.sweep:
        return {measure: SweepFigures(result, measure).overview() for measure in measures}
    figures = {
        m: performance.by_method(table, m, scenario.alpha, null=bool(null)) for m in measures
    }
    figures["spread"] = performance.claimed_and_actual(table)
    figures |= {f"effect-{index + 1}": drawn for index, drawn in enumerate(effect_curves(result))}
    covered = simulation.measured(table, "coverage").dropna(subset="value").query("df != ''")
    if not covered.empty:
        worst, estimates = covered.loc[covered["value"].idxmin()], result.estimates()
        method, link = ["model", "se", "df"], target_for(result, worst["model"]).link
        own = estimates[(estimates[method] == worst[method]).all(axis=1)]
        title = f"Zip plot: {worst['model']}, {worst['method']}"
        figures["zip"] = performance.zip_plot(own, scenario.alpha, title, link)
    return figures | {"design": trial.design_grid(resolve(scenario).schedule)}


def figures_archive(result: Simulation) -> bytes:
    pages = {
        f"{name}.html": figure_html(figure, script="directory", whole_page=True)
        for name, figure in result_figures(result).items()
    }
    return archive(pages | {"plotly.min.js": get_plotlyjs()})


def _methods(result: Simulation) -> list[str]:
    scenario, lines = result.scenario, []
    for name, spec in zip(model_labels(scenario.analysis), scenario.analysis, strict=True):
        title = getattr(ESTIMATORS.get(spec.model), "title", "The structure that made the data")
        errors = listed([se.replace("model", "model-based") for se in spec.se])
        rules = listed([inline(DEGREES_OF_FREEDOM[df].title) for df in spec.df])
        mean = wording.planned_mean_model(spec, scenario.design)
        lines.append(
            f"{name}: {title}, with {mean}. Standard errors: {errors}. Intervals: {rules}."
        )
        if spec.permutations:
            lines[-1] += f" A permutation test used up to {spec.permutations:,} reallocations."
    return [*lines, wording.spell_out((), (se for spec in scenario.analysis for se in spec.se))]


def _tables(wide: pd.DataFrame, names: int) -> str:
    """A few measures at a time, beside the `names` columns that say whose they are."""
    parts = (
        wide.iloc[:, [*range(names), *range(start, min(start + 4, wide.shape[1]))]]
        for start in range(names, wide.shape[1], 4)
    )
    return "<br>".join(part.to_html(index=False, border=0) for part in parts)


def html_report(result: Simulation) -> str:
    scenario, table = result.scenario, result.table
    first = sweep_points(scenario)[0][1]
    aim = (
        f"To see whether {as_stated(1 - scenario.alpha)} intervals and tests from "
        f"{listed(list(dict.fromkeys(table['model'])))} can be trusted when the truth "
        f"is {first.truth.structure}."
    )
    design, *truth = wording.describe_plan(first)
    findings = list(result.notes)
    if not scenario.sweep:
        findings += [simulation.se_error_finding(table), simulation.fits_finding(table)]
    wide = performance.wide_table(table, null=is_null(scenario))
    body = [
        *section("Aims", aim),
        *section("Design", design, *filter(None, [wording.describe_sweep(scenario)])),
        *section("Truth", *truth),
        *section("Estimand", f"The target is {wording.describe_estimand(first)}."),
        *section("Methods", *_methods(result)),
        *section("Measures", _MEASURES),
        *section("Results", *findings),
        html.side_by_side(result_figures(result).values()),
        f'<div class="wide">{_tables(wide, len(scenario.sweep) + 3)}</div>',
        *section("To repeat it"),
        f"<p>swcore {__version__}, seed {scenario.seed}, {scenario.replicates:,} trials a "
        "scenario. Save this as a file and give it to <code>swcore simulate</code>:</p>",
        html.code(scenario.to_toml()),
    ]
    return html.document("Simulation report", simulation.headline(result), body)
