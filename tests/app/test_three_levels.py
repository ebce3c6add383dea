import pytest

import swcore
from tests.app.driving import errors, open_page, text


def test_the_structure_picker_turns_four_levels_into_three_and_back():
    design = {"kind": "four_level", "clusters": 20, "divisions": 4, "providers": 3, "size": 10}
    truth = {"structure": "FOUR-LEVEL", "correlations": [0.2, 0.1, 0.05], "effect": 0.4}
    app = open_page("power", draft={"design": design, "truth": truth})
    for structure, providers in (("THREE-LEVEL", 1), ("FOUR-LEVEL", 3)):
        picker = next(box for box in app.selectbox if box.label == "Correlation structure")
        picker.set_value(structure).run()
        study = {
            "design": design | {"providers": providers},
            "truth": truth | {"structure": structure},
        }
        assert not errors(app)
        assert f"{swcore.power(study).values['power']:.1%} power" in text(app)


def test_a_sweep_over_the_level_that_three_levels_lack_is_refused():
    design = {"kind": "three_level", "clusters": 20, "divisions": 4, "size": 10}
    study = {"design": design, "truth": {"structure": "THREE-LEVEL", "correlations": [0.2, 0.05]}}
    swcore.load_scenario(study | {"sweep": {"alpha0": [0.1, 0.2]}})
    with pytest.raises(swcore.InputError, match="three levels have alpha0"):
        swcore.load_scenario(study | {"sweep": {"alpha1": [0.1, 0.2]}})
