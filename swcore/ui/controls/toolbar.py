"""Presets, scenario files and links."""

from contextlib import suppress
from typing import Any

import streamlit as st

from swcore.errors import InputError
from swcore.io.presets import presets
from swcore.io.scenario_file import scenario_data
from swcore.scenario.model import Scenario
from swcore.ui import state
from swcore.ui.widgets import download, footnote, menu, mirrored, remembered

_OWN = "Your own settings"


def preset_picker(*collections: str) -> None:
    offered = {preset.title: preset for name in collections for preset in presets(name)}
    current = next((title for title, each in offered.items() if state.draft_is(each.data)), None)

    def store(title: str) -> None:
        if title in offered:
            state.load(offered[title].data)

    st.selectbox(
        "Preset",
        [*offered, _OWN] if current is None else list(offered),
        label_visibility="collapsed",
        width=310,
        icon=":material/bookmark:",
        **mirrored(f"preset-{collections[0]}", current or _OWN, store),
    )


def about_preset(collection: str) -> str:
    """What the preset shows, while the draft still is that preset."""
    return next((preset.about for preset in presets(collection) if state.draft_is(preset.data)), "")


def _load_uploaded() -> None:
    file: Any = st.session_state["scenario-file"]
    try:
        if file is not None:
            state.load(state.scenario_of(scenario_data(file.getvalue(), file.name)))
    except InputError as error:
        st.session_state["file-problems"] = error.problems


def _show_link(scenario: Scenario) -> None:
    try:
        address = state.link_to(scenario, state.view())
    except InputError as error:
        footnote(*error.problems)
        return
    footnote("This link restores the page, its settings and the seed:")
    st.code(address, language=None)


def link_menu() -> None:
    """For a page that has choices of its own, but does not edit the scenario."""

    def content() -> None:
        _show_link(shareable() or state.scenario_of(presets("simulate")[0].data))

    menu("Share", "share", content, icon=":material/share:")


def _save_or_share() -> None:
    if (scenario := shareable()) is None:
        footnote("Put the settings right first, to save or share them.")
    else:
        about = "For this page, or for the swcore command."
        download("Save the scenario file", scenario.to_toml, "scenario.toml", about)
        _show_link(scenario)
    st.file_uploader(
        "Load a scenario file",
        key="scenario-file",
        on_change=_load_uploaded,
        help="A scenario saved here, or written by hand.",
        max_upload_size=1,
    )


def shareable() -> Scenario | None:
    """The whole draft if it is valid, or else its design and truth if those are."""
    for analyses in (True, False):
        with suppress(InputError):
            return state.scenario(analyses=analyses)
    return None


def toolbar(*collections: str) -> None:
    """Presets from these folders of data/presets, exact values, and saving. For the title row."""
    with st.container(horizontal=True, vertical_alignment="center", width="content"):
        preset_picker(*collections)
        st.toggle("Type values", **remembered("exact", state.view().get("exact") is True))
        menu("Save or share", "share", _save_or_share, icon=":material/share:")
