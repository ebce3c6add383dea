"""The parts of the Start page."""

from functools import partial

import streamlit as st

from swcore import wording
from swcore.report.figures import start
from swcore.ui import running, widgets
from swcore.ui.controls.cards import card

_WAYS_IN = {
    "I teach or learn": (
        "Predict what goes wrong, then watch it.",
        {"lessons": "Take a lesson", "simulate": "Simulate your own"},
    ),
    "I review a paper": (
        "Rerun a claim, or refit a trial's own data.",
        {"check": "Check a claim", "analyse": "Analyse a trial"},
    ),
    "I plan a trial": (
        "Find a size when the ICC is only a guess.",
        {"power": "Size a trial", "misspecification": "Map the risk"},
    ),
}


def the_point() -> None:
    seed = st.session_state.setdefault("start-seed", 1)
    place, status = st.container(), st.container()
    work = running.call(start.simulate_decay, seed)
    decay = running.live("start", work, doing="Simulating", status=status, wait=2).value
    if decay is None:
        return
    usual, robust = decay.coverage[start.OPENING]
    sentence = (
        f"If the correlation within a cluster fades by {1 - start.KEPT[start.OPENING]:.0%} each "
        f"period, the usual 95% interval of a stepped wedge trial covers the truth in {usual:.0%} "
        f"of trials. A robust one covers it in {robust:.0%}."
    )
    with place:
        widgets.headline(sentence)
        widgets.chart(start.decay_figure(decay), "main", sentence)
        with st.container(horizontal=True, vertical_alignment="center"):
            widgets.footnote("Each line is a simulated trial; × marks one that misses the truth.")
            reseed = partial(st.session_state.update, {"start-seed": seed + 1})
            st.button("Simulate again", icon=":material/refresh:", type="tertiary", on_click=reseed)
        widgets.assumptions(
            f"The first {start.SHOWN} trials are drawn, and the slider sets the CAC. The usual "
            "interval is from the exchangeable model (EXCH) with its own standard error, and the "
            "robust one from its jackknife (CR3).",
            wording.describe_run(start.scenario_at(start.KEPT[start.OPENING], decay.seed)),
        )


def ways_in() -> None:
    widgets.finding("swcore shows what the wrong model does to a cluster randomised trial.")
    for index, (title, (about, links)) in enumerate(_WAYS_IN.items()):
        with card(title, f"way-{index}"):
            widgets.finding(about)
            with st.container(horizontal=True):
                for page, label in links.items():
                    st.page_link(f"pages/{page}.py", label=label)
