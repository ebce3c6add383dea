import numpy as np
import pandas as pd
import pytest

import swcore

WEDGE = {"clusters": 8, "sequences": 4, "size": 12}
LEVELS = {"kind": "four_level", "clusters": 8, "divisions": 2, "providers": 2, "size": 6}
BINARY = {"outcome": "binary", "p_control": 0.4}
COUNT = {"outcome": "count", "rate_control": 3}
FOUR = {"structure": "FOUR-LEVEL", "correlations": [0.2, 0.1, 0.05]}
BLOCK = {"structure": "BLOCK", "icc": 0.1, "cac": 0.7, "iac": 0.4}
CASES = {
    "equal": (WEDGE, {"icc": 0.1}, ["NE", "GEE-exchangeable"]),
    "unequal": (WEDGE | {"size_cv": 0.6}, {"icc": 0.1}, ["DTD", "GEE-nested", "OLS"]),
    "incomplete": ({"kind": "staircase"} | WEDGE, {"icc": 0.1}, ["EXCH"]),
    "informative": (WEDGE | {"size_cv": 0.6}, {"icc": 0.1, "size_effect": 0.3}, ["EXCH"]),
    "parallel": ({"kind": "parallel", "clusters": 8, "size": 9}, {"icc": 0.1}, ["EXCH"]),
    "binary": (WEDGE | {"size_cv": 0.3}, BINARY | {"icc": 0.1}, ["EXCH", "GEE-exchangeable"]),
    "count": (WEDGE, COUNT | {"cluster_sd": 0.3}, ["EXCH", "GEE-exchangeable"]),
    "cohort": (WEDGE | {"sampling": "closed_cohort"}, BLOCK, ["BLOCK", "EXCH"]),
    "open": (WEDGE | {"sampling": "open_cohort", "attrition": 0.3}, BLOCK, ["BLOCK"]),
    "binary cohort": (WEDGE | {"sampling": "closed_cohort"}, BLOCK | BINARY, ["GEE-nested"]),
    "levels": (LEVELS, FOUR, ["FOUR-LEVEL", "GEE-nested"]),
    "people randomised": (LEVELS | {"randomised_level": 1}, FOUR | BINARY, ["GEE-nested"]),
    "count levels": (LEVELS | {"randomised_level": 2}, FOUR | COUNT, ["GEE-independence"]),
    "age": (WEDGE | {"sampling": "closed_cohort"}, BLOCK | {"covariate": {}}, ["COHORT"]),
}


@pytest.mark.parametrize("case", CASES)
def test_analysing_a_drawn_trial_repeats_the_simulation(case):
    design, truth, models = CASES[case]
    aged = {"covariate": "baseline"} if "covariate" in truth else {}
    analysis = [{"model": model, "se": ["model", "CR0", "CR3"]} | aged for model in models]
    scenario = {"design": design, "truth": truth, "analysis": analysis, "seed": 7}
    simulated = swcore.simulate(scenario, replicates=3).estimates().query("replicate == 3")
    trial = swcore.draw(scenario, replicates=3).query("replicate == 3")
    family = {"count": "poisson", "binary": "binomial"}.get(truth.get("outcome"))
    found = swcore.analyse(
        trial, models=models, family=family, covariates=["entry_age"] * len(aged)
    )
    both = simulated.merge(found.intervals(), on=["model", "se"]).dropna(subset="standard_error_x")
    assert set(both["model"]) == set(models)
    for column in ("estimate", "standard_error"):
        assert list(both[f"{column}_y"]) == pytest.approx(list(both[f"{column}_x"]), rel=1e-5)


PLAIN = {"design": WEDGE, "truth": {"icc": 0.1}}


def test_a_trial_is_the_same_however_many_are_drawn():
    few, many = (swcore.draw(PLAIN, count) for count in (102, 130))
    pd.testing.assert_frame_equal(few, many[: len(few)])
    assert not few[:480].outcome.equals(swcore.draw(PLAIN, seed=2).outcome)


def test_people_within_a_cell_are_exchangeable_and_new_in_each_trial():
    binary = swcore.draw(PLAIN | {"truth": BINARY | {"icc": 0.1}}, 50).outcome.to_numpy()
    by_place = binary.reshape(-1, 12).mean(0)
    assert np.abs(by_place - binary.mean()).max() < 4 * np.sqrt(0.25 / 2000)
    cells = swcore.draw(PLAIN, 2).outcome.to_numpy().reshape(2, 40, 12)
    residuals = (cells - cells.mean(2, keepdims=True)).reshape(2, -1)
    assert abs(np.corrcoef(residuals)[0, 1]) < 4 / np.sqrt(440)


def test_a_sweep_is_drawn_at_each_point():
    people = swcore.draw(PLAIN | {"sweep": {"clusters": [4, 8]}})
    assert people.groupby("clusters").cluster.max().to_dict() == {4: 4, 8: 8}
    assert list(people.query("clusters == 8").outcome) == list(swcore.draw(PLAIN).outcome)


@pytest.mark.parametrize(
    ("replicates", "words"), [(0, "whole number"), (1.5, "whole number"), (10**5, "10,000,000")]
)
def test_too_many_or_too_few_are_refused(replicates, words):
    with pytest.raises(swcore.InputError, match=words):
        swcore.draw(PLAIN, replicates)


def test_several_trials_are_not_analysed_as_one():
    with pytest.raises(swcore.InputError, match="several simulated trials"):
        swcore.analyse(swcore.draw(PLAIN, 2))
