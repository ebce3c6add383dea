import pytest

import swcore
from swcore.io.presets import presets
from tests.app.driving import button, errors, figures, open_page, ran, show, text

TABS = ("Overview", "Every trial", "Effect over time", "Table", "Compare", "Download")


def result_of(app):
    return app.session_state["result"]


def small(data, replicates=40):
    return data | {"replicates": replicates}


def test_opens_on_a_finished_result_that_the_library_reproduces():
    app = open_page("simulate")
    table = swcore.simulate(presets("simulate")[0].data).table
    assert result_of(app).table.equals(table)
    worst = table.query("measure == 'coverage'")["value"].min()
    assert f"covered the truth in {worst:.1%} of trials" in text(app)
    assert len(figures(app)) == 6


@pytest.mark.parametrize("preset", presets("simulate"), ids=lambda preset: preset.title)
def test_every_preset_draws_every_tab(preset):
    app = open_page("simulate", draft=small(preset.data, 12))
    assert not errors(app)
    for name in ("Curves", "Table") if "sweep" in preset.data else TABS[:4]:
        assert figures(show(app, result_tab=name, sweep_tab=name))
        assert not errors(app)


def test_a_change_marks_the_result_stale_and_keeps_it_until_run():
    app = open_page("simulate")
    first = result_of(app)
    ran(app.number_input(key="design.clusters").set_value(10))
    assert "Stale" in text(app)
    assert result_of(app) is first
    assert "trial of 8 clusters" in text(app)
    assert "so these have 3, 2, 3, 2" in text(app)
    ran(button(app, "Run").click())
    assert "Stale" not in text(app)
    assert result_of(app).scenario.design.clusters == 10


def test_undoing_a_change_makes_the_result_current_again():
    app = open_page("simulate")
    ran(app.slider(key="truth.cac").set_value(0.5))
    ran(app.slider(key="truth.cac").set_value(0.8))
    assert "Stale" not in text(app)


def test_every_problem_is_shown_at_once_and_the_result_stays():
    app = show(open_page("simulate"), exact=True)
    app.number_input(key="design.clusters").set_value(1)
    app.number_input(key="truth.icc").set_value(1.0)
    ran(app.number_input(key="truth.cac").set_value(1.5))
    assert all(key in errors(app) for key in ("design.clusters", "truth.icc", "truth.cac"))
    assert button(app, "Run").disabled
    assert figures(app)


def test_when_every_fit_fails_the_page_says_there_is_no_result():
    draft = {
        "replicates": 20,
        "design": {"clusters": 4, "sequences": 2, "size": 2},
        "truth": {"outcome": "binary", "structure": "EXCH", "icc": 0.01, "p_control": 1e-6},
        "analysis": [{"model": "GEE-exchangeable", "se": ["CR0"]}],
    }
    app = open_page("simulate", draft=draft)
    assert "There is no result" in text(app)
    assert "20 failed" in text(app)
    for name in TABS:
        assert "0.0%" not in text(show(app, result_tab=name))


def test_an_undefined_method_says_why():
    draft = small(presets("simulate")[1].data)
    draft["design"] = draft["design"] | {"sequences": 8}
    app = open_page("simulate", draft=draft)
    assert "needs more clusters (8) than fixed effects (10)" in text(app)
    assert "undefined" in [note.text for note in figures(app)[0].layout.annotations]


@pytest.mark.parametrize(
    ("style", "count"), [("Small multiples", 4), ("Curves", 1), ("Nested loop", 1)]
)
def test_a_sweep_has_three_layouts(style, count):
    app = open_page(
        "simulate", draft=small(presets("simulate")[3].data), view={"sweep-style": style}
    )
    assert len(figures(app)) == count + 2


def test_choosing_a_sweep_fills_in_values():
    app = open_page("simulate", draft=small(presets("simulate")[0].data))
    ran(app.multiselect(key="sweep").set_value(["clusters", "icc"]))
    ran(button(app, "Run").click())
    assert set(result_of(app).table["clusters"]) == {8, 16, 32}


def test_a_large_run_waits_for_a_click_and_one_past_the_limit_is_refused():
    heavy = presets("simulate")[7].data | {"replicates": 100_000}
    assert "Press Run to start it" in text(open_page("simulate", draft=heavy))
    app = open_page("simulate", draft=heavy | {"replicates": 1_000_000})
    assert "at most 100,000" in errors(ran(button(app, "Run").click()))


