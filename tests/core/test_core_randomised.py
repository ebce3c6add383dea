"""Analyses that rest on the randomisation, and permutation intervals."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import swcore
from swcore.analysis.result import models_of
from swcore.inference.permutation import permute
from swcore.large_sample.averaged_effect import averagings
from swcore.simulation.result import replicates_of
from swcore.truth.generator import stream

from .core_helpers import REFERENCE, measure, problems_of, quantities, scenario

ROWS = pd.read_csv(REFERENCE / "randomisation.csv")
CASES = dict(list(ROWS[ROWS.model != "EXCH strata"].groupby(["file", "model"])))
UNEQUAL = {"clusters": 12, "size_cv": 0.5}
WRONG = {"structure": "DTD", "icc": 0.2, "cac": 0.6, "trend": 0.5, "effect": 0.4}


def trial_of(name):
    return pd.read_csv(REFERENCE / "trials" / name)


@pytest.mark.parametrize(("file", "model"), CASES)
def test_reference_values(file, model):
    rows, options = CASES[file, model], {}
    if model.endswith("logit"):
        model, options = "within-period", {"family": "binomial"}
    if "p_permutation" in rows.quantity.to_numpy():
        options["permutations"] = 40_000
    found = quantities(trial_of(file), model, **options)
    for row in rows.itertuples():
        tolerance = 1e-4 if row.quantity.endswith("er_permutation") else 1e-8
        assert found[row.quantity] == pytest.approx(row.value, abs=tolerance), row.quantity


@pytest.mark.parametrize("file", ["balanced.csv", "no_clustering.csv"])
def test_reference_values_within_strata(file):
    """The reference restricts the allocations, and does not adjust for the strata."""
    model = models_of(swcore.analyse(trial_of(file), models="EXCH"))["EXCH"]
    sequence = model.fit.schedule.sequence
    first = np.isin(np.arange(len(sequence)), np.unique(sequence, return_index=True)[1])
    fit = replace(model.fit, schedule=replace(model.fit.schedule, strata=1 * first))
    found = permute(model.fitter, model.data, fit, 576, 0.05, streams=None, varying=False)
    expected = ROWS.query("file == @file and model == 'EXCH strata'").value
    assert np.concatenate(found[:3]) == pytest.approx(expected.to_numpy(), abs=1e-4)


def test_strata_are_adjusted_for_and_permuted_within():
    path, options = REFERENCE.parent / "faults" / "stratified.csv", {"permutations": 2000}
    found = quantities(path, "EXCH", strata="stratum", **options)
    expected = {"estimate": 0.61633333, "se_model": 0.25030237, "p_permutation": 0.064814815}
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-6)
    notes = swcore.analyse(path, models="design-based", strata="stratum", **options).notes
    assert any("over all 216 allocations" in note for note in notes)
    with pytest.raises(swcore.InputError, match="in more than one stratum"):
        quantities(trial_of("balanced.csv").eval("late = period > 2"), "EXCH", strata="late")


@pytest.mark.parametrize("model", ["NE", "GEE-exchangeable", "within-period", "CO1", "cell-means"])
def test_a_cluster_takes_its_missing_cells_to_its_new_sequence(model):
    data = scenario({"clusters": 6, "sequences": 3, "size": 4}, WRONG)
    trial = swcore.draw(data).drop(columns=["exposure", "replicate"], errors="ignore")
    trial = trial.query("not (cluster == 1 and period == 3 or cluster == 4 and period == 1)")

    def estimate(starts):
        treated = (trial.period >= np.array(starts)[trial.cluster - 1]).astype(int)
        return quantities(trial.assign(treated=treated), model)["estimate"]

    observed = (2, 2, 3, 3, 4, 4)
    leads = np.array([*map(estimate, set(permutations(observed)))]) - estimate(observed)
    expected = 2 * min((leads >= -1e-9).mean(), (leads <= 1e-9).mean())
    assert quantities(trial, model, permutations=90)["p_permutation"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("design", "analysis"),
    [
        (UNEQUAL, {"model": "EXCH"}),
        (UNEQUAL, {"model": "DTD", "effect": "delayed"}),
        (UNEQUAL | {"sampling": "closed_cohort"}, {"model": "COHORT", "effect": "linear"}),
        (UNEQUAL, {"model": "GEE-exchangeable"}),
        (UNEQUAL, {"model": "CO3"}),
        (UNEQUAL, {"model": "within-period"}),
    ],
    ids=lambda case: case.get("model", ""),
)
def test_the_test_rejects_just_outside_each_end_and_not_inside(design, analysis):
    data = scenario(design, WRONG, [analysis | {"permutations": 199}], replicates=6)
    _, lower, upper = replicates_of(swcore.simulate(data))[0].interval("permutation")
    trials = swcore.draw(data, replicates=3)
    for index, trial in enumerate(each for _, each in trials.groupby("replicate")):
        share = trial.treated * np.where(trial.exposure == 1, 0.5, 1) / 0.875
        share = share if analysis.get("effect") == "delayed" else trial.treated
        effects = [
            lower[index] + 1e-4,
            upper[index] - 1e-4,
            lower[index] - 1e-4,
            upper[index] + 1e-4,
        ]
        accepted = []
        for effect in effects:
            shifted = trial.assign(outcome=trial.outcome - effect * share)
            options = {"models": analysis["model"], "effect": analysis.get("effect")}
            (model,) = models_of(swcore.analyse(shifted, **options)).values()
            same = {"streams": lambda _, index=index: stream(1, 1, index), "varying": True}
            found = permute(model.fitter, model.data, model.fit, 199, 1e-3, **same)
            accepted.append(bool(found.p_value[0] > 0.05))
        assert accepted == [True, True, False, False]


@pytest.mark.parametrize(
    "model", ["EXCH", "within-period", "cell-means", "design-based", "CO1", "CO2", "CO3"]
)
def test_size_and_coverage_under_a_wrong_model(model):
    analysis = [{"model": model, "permutations": 39}]
    data = scenario({"clusters": 24, "size_cv": 0.5}, WRONG, analysis, replicates=800, alpha=0.1)
    result = swcore.simulate(data)
    bias = measure(result, "bias")
    assert abs(bias.value) < 4 * bias.mcse
    covered = result.table.query("measure == 'coverage' and se != 'model'")
    assert "permutation" in covered.se.to_numpy()
    assert (np.abs(covered.value - 0.9) < 4 * np.sqrt(0.09 / 800)).all(), covered
    assert measure(result, "ci_width", se="permutation").value > 0


def test_synthetic_controls_keep_their_size():
    analysis = [{"model": "SC1", "permutations": 19}]
    data = scenario({"clusters": 8}, WRONG | {"effect": 0}, analysis, replicates=300, alpha=0.2)
    row = measure(swcore.simulate(data), "rejection", se="permutation")
    assert abs(row.value - 0.2) < 4 * row.mcse


def test_the_change_at_the_switch_estimates_the_first_treated_period():
    truth = {"effect": 1, "effect_shape": "delayed", "effect_fractions": [0.2]}
    result = swcore.simulate(scenario({}, truth, [{"model": "CO2"}], replicates=1000, estimand=1))
    bias = measure(result, "bias")
    assert abs(bias.value) < 4 * bias.mcse
    assert any("first treated period" in note for note in result.notes)


def test_too_few_allocations_give_a_reason_in_place_of_an_interval():
    result = swcore.simulate(scenario({"clusters": 4}, analysis=[{"permutations": 999}]))
    assert list(result.table.query("se == 'permutation'").measure) == ["rejection"]
    assert any("needs 40 allocations, and there are 24" in note for note in result.notes)


def test_strata_by_size_hold_the_smaller_and_the_larger_clusters():
    design = {"clusters": 8, "size": 50, "size_cv": 0.6, "size_strata": 2}
    data = scenario(design, analysis=[{"permutations": 999}])
    sizes = swcore.draw(data, replicates=200).groupby(["replicate", "cluster"]).size()
    sizes = sizes.to_numpy().reshape(200, 4, 2)
    assert (sizes[..., 0].max(1) <= sizes[..., 1].min(1)).all()
    assert np.ptp(sizes.mean(0), axis=0) == pytest.approx(0, abs=4 * sizes.std(0).max() / 10)
    assert any("all 576 allocations" in note for note in swcore.simulate(data).notes)


def test_batches_are_permuted_apart():
    data = scenario({"clusters": 8, "sequences": 2, "batches": 2}, analysis=[{"permutations": 99}])
    assert any("all 36 allocations" in note for note in swcore.simulate(data).notes)


@pytest.mark.parametrize(
    ("design", "model", "words"),
    [
        ({"kind": "crossover", "sequences": None}, "CO1", "never return"),
        ({"transition_periods": 1}, "CO2", "none of the comparisons"),
        ({"kind": "staircase"}, "design-based", "every cluster measured"),
    ],
)
def test_designs_that_a_method_cannot_use_are_refused(design, model, words):
    (problem,) = problems_of(scenario(design, analysis=[{"model": model}]))
    assert words in problem


@pytest.mark.parametrize("model", ["cell-means", "design-based", "CO1", "CO2", "CO3"])
def test_fixed_weights_give_the_estimate_and_what_it_tends_to(model):
    truth = WRONG | {"effect_shape": "linear", "effect_slope": 0.3}
    study = scenario(design=UNEQUAL, truth=truth, analysis=[{"model": model}], replicates=4000)
    (each,) = averagings(swcore.simulate(study)).values()
    assert each.tends_to == pytest.approx(each.simulated, abs=3.5 * each.bias.mcse)
    assert sum(each.weights.by_exposure.values()) == pytest.approx(1)
    fitted = models_of(swcore.analyse(trial_of("balanced.csv"), models=model))[model]
    means = trial_of("balanced.csv").pivot_table("outcome", "cluster", "period").to_numpy()
    assert (fitted.weights.cells * means).sum() == pytest.approx(fitted.fit.estimate[0])
