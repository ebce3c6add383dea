"""Better designs: a proposal's grid, and the path of removals."""

import numpy as np
import plotly.graph_objects as go

from swcore.correlation.resolved import schedule_of
from swcore.designs.proposal import Proposal
from swcore.designs.search import DesignProposals
from swcore.report.figures import theme
from swcore.report.figures.trial import design_grid
from swcore.report.sentences import designs


def proposal_grid(proposal: Proposal, name: str) -> go.Figure:
    schedule = schedule_of(proposal.scenario.design)
    title = f"{designs.TITLES[name]}: people in each cell"
    rows = [f"{i + 1} (sequence {s + 1})" for i, s in enumerate(schedule.sequence)]
    return design_grid(schedule, clusters=rows if name == "draw" else None, title=title)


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
    hover: theme.Trace = {"hovertemplate": "%{x} removed: %{y:.1%}<extra></extra>"}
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
