"""Check a manuscript's claim or a published table, and stress-test the choice of analysis."""

import streamlit as st

from swcore.io import links
from swcore.ui import state
from swcore.ui.claims.manuscript_claim import own_claim
from swcore.ui.claims.papers import paper_conclusions, published_tables
from swcore.ui.claims.stress_test import which_holds_up
from swcore.ui.controls.toolbar import link_menu, toolbar
from swcore.ui.shell import page
from swcore.ui.widgets import tabs

OF_SCENARIO = {"My own claim": own_claim, "Which analysis holds up?": which_holds_up}
OF_PAPERS = {"Published tables": published_tables, "Conclusions": paper_conclusions}
PARTS = OF_SCENARIO | OF_PAPERS

with page("check") as title_row:
    # A link that names no tab has always meant the published tables.
    linked = links.PARAMETER in st.query_params
    state.view().setdefault("check-tab", next(iter(OF_PAPERS if linked else OF_SCENARIO)))
    chosen, container = tabs(list(PARTS), "check-tab")
    with title_row:
        if chosen in OF_SCENARIO:
            toolbar("check", "simulate", "power")
        else:
            link_menu()
    with container:
        PARTS[chosen]()
