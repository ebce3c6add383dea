"""A plan as one HTML file, for a protocol or a funder."""

from functools import partial

import pandas as pd

from swcore import wording
from swcore.correlation.resolved import resolve
from swcore.designs.search import better_designs
from swcore.errors import InputError
from swcore.formatting import listed
from swcore.report.documents import html
from swcore.report.documents.html import figure_html, section
from swcore.report.figures.designs import path_figure, proposal_grid
from swcore.report.figures.power import contours, simulated_powers
from swcore.report.figures.trial import design_grid
from swcore.report.sentences import designs
from swcore.report.sentences.power import answer, prior_answer, worst_answer
from swcore.report.sentences.protocol import methods_paragraph, prior_rows
from swcore.report.sentences.simulated_power import real_answer, real_notes
from swcore.scenario.model import Scenario
from swcore.sizing.solve import PowerCalculation, WorstCase
from swcore.sizing.surfaces import PowerSurface, resolution, span_finding, usual_plane
from swcore.version import __version__

_table = partial(html.table, na_rep="out of reach", float_format="{:.6g}".format)


def _by_formula(
    result: PowerCalculation, grid: PowerSurface | None, worst: WorstCase | None
) -> list[str]:
    scenario = result.scenario
    grid = grid or usual_plane(scenario, resolution(scenario, 50))
    goals = ("Clusters", "Cluster size", "Detectable effect")
    body = section("What would reach the target", *dict.fromkeys(answer(result, g) for g in goals))
    said = [span_finding(grid), *grid.notes]
    if worst:
        ranges = [
            f"{wording.label(k)} {low:g} to {high:g}" for k, (low, high) in worst.ranges.items()
        ]
        said += [f"Your ranges: {listed(ranges)}.", worst_answer(result, worst, "Clusters")]
    if scenario.power.prior:
        said += [prior_answer(result, wanted) for wanted in ("Power", "Clusters")]
    body += section("What is in doubt", *said)
    if scenario.power.prior:
        body.append(_table(pd.DataFrame(prior_rows(result), columns=["", "As planned", "Needs"])))
    return [*body, figure_html(contours(grid, worst.ranges if worst else None))]


def _better_designs(scenario: Scenario) -> list[str]:
    try:
        result = better_designs(scenario)
    except InputError as error:
        return section("Better designs", *(each.partition(": ")[2] for each in error.problems))
    proposed = list(result.proposals.items())[1:]
    said = [
        f"{designs.TITLES[name]}. {designs.describe(result, each)} {designs.caution(result, each)}"
        for name, each in proposed
    ]
    figures = [proposal_grid(each, name) for name, each in proposed]
    figures += [path_figure(result)] if result.path else []
    return [
        *section("Better designs", designs.headline(result), *said),
        html.table(designs.comparison(result, result.proposals)),
        *html.paragraphs([designs.legend(result), *result.notes]),
        html.side_by_side(figures),
    ]


def plan_report(
    result: PowerCalculation, grid: PowerSurface | None = None, worst: WorstCase | None = None
) -> str:
    scenario, found, formula = result.scenario, result.simulated, "power" in result.values
    lead = real_answer(found) if found and not formula else answer(result, "Power")
    body = section("The trial", *wording.describe_plan(scenario))
    body.append(figure_html(design_grid(resolve(scenario).schedule)))
    if formula:
        body += _by_formula(result, grid, worst)
    if found:
        body += section("Your analysis, in simulation", real_answer(found), *real_notes(found))
        body.append(figure_html(simulated_powers(found, result.values)))
    if formula:
        body += _better_designs(scenario)
        body += section("For the protocol", methods_paragraph(result, __version__))
    body += [*section("All the numbers"), _table(result.table)]
    again = f"Save this as a file, and give it to the power command of swcore {__version__}."
    body += [*section("To repeat it", again), html.code(scenario.to_toml())]
    return html.document(
        ": ".join(filter(None, ["Power and sample size", scenario.title])), lead, body
    )
