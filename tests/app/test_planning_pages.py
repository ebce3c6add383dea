import numpy as np
import pytest

import swcore
from swcore.io.presets import presets
from swcore.study.marginal import as_marginal
from tests.app.driving import errors, figures, open_page, ran, show, text

pytestmark = pytest.mark.slow

POWER_TABS = (
    "Worst case",
    "Curves",
    "Structures",
    "Designs",
    "Cells and sizes",
    "Check by simulation",
    "Protocol",
)
STEPPED = presets("power")[0].data


def named(title):
    return next(preset.data for preset in presets("power") if preset.title.startswith(title))


@pytest.mark.parametrize(
    "title", ["A typical", "An open", "A binary", "RESHAPE, identity", "HALI, 22"]
)
def test_every_power_tab_draws(title):
    app = open_page("power", draft=named(title) | {"replicates": 10})
    assert f"has {swcore.power(named(title)).values['power']:.1%} power" in text(app)
    for name in POWER_TABS:
        show(app, power_tab=name)
        assert not errors(app)
        assert figures(app) or app.text


@pytest.mark.parametrize(
    ("title", "published"),
    # Wang et al. (2022), Web Appendix L.
    [
        ("RESHAPE, logit", 0.8265),
        ("RESHAPE, identity", 0.8010),
        ("RESHAPE, log link", 0.8291),
        ("HALI, 22", 0.8143),
        ("HALI, 26", 0.8787),
    ],
)
def test_wangs_presets_have_the_published_power(title, published):
    assert swcore.power(named(title)).values["power"] == pytest.approx(published, abs=5e-5)


def test_four_level_contours_have_three_panels_with_impossible_regions_masked():
    (drawn,) = figures(open_page("power", draft=named("RESHAPE, identity")))
    titles = [note.text.removesuffix("</b>").split()[-1] for note in drawn.layout.annotations]
    assert titles == ["0.025", "0.05", "0.1"]
    assert [trace.name for trace in drawn.data].count("Not possible") == 3


def test_a_range_is_drawn_and_sized_for():
    app = open_page("power", draft=STEPPED, view={"doubt": "ranges", "uncertain": ["icc"]})
    ran(app.slider(key="range-icc").set_value((0.01, 0.1)))
    table = swcore.power_grid(
        STEPPED, icc=np.linspace(0.01, 0.1, 19), clusters=range(4, 41, 4)
    ).table
    least = table.groupby("clusters")["power"].min()
    assert f"worst power in your ranges is {least[12]:.1%}" in text(app)
    assert f"takes {least[least >= 0.8].index[0]} clusters" in text(app)
    assert figures(app)[0].data[-1].name == "Your ranges"


def test_no_position_of_a_range_is_an_error():
    app = open_page("power", draft=named("RESHAPE, identity"), view={"doubt": "ranges"})
    top = app.slider(key="range-alpha2").max
    ran(app.slider(key="range-alpha2").set_value((top, top)))
    assert not errors(app) and figures(app)


def test_a_guess_joins_the_scenario_and_follows_the_truth():
    app = open_page("power", draft=STEPPED)
    ran(app.segmented_control(key="view-doubt").set_value("prior"))
    ran(app.slider(key="prior-icc").set_value(0.15))
    values = swcore.power(app.session_state["draft"]).values
    assert f"expected power is {values['expected_power']:.1%}" in text(app)
    ring = figures(app)[0].data[-1]
    assert ring.name == "90% of belief"
    assert (
        figures(app)[0].to_dict()["data"][-1]["x"]
        == swcore.power(app.session_state["draft"]).plot().to_dict()["data"][-1]["x"]
    )
    ran(app.slider(key="truth.icc").set_value(0.3))
    ran(app.selectbox(key="truth.structure").set_value("EXCH"))
    assert app.session_state["draft"]["power"]["prior"] == {"icc": {"upper": 0.6}}
    assert not errors(app)


def test_the_real_analysis_is_that_of_the_command_and_joins_the_protocol():
    view = {"power-tab": "Your real analysis"}
    app = open_page("power", draft=STEPPED | {"replicates": 50}, view=view)
    ran(app.selectbox(key="real-se").set_value("CR2"))
    ran(app.segmented_control(key="real-find").set_value("clusters"))
    said = swcore.power(app.session_state["draft"]).headline
    assert "it needs" in said and said in text(app)
    assert said in show(app, power_tab="Numbers and protocol").text[-1].value
    ran(app.slider(key="truth.icc").set_value(0.1))
    assert "in simulation" not in app.text[-1].value


def test_the_exact_method_gives_way_where_it_does_not_suit():
    data = named("A binary outcome in a mixed") | {"power": {"approximation": "exact"}}
    app = open_page("power", draft=data | {"design": data["design"] | {"size_cv": 0.5}})
    assert "The usual formula stands in" in text(app) and not errors(app)


