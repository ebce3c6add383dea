import pytest

import swcore
from swcore.io.links import encode_link
from swcore.io.presets import presets
from swcore.report.sentences.maps import MEASURES
from swcore.robustness.maps import map_methods
from swcore.sizing.surfaces import checked_axes
from swcore.study.parameters import parameters
from swcore.ui.misspecification import work
from tests.app.driving import button, errors, figures, open_page, ran, show, text

pytestmark = pytest.mark.slow

STEPPED = presets("power")[0].data | {"replicates": 20}
BINARY = presets("simulate")[8].data | {"replicates": 4}


def shown(app):
    return app.session_state["map-picture"].result


def test_it_opens_on_a_model_that_fails_beside_a_robust_error_that_holds():
    app = open_page("misspecification")
    result, (figure,) = shown(app), figures(app)
    same = swcore.misspecification_map(presets("misspecification")[0].data)
    assert same.headline in text(app) and result.trials == 1000
    own, robust = result.values["coverage"]
    assert own.min() < 0.7 and own.max() > 0.94 and robust.min() > 0.925
    assert "Holds from 93%" in [trace.name for trace in figure.data]
    assert app.session_state["view"]["map-measure"] == "coverage"  # So a link names it.


@pytest.mark.parametrize(
    "measure",
    ["type_one", *MEASURES],
)
def test_each_measure_draws_and_is_checked_in_detail(measure):
    app = open_page("misspecification", draft=STEPPED, view={"map-measure": measure})
    assert len(figures(app)) == 1 and not errors(app)
    ran(button(app, "Check the star").click())
    assert "the formula gives" in text(app) and "20 simulated trials give" in text(app)


@pytest.mark.parametrize("key", parameters(swcore.load_scenario(STEPPED)))
def test_it_takes_every_axis(key):
    app = open_page("misspecification", draft=STEPPED, view={"map-Across": key})
    assert next(iter(shown(app).axes)) == key and len(figures(app)) == 1


def test_any_outcome_is_simulated_and_the_formula_says_what_it_leaves_out():
    app = open_page("misspecification", draft=BINARY)
    assert shown(app).scenario.truth.outcome == "binary" and shown(app).trials == 4
    show(app, working_model="EXCH", map_way="Formula")
    assert "large-sample approximations" in text(app) and "is for continuous outcomes" in text(app)
    aged = open_page(
        "misspecification", draft=presets("simulate")[6].data, view={"map-way": "Formula"}
    )
    assert "leaves out the effect of age" in text(aged)


def test_a_released_link_restores_its_map():
    view = {"working-model": "NE", "map-measure": "type_one", "map-df": "normal"}
    view |= {"map-Across": "size", "map-Up": "icc", "map-range-size": "5, 40", "map-time": "linear"}
    app = open_page(
        "misspecification", query={"s": encode_link(swcore.load_scenario(STEPPED), view)}
    )
    result, spec = shown(app), shown(app).methods[0]
    assert (spec.model, spec.se, spec.df, spec.time) == ("NE", ("model",), ("normal",), "linear")
    assert list(result.axes) == ["size", "icc"] and list(result.axes["size"][[0, -1]]) == [5, 40]
    assert "an effect that is not there" in text(app)


def test_two_models_stand_side_by_side_and_the_map_outlasts_a_mistake():
    app = open_page("misspecification", draft=STEPPED, view={"map-versus": "OLS"})
    assert [spec.model for spec in shown(app).methods] == ["EXCH", "OLS"]
    show(app, map_range_icc="0.3, 0.1")
    assert "lower one first" in errors(app) and figures(app) and "earlier settings" in text(app)


class Recorder:
    measured, seconds = False, 0.0

    def __init__(self):
        self.shown, self.calls = [], 0
        self.show = self.shown.append

    def progress(self, done, total):
        assert done <= total

    def call(self, function, *args, size=1):
        self.calls += 1
        return function(*args)


def test_it_fills_in_from_the_formula_to_fine_and_a_moved_star_costs_one_point():
    def mapped(cac):
        data = STEPPED | {"replicates": 310, "seed": 99}
        scenario = swcore.load_scenario(data | {"truth": data["truth"] | {"cac": cac}})
        axes = checked_axes(scenario, {"icc": None, "cac": None}, usual=5, most=25)
        steps = Recorder()
        return work.simulated(scenario, axes, map_methods(scenario, {}, True), steps), steps

    result, steps = mapped(0.75)
    stages = [(each.trials, len(each.table)) for each in (*steps.shown, result)]
    assert stages == [(0, 121), (100, 9), (300, 16), (310, 25)]
    assert result.table.equals(swcore.misspecification_map(result.scenario, **result.axes).table)
    assert mapped(0.55)[1].calls == 1
