"""The visitor's own trial: one answer, and how far other analyses move it."""

from swcore.ui.analyse.results import show_page
from swcore.ui.shell import page

with page("analyse") as title_row:
    show_page(title_row)
