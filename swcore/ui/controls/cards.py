"""The controls that matter most, in cards beside a page's figure. The rest are under "More"."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

import streamlit as st

from swcore.errors import InputError
from swcore.scenario.model import Scenario
from swcore.ui import state, widgets
from swcore.ui.controls import analysis, design, pictures, truth
from swcore.wording import model_words


@contextmanager
def card(
    title: str, name: str, more: Callable[[], None] | None = None, *, fill: bool = False
) -> Iterator[None]:
    """`more` draws the controls that are folded away, and runs only while they are open.

    With `fill`, it is as tall as the cards beside it.
    """
    with st.container(key=f"card-{name}", height="stretch" if fill else "content"):
        with st.container(key=f"head-{name}"):
            st.header(title, anchor=False)
            if more:
                widgets.menu("More", f"more-{name}", more, type="tertiary", width="stretch")
        yield


def _valid_scenario() -> Scenario | None:
    with suppress(InputError):
        return state.scenario(analyses=False)
    return None


def truth_card(*keys: str, matrix: bool = True, means: bool = True) -> None:
    """The structure and its correlations, then controls for `keys` of the truth, or "effect"."""
    more = partial(truth.other_controls, keys, means=means)
    with card("What is true", "truth", more, fill=matrix):
        truth.structure_picker()
        if matrix:
            st.html(pictures.true_matrix(_valid_scenario()))
        truth.main_controls(keys)


def analysis_card() -> None:
    """The scenario's first analysis, and the models that it is compared with."""
    with card("How it is analysed", "analysis", analysis.other_controls, fill=True):
        first = analysis.model_picker()
        st.html(pictures.working_matrix(_valid_scenario(), first))
        analysis.main_controls()


def working_model(offered: list[str], default: str) -> None:
    """A page's own choice of model, which leaves the scenario's analyses as they are."""
    widgets.choose(
        "Working model",
        offered,
        "working-model",
        default=default,
        titles=model_words,
        labelled=False,
    )


def design_card(*, across: bool = True) -> None:
    """A picture of the design, clusters and size: in a row, or one above the other."""
    with card("The trial", "design", design.other_controls):
        places = st.columns(3, vertical_alignment="bottom") if across else [st.container()] * 3
        places[0].html(pictures.design(_valid_scenario()))
        for place, control in zip(places[1:], (design.clusters, design.size), strict=True):
            with place:
                control()
