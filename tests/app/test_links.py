"""Links and files from a release must open in every later one. Never regenerate tests/frozen."""

import base64
import json
import shutil
import zlib
from pathlib import Path

import pandas as pd
import pytest

import swcore
from swcore.io.links import decode_link, encode_link
from swcore.io.presets import presets
from swcore.scenario.parse import SECTIONS
from swcore.ui.controls.fields import format_numbers
from tests.app.driving import errors, figures, open_page

FROZEN = Path(__file__).parents[1] / "frozen"
RELEASE_1_1_0 = FROZEN / "release-1.1.0"
LINK = (FROZEN / "format-1.link").read_text().strip()
FROZEN_SCENARIO = swcore.load_scenario(FROZEN / "format-1.toml")


def packed(content):
    return "1." + base64.urlsafe_b64encode(zlib.compress(json.dumps(content).encode())).decode()


def assert_frozen_numbers(table):
    expected = pd.read_csv(FROZEN / "format-1.csv")
    found = expected.merge(table, on=["model", "se", "df", "measure"], suffixes=("_frozen", ""))
    assert len(found) == len(expected)
    assert found["value"].to_numpy() == pytest.approx(found["value_frozen"].to_numpy(), rel=1e-6)


def test_the_frozen_file_gives_the_frozen_numbers():
    assert_frozen_numbers(swcore.simulate(FROZEN / "format-1.toml").table)


def test_the_frozen_link_restores_the_tab_the_scenario_and_the_numbers():
    app = open_page("simulate", query={"s": LINK})
    assert app.session_state["result"].scenario == swcore.load_scenario(FROZEN / "format-1.toml")
    assert "Zip plot" in figures(app)[1].layout.title.text
    assert_frozen_numbers(app.session_state["result"].table)


def assert_numbers_of_1_1_0(table):
    expected = pd.read_csv(RELEASE_1_1_0 / "output" / "summary.csv").fillna({"df": ""})
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-6, atol=1e-9)


def test_a_file_and_a_link_of_1_1_0_give_its_numbers():
    result = swcore.simulate(RELEASE_1_1_0 / "scenario.toml")
    assert_numbers_of_1_1_0(result.table)
    app = open_page("simulate", query={"s": (RELEASE_1_1_0 / "simulate.link").read_text().strip()})
    assert app.session_state["result"].scenario == result.scenario
    assert_numbers_of_1_1_0(app.session_state["result"].table)


def test_an_output_folder_of_1_1_0_resumes_without_simulating(tmp_path):
    folder = shutil.copytree(RELEASE_1_1_0 / "output", tmp_path / "output")
    result = swcore.simulate(
        RELEASE_1_1_0 / "scenario.toml", output=folder, progress=lambda *_: pytest.fail("it ran")
    )
    assert_numbers_of_1_1_0(result.table)


def test_a_stress_test_linked_in_1_1_0_keeps_its_choices():
    app = open_page("check", query={"s": (RELEASE_1_1_0 / "stress-test.link").read_text().strip()})
    test = app.session_state["ranked"].test
    assert (test.search.floor, test.ruled_out) == (0.92, ("trend",))
    # The link calls a cohort's decay BLENDED-DECAY.
    assert test.search.ledger.left_out == ("COHORT-DTD, ICC 0.1",)
    assert {method.fit.model for method in test.search.ledger.methods} == {"COHORT"}


def test_the_defaults_of_format_1_never_change():
    frozen = json.loads((FROZEN / "format-1-defaults.json").read_text())
    for name, defaults in frozen.items():
        now = SECTIONS[name]().model_dump(mode="json")
        assert {key: now[key] for key in defaults} == defaults


def test_the_frozen_output_folder_resumes_without_simulating(tmp_path):
    for path in (FROZEN / "format-1-output").iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    result = swcore.simulate(
        FROZEN / "format-1.toml", output=tmp_path, progress=lambda *_: pytest.fail("it ran again")
    )
    assert_frozen_numbers(result.table)


