"""What a visitor carries from page to page.

The draft is the scenario as plain data, which may be invalid while it is being edited. The view
holds the choices of single pages, such as the axes of a plot. Widgets only mirror these two.
"""

import json
from collections.abc import Mapping
from functools import lru_cache
from math import prod
from typing import Any

import streamlit as st

from swcore.errors import InputError
from swcore.execution.settings import settings
from swcore.io import links
from swcore.io.presets import presets
from swcore.rules.check import checked
from swcore.scenario.model import Scenario


def draft() -> dict[str, Any]:
    if "draft" not in st.session_state:
        open_on_preset("simulate")
    return st.session_state["draft"]


def view() -> dict[str, Any]:
    return st.session_state.setdefault("view", {})


def load(source: Scenario | Mapping[str, Any]) -> None:
    """Replace the draft. Other pages then keep it, in place of their own opening preset."""
    data = source.to_dict() if isinstance(source, Scenario) else source
    st.session_state["draft"] = {"design": {}, "truth": {}} | json.loads(json.dumps(data))
    for name in ("shape", "opening", "last-slide"):
        st.session_state.pop(name, None)


def draft_is(data: Mapping[str, Any] | None) -> bool:
    return {key: value for key, value in draft().items() if value != {}} == data


def open_on_preset(page: str) -> None:
    """The first of the page's presets, until the visitor changes, picks or brings a scenario."""
    session = st.session_state
    opening = (presets(page) or presets("simulate"))[0].data
    if "draft" not in session or (draft_is(session.get("opening")) and not draft_is(opening)):
        load(opening)
        session["opening"] = opening


def open_in(page: str, source: Scenario | Mapping[str, Any]) -> None:
    """Go to another page with this scenario. Call it from the script, not from a callback."""
    load(source)
    st.switch_page(f"pages/{page}.py")


def link_to(scenario: Scenario, view: Mapping[str, Any]) -> str:
    """The address of this page, with this scenario and view."""
    here = (st.context.url or "").partition("?")[0]
    return f"{here}?{links.PARAMETER}={links.encode_link(scenario, view)}"


def check_sweep_size(data: Mapping[str, Any]) -> None:
    axes = data.get("sweep") or {}
    if not isinstance(axes, dict):
        raise InputError("sweep: must be a section of keys and values.")
    lists = [values for values in axes.values() if isinstance(values, list)]
    if (points := prod(map(len, lists))) > settings().max_sweep_points:
        raise InputError(
            f"sweep: this has {points:,} combinations, and this server runs at most "
            f"{settings().max_sweep_points}. Use `swcore simulate` for more."
        )


@lru_cache(maxsize=256)
def _checked(text: str) -> Scenario | InputError:
    """An error is returned, so that it is cached too."""
    try:
        data = json.loads(text)
        check_sweep_size(data)
        return checked(data)
    except InputError as error:
        return InputError(error.problems)


def scenario_of(data: Mapping[str, Any]) -> Scenario:
    found = _checked(json.dumps(data, default=str))
    if isinstance(found, InputError):
        raise InputError(found.problems)
    return found


def scenario(*, analyses: bool = True) -> Scenario:
    """The draft, checked. Pages that only plan leave out its analyses and sweep."""
    skipped = () if analyses else ("analysis", "sweep")
    return scenario_of({key: value for key, value in draft().items() if key not in skipped})
