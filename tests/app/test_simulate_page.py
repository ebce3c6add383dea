import pytest

import swcore
from swcore.io.presets import presets
from tests.app.driving import button, errors, figures, open_page, ran, show, text

TABS = ("In words", "Every trial", "Effect over time", "Table and files")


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
    assert len(figures(app)) == 1


@pytest.mark.parametrize("preset", presets("simulate"), ids=lambda preset: preset.title)
def test_every_preset_draws_every_tab(preset):
    app = open_page("simulate", draft=small(preset.data, 12))
    assert not errors(app)
    for name in TABS[::3] if "sweep" in preset.data else TABS:
        assert figures(show(app, result_tab=name, sweep_tab=name))
        assert not errors(app)


def test_the_result_follows_a_slider_with_no_click():
    app = show(open_page("simulate"), result_tab="Every trial")
    ran(app.slider(key="design.clusters").set_value(10))
    assert result_of(app).scenario.design.clusters == 10
    assert "so these have 3, 2, 3, 2" in text(app)


def test_the_treated_icc_follows_the_icc_and_comes_back():
    app = open_page("simulate", draft=small(presets("simulate")[0].data))
    truth = ran(app.slider(key="truth.icc").set_value(0.3)).session_state["draft"]["truth"]
    assert truth["icc_treated"] / (1 - truth["icc_treated"]) - 0.3 / 0.7 == pytest.approx(
        0.15 / 0.85 - 0.05 / 0.95, abs=0.002
    )
    assert (
        ran(app.slider(key="truth.icc").set_value(0.05)).slider(key="truth.icc_treated").value
        == 0.15
    )
    assert (
        ran(app.slider(key="truth.icc_treated").set_value(0.01)).slider(key="truth.icc").value
        == 0.01
    )


def test_a_correlation_gives_way_to_risks_that_cannot_have_it_and_the_page_says_so():
    draft = small(presets("power")[2].data)
    draft["truth"] = draft["truth"] | {"icc": 0.3}
    app = ran(open_page("simulate", draft=draft).slider(key="truth.p_control").set_value(0.01))
    assert not errors(app)
    icc = app.slider(key="truth.icc").value
    with pytest.raises(swcore.InputError, match="correlation"):  # It gave way no more than it must.
        swcore.simulate(draft | {"truth": draft["truth"] | {"p_control": 0.01, "icc": icc + 0.006}})
    assert "To keep this trial possible, ICC is" in app.toast[0].value
    assert (
        ran(app.slider(key="truth.p_control").set_value(0.3)).slider(key="truth.icc").value == 0.3
    )


def test_each_page_opens_on_its_own_preset_until_the_visitor_has_a_scenario():
    app = open_page("simulate")
    assert ran(app.switch_page("pages/power.py")).session_state["draft"]["design"]["size"] == 30
    ran(app.slider(key="design.size").set_value(44))
    assert result_of(ran(app.switch_page("pages/simulate.py"))).scenario.design.size == 44


def test_picking_a_rival_puts_it_first_and_another_model_takes_its_place():
    app = open_page("simulate", draft=small(presets("simulate")[0].data))
    for picked, models in (("NE", ["NE", "EXCH"]), ("OLS", ["OLS", "EXCH"])):
        ran(app.selectbox(key="model").set_value(picked))
        assert [spec.model for spec in result_of(app).scenario.analysis] == models
        assert f"({picked})" in next(m.value for m in app.markdown if "covered" in m.value)


def test_every_problem_is_shown_at_once_and_the_result_stays():
    app = show(open_page("simulate"), exact=True)
    app.number_input(key="design.clusters").set_value(1)
    app.number_input(key="truth.icc").set_value(1.0)
    ran(app.number_input(key="truth.cac").set_value(1.5))
    assert all(key in errors(app) for key in ("design.clusters", "truth.icc", "truth.cac"))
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
    assert len(figures(app)) == count


def test_choosing_a_sweep_fills_in_values():
    app = open_page("simulate", draft=small(presets("simulate")[0].data))
    ran(app.multiselect(key="sweep").set_value(["clusters", "icc"]))
    assert set(result_of(app).table["clusters"]) == {8, 16, 32}


def test_a_large_run_waits_for_a_click_and_one_past_the_limit_is_refused():
    heavy = presets("simulate")[7].data | {"replicates": 100_000}
    assert "The full run takes" in text(open_page("simulate", draft=heavy))
    app = open_page("simulate", draft=heavy | {"replicates": 1_000_000})
    assert "at most 100,000" in errors(app)


def test_pinned_results_stand_side_by_side_on_one_scale():
    app = ran(button(open_page("simulate"), "Pin").click())
    first, second = figures(ran(app.slider(key="design.size").set_value(10)))[1:]
    assert "size 100" in first.layout.title.text
    assert first.layout.xaxis.range == second.layout.xaxis.range


def test_typing_as_sds_keeps_the_truth():
    app = open_page("simulate")
    before = result_of(app).table["value"]
    ran(app.radio(key="either-Type the truth as").set_value("sd"))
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
    assert "no adjustment for time" in text(app)