def test_page_paragraph_and_simulation_use_one_df():
    app = open_page("power", draft=STEPPED | {"replicates": 10}, view={"power-tab": "Protocol"})
    ran(app.selectbox(key="power.df").set_value("clusters-p"))
    assert "on 6 degrees of freedom" in text(app)
    assert any("on 6 degrees of freedom" in text.value for text in app.text)
    show(app, power_tab="Check by simulation")
    assert set(
        app.session_state["jobs"]["power-simulated"].job.result.estimates()["degrees_of_freedom"]
    ) == {6}


def test_an_unreachable_size_says_so_with_the_most_power_possible():
    draft = STEPPED | {"truth": STEPPED["truth"] | {"effect": 0.1}}
    most = swcore.power(draft).values["most_power_at_any_size"]
    assert f"any size can reach is {most:.1%}" in text(
        open_page("power", draft=draft, view={"goal": "Cluster size"})
    )


def test_a_range_that_is_not_possible_is_named():
    app = open_page("power", draft=STEPPED, view={"power-range-icc": "0, 1.5"})
    assert "ICC: must be below 1" in errors(app)


def test_a_mixed_model_truth_comes_with_the_marginal_model_that_its_simulation_confirms():
    data = presets("simulate")[9].data | {"analysis": [{"model": "GEE-nested"}]}
    marginal = swcore.power(as_marginal(swcore.load_scenario(data))).values
    said = text(open_page("power", draft=data))
    assert f"has {swcore.power(data).values['power']:.1%} power" in said
    assert f"population's effect has about {marginal['power']:.1%}" in said
    planned = marginal["standard_error"]
    spread = swcore.simulate(data, replicates=1000).table.set_index("measure").loc["empirical_se"]
    assert abs(planned - spread["value"]) < 3 * spread["mcse"]


@pytest.mark.parametrize(
    "preset",
    [*presets("simulate")[:1], *presets("simulate")[7:11], presets("power")[1]],
    ids=lambda p: p.title,
)
def test_the_correlation_page_draws_each_kind_of_truth(preset):
    app = open_page("correlation", draft=preset.data)
    for drawn in (figures(app), figures(show(app, matrix="Person by person"))):
        assert len(drawn) == 3
        assert len({(figure.data[0].zmin, figure.data[0].zmax) for figure in drawn}) == 1
    for name in ("By distance", "Equations", "Convert"):
        assert not errors(show(app, correlation_tab=name))


def test_the_correlation_page_follows_a_slider_and_a_right_model_matches():
    app = open_page("correlation", draft=STEPPED, view={"working-model": "DTD"})
    assert "(DTD) model matches this truth" in text(app)
    ran(app.slider(key="truth.icc").set_value(0.2))
    assert figures(app)[0].data[0].zmax == pytest.approx(0.2, 1e-4)


def test_an_invalid_typed_matrix_is_explained_with_its_eigenvalues():
    truth = {"structure": "TOEPLITZ", "icc": 0.05, "lag_correlations": [0.95, 0.1, 0.1, 0.1]}
    app = open_page("correlation", draft=STEPPED | {"truth": truth})
    assert "negative variance" in errors(app)
    assert figures(app)[0].layout.title.text == "Eigenvalues of what you typed"


def test_conversion_goes_both_ways():
    truth = {"structure": "NE", "icc": 0.05, "cac": 0.8, "total_sd": 2}
    app = open_page(
        "correlation", draft=STEPPED | {"truth": truth}, view={"correlation-tab": "Convert"}
    )
    assert app.number_input(key="convert-True-cluster_sd").value == pytest.approx(0.4)
    # Li et al. (2021), equation 16, with 30 people in each of 5 periods.
    assert app.number_input(key="convert-cmc").value == pytest.approx(
        150 * 0.8 / (20 + 29 + 120 * 0.8), abs=1e-4
    )
    ran(app.number_input(key="convert-True-cluster_period_sd").set_value(0.4))
    assert app.number_input(key="convert-False-cac").value == pytest.approx(0.5)
    ran(app.number_input(key="convert-cmc").set_value(0.9))
    assert np.isclose(app.number_input(key="convert-cmc").value, 0.9, atol=2e-4)


def test_retyping_the_scale_of_an_impossible_truth_keeps_its_message():
    data = named("HALI")
    truth = {"structure": "FOUR-LEVEL", "correlations": [1.0, 0.1, 0.01], "effect": 0.2}
    app = open_page("power", draft=data | {"truth": truth})
    ran(app.radio(key="either-Scale given by").set_value("total_sd"))
    assert "correlations" in errors(app)