@pytest.mark.parametrize("preset", [*presets("simulate"), *presets("power")], ids=lambda p: p.title)
def test_every_preset_survives_a_file_and_a_link(preset, tmp_path):
    scenario = swcore.load_scenario(preset.data)
    (tmp_path / "saved.toml").write_text(scenario.to_toml(), "utf-8")
    data, view = decode_link(encode_link(scenario, {"goal": "Clusters"}))
    assert swcore.load_scenario(tmp_path / "saved.toml") == swcore.load_scenario(data) == scenario
    assert view == {"goal": "Clusters"}
    assert data["design"]["sampling"] == scenario.design.sampling  # Defaults are spelt out.


@pytest.mark.parametrize(
    "link",
    [LINK[:-9], LINK[:40] + "AAAA" + LINK[44:], "", "1.", "é", packed([1]), packed({"view": {}})],
)
def test_a_damaged_link_says_so(link):
    with pytest.raises(swcore.InputError, match="damaged"):
        decode_link(link)


def test_a_damaged_link_leaves_a_working_page():
    app = open_page("simulate", query={"s": LINK[:-9]})
    assert "damaged" in errors(app)
    assert figures(app)


def test_a_later_format_says_so():
    with pytest.raises(swcore.InputError, match="later release"):
        decode_link("2" + LINK[1:])


def test_a_link_cannot_unpack_to_something_huge_or_start_a_huge_run():
    with pytest.raises(swcore.InputError, match="too large"):
        decode_link(packed({"scenario": {"title": "x" * 5_000_000}, "view": {}}))
    data = presets("simulate")[0].data
    app = open_page(
        "simulate", query={"s": packed({"scenario": data | {"replicates": 1_000_000}, "view": {}})}
    )
    assert "result" not in app.session_state
    assert "at most 100,000" in errors(app)
    grid = {"sweep": {"size": list(range(2, 32)), "seed": list(range(30))}}
    assert "at most 100" in errors(
        open_page("simulate", query={"s": packed({"scenario": data | grid, "view": {}})})
    )


@pytest.mark.parametrize(
    "page", ["simulate", "power", "misspecification", "correlation", "lessons"]
)
def test_nonsense_in_a_links_view_is_ignored(page):
    names = [
        "result-tab",
        "power-tab",
        "power-range-icc",
        "power-Across",
        "map-measure",
        "working-model",
        "sequence",
        "lesson",
        "exact",
        "goal",
        "designs",
    ]
    view = dict.fromkeys(names, ({"a": [1]},))
    assert figures(
        open_page(
            page,
            query={
                "s": packed(
                    {"scenario": presets("power")[0].data | {"replicates": 20}, "view": view}
                )
            },
        )
    )


def choices_shown(page, view):
    app = open_page(page, query={"s": encode_link(FROZEN_SCENARIO, view)})
    names = [key for key in app.session_state.keys() if key.startswith("view-")]  # noqa: SIM118
    shown = {name.removeprefix("view-"): app.session_state[name] for name in sorted(names)}
    ranges = [slider for slider in app.slider if slider.key.startswith("range-")]
    return shown | {f"plausible-{each.key}": format_numbers(each.value) for each in ranges}


# A released tab is now the first screen, or one of another tab's views.
MOVED = {
    ("correlation-tab", "Matrices"): {"matrix": "Period by period"},
    ("power-tab", "Contours"): {"doubt": "known"},
    ("power-tab", "Worst case"): {"doubt": "ranges"},
    ("power-tab", "Curves"): {"power-tab": "What if", "power-if": "Curves"},
    ("power-tab", "Structures"): {"power-tab": "What if", "power-if": "Structures"},
}


@pytest.mark.parametrize(
    "frozen",
    json.loads((FROZEN / "format-1-choices.json").read_text()),
    ids=lambda frozen: " ".join([frozen["page"], *frozen["view"].values()]),
)
def test_choices_that_a_link_leaves_unsaid_keep_their_names_and_defaults(frozen):
    found = choices_shown(frozen["page"], frozen["view"])
    wanted = {}
    for name, value in frozen["shown"].items():
        wanted |= MOVED.get((name, str(value)), {name: value})
    assert {name: found[name] for name in wanted} == wanted
