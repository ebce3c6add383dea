"""The parts of the Start page."""

import streamlit as st

from swcore import wording
from swcore.figures.performance import zip_plot
from swcore.io.presets import presets
from swcore.simulation import findings
from swcore.ui import running, state, widgets

_SHOWN = 60
_METHODS = {"model": "The usual analysis", "CR3": "With a robust standard error"}
_WAYS_IN = (
    (
        "Learn",
        "Short lessons: predict, run, and find out why.",
        ("lessons", "Take a lesson"),
        ("simulate", "Simulate your own"),
    ),
    (
        "Review",
        "Rerun a paper's table, or refit a trial's data.",
        ("check", "Check a claim"),
        ("analyse", "Analyse a trial"),
    ),
    (
        "Plan",
        "Power, when you do not know the ICC.",
        ("power", "Find the sample size"),
        ("misspecification", "Map the risk"),
    ),
)


def the_point() -> None:
    """One live figure: the same trials, with intervals that fail and intervals that hold."""
    seed = st.session_state.setdefault("start-seed", 1)
    analysis = [{"model": "EXCH", "se": list(_METHODS)}]
    scenario = state.scenario_of(presets("simulate")[0].data | {"analysis": analysis, "seed": seed})
    if (result := running.simulate("start", scenario)) is None:
        return
    coverage = {row.se: row.value for row in findings.rows_of(result.table, "coverage")}
    widgets.headline(
        f"We just simulated {scenario.replicates:,} stepped wedge trials in which clusters "
        "drift and respond differently. "
        f"The usual 95% interval covered the truth in {coverage['model']:.0%} of them; a "
        f"robust one, in {coverage['CR3']:.0%}."
    )
    estimates = result.estimates()
    figures = [
        zip_plot(
            estimates[estimates["se"] == se],
            scenario.alpha,
            f"{name}: {coverage[se]:.0%} cover",
            in_order=_SHOWN,
        )
        for se, name in _METHODS.items()
    ]
    for figure in figures:
        figure.layout.xaxis.range, figure.layout.height = figures[-1].layout.xaxis.range, 340
    widgets.panels(figures, "start")
    ways_in()
    with st.container(horizontal=True, vertical_alignment="center"):
        st.button(
            "Simulate again",
            icon=":material/refresh:",
            on_click=st.session_state.update,
            args=({"start-seed": seed + 1},),
            help="New trials, from a new seed.",
        )
    widgets.footnote(
        f"Each line is one trial's interval; the first {_SHOWN} are drawn. The usual analysis "
        "is Hussey and Hughes's "
        "exchangeable model (EXCH) with its own standard error, and the robust one is CR3.",
        wording.describe_run(scenario),
    )


def ways_in() -> None:
    for column, (title, about, *links) in zip(st.columns(3, border=True), _WAYS_IN, strict=True):
        column.markdown(f"**{title}.** {about}")
        with column.container(horizontal=True):
            for page, label in links:
                if st.button(label, type="primary" if page == links[0][0] else "secondary"):
                    st.switch_page(f"pages/{page}.py")
