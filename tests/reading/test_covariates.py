"""Covariates that add nothing are left out by name, and an ignored person column is noted."""

import numpy as np
import pandas as pd
import pytest

import swcore
from tests.reading.files import ROOT, small_trial, values

TRIALS = ROOT / "tests/reading/trials"
RNG = np.random.default_rng(2)
TRIAL = small_trial().assign(age=RNG.normal(60, 9, 72), site=RNG.choice(list("abc"), 72))
OUTCOMES = {"gaussian": TRIAL["outcome"], "binomial": RNG.integers(0, 2, 72)}
OUTCOMES["poisson"] = RNG.poisson(3, 72)
REDUNDANT = {
    "zero": (0, "one value only"),
    "a word": ("x", "one value only"),
    "a fraction": (0.1, "one value only"),
    "year": (2000 + TRIAL["period"] ** 2, "adjustment for time"),
    "season": (TRIAL["period"].map({1: "a", 2: "b", 3: "c", 4: "c"}), "adjustment for time"),
    "phase": (5 - 3 * TRIAL["treated"] + TRIAL["period"], "treatment and time"),
    "seconds": (TRIAL["age"] * 3e7 + TRIAL["treated"], "earlier covariates"),
    "region": (TRIAL["site"].replace({"a": "north", "b": "south", "c": "south"}), "earlier"),
}


def test_redundant_covariates_give_the_fit_of_glmer():
    options = {"family": "binomial", "models": "EXCH", "covariates": ["site", "region", "const"]}
    result = swcore.analyse(TRIALS / "covariates.csv", **options)
    assert values(result, "EXCH")["estimate"] == pytest.approx(0.67614225, rel=0.003)
    assert values(result, "EXCH")["se_model"] == pytest.approx(0.34384946, rel=0.02)
    assert "'region'" in result.notes[0] and "'const'" in result.notes[1]


@pytest.mark.parametrize("family", OUTCOMES)
def test_a_redundant_covariate_changes_nothing_and_is_named(family):
    frame = TRIAL.assign(outcome=OUTCOMES[family], **{k: v for k, (v, _) in REDUNDANT.items()})
    options = {"family": family, "models": ["EXCH", "GEE-independence"]}
    result = swcore.analyse(frame, covariates=["age", "site", *REDUNDANT], **options)
    plain = swcore.analyse(frame, covariates=["age", "site"], **options)
    pd.testing.assert_frame_equal(result.table, plain.table)
    for name, (_, reason) in REDUNDANT.items():
        assert any(repr(name) in note and reason in note for note in result.notes)
    assert not any("Left out" in note for note in plain.notes)


def test_only_the_redundant_level_is_left_out():
    frame = TRIAL.assign(is_b=(TRIAL["site"] == "b") * 1)
    result = swcore.analyse(frame, covariates=["is_b", "site"], models="EXCH")
    assert result.notes[0].startswith("Left out the covariate 'site = b', because it")
    plain = swcore.analyse(frame, covariates="site", models="EXCH")
    pd.testing.assert_frame_equal(result.table, plain.table)


def test_what_is_redundant_depends_on_the_time_model():
    frame = TRIAL.assign(year=TRIAL["period"] ** 2)
    assert not swcore.analyse(frame, covariates="year", time="linear", models="EXCH").notes


def ignoring(frame, **options):
    return [note for note in swcore.analyse(frame, **options).notes if "person column" in note]


def test_the_models_that_ignore_the_person_column_are_named():
    (note,) = ignoring(TRIALS / "binary_cohort.csv", family="binomial", models="EXCH")
    assert "'person' is ignored by EXCH" in note
    cohort = TRIAL.assign(person=[1, 2, 3] * 24)
    assert "ignored by NE, so" in ignoring(cohort, models=["NE", "COHORT"])[0]
    assert not ignoring(cohort, models="COHORT")
    assert not ignoring(TRIAL.assign(person=range(72)), models="NE")
    assert "appears twice" in ignoring(TRIAL.assign(person=[1, 1, 2] * 24), models="NE")[0]
    assert "totals" in ignoring(cohort.assign(outcome=TRIAL.index % 5, n=9), trials="n")[0]
