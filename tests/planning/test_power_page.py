"""The Power page's sentences, where answers differ and at the extremes."""

from pathlib import Path

import swcore
from tests.app.driving import errors, figures, open_page, show, text


def draft(name, **truth):
    data = swcore.load_scenario(Path(__file__).parent / "inputs" / f"{name}.toml").to_dict()
    return data | {"replicates": 10, "truth": data["truth"] | truth}


def test_the_headline_gives_both_answers_for_an_open_cohort():
    app = open_page("power", draft=draft("open_cohort_power"), view={"power-tab": "Protocol"})
    assert "That becomes 79.6% if individuals are analysed" in text(app)
    assert "That becomes 16 if individuals are analysed" in text(show(app, goal="Clusters"))


def test_the_spread_over_sizes_is_said_and_drawn():
    data = draft("unequal_sizes_power")
    app = open_page("power", draft=data, view={"power-tab": "Cells and sizes"})
    values = swcore.power(data).values
    mean, low = values["power_over_sizes"], values["power_over_sizes_10th_percentile"]
    assert f"averages {mean:.1%}, and 8 in 10 draws of sizes give {low:.1%}" in text(app)
    assert figures(app)[-1].data[0].name == "8 in 10 draws"


def test_a_trial_that_has_its_power_is_not_told_that_it_needs_more():
    view = {"power-tab": "Worst case", "goal": "Clusters"}
    app = open_page("power", draft=draft("protocol_steps"), view=view)
    assert "the planned 14 clusters already reach 80% power" in text(app)
    app = open_page("power", draft=draft("protocol_steps", effect=9), view=view)
    assert "The trial as planned has 80% everywhere" in text(app) and not errors(app)
    assert "Power is over 99.9% whichever the design" in text(show(app, power_tab="Designs"))
