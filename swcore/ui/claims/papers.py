"""A paper's tables beside their rerun, and its conclusions with the figures that test them."""

from collections.abc import Sequence
from functools import lru_cache

import pandas as pd
import streamlit as st

from swcore.formatting import counted, inline, listed
from swcore.published.agreement import TOO_BRIEF, VERDICTS, limit
from swcore.published.compare import agreement_finding, cell_finding, compare, origin_note
from swcore.published.conclusions import CONTRADICTED, SUPPORTED, UNDECIDED, Conclusion, examine
from swcore.published.labels import row_labels, setting_name, varying_settings
from swcore.published.paper import Cell, Paper, probes_of
from swcore.published.stored import Run
from swcore.report.figures.claims import against_print, conclusion_panels
from swcore.simulation.performance import RATES
from swcore.ui import state, widgets
from swcore.ui.claims.runs import choose_paper, stored_or_fresh
from swcore.ui.controls.analysis import df_title
from swcore.ui.controls.cards import card
from swcore.ui.widgets import as_text, choose, finding, footnote

_DESCRIBED, _REPRODUCED = "As described", "As it reproduces"
_ALL = "all"
_HEADINGS = {
    "shown": "Verdict",
    "value": "Printed",
    "ours": "Rerun",
    "mcse": "Joint error",
    "z": "z",
    "replicates": "Paper's trials",
    "trials": "Rerun's trials",
    "discrepancy": "Known discrepancy",
}
_ICONS = {SUPPORTED: "check_circle", CONTRADICTED: "cancel", UNDECIDED: "help"}


def _heading(column: str) -> str:
    return _HEADINGS.get(column) or setting_name(column)


@lru_cache(maxsize=64)
def _printed(paper: Paper, number: str) -> tuple[pd.DataFrame, list[Cell]]:
    rows = paper.rows([number])
    return rows, paper.cells(rows)


@lru_cache(maxsize=16)
def _readings(paper: Paper, number: str, run: Run) -> dict[str, pd.DataFrame]:
    rows, cells = _printed(paper, number)
    names = [_DESCRIBED, _REPRODUCED] if any(cell.reproduced for cell in cells) else [_DESCRIBED]
    return {
        name: compare(rows, cells, run.results, as_reproduced=name == _REPRODUCED) for name in names
    }


def published_tables() -> None:
    controls, answer = widgets.stage(0.3)
    with controls, st.container(), card("What was printed", "paper"):
        paper = choose_paper()
        titles = {number: f"Table {number}: {title}" for number, title in paper.tables.items()}
        about = "The tables whose values could be read from the paper."
        number = choose("Table", list(titles), f"check-table-{paper.key}", about, titles=titles.get)
    rows, cells = _printed(paper, number)
    run, origin = stored_or_fresh(
        paper, number, "table", lambda: probes_of(cells, (False, True)), controls
    )
    readings = _readings(paper, number, run)
    described, labels = readings[_DESCRIBED], row_labels(rows)
    with answer:
        widgets.headline(agreement_finding(described))
        widgets.panels(against_print(readings, labels), "printed")
        footnote(origin_note(origin, described["trials"]))
    for known in dict.fromkeys(cell.discrepancy for cell in cells if cell.discrepancy):
        st.info(f"**Known discrepancy: {as_text(known.title)}.** {as_text(known.account)}")
    if _REPRODUCED in readings:
        finding(f"In the other reading, {inline(agreement_finding(readings[_REPRODUCED]))}")

    widgets.assumptions(
        "The joint error combines the Monte Carlo "
        "errors of the paper and of the rerun; bars are 1.96 of them. A cell differs when its gap, "
        f"less the rounding of print, exceeds {limit(len(rows)):.1f} joint errors, which allows "
        f"for comparing {counted(len(rows), 'cell')}, and an exact test (for a rate) or a t test "
        "confirms it. One that does not differ is too brief to tell if the rerun is far shorter "
        "than the paper's, and could not tell 95% from 93%.",
        f"Source: {paper.citation} Values were transcribed by machine from a scan.",
    )
    _cell_table(paper, number, run, labels)


