"""Decaying and block exchangeable GEE, from the fit to each place that offers them."""

from functools import partial

import numpy as np
import pytest

import swcore
from swcore.analysis.as_truth import scenario_from_fit
from swcore.analysis.result import models_of
from swcore.design.schedule import Schedule
from swcore.fitting.gee import correlations
from swcore.report.sentences.trial import model_table
from swcore.robustness.stress.candidates import applicable_models

from . import core_helpers
from .core_helpers import measure, problems_of, scenario

quantities = partial(core_helpers.quantities, family="binomial")
BINARY = {"outcome": "binary", "p_control": 0.3, "odds_ratio": 1, "icc": 0.08, "cac": 0.6}
DECAYING = BINARY | {"structure": "DTD"}
BLOCK = BINARY | {"structure": "BLOCK", "iac": 0.3}
CLOSED = {"sampling": "closed_cohort"}
OPEN = {"sampling": "open_cohort", "attrition": 0.3}
CASES = [({}, DECAYING, "GEE-decay"), (CLOSED, BLOCK, "GEE-block"), (OPEN, BLOCK, "GEE-block")]


def drawn(design, truth, **sizes):
    return swcore.draw(scenario(design | sizes, truth, [{"model": "GEE-independence"}], seed=3))


def test_decay_is_recovered_at_uneven_times_and_held_to_its_bounds():
    times = np.array([1, 1.5, 3, 7.25])
    decay = correlations.decay(Schedule(np.ones((1, 4)), np.zeros(1, int), np.ones((1, 4)), times))
    given = np.array([[0.1, 0.6], [0.02, 0.05], [0.3, 0.999], [0.1, 0], [0.1, 1.2], [-0.1, 0.5]])
    pairs = np.random.default_rng(0).uniform(5, 50, (len(given), len(decay.lags)))
    found = decay.estimate(pairs * decay.by_class(given), pairs)
    np.testing.assert_allclose(found[:4], given[:4], atol=1e-9)
    assert (found[4, 1], found[5, 0]) == (1, 0)
    assert decay.on_boundary(found).tolist() == [False] * 3 + [True] * 3


@pytest.mark.parametrize(("design", "truth", "model"), CASES)
def test_a_large_trial_gives_back_its_truth(design, truth, model):
    result = swcore.analyse(
        drawn(design, truth, clusters=400, size=25), family="binomial", models=model
    )
    data, _ = scenario_from_fit(models_of(result)[model])
    assert data["truth"]["structure"] == truth["structure"]
    row = model_table(result).set_index("Model").loc[model]
    # About four standard errors.
    for key, gap in (("icc", 0.02), ("cac", 0.15), ("iac", 0.03))[: 2 + ("iac" in truth)]:
        assert data["truth"][key] == pytest.approx(truth[key], abs=gap)
        assert float(row[key.upper()]) == pytest.approx(data["truth"][key], abs=1e-3)
    assert "Same cluster" not in row


def test_totals_give_the_same_decaying_fit():
    people = drawn({"size_cv": 0.4}, DECAYING, clusters=20, size=30)
    cells = people.groupby(["cluster", "period", "treated"]).outcome.agg(outcome="sum", n="size")
    found = quantities(cells.reset_index(), "GEE-decay", trials="n")
    assert found == pytest.approx(quantities(people, "GEE-decay"), rel=1e-6, nan_ok=True)


@pytest.mark.parametrize(("design", "truth", "model"), CASES)
def test_a_period_without_events_is_left_out(design, truth, model):
    trial = drawn(design, truth, clusters=16, size=15)
    first = trial.period == trial.period.min()
    found = quantities(trial.assign(outcome=trial.outcome * ~first), model)
    expected = quantities(trial[~first], model)
    for name in ("estimate", "se_model", "se_CR2", "se_KC", "alpha0"):
        assert found[name] == pytest.approx(expected[name], rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(("design", "truth", "model"), CASES)
def test_rare_events_are_simulated_as_they_are_analysed(design, truth, model):
    rare = truth | {"p_control": 0.02, "icc": 0.02} | ({"iac": 0.1} if "iac" in truth else {})
    data = scenario(design, rare, [{"model": model}, {"model": "GEE-independence"}], seed=1)
    table = swcore.simulate(data).estimates().groupby(["model", "replicate"]).estimate.first()
    rescued = table[model].fillna(table["GEE-independence"])
    if (label := f"{model}, else GEE-independence") in table:
        np.testing.assert_allclose(table[label], rescued, rtol=1e-6, atol=1e-9)
    else:
        assert rescued.equals(table[model])
    emptied, trials = 0, swcore.draw(data, 20).groupby("replicate")
    for replicate in table[model].dropna().index[:6]:
        trial = trials.get_group(replicate)
        emptied += not trial.groupby("period").outcome.sum().all()
        assert quantities(trial, model)["estimate"] == pytest.approx(
            table[model, replicate], abs=1e-6
        )
    assert emptied


def test_each_is_offered_only_where_it_applies():
    def offered(design, truth):
        data = swcore.load_scenario(scenario(design, truth, [{"model": "GEE-independence"}]))
        return {"GEE-decay", "GEE-block"} & set(applicable_models(data))

    assert offered({}, DECAYING) == {"GEE-decay"}
    assert offered(OPEN, BLOCK) == {"GEE-decay", "GEE-block"}
    (problem,) = problems_of(scenario({}, DECAYING, [{"model": "GEE-block"}]))
    assert "measured twice" in problem


@pytest.mark.slow
@pytest.mark.parametrize(("design", "truth", "model"), CASES)
def test_size_and_failures(design, truth, model):
    shape = {"clusters": 24, "sequences": 3, "size": 12, "size_cv": 0.4}
    analysis = [{"model": model, "se": ["CR3"]}]
    result = swcore.simulate(scenario(design | shape, truth, analysis, replicates=1000, seed=1))
    # Three Monte Carlo standard errors.
    assert measure(result, "rejection", model=model).value == pytest.approx(0.05, abs=0.021)
    assert measure(result, "not_converged", model=model).value < 0.01
