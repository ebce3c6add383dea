"""Small pieces that all pages use."""

import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import pandas as pd
import plotly.graph_objects as go
import streamlit as st
from streamlit.delta_generator import DeltaGenerator

from swcore.errors import InputError, UndefinedError
from swcore.formatting import counted, inline
from swcore.io.exports import to_csv
from swcore.ui import state
from swcore.ui.charts import chart as chart
from swcore.wording import label

_HEAD_START_SECONDS = 0.12
_Option = TypeVar("_Option")
_KEY_OF_PROBLEM = re.compile(
    r"((?:design|truth|power|analysis\[(\d+)\])[.\w]*\.(\w+))( \(\S+\))?: "
)
_MARKUP = re.compile(r"[\\`*\[\]<>$~#|&]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|^[-+=]|(?<=^\d)\.")
# Streamlit finds links, emoji, icons and arrows in text that is already unescaped, so an invisible
# word joiner goes inside each.
_AUTO_FORMATTED = re.compile(
    r"(?<=:)(?=//|[\w+/-]+:)|(?<=www)(?=\.)|(?<=@)|(?<![^ ][-<>~])(?<=[-<>~])(?=[-=>]+( |$))", re.I
)


def as_text(text: object) -> str:
    """Escape Markdown, so that what a user typed is shown and never interpreted."""
    inert = _AUTO_FORMATTED.sub("\u2060", " ".join(str(text).split()))
    return _MARKUP.sub(lambda match: "\\" + match[0], inert)


def stage(
    share: float = 0.47, *, long_headline: bool = False
) -> tuple[DeltaGenerator, DeltaGenerator]:
    """The first screen: controls, which take `share` of the width, beside the answer."""
    row = st.container(key="stage-long" if long_headline else "stage")
    controls, answer = row.columns([share, 1 - share], gap="medium")
    return controls, answer.container(key="answer")


@contextmanager
def first(answer: DeltaGenerator) -> Iterator[None]:
    """Fill the answer before the controls. After a slider has moved, pause so that the browser
    draws the answer without waiting for the rest of the page."""
    with answer:
        yield
    if st.session_state.pop("sliding", False) and st.context.url:
        time.sleep(_HEAD_START_SECONDS)


def menu(label: str, key: str, content: Callable[[], None], **options: Any) -> None:
    """A button that opens `content`, which runs only while it is open."""
    popover = st.popover(label, key=key, on_change="rerun", **options)
    # A fixed width keeps the menu from moving as it fills.
    with popover, st.container(width=290):
        if popover.open:
            with explained():
                content()


def assumptions(*sentences: str, notes: Sequence[str] = ()) -> None:
    """All that a result rests on, folded under one line."""
    title = "Assumptions"
    if notes:
        title += f", and {counted(len(notes), 'note')} on this result"
    lines = [as_text(" ".join(sentences)), "", *(f"- {as_text(note)}" for note in notes)]
    st.expander(title, type="compact").markdown("\n".join(lines))


def headline(sentence: str) -> None:
    """The page's one main finding."""
    st.container(key="headline").markdown(as_text(sentence))


def finding(sentence: str) -> None:
    """The sentence above a figure or table."""
    st.markdown(as_text(sentence))


def footnote(*sentences: str) -> None:
    st.caption(as_text(" ".join(sentences)))


def _labelled(problem: str) -> str:
    """Lead with the control's name. The key follows, for those who write scenario files."""
    if not (found := _KEY_OF_PROBLEM.match(problem)):
        return problem
    path, analysis, key, detail = found.groups("")
    place = f"Analysis {analysis}, {inline(label(key))}" if analysis else label(key)
    return f"{place}{detail}: {problem[found.end() :]} ({path})"


def show_problems(problems: Sequence[str], lead: str | None = None) -> None:
    if not lead and len(problems) == 1:
        lead = "This cannot be done as it stands:"
    lead = lead or f"{len(problems)} things need changing:"
    lines = [f"- {as_text(_labelled(problem))}" for problem in problems]
    st.error("\n".join([f"**{lead}**\n", *lines]))


@contextmanager
def explained() -> Iterator[None]:
    """Show an error that is meant for the user here, and go on with the rest of the page."""
    try:
        yield
    except InputError as error:
        show_problems(error.problems)
    except UndefinedError as reason:
        show_problems([str(reason)])


