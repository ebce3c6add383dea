"""Binary and count power under a mixed model, against the authors' programs and dense sums."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import swcore
from swcore.sizing import exact
from swcore.sizing.power import power_grid
from tests.planning.scenarios import ROOT, WEDGE, scenario

REFERENCE = pd.read_csv(ROOT / "tests" / "reference" / "power_methods.csv")
Z = {"test": "z"}
RISKS = {"outcome": "binary", "p_control": 0.2}


def cases(method):
    rows = REFERENCE[REFERENCE["method"].str.startswith(method)]
    for (text, name), part in rows.groupby(["file_or_scenario", "method"]):
        given = {key: float(value) for key, value in re.findall(r"(\w+)=(-?[\d.]+)", text)}
        count = int(given["sequences"])
        design = {"sequences": count, "size": int(given["size"])}
        design["clusters"] = count * int(given["clusters_per_sequence"])
        wanted = dict(zip(part["quantity"], part["value"], strict=True))
        yield pytest.param(f"{text} {name}", design, given, wanted, id=f"{text[:60]} {name[-10:]}")


@pytest.mark.parametrize(("text", "design", "given", "wanted"), list(cases("linearised")))
def test_linearised_power_is_xias(text, design, given, wanted):
    truth = {
        key: given[key] for key in ("trend", "cluster_sd", "cluster_period_sd", "treatment_sd")
    }
    if text.startswith("binomial"):
        truth |= {"outcome": "binary", "p_control": given["baseline"], "odds_ratio": given["ratio"]}
    else:
        truth |= {"outcome": "count", "rate_control": given["baseline"]}
        truth["rate_ratio"] = given["ratio"]
    values = swcore.power(scenario(design, Z, structure="NE-RI", **truth)).values
    assert [values["variance_null"], values["variance"], values["power"]] == pytest.approx(
        [wanted["variance_null"], wanted["variance_alternative"], wanted["power_z"]], rel=1e-8
    )


@pytest.mark.parametrize(("text", "design", "given", "wanted"), list(cases("exact")))
def test_exact_power_is_zhous_however_the_truth_is_typed(text, design, given, wanted):
    link = "logit" if "logit link" in text else "identity"
    forward = special.logit if link == "logit" else float
    first, last, treated = (
        given[f"risk_{k}"] for k in ("first_control", "last_control", "last_treated")
    )
    plan = Z | {"approximation": "exact", "time": "none" if "no period" in text else "categorical"}
    truth = {"outcome": "binary", "link": link, "p_control": first}
    trend = (forward(last) - forward(first)) / design["sequences"]
    by_icc = {"icc": given["icc"], "trend": trend, "effect": forward(treated) - forward(last)}
    found = power_grid(scenario(design, plan, **truth, **by_icc))
    assert found["power"] == pytest.approx(wanted["power_z"], abs=2e-4 if link == "logit" else 1e-7)
    assert [found["variance"], found["cluster_sd"] ** 2] == pytest.approx(
        [wanted["variance"], wanted["cluster_variance"]], rel=1e-6
    )
    assert found["effect"] == pytest.approx(wanted["effect"], rel=2e-4)
    if link == "identity" or not trend:
        by_sd = {"cluster_sd": wanted["cluster_variance"] ** 0.5, "effect": wanted["effect"]}
        truth["p_control"] = special.expit(wanted["intercept"]) if link == "logit" else first
        again = power_grid(scenario(design, plan, **truth, **by_sd, trend=trend))
        assert again["variance"] == pytest.approx(wanted["variance"], rel=2e-4)


@pytest.mark.parametrize("link", ["identity", "logit"])
def test_large_clusters_join_the_exact_sum(link, monkeypatch):
    truth = RISKS | {
        "link": link,
        "p_treated": 0.25,
        "cluster_sd": 0.03 if link == "identity" else 0.5,
    }
    study = scenario(WEDGE | {"size": 300, "sequences": 2}, {"approximation": "exact"}, **truth)
    summed = power_grid(study)["variance"]
    monkeypatch.setattr(exact, "LARGE_CLUSTER", 0)
    assert power_grid(study)["variance"] == pytest.approx(summed, rel=0.01)


def test_sampled_clusters_agree_with_listed_outcomes(monkeypatch):
    truth = RISKS | {"link": "identity", "p_treated": 0.3, "cluster_sd": 0.08, "trend": 0.01}
    study = scenario(WEDGE | {"size": 30, "sequences": 2}, {"approximation": "exact"}, **truth)
    listed = power_grid(study)["variance"]
    monkeypatch.setattr(exact, "_MOST_OUTCOMES", 1)
    monkeypatch.setattr(exact, "_identity_information", exact._identity_information.__wrapped__)
    assert power_grid(study)["variance"] == pytest.approx(listed, rel=0.01)


def test_a_linearised_open_cohort_with_decay_is_least_squares_on_people():
    design = {"clusters": 4, "sequences": 2, "size": 4, "sampling": "open_cohort", "churn": 0.5}
    truth = RISKS | {"structure": "COHORT-DTD", "cluster_sd": 0.4, "cac": 0.7, "person_sd": 0.9}
    values = swcore.power(scenario(design, Z, **truth, effect=0.8, trend=0.3)).values
    visits = [*itertools.product("ab", range(3)), *((f"{k}{j}", j) for k in "cd" for j in range(3))]
    who, period = map(np.array, zip(*visits, strict=True))
    information = 0
    for switch in (1, 2):
        rows = np.column_stack([period >= switch, np.eye(3)[period]])
        risk = special.expit(special.logit(0.2) + 0.3 * period + 0.8 * rows[:, 0])
        covariance = 0.16 * 0.7 ** np.abs(period[:, None] - period) + 0.81 * (who[:, None] == who)
        covariance += np.diag(1 / (risk * (1 - risk)))
        information += 2 * rows.T @ np.linalg.solve(covariance, rows)
    assert values["variance_individual"] == pytest.approx(np.linalg.inv(information)[0, 0])


@pytest.mark.parametrize("method", ["linearised", "exact"])
def test_the_solved_trials_reach_the_target(method):
    plan, truth = Z | {"approximation": method}, RISKS | {"cluster_sd": 0.4, "odds_ratio": 1.6}
    study = scenario(WEDGE | {"sequences": 2}, plan, **truth)
    values = swcore.power(study).values
    for key, step in (("clusters", 2), ("size", 1)):
        short, ample = power_grid(study, {key: values[f"{key}_needed"] - np.array([step, 0])})[
            "power"
        ]
        assert short < 0.8 <= ample
    at = power_grid(study, {"effect": values["detectable_effect"]})["power"]
    assert at == pytest.approx(0.8, abs=1e-4)


def test_an_estimate_that_is_all_noise_detects_nothing():
    truth = {"outcome": "binary", "p_control": 0.005, "cluster_sd": 0.2, "odds_ratio": 0.5}
    assert np.isnan(
        swcore.power(scenario(WEDGE | {"size": 5}, **truth)).values["detectable_effect"]
    )


def test_simulated_mixed_models_have_the_exact_power():
    design, truth = {"clusters": 40, "sequences": 2, "size": 20}, RISKS | {"cluster_sd": 0.5}
    study = scenario(design, Z | {"approximation": "exact"}, **truth, odds_ratio=1.5)
    values = swcore.power(study, simulate="power", replicates=400).values
    assert (
        stats.binomtest(round(400 * values["simulated_power"]), 400, values["power"]).pvalue > 0.003
    )


@pytest.mark.parametrize(
    ("design", "method", "truth", "words"),
    [
        ({"size_cv": 0.5}, "exact", {"cluster_sd": 0.3}, 'no size_cv.*"linearised"'),
        ({}, "exact", {"structure": "NE", "icc": 0.05, "cac": 0.5}, 'EXCH.*"marginal"'),
        ({}, "linearised", {"icc": 0.05}, 'use "marginal"'),
        ({}, "pooled", {"cluster_sd": 0.3}, 'use "linearised"'),
    ],
)
def test_a_method_that_does_not_suit_names_the_nearest(design, method, truth, words):
    with pytest.raises(swcore.InputError, match=words):
        swcore.power(scenario(WEDGE | design, {"approximation": method}, **RISKS, **truth))
