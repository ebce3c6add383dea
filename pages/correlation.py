"""The true correlation beside what a working model would settle on."""

from swcore.ui.controls.sidebar import sidebar
from swcore.ui.controls.toolbar import toolbar
from swcore.ui.correlation import checked_or_explained, show_correlation
from swcore.ui.shell import page

with page("correlation"):
    sidebar(means=False)
    toolbar("simulate", "power")
    if scenario := checked_or_explained():
        show_correlation(scenario)
