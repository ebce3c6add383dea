"""No position of a slider is an error: each goes to both ends, on every preset."""

import copy

import pytest

from swcore.departures.declared import DOUBTS
from swcore.io.presets import presets
from swcore.ui.shell import PAGES
from tests.app.driving import errors, open_page, ran

FEW = {"claim-trials": 10, "rank-trials": 10, "rank-scope": "My choice", "rank-models": ["OLS"]}
FEW |= {f"rank-doubt-{name}": name == "icc" for name in DOUBTS}


def sweep(page, preset, view=None):
    app = open_page(page, draft=preset.data | {"replicates": 2}, view=FEW | (view or {}))
    start = copy.deepcopy(app.session_state["draft"])
    keys = [slider.key for slider in app.slider if not slider.disabled]
    assert keys
    for key in keys:
        slider = app.slider(key=key)
        kind, ends = type(slider.value), (slider.min, slider.max)
        for end in ends:
            ran(app.slider(key=key).set_value((ends[0], end) if kind is tuple else kind(end)))
            assert not errors(app), f"{key} at {end}"
            assert app.get("bidi_component"), f"{key} at {end}"
        for name, section in start.items():  # In place, since the controls hold the sections.
            if name in ("design", "truth", "power"):
                app.session_state["draft"][name].clear()
                app.session_state["draft"][name].update(copy.deepcopy(section))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "preset"),
    [pytest.param(page, p, id=f"{page}-{p.title}") for page in PAGES for p in presets(page)],
)
def test_every_slider_goes_to_both_ends(page, preset):
    sweep(page, preset)


@pytest.mark.slow
@pytest.mark.parametrize(
    "view", [{"claim-quantity": "result"}, {"check-tab": "Which analysis holds up?"}], ids=str
)
def test_so_do_those_of_the_other_checks(view):
    sweep("check", presets("check")[0], view)