def _filtered(key: str, compared: pd.DataFrame, varying: Sequence[str]) -> pd.DataFrame:
    verdicts = [_ALL, *VERDICTS, TOO_BRIEF]
    verdict = choose("Verdict", verdicts, "check-verdict", "List only these cells.", buttons=True)
    keep = (compared["shown"] == verdict) | (verdict == _ALL)
    with st.expander("Filter by setting or method"):
        columns, about = st.columns(3), "List only cells with these values."
        for index, name in enumerate(varying):
            values = compared[name].astype(str)
            with columns[index % 3]:
                chosen = widgets.choose_several(
                    _heading(name),
                    list(values.unique()),
                    f"check-{key}-{name}",
                    about,
                    [],
                    placeholder="Any",
                )
            keep &= values.isin(chosen) | (not chosen)
    return compared[keep].sort_values("z", key=abs, ascending=False, kind="stable")


def _cell_table(paper: Paper, number: str, run: Run, labels: pd.Series) -> None:
    (rows, cells), readings = _printed(paper, number), _readings(paper, number, run)
    key, varying = f"{paper.key}-{number}", varying_settings(rows)
    st.subheader("Cell by cell", anchor=False)
    reading = _DESCRIBED
    if len(readings) > 1:
        about = "Follow the paper's text, or the reading that gives its printed values."
        reading = choose("Reading", list(readings), "check-reading", about, buttons=True)
    shown = _filtered(key, readings[reading], varying)
    if shown.empty:
        finding("No cell of this table passes these filters.")
        return
    finding(
        f"Listing {len(shown):,} of {counted(len(cells), 'cell')}, largest gap first. Tick a "
        "row to open it on the Simulate page."
    )
    first, last = list(_HEADINGS)[:5], list(_HEADINGS)[5:]
    picked = widgets.table(
        shown[[*first, *varying, *last]].rename(columns=_heading),
        {"Printed": "%g", "Rerun": "%.4g", "Joint error": "%.2g", "z": "%.1f"},
        # A tick is a position, so it must not outlive the rows that it was made among.
        key=f"cells-{key}-{reading}-{hash(tuple(shown.index))}",
        on_select="rerun",
        selection_mode="single-row",
    ).selection.rows
    index = shown.index[picked[0] if picked else 0]
    lead = "Ticked row" if picked else "First row"
    finding(f"{lead} ({labels[index]}). {cell_finding(shown.loc[index])}")
    with st.container(horizontal=True):
        about = (
            "Its design, truth, method and seed, ready to change. A regression coefficient opens "
            "one setting of its grid. Fits that a paper left out are kept there."
        )
        if st.button("Open this row in Simulate", icon=":material/open_in_new:", help=about):
            source = cells[index].source(reading == _REPRODUCED)
            state.open_in("simulate", source.scenario(run.replicates, run.seed))
        widgets.download_table("Save these rows", shown.drop(columns="shown"), f"{key}.csv")


def _df_sentence(conclusion: Conclusion) -> str:
    rules = dict.fromkeys(inline(df_title(probe.df)) for probe in conclusion.probes)
    return f"Intervals and tests use {listed(list(rules))}." if conclusion.measure in RATES else ""


def paper_conclusions() -> None:
    controls, answer = widgets.stage(0.3)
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
        widgets.headline(whole.sentence)
        widgets.panels(conclusion_panels(conclusion, table), "conclusion")
        footnote(origin_note(origin, table["replicates"]))
    lines = [
        f":material/{_ICONS[part.verdict]}: **{part.verdict.capitalize()}.** "
        f"{as_text(part.sentence)}"
        for part in parts
    ]
    st.markdown("  \n".join(lines))
    widgets.assumptions(
        _df_sentence(conclusion),
        "Each point is one setting. The dashed "
        "line is what a sound method gives, and any band is its Monte Carlo range. The bounds in "
        "the tests are ours. A test of all settings passes when nine in ten results meet its bound "
        "and none misses by more than Monte Carlo error; one that says 'can' passes when a result "
        "meets it by more than that error.",
        f"Source: {paper.citation}",
    )
    widgets.download_table("Save the points", table, f"{paper.key}-conclusion.csv")
