"""Any input gives a result or a refusal in plain words."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import swcore
from swcore import limits
from swcore.scenario.parse import SECTIONS

from .core_helpers import measure, problems_of, scenario
from .random_scenarios import SLIPS, random_scenario

pytestmark = pytest.mark.filterwarnings("error")

BINARY = {"outcome": "binary", "p_control": 0.3}
PARALLEL = {"kind": "parallel", "sequences": None}
CLOSED = {"sampling": "closed_cohort"}
AGE = {"covariate": {"coefficient": 0.01}}
FOUR_LEVEL = {"kind": "four_level", "sequences": None, "divisions": 10, "providers": 20}
NESTED = {"structure": "FOUR-LEVEL", "icc": None, "correlations": [0.1, 0.05, 0.02]}


def assert_all_reported(data, *phrases):
    problems = problems_of(data)
    assert len(problems) == len(phrases), problems
    for phrase in phrases:
        assert any(phrase in problem for problem in problems), (phrase, problems)


def test_every_error_comes_at_once():
    assert_all_reported(
        scenario(
            {"clusters": 1, "sequences": 1},
            {"icc": 1, "effect": float("nan"), "trnd": 1},
            [{"se": "CR9"}],
        ),
        "design.clusters: must be at least 2",
        "truth.icc: must be below 1",
        "truth.effect: must be a finite number",
        "Did you mean 'trend'?",
        "Treatment is confounded with period",
        "'CR9' is not offered",
    )
    assert_all_reported(
        scenario(
            {"sise": 10, "size": None}, {"structure": "EXCH-RI", "icc_treated": 0.05}, seed=-1
        ),
        "Did you mean 'size'?",
        "cannot be below the control ICC",
        "seed: must be at least 0",
    )


@pytest.mark.parametrize(
    ("design", "truth", "analysis", "reason"),
    [
        ({}, {}, {"model": "COHORT"}, "Nobody is measured twice"),
        ({}, {"structure": "COHORT", "iac": 0.4}, {}, "measures nobody twice"),
        ({"size": 1}, {}, {"model": "NE"}, "Each cluster-period has one person"),
        (PARALLEL, {}, {"model": "NE"}, "cannot tell the cluster variance and the cluster-period"),
        (PARALLEL, {}, {"model": "DTD"}, "no information on the decay"),
        (PARALLEL | {"periods": 2}, {}, {"model": "DTD2"}, "cannot tell"),
        (PARALLEL | {"periods": 3}, {}, {"model": "EXCH-RIC"}, "cannot tell"),
        (PARALLEL | {"clusters": 2}, {}, {}, "no information on the cluster variance"),
        (PARALLEL, BINARY, {"model": "GEE-nested"}, "no pair of observations"),
        ({"size": 1}, BINARY, {"model": "NE"}, "no pair of observations"),
        ({}, {"covariate": {"start": [5, 5]}}, {"covariate": "current"}, "covariate is constant"),
        ({"kind": "staircase"}, {}, {"effect": "linear"}, "two different times on treatment"),
        # Fréchet's bound for risks of 0.1 and 0.9 is 1/9.
        ({}, BINARY | {"p_control": 0.1, "p_treated": 0.9, "icc": 0.3}, {}, "-1.000 to 0.111"),
        ({}, BINARY | {"risk_ratio": 4}, {}, "a risk of 1.2"),
        (
            {},
            {"structure": "TOEPLITZ", "lag_correlations": [0.9, 0, 0, 0]},
            {},
            "negative variance",
        ),
        ({}, {"effect": 1e9}, {}, "rounding would spoil"),
    ],
)
def test_what_cannot_be_identified_or_drawn_is_refused(design, truth, analysis, reason):
    assert_all_reported(scenario(design, truth, [analysis]), reason)


@pytest.mark.parametrize("total_sd", [1e-6, 1, 1e6])
def test_four_level_truths_do_not_depend_on_the_unit(total_sd):
    truth = NESTED | {"total_sd": total_sd, "correlations": [0.05, 0.05, 0.02]}
    assert (
        measure(swcore.simulate(scenario(FOUR_LEVEL, truth), replicates=2), "bias").replicates == 2
    )
    truth["correlations"] = [0.04, 0.05, 0.02]
    assert_all_reported(scenario(FOUR_LEVEL, truth), "same provider ≥ same division")


def outcome_of(data):
    """The result, or None for a refusal that names its cause."""
    try:
        return swcore.simulate(data)
    except swcore.InputError as refusal:
        assert refusal.problems and all(": " in problem for problem in refusal.problems)
        return None


@pytest.mark.parametrize("first", range(0, 600, 100))
def test_random_scenarios(first):
    results = [outcome_of(random_scenario(seed)) for seed in range(first, first + 100)]
    assert any(results) and not all(results)
    for result in filter(None, results):
        table = result.table
        assert table.value[table.replicates == 0].isna().all()
        assert result.notes or table.value.notna().all()


KEYS = st.sampled_from(sorted({key for each in SECTIONS.values() for key in each.model_fields}))
SECTION_NAMES = st.sampled_from(["design", "truth", "analysis", "power", "sweep", "covariate"])
JUNK = st.recursive(
    st.sampled_from(SLIPS),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(KEYS | SECTION_NAMES, inner, max_size=3)
    ),
    max_leaves=6,
)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.dictionaries(SECTION_NAMES, JUNK, min_size=1))
def test_junk_is_refused(data):
    assert outcome_of(data | {"replicates": 0}) is None


EVERYTHING = {"se": ["model", "CR2", "CR3", "KC", "FG"], "df": ["normal", "FG"]}
LONG = {"clusters": limits.PERIODS - 1, "sequences": limits.PERIODS - 1}
HUGE = {"size": limits.CELL_SIZE}
OPEN = {"sampling": "open_cohort", "attrition": 0.2}


def peak_bytes(action):
    """What Python and NumPy allocate. The interpreter and libraries take about 150 MB more."""
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("design", "truth", "model"),
    [
        (HUGE, {"icc": 0}, "DTD-RI"),
        (HUGE, {"icc": 0.999}, "NE"),
        (HUGE, BINARY | {"icc": 0}, "NE"),
        (HUGE, BINARY, "GEE-nested"),
        ({"size": 1}, {"icc": 0.999}, "EXCH"),
        ({"size": 1, "clusters": 2, "sequences": 2, "follow_up_periods": 57}, {"icc": 0}, "EXCH"),
        (LONG, {}, "NE"),
        ({"clusters": limits.CLUSTERS, "size_cv": 2}, {}, "NE"),
        (FOUR_LEVEL | HUGE, NESTED, "FOUR-LEVEL"),
    ],
)
def test_extremes_run_within_memory(design, truth, model):
    data = scenario(design, truth, [{"model": model} | EVERYTHING], replicates=2)
    result, peak = peak_bytes(lambda: swcore.simulate(data))
    assert peak < 800e6
    assert np.isfinite(measure(result, "mean_se", se="model", df="normal").value)


@pytest.mark.parametrize(
    ("design", "truth", "analysis"),
    [
        (LONG | HUGE | CLOSED, {}, {}),
        (LONG | OPEN, {}, {"model": "PD"}),
        (LONG | {"clusters": 500, "size": 1000, "size_cv": 0.5}, {}, {"model": "DTD2-RIC"}),
        (LONG | OPEN | {"clusters": 500, "size": 3}, {}, {"model": "COHORT"}),
        (LONG | CLOSED | {"size": 100}, AGE, {"model": "GEE-nested", "covariate": "current"}),
        (FOUR_LEVEL | HUGE, NESTED | BINARY, {"model": "GEE-nested"}),
        (FOUR_LEVEL | {"clusters": limits.CLUSTERS}, NESTED, {"model": "FOUR-LEVEL"}),
    ],
)
def test_what_would_not_fit_in_memory_is_refused_first(design, truth, analysis):
    (problem,), peak = peak_bytes(lambda: problems_of(scenario(design, truth, [analysis])))
    assert peak < 800e6
    assert "limit" in problem or "at most" in problem
