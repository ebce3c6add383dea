"""What every result has in a notebook: a figure, a short `repr`, and an HTML view."""

from html import escape
from importlib import import_module
from textwrap import shorten
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import plotly.graph_objects as go

_SHOWN_ROWS = 30
_SHOWN_NOTES = 12


def _view(result: object) -> Any:
    # Figures are drawn from results, so a result finds its view only when asked for it.
    return import_module("swcore.report.views").view_of(result)


class Shown:
    """A subclass has `table` and `notes`, is a dataclass with `repr=False`, and has its view
    registered in `report/views.py`."""

    def plot(self, which: str | None = None) -> "go.Figure":
        """The page's main figure, or the one named. docs/python.md lists the names."""
        return _view(self).figure(which)

    @property
    def headline(self) -> str:
        """The answer in a sentence, as the page gives it."""
        return _view(self).headline()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {shorten(self.headline, 240, placeholder=' …')}>"

    def _repr_html_(self) -> str:
        view, notes = _view(self), list(getattr(self, "notes", ()))
        if (more := len(notes) - _SHOWN_NOTES) > 1:
            notes[_SHOWN_NOTES:] = [f"Another {more:,} are in .notes."]
        table = view.table().to_html(
            index=False, border=0, max_rows=_SHOWN_ROWS, na_rep="", float_format="{:.6g}".format
        )
        lines = "".join(f"<li>{escape(note)}</li>" for note in notes)
        # The classes keep a notebook from reading a user's dollar signs as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{escape(view.headline())}</strong></p>{table}<ul>{lines}</ul></div>"
        )
