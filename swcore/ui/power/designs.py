"""Better designs: each proposal as a grid, under other truths, and one click from the scenario."""

from functools import partial

import streamlit as st

from swcore.designs.proposal import Proposal, costs_of, with_design
from swcore.designs.search import DesignProposals, better_designs
from swcore.report.figures.designs import leading, path_figure, proposal_grid, removed
from swcore.report.sentences import designs
from swcore.sizing.solve import PowerCalculation
from swcore.ui import running, state, widgets
from swcore.ui.controls import fields

_COSTS = ("cost_cluster", "cost_period", "cost_person")


def _adopt(proposal: Proposal) -> None:
    before, design = state.draft()["design"], proposal.scenario.to_dict()["design"]
    st.session_state["design-before"] = before, design
    state.load(state.draft() | {"design": design})
    state.view().pop("removed", None)


def _undo() -> None:
    state.load(state.draft() | {"design": st.session_state.pop("design-before")[0]})


def _step(result: DesignProposals) -> int:
    assert result.path is not None
    step, last = state.view().get("removed"), result.path.steps
    step = min(max(step, 0), last) if type(step) is int else removed(result)
    if last:
        label = "Pairs of cells removed" if result.path.unit == "pair" else "Cells removed"
        about = "Each step gives up the cells that tell least about the effect."
        st.slider(label, 0, last, help=about, **widgets.remembered("removed", step))
    return step


def _buttons(result: DesignProposals, proposal: Proposal, current: bool) -> None:
    usable = current and proposal.scenario.design != result.scenario.design
    with st.container(horizontal=True):
        st.button(
            "Use this design",
            type="primary" if usable else "secondary",
            on_click=partial(_adopt, proposal),
            disabled=not usable,
            help="Make it the scenario's design, here and on every other page.",
        )
        if st.session_state.get("design-before", (None, None))[1] == state.draft()["design"]:
            st.button("Go back", on_click=_undo, help="Return to the design that you had before.")


def _costs(result: DesignProposals) -> None:
    plan, priced = fields.section("power"), any(costs_of(result.scenario))
    with st.popover("Costs", icon=":material/payments:", key="costs"):
        hint = "" if priced else " Give some to find the cheapest design."
        st.caption(f"In any one currency.{hint}")
        for name in _COSTS:
            # A cost out of range would hide this tab, and with it the box to correct it in.
            key = plan.declared(name)
            ends = float(key.limits["ge"]), float(key.limits["le"])
            shown = plan.bind(name, float(plan[name] or 0))
            st.number_input(key.label, *ends, step=float(key.step or 1), format="%g", **shown)


def _show(result: DesignProposals, current: bool) -> None:
    widgets.finding(designs.headline(result))
    proposals = dict(result.proposals)
    offered, titles = list(proposals)[1:] or ["planned"], designs.TITLES.get
    with st.container(horizontal=True):
        name = widgets.switch(
            "Proposal", offered, "proposal", default=leading(result), titles=titles
        )
        _costs(result)
    grid, beside = st.columns(2, gap="medium")
    with beside:
        if name == "fewer_cells" and (step := _step(result)) != removed(result):
            design = result.after(step).design
            work = running.call(with_design, proposals["planned"].scenario, design)
            moved = running.finished("design-step", work, doing="Removing cells")
            proposals[name], step = (moved, step) if moved else (proposals[name], removed(result))
        proposal = proposals[name]
        widgets.finding(designs.describe(result, proposal))
        widgets.finding(designs.caution(result, proposal))
        _buttons(result, proposal, current)
        if name == "fewer_cells":
            figure = path_figure(result, (step, proposal))
            widgets.chart(figure.update_layout(height=230), "path")
    with grid:
        widgets.chart(proposal_grid(proposal, name), "proposal", designs.describe(result, proposal))
    widgets.table(designs.comparison(result, proposals))
    widgets.assumptions(designs.legend(result), notes=result.notes)


def proposals(planned: PowerCalculation) -> None:
    above, status = st.container(), st.container()
    with above, widgets.explained():
        work = running.call(better_designs, planned.scenario)
        answer = running.live("better-designs", work, doing="Searching designs", status=status)
        if answer.value is not None:
            _show(answer.value, answer.current)
