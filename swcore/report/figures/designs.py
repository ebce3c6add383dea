"""Better designs: a proposal's grid, the path of removals, and their part of the report."""

from collections.abc import Callable
from functools import partial
from html import escape

import numpy as np
import plotly.graph_objects as go

from swcore.correlation.resolved import schedule_of
from swcore.designs.proposal import Proposal
from swcore.designs.search import DesignProposals, better_designs
from swcore.errors import InputError
from swcore.report.documents.html import figure_html, section
from swcore.report.figures import theme
from swcore.report.figures.trial import design_grid
from swcore.report.sentences import designs
from swcore.scenario.model import Scenario


def proposal_grid(proposal: Proposal, name: str) -> go.Figure:
    schedule, title = schedule_of(proposal.scenario.design), designs.TITLES[name]
    if name == "draw":
        rows = [f"{i + 1} (sequence {s + 1})" for i, s in enumerate(schedule.sequence)]
        return design_grid(schedule, clusters=rows, title=f"{title}: people in each cell")
    return design_grid(schedule, title=f"{title}: people in each cell")


def leading(result: DesignProposals) -> str:
    """The proposal to show first."""
    first = ("cheapest", "draw", designs.most_precise(result), "fewer_cells", "planned")
    return next(name for name in first if name and name in result.proposals)


def path_figure(result: DesignProposals, shown: tuple[int, Proposal] | None = None) -> go.Figure:
    """Power, or else precision, as cells are given up. `shown` is a step to mark."""
    path = result.path
    assert path is not None
    step, proposal = shown or (removed(result), result.proposals["fewer_cells"])
    if designs.has_power(result):
        along, title = result.powers | {step: proposal.power}, "Power"
        shapes = theme.rule(result.scenario.power.target, "y")
    else:
        along, title = dict(enumerate(path.variances[0] / path.variances)), "Precision kept"
        shapes = []
    steps = sorted(along)
    hover = {"hovertemplate": "%{x} removed: %{y:.1%}<extra></extra>"}
    traces = [
        theme.line(steps, [along[s] for s in steps], title, theme.BLUE, symbol="circle", **hover),
        theme.points([step], [along[step]], "Shown", theme.ORANGE, size=15, **hover),
    ]
    unit = "Pairs of cells" if path.unit == "pair" else "Cells"
    x = theme.axis(f"{unit} removed", dtick=max(int(np.ceil(path.steps / 10)), 1))
    y = theme.axis(title, tickformat=".0%", range=[0, 1.05])
    heading = f"{title} as cells are removed"
    return theme.figure(traces, x, y, title=heading, shapes=shapes, showlegend=False)


def removed(result: DesignProposals) -> int:
    """The steps taken by the proposal with fewer cells."""
    return int(result.values[f"{result.path.unit}s_removed"]) if result.path else 0


def figures_of(result: DesignProposals) -> dict[str, Callable[[], list[go.Figure]]]:
    def grid(name: str) -> list[go.Figure]:
        return [proposal_grid(result.proposals[name], name)]

    figures: dict[str, Callable[[], list[go.Figure]]]
    figures = {name: partial(grid, name) for name in (leading(result), *result.proposals)}
    return figures | ({"path": lambda: [path_figure(result)]} if result.path else {})


def report_section(scenario: Scenario) -> list[str]:
    """HTML for the planner's report."""
    try:
        result = better_designs(scenario)
    except InputError as error:
        return section("Better designs", [problem.partition(": ")[2] for problem in error.problems])
    table = designs.comparison(result, result.proposals).to_html(index=False, border=0)
    proposed = list(result.proposals.items())[1:]
    said = [
        f"{designs.TITLES[name]}. {designs.describe(result, each)} {designs.caution(result, each)}"
        for name, each in proposed
    ]
    figures = [proposal_grid(each, name) for name, each in proposed]
    figures += [path_figure(result)] if result.path else []
    return [
        *section("Better designs", [designs.headline(result), *said]),
        f'<div class="wide">{table}</div>',
        *(f"<p>{escape(text)}</p>" for text in (designs.legend(result), *result.notes)),
        f'<div class="figures">{"".join(map(figure_html, figures))}</div>',
    ]
