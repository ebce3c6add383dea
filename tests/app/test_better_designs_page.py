import pytest

import swcore
from tests.app.driving import button, errors, figures, open_page, ran, text
from tests.planning.test_better_designs import wedge


@pytest.mark.slow
def test_a_step_of_the_path_becomes_the_scenario_and_can_be_undone():
    view = {"power-tab": "Better designs", "proposal": "fewer_cells", "removed": 999}
    app = open_page("power", draft=wedge(), view=view)
    assert not errors(app) and len(figures(app)) >= 3
    app = ran(app.slider(key="view-removed").set_value(2))
    assert "measured in 48 cluster-periods" in text(app)
    app = ran(button(app, "Use this design").click())
    adopted = swcore.load_scenario(app.session_state["draft"])
    assert adopted.design == swcore.optimise(wedge()).after(2).design and not errors(app)
    app = ran(button(app, "Go back").click())
    assert swcore.load_scenario(app.session_state["draft"]) == swcore.load_scenario(wedge())
    app = ran(app.number_input(key="power.cost_person").set_value(20))
    assert "The cheapest design found" in text(app)
