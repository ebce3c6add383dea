import pytest

from tests.app.driving import button, errors, figures, open_page, ran, show, text

DRAFT = {
    "replicates": 50,
    "design": {"clusters": 12, "sequences": 4, "size": 30},
    "truth": {"icc": 0.05, "effect": 0.3},
    "analysis": [{"model": "EXCH", "se": ["CR3"]}],
}
VARYING = {"calendar_slope": 0.1, "anticipation": 0.1, "batch_trend": 0.1}


def opened(draft=DRAFT):
    return open_page("simulate", draft=draft, view={"result-tab": "Effect over time"})


def titles(app):
    return [figure.layout.title.text for figure in figures(app)]


def test_the_sliders_shape_the_curve_and_the_sentence_follows():
    app = opened()
    assert "any weights will do" in text(app)
    for time, value in ((1, 0.01), (4, 1.0)):
        app = ran(app.slider(key=f"averaged-truth.effect_{time}").set_value(value))
    assert app.session_state["draft"]["truth"]["effect_values"] == [0.01, 0.3, 0.3, 1.0]
    assert "Every true effect is positive, yet this analysis expects −" in text(app)
    app = ran(button(app, "Would a test").click())
    assert "The test of a constant effect noticed in" in text(app)
    assert "Weight on each cell's mean" in titles(show(app, averaged_by="cell"))


@pytest.mark.slow
def test_informative_size_shows_both_averages_and_goes_again():
    app = opened()
    app = ran(app.pills(key="averaged-truth.ways").set_value(["Cluster size"]))
    app = ran(app.multiselect(key="rivals").set_value(["standardised"]))
    app = ran(app.selectbox(key="averaged-.estimand").set_value("cluster-average"))
    assert "and 0.3 for the average cluster" in text(app)
    assert {"Where each method lands", "How often the test of informative size rejects"} < {
        *titles(app)
    }
    app = ran(app.pills(key="averaged-truth.ways").set_value([]))
    assert "size_effect" not in app.session_state["draft"]["truth"]
    assert not errors(app)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["simulate", "power", "misspecification", "correlation"])
def test_every_page_takes_a_batched_trial_with_a_varying_effect(page):
    draft = DRAFT | {"design": DRAFT["design"] | {"batches": 2}, "truth": DRAFT["truth"] | VARYING}
    app = open_page(page, draft=draft)
    assert not errors(app)
    assert figures(app)
    if page == "simulate":
        app = ran(app.number_input(key="design.batches").set_value(1))
        assert not errors(ran(app.selectbox(key="design.kind").set_value("four_level")))
