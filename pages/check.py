"""Rerun a published table or a manuscript's claim, and see where the two agree."""

from swcore.ui.claims.conclusions import paper_conclusions
from swcore.ui.claims.own import own_claim
from swcore.ui.claims.ranking import which_holds_up
from swcore.ui.claims.tables import published_tables
from swcore.ui.shell import page
from swcore.ui.widgets import tabs

PARTS = {
    "Published tables": published_tables,
    "Conclusions": paper_conclusions,
    "My own claim": own_claim,
    "Which analysis holds up?": which_holds_up,
}

with page("check"):
    chosen, container = tabs(list(PARTS), "check-tab")
    with container:
        PARTS[chosen]()
