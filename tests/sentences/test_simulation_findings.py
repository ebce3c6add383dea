"""The sentences of Simulate, the map, Correlation and the lessons, in extreme scenarios."""

import re
from pathlib import Path

import pandas as pd
import pytest

import swcore
from swcore.large_sample.misspecification import few_clusters_warning
from swcore.lessons import numbers
from swcore.lessons.model import load_lessons
from swcore.report.sentences import simulation
from swcore.simulation.table import range_of
from tests.app.driving import open_page, text
from tests.sentences.faults import fault

GEE = [{"model": "GEE-exchangeable", "se": ["KC"]}, {"model": "GEE-independence"}]
NO_EVENTS = {"outcome": "binary", "icc": 0.001, "p_control": 1e-6}


def sentences(scenario):
    table, alpha = swcore.simulate(scenario).table, scenario.alpha
    return [
        simulation.coverage_finding(table, alpha),
        simulation.se_error_finding(table),
        *(simulation.rejection_finding(table, alpha, null=null) for null in (True, False)),
        simulation.spread_finding(table),
        simulation.fits_finding(table),
    ]


def table_of(measure, values, trials=2000, mcse=1.0):
    others = dict.fromkeys(("bias", "not_converged"), 0.0) | {"empirical_se": 1.0}
    return pd.DataFrame(
        {"model": model, "se": "CR2", "df": "BM", "measure": name, "value": number}
        for model, value in values.items()
        for name, number in (others | {measure: value}).items()
    ).assign(mcse=mcse, replicates=trials)


def test_an_se_that_is_too_large_is_the_headline():
    coverage, error, *_, spread, _ = sentences(fault("se_too_large"))
    assert error.startswith("For the exchangeable model (EXCH) with its own standard error, the")
    assert "claimed uncertainty was 84% too large" in error
    assert "100.0% of trials (holds, cautious" in coverage
    assert spread.startswith("The estimates of the exchangeable model (EXCH)")


def test_errors_in_both_directions_are_named():
    error = simulation.se_error_finding(table_of("se_error_pct", {"A": -30, "B": 1, "C": 60}))
    assert re.findall(r"\d+% too \w+", error) == ["60% too large", "1% too large", "30% too small"]
    # Too many errors come first, though the conservative method is further from nominal.
    rates = {"A": 0.92, "B": 0.95, "C": 0.999}
    coverage = simulation.coverage_finding(table_of("coverage", rates), 0.05)
    assert re.findall(r"\d+\.\d%", coverage) == ["92.0%", "95.0%", "99.9%"]
    table = table_of("rejection", {model: 1 - rate for model, rate in rates.items()})
    rejection = simulation.rejection_finding(table, 0.05, null=True)
    assert re.findall(r"\d+\.\d%", rejection) == ["8.0%", "5.0%", "0.1%"]
    assert range_of(table, "rejection") == "0.1% to 8.0%"


@pytest.mark.parametrize(
    ("name", "changes", "part"),
    [
        ("claim_conservative_test", {}, "cautious: this costs power"),
        ("claim_conservative_test", {"replicates": 2}, "With only 2 trials"),
        ("claim_invalid_test", {"alpha": 0.01}, "against the 1% promised"),
        ("claim_invalid_test", {"truth": {"icc": 0.1, "effect": 1000}}, "detected in 100.0% of"),
        ("claim_invalid_test", {}, "(EXCH) with its own standard error it is too low"),
        ("ranking_failed_fits", {"analysis": GEE[:1]}, "(KC) failed to give a result"),
        ("ranking_failed_fits", {"analysis": GEE, "truth": NO_EVENTS}, simulation.NO_RESULT),
    ],
)
def test_extreme_scenarios_read_sensibly(name, changes, part):
    said = " ".join(sentences(fault(name, **{"replicates": 300} | changes)))
    assert part in said
    assert not re.search(r"\b(nan|inf|None)\b", said)


def test_a_sweep_says_what_it_leaves_out():
    table = table_of("coverage", {"A": 1.0, "B": 1.0, "C": None}).assign(icc=0.1)
    table.loc[table["measure"] == "coverage", "replicates"] = [2000, 1500, 0]
    assert simulation.sweep_finding(table, "coverage", ["icc"], ["ICC"]) == (
        "Coverage was 100.0% throughout. It is undefined in 1 of 3 results. "
        "Up to 25.0% of trials gave no result, and are left out."
    )


@pytest.mark.parametrize("name", ["map_parallel", "map_wedge"])
def test_the_map_warns_that_it_is_optimistic_with_few_clusters(name):
    app = open_page("misspecification", draft=fault(name).to_dict(), view={"map-way": "Formula"})
    assert "With 8 clusters this map is optimistic" in app.warning[0].value


def test_few_clusters_can_lie_in_an_arm_or_along_an_axis():
    design = {"kind": "parallel", "clusters": 40, "size": 20}
    large = fault("map_parallel", design=design)
    assert few_clusters_warning(large) == ""
    assert "Below 30" in few_clusters_warning(large, {"clusters": [10, 40]})
    lopsided = fault("map_parallel", design=design | {"clusters_per_sequence": [36, 4]})
    assert "4 clusters in one arm" in few_clusters_warning(lopsided)


@pytest.mark.parametrize(
    ("design", "truth", "part"),
    [
        ({}, {"structure": "EXCH", "icc": 0.0004}, "two people in period"),
        (
            {"sampling": "closed_cohort"},
            {"structure": "COHORT", "icc": 0, "iac": 0.7},
            "one person",
        ),
    ],
)
def test_independence_does_not_match_a_correlated_truth(design, truth, part):
    design = design | {"clusters": 8, "sequences": 4, "size": 10}
    draft = {"design": design, "truth": truth, "analysis": [{"model": "OLS"}]}
    app = open_page("correlation", draft=draft)
    assert f"(OLS) model is furthest off for {part}" in text(app)


@pytest.mark.parametrize(("exponent", "biased"), [(2, False), (3, True)])
def test_the_ageing_lesson_explains_a_bias_only_where_there_is_one(exponent, biased):
    loaded = next(each for each in load_lessons()[0] if each.name == "7-ageing")
    settings = {"exponent": exponent, "size": 20}
    scenario = numbers.scenario_at(loaded.scenario, settings)
    values = numbers.values_of(loaded.lesson, scenario, swcore.simulate(scenario), settings)
    assert ("misses how fast" in " ".join(numbers.explanation(loaded.lesson, values))) == biased


def test_a_joint_test_has_a_verdict_too():
    design = {"clusters": 8, "sequences": 4, "size": 10}
    analysis = [{"effect": "general", "se": "CR0"}]
    result = swcore.simulate(
        {"design": design, "truth": {"icc": 0.05}, "analysis": analysis}, replicates=100
    )
    (label,) = result.plot("global_rejection").layout.annotations
    assert label.text.endswith("fails")


def test_where_fits_fail_methods_are_ranked_with_the_failures_and_show_both_rates():
    result = swcore.simulate(Path(__file__).parents[1] / "faults" / "gee_failed_fits.toml")
    rows = result.table.query("measure == 'coverage' and model == model.iloc[0]")
    counted = rows["value"] * rows["replicates"] / result.scenario.replicates
    shown = re.findall(r"(\d+\.\d%) with failed fits counted", result.headline)
    assert shown == [f"{counted.min():.1%}", f"{counted.max():.1%}"]
