"""What lies below the first screen. A tab with several views offers them as buttons."""

from collections.abc import Callable
from contextlib import suppress

from swcore.errors import InputError
from swcore.sizing.power import no_formula
from swcore.sizing.solve import PowerCalculation
from swcore.ui import state, widgets
from swcore.ui.power import comparisons, designs, details, simulated, summary
from swcore.ui.power.choices import RANGES
from swcore.ui.power.main_contours import Overview

SUMMARY = "Numbers and protocol"

# Each tab's key in the view, and its views. Only the open one is computed.
TABS: dict[str, tuple[str, dict[str, Callable[[PowerCalculation], None]]]] = {
    "What if": ("power-if", {"Curves": comparisons.curves, "Structures": comparisons.structures}),
    "Your real analysis": (
        "power-real",
        {"As you will analyse it": simulated.real, "Check by simulation": simulated.check},
    ),
    "Better designs": (
        "power-better",
        {
            "Proposals": designs.proposals,
            "Designs": comparisons.designs,
            "Cells and sizes": details.cells,
        },
    ),
}
_HOMES = {view: tab for tab, (_, views) in TABS.items() for view in views}


def follow_released_tab() -> None:
    """Released links name a view as their tab."""
    view = state.view()
    if (old := str(view.get("power-tab"))) == "Worst case":
        view.setdefault("doubt", RANGES)
    elif old in _HOMES:
        view[TABS[_HOMES[old]][0]] = old
        view["power-tab"] = _HOMES[old]


def show_tabs(overview: Overview | None) -> None:
    if overview is None:
        with suppress(InputError):  # The error is shown in place of the answer.
            if no_formula(state.scenario(analyses=False)):
                with widgets.explained():
                    simulated.real(None)
        return
    name, tab = widgets.tabs([SUMMARY, *TABS], "power-tab")
    with tab:
        if name == SUMMARY:
            summary.show_summary(overview)
            return
        key, views = TABS[name]
        views[widgets.switch("View", list(views), key)](overview.result)
