"""A paper's conclusions, each with the figure that tests it."""

import streamlit as st

from swcore.claims.compare import origin_note
from swcore.claims.conclusions import CONTRADICTED, SUPPORTED, UNDECIDED, Conclusion, examine
from swcore.figures.claims import conclusion_panels
from swcore.simulation.performance import RATES
from swcore.ui.claims.runs import choose_paper, stored_or_fresh
from swcore.ui.controls.analysis import df_title
from swcore.ui.widgets import as_text, choose, download_table, footnote, headline, panels
from swcore.wording import inline, listed

_ICONS = {SUPPORTED: "check_circle", CONTRADICTED: "cancel", UNDECIDED: "help"}


def _df_sentence(conclusion: Conclusion) -> str:
    rules = dict.fromkeys(inline(df_title(probe.df)) for probe in conclusion.probes)
    return f"Intervals and tests use {listed(list(rules))}." * (conclusion.measure in RATES)


def paper_conclusions() -> None:
    left, right = st.columns(2)
    with left:
        paper = choose_paper()
    offered = {conclusion.title: conclusion for conclusion in paper.conclusions}
    with right:
        about = "What the paper concludes from its simulations, in our words."
        title = choose("Conclusion", list(offered), f"check-conclusion-{paper.key}", about)
    conclusion = offered[title]
    st.markdown(f"**In our words** (the paper's {conclusion.shown_in}): {conclusion.statement}")
    run, origin = stored_or_fresh(paper, title, "figure", lambda: conclusion.probes)
    table = conclusion.table(run.results)
    whole, parts = examine(conclusion, table)
    footnote(origin_note(origin, table["replicates"]))
    headline(whole.sentence)
    st.markdown(
        "  \n".join(
            f":material/{_ICONS[part.verdict]}: **{part.verdict.capitalize()}.** "
            f"{as_text(part.sentence)}"
            for part in parts
        )
    )
    panels(conclusion_panels(conclusion, table), "conclusion")
    footnote(
        _df_sentence(conclusion),
        "Each point is one setting. The dashed "
        "line is what a sound method gives, and any band is its Monte Carlo range. The bounds in "
        "the tests are ours. A test of all settings passes when nine in ten results meet its bound "
        "and none misses by more than Monte Carlo error; one that says 'can' passes when a result "
        "meets it by more than that error.",
        f"Source: {paper.citation}",
    )
    download_table("Save the points", table, f"{paper.key}-conclusion.csv")
