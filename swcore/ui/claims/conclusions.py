"""A paper's conclusions, each with the figure that tests it."""

import streamlit as st

from swcore.formatting import inline, listed
from swcore.published.compare import origin_note
from swcore.published.conclusions import CONTRADICTED, SUPPORTED, UNDECIDED, Conclusion, examine
from swcore.report.figures.claims import conclusion_panels
from swcore.simulation.performance import RATES
from swcore.ui.claims.runs import choose_paper, stored_or_fresh
from swcore.ui.controls.analysis import df_title
from swcore.ui.controls.cards import card
from swcore.ui.widgets import (
    as_text,
    assumptions,
    choose,
    download_table,
    footnote,
    headline,
    panels,
    stage,
)

_ICONS = {SUPPORTED: "check_circle", CONTRADICTED: "cancel", UNDECIDED: "help"}


def _df_sentence(conclusion: Conclusion) -> str:
    rules = dict.fromkeys(inline(df_title(probe.df)) for probe in conclusion.probes)
    return f"Intervals and tests use {listed(list(rules))}." * (conclusion.measure in RATES)


def paper_conclusions() -> None:
    controls, answer = stage(0.3)
    with controls, st.container(), card("What was concluded", "paper"):
        paper = choose_paper()
        offered = {conclusion.title: conclusion for conclusion in paper.conclusions}
        about = "What the paper concludes from its simulations, in our words."
        title = choose("Conclusion", list(offered), f"check-conclusion-{paper.key}", about)
        conclusion = offered[title]
        st.markdown(f"In our words (the paper's {conclusion.shown_in}): {conclusion.statement}")
    run, origin = stored_or_fresh(paper, title, "figure", lambda: conclusion.probes, controls)
    table = conclusion.table(run.results)
    whole, parts = examine(conclusion, table)
    with answer:
        headline(whole.sentence)
        panels(conclusion_panels(conclusion, table), "conclusion")
        footnote(origin_note(origin, table["replicates"]))
    st.markdown(
        "  \n".join(
            f":material/{_ICONS[part.verdict]}: **{part.verdict.capitalize()}.** "
            f"{as_text(part.sentence)}"
            for part in parts
        )
    )
    assumptions(
        _df_sentence(conclusion),
        "Each point is one setting. The dashed "
        "line is what a sound method gives, and any band is its Monte Carlo range. The bounds in "
        "the tests are ours. A test of all settings passes when nine in ten results meet its bound "
        "and none misses by more than Monte Carlo error; one that says 'can' passes when a result "
        "meets it by more than that error.",
        f"Source: {paper.citation}",
    )
    download_table("Save the points", table, f"{paper.key}-conclusion.csv")