def show_notes(notes: Iterable[str], *, open_up_to: int = 3) -> None:
    lines = [f"- {as_text(note)}" for note in notes]
    if len(lines) > open_up_to:
        st.expander(f"{len(lines)} notes on this result").markdown("\n".join(lines))
    elif lines:
        st.info("\n".join(lines) if len(lines) > 1 else lines[0][2:])


def panels(figures: Sequence[go.Figure], key: str, across: int = 2) -> None:
    """Side by side on a wide screen, stacked on a phone."""
    across = min(across, len(figures)) or 1
    for start in range(0, len(figures), across):
        for index, column in zip(range(start, len(figures)), st.columns(across), strict=False):
            with column:
                chart(figures[index], f"{key}-{index}")


def table(frame: pd.DataFrame, formats: Mapping[str, str] | None = None, **options: Any) -> Any:
    """A missing number reads "undefined", never zero."""
    columns = {
        name: st.column_config.NumberColumn(format=shape) for name, shape in (formats or {}).items()
    }
    return st.dataframe(
        frame, hide_index=True, column_config=columns, placeholder="undefined", **options
    )


def download(label: str, content: Callable[[], str | bytes], name: str, help: str) -> None:
    """The file is made on the click, and the page is not rerun."""
    st.download_button(
        label,
        content,
        name,
        key=f"download-{name}",
        help=help,
        on_click="ignore",
        icon=":material/download:",
    )


def download_table(label: str, frame: pd.DataFrame, name: str) -> None:
    download(label, lambda: to_csv(frame), name, "The table as CSV, at full precision.")


def mirrored(key: str, value: Any, store: Callable[[Any], None]) -> dict[str, Any]:
    """Widget arguments that show `value` and pass a change to `store`."""
    # Set on every run: after a change of page or a run cut short, the browser's widget may be new
    # though the key is not.
    st.session_state[key] = value
    return {"key": key, "on_change": lambda: store(st.session_state[key])}


def remembered(name: str, value: Any) -> dict[str, Any]:
    """Widget arguments for a choice that is kept in the view, and so in links."""
    return mirrored(f"view-{name}", value, lambda new: state.view().update({name: new}))


def chosen(name: str, options: Sequence[_Option], default: _Option | None = None) -> _Option:
    """What `choose` will return, for a page that needs it before drawing the control."""
    stored = state.view().get(name, default)
    for wanted in (stored, default):
        if wanted in options:
            return options[options.index(wanted)]  # A link may give 1.0 for the option 1.
    return options[0]


def choose(
    label: str,
    options: Sequence[_Option],
    name: str,
    help: str = "",
    *,
    default: _Option | None = None,
    titles: Callable[[Any], Any] = str,
    buttons: bool = False,
    labelled: bool = True,
) -> _Option:
    value = chosen(name, options, default)
    shared: dict[str, Any] = remembered(name, value) | {"help": help or None, "format_func": titles}
    shared["label_visibility"] = "visible" if labelled else "collapsed"
    if buttons:
        st.segmented_control(label, options, required=True, **shared)
    else:
        st.selectbox(label, options, **shared)
    return value


def switch(label: str, options: Sequence[_Option], name: str, **more: Any) -> _Option:
    """`choose` as a row of buttons, whose label only a screen reader gives."""
    return choose(label, options, name, buttons=True, labelled=False, **more)


def select(label: str, titles: Mapping[Any, str], **options: Any) -> None:
    """A menu of the keys of `titles`."""
    st.selectbox(label, list(titles), format_func=titles.__getitem__, **options)


def several_chosen(
    name: str, options: Sequence[_Option], default: Sequence[_Option]
) -> list[_Option]:
    """What `choose_several` will return, for a page that needs it before drawing the control."""
    stored = state.view().get(name)
    return [each for each in (stored if isinstance(stored, list) else default) if each in options]


def choose_several(
    label: str,
    options: Sequence[_Option],
    name: str,
    help: str,
    default: Sequence[_Option],
    **more: Any,
) -> list[_Option]:
    value = several_chosen(name, options, default)[: more.get("max_selections")]
    st.multiselect(label, options, help=help, select_all=False, **remembered(name, value), **more)
    return value


def tabs(
    names: Sequence[str], name: str, renamed: Mapping[str, str] | None = None
) -> tuple[str, DeltaGenerator]:
    """The open tab and its container. Only that one is computed.

    `renamed` maps a tab's name in an older link to the tab that now holds its content.
    """
    opened = chosen(name, names, (renamed or {}).get(str(state.view().get(name))))
    containers = st.tabs(names, **remembered(name, opened))
    return opened, containers[names.index(opened)]
