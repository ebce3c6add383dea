import pytest

import swcore
from tests.app.driving import errors, figures, show, text
from tests.app.test_analyse_page import WARDS, answer, uploaded

pytestmark = pytest.mark.slow
MODELS = "models-gaussian-identity"


def test_the_weights_are_those_of_the_fit():
    app = answer(show(uploaded(WARDS), analyse_tab="Influence"), **{MODELS: ["EXCH"]})
    found = swcore.analyse(WARDS, models="EXCH").table.set_index("quantity")["value"]
    (drawn,) = (f for f in figures(app) if f.layout.title.text == "Weight on each effect")
    assert drawn.data[0].text[0] == f"{found['weight_exposure_1']:.2f}"
    assert f"treated period 1 a weight of {found['weight_exposure_1']:.2f}" in text(app)
    assert "negative weight" in text(app)
    assert "The robust test of a constant effect gives p" in text(answer(app, effect="spline"))
    assert not errors(show(answer(app, effect="wash-in", anticipation_term=1), weights_by="cell"))


def test_a_standardised_analysis_shows_its_four_estimands_and_is_in_the_forest_plot():
    app = answer(uploaded(WARDS), estimand="cluster-average", **{MODELS: ["standardised"]})
    headline = text(app).split("(95%")[0]
    assert "The estimand is the effect for the average cluster" in text(app)
    table = show(app, analyse_tab="Weights and influence").dataframe[0].value
    found = swcore.analyse(WARDS, models="standardised", estimand="cluster-average").table
    assert headline.endswith(f"is {found['value'][0]:.2f} ")
    assert table["Estimate"][1] == pytest.approx(found["value"][0])
    for tab in ("Table", "Correlation", "Use as the truth"):
        show(app, analyse_tab=tab)
