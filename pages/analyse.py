"""The visitor's own trial under every working model."""

from swcore.ui.analyse.reading import understood_trial
from swcore.ui.analyse.results import show_analysis
from swcore.ui.analyse.source import choose_source
from swcore.ui.shell import page
from swcore.ui.widgets import footnote

with page("analyse"):
    source = choose_source()
    footnote(source.about or f"Showing {source.name}.")
    if understood := understood_trial(source):
        show_analysis(source, *understood)
