"""Power and sample size, with their sensitivity to what is not known."""

from swcore.ui import state, widgets
from swcore.ui.controls.sidebar import sidebar
from swcore.ui.controls.toolbar import toolbar
from swcore.ui.power import comparisons, details, sensitivity, summary
from swcore.ui.shell import page
from swcore.ui.stand_ins import plannable

VIEWS = {
    "Contours": sensitivity.contours,
    "Worst case": sensitivity.uncertain,
    "Curves": sensitivity.curves,
    "Structures": comparisons.structures,
    "Designs": comparisons.designs,
    "Cells and sizes": details.cells,
    "Check by simulation": details.by_simulation,
    "Protocol": summary.show_protocol,
}

with page("power"):
    sidebar(test=summary.plan_controls)
    toolbar("power", "simulate")
    result = summary.cached_plan(plannable(state.scenario(analyses=False)))
    summary.show_answer(result)
    name, tab = widgets.tabs(list(VIEWS), "power-tab")
    with tab:
        VIEWS[name](result)
