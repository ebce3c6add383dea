"""Presets, scenario files and links."""

from typing import Any

import streamlit as st

from swcore.errors import InputError
from swcore.io import links
from swcore.io.presets import presets
from swcore.io.scenario_file import scenario_data
from swcore.scenario.model import Scenario
from swcore.ui import state
from swcore.ui.widgets import download, footnote, mirrored, show_problems

_OWN = "Your own settings"


def preset_picker(*collections: str) -> str:
    """Returns what the preset shows, while the draft still is that preset."""
    offered = {preset.title: preset for name in collections for preset in presets(name)}
    draft = {key: value for key, value in state.draft().items() if value != {}}
    current = next((title for title, preset in offered.items() if preset.data == draft), None)

    def store(title: str) -> None:
        if title in offered:
            state.load(offered[title].data)

    st.selectbox(
        "Preset",
        [*offered, *[_OWN] * (current is None)],
        help="A ready-made scenario. Every setting can then be changed in the sidebar.",
        **mirrored(f"preset-{collections[0]}", current or _OWN, store),
    )
    return offered[current].about if current else ""


def _uploaded() -> None:
    file: Any = st.session_state["scenario-file"]
    try:
        if file is not None:
            state.load(state.scenario_of(scenario_data(file.getvalue(), file.name)))
    except InputError as error:
        st.session_state["file-problems"] = error.problems


def file_problems() -> None:
    with st.container():
        if problems := st.session_state.pop("file-problems", None):
            show_problems(problems, "That file was not loaded, and your settings are as they were:")


def _show_link(scenario: Scenario) -> None:
    try:
        here = (st.context.url or "").partition("?")[0]
        address = f"{here}?{links.PARAMETER}={links.encode_link(scenario, state.view())}"
    except InputError as error:
        footnote(*error.problems)
        return
    footnote("This link restores the page, its settings and the seed:")
    st.code(address, language=None, width=420)


def link_menu() -> None:
    """For a page that has choices of its own, but does not edit the scenario."""
    with st.popover("Share", icon=":material/share:", width="stretch"):
        _show_link(shareable() or state.scenario_of(presets("simulate")[0].data))


def share_menu(scenario: Scenario | None) -> None:
    """`scenario` is None while the settings are not valid."""
    with st.popover("Save or share", icon=":material/share:", width="stretch"):
        if scenario is None:
            footnote("Put the settings right first, to save or share them.")
        else:
            download(
                "Save the scenario file",
                scenario.to_toml,
                "scenario.toml",
                "For this page, or for the swcore command.",
            )
            _show_link(scenario)
        about = "A scenario saved here, or written by hand."
        st.file_uploader(
            "Load a scenario file",
            key="scenario-file",
            on_change=_uploaded,
            help=about,
            max_upload_size=1,
        )


def shareable() -> Scenario | None:
    """The whole draft if it is valid, or else its design and truth if those are."""
    for analyses in (True, False):
        try:
            return state.scenario(analyses=analyses)
        except InputError:
            continue
    return None


def toolbar(*collections: str) -> None:
    """For pages that have no Run button."""
    left, right = st.columns([3, 1], vertical_alignment="bottom")
    with left:
        preset_picker(*collections)
    with right:
        share_menu(shareable())
    file_problems()