def test_pinned_results_stand_side_by_side_on_one_scale():
    app = open_page("simulate", view={"result-tab": "Compare"})
    ran(button(app, "Pin this").click())
    app.number_input(key="design.size").set_value(10)
    ran(button(app, "Run").click())
    first, second = figures(app)[:2]
    assert "size 100" in first.layout.title.text
    assert first.layout.xaxis.range == second.layout.xaxis.range


def test_typing_as_sds_keeps_the_truth():
    app = open_page("simulate")
    before = result_of(app).table["value"]
    ran(app.radio(key="either-Type the truth as").set_value("sd"))
    ran(button(app, "Run").click())
    assert result_of(app).scenario.truth.cluster_sd == pytest.approx((0.05 / 0.95) ** 0.5, 1e-5)
    assert result_of(app).table["value"].to_numpy() == pytest.approx(before.to_numpy(), abs=1e-3)


def test_a_scenario_file_loads_and_a_bad_one_changes_nothing():
    app = open_page("simulate")
    saved = swcore.load_scenario(small(presets("simulate")[8].data))
    ran(
        app.file_uploader(key="scenario-file").set_value(
            ("a.toml", saved.to_toml().encode(), "text/plain")
        )
    )
    assert result_of(app).scenario == saved
    ran(
        app.file_uploader(key="scenario-file").set_value(
            ("b.toml", b"[truth]\nicc = nan\ncak = 1", "text/plain")
        )
    )
    assert "finite" in errors(app)
    assert "Did you mean 'cac'" in errors(app)
    assert app.session_state["draft"]["truth"]["outcome"] == "binary"


def test_a_design_grid_is_uploaded():
    app = open_page("simulate")
    ran(app.selectbox(key="design.kind").set_value("custom"))
    ran(
        app.file_uploader(key="grid-file").set_value(
            ("grid.csv", b"0,,1\r\n0,0,1\r\n0,1,1\r\n", "text/csv")
        )
    )
    assert app.session_state["draft"]["design"]["pattern"] == ["0,,1", "0,0,1", "0,1,1"]
    assert "3 of 24 cluster-periods unmeasured" in text(app)


def test_a_label_with_markup_stays_text():
    label = "<b>x</b> [a](b) *c*"
    draft = small(presets("simulate")[0].data) | {"analysis": [{"model": "EXCH", "label": label}]}
    app = open_page("simulate", draft=draft)
    assert any(r"\<b\>x\</b\> \[a\](b) \*c\*" in block.value for block in app.markdown)
    assert "&lt;b&gt;x&lt;/b&gt;" in figures(app)[0].layout.yaxis.ticktext[0]


def test_the_time_trend_preset_shows_the_bias_that_it_promises():
    bias = swcore.simulate(presets("simulate")[5].data).table.query(
        "measure == 'bias' and se == 'model'"
    )
    assert (bias["value"].abs() > 4 * bias["mcse"]).tolist() == [True, True, False]


def test_a_change_of_design_keeps_what_still_applies():
    app = open_page("simulate", draft=small(presets("simulate")[3].data))
    ran(app.selectbox(key="design.kind").set_value("parallel"))
    assert not errors(app)
    assert list(app.session_state["draft"]["sweep"]) == ["clusters", "size"]
    assert "NE" in app.toast[0].value


def test_a_null_effect_survives_a_change_of_outcome():
    app = open_page("simulate", draft=small(presets("simulate")[1].data))
    ran(app.selectbox(key="truth.outcome").set_value("binary"))
    ran(app.selectbox(key="truth.outcome").set_value("continuous"))
    assert app.session_state["draft"]["truth"]["effect"] == 0


def test_typed_grids_follow_the_number_of_periods():
    app = open_page("simulate")
    ran(app.selectbox(key="truth.structure").set_value("MATRIX"))
    ran(app.toggle(key="by-cell").set_value(True))
    for sequences in (6, 3):
        assert not errors(ran(app.number_input(key="design.sequences").set_value(sequences)))


def test_the_caption_names_the_mean_model():
    app = open_page("simulate", draft=small(presets("simulate")[0].data))
    ran(app.selectbox(key="analysis.time").set_value("none"))
    assert "no adjustment for time" in text(ran(button(app, "Run").click()))
