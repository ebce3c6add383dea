"""What every result has in a notebook: a figure, a short `repr`, and an HTML view."""

from dataclasses import fields
from html import escape
from textwrap import shorten
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    import plotly.graph_objects as go

    from swcore.report.views import View

_SHOWN_ROWS = 30
_SHOWN_NOTES = 12


class Shown:
    """It is mixed into a record whose view is registered in `report/views.py`."""

    @classmethod
    def of(cls, record: Any, **more: Any) -> Self:
        return cls(**{field.name: getattr(record, field.name) for field in fields(record)}, **more)

    def _view(self) -> "View":
        from swcore.report.views import view_of  # Plotly waits until a result is shown.

        return view_of(self)

    def plot(self, which: str | None = None) -> "go.Figure":
        """The page's main figure, or the one named. docs/python.md lists the names."""
        return self._view().figure(which)

    @property
    def headline(self) -> str:
        """The answer in a sentence, as the page gives it."""
        return self._view().headline()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {shorten(self.headline, 240, placeholder=' …')}>"

    def _repr_html_(self) -> str:
        view, notes = self._view(), list(getattr(self, "notes", ()))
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
