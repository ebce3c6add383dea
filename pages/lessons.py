"""Short lessons, a glossary and a workshop plan."""

from swcore.ui import widgets
from swcore.ui.lessons import show_lessons, show_text
from swcore.ui.shell import page

with page("lessons") as title_row:
    name, tab = widgets.tabs(["Lessons", "Glossary", "Workshop plan"], "lessons-tab")
    with tab:
        if name == "Lessons":
            show_lessons(title_row)
        else:
            show_text("glossary" if name == "Glossary" else "workshop")
