"""What a wrong working model costs, over a plane of truths."""

from swcore.ui import state
from swcore.ui.controls.sidebar import sidebar
from swcore.ui.controls.toolbar import toolbar
from swcore.ui.misspecification import show_map
from swcore.ui.shell import page

with page("misspecification"):
    sidebar()
    toolbar("simulate", "power")
    show_map(state.scenario(analyses=False))
