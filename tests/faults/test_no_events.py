"""A period or level without events is left out; separation on treatment stays a failure."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import swcore

from ..core.core_helpers import measure, quantities, scenario

HERE = Path(__file__).parent
COVARIATES = HERE.parent / "reading" / "trials" / "covariates.csv"
MODELS = ["EXCH", "NE", "GEE-independence", "GEE-exchangeable", "GEE-nested"]
STAIRCASE = {"outcome": "events", "trials": "total"}


@pytest.mark.parametrize(
    ("path", "options", "estimate", "error"),
    [
        (HERE / "staircase_empty_period.csv", STAIRCASE, -0.62213, 0.25624),
        (HERE / "period_without_events.csv", {"trials": "n"}, -0.37908027, 0.34495801),
        (COVARIATES, {"family": "binomial", "covariates": "grp"}, 0.70129793, 0.34176293),
    ],
)
def test_values_of_glmer(path, options, estimate, error):
    result = swcore.analyse(path, models="EXCH", **options)
    found = result.table.set_index("quantity").value
    assert found["estimate"] == pytest.approx(estimate, abs=1e-3)
    assert found["se_model"] == pytest.approx(error, rel=0.01)
    assert any("fitted without" in note and "nobody has" in note for note in result.notes)


def binary_trial():
    rng = np.random.default_rng(3)
    cluster, period = np.divmod(np.repeat(np.arange(40), 12), 5)
    trial = pd.DataFrame({"cluster": cluster, "period": period})
    trial["treated"] = (period > cluster % 4).astype(int)
    trial["site"] = rng.choice(list("abc"), len(trial))
    risk = 0.3 + 0.1 * trial.treated + rng.uniform(-0.15, 0.15, 8)[cluster]
    return trial.assign(outcome=rng.binomial(1, risk))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("rows", "value", "family"),
    [
        ("period == 0", 0, "binomial"),
        ("period == 2 or period == 4", 1, "binomial"),
        ("site == 'a'", 0, "binomial"),
        ("site == 'c' or period == 1", 0, "poisson"),
    ],
)
def test_every_quantity_is_that_of_the_file_without_those_rows(model, rows, value, family):
    trial = binary_trial()
    trial.loc[trial.eval(rows), "outcome"] = value
    options = {"family": family, "covariates": "site"}
    expected = quantities(trial[~trial.eval(rows)], model, **options)
    assert quantities(trial, model, **options) == pytest.approx(expected, rel=1e-6, nan_ok=True)


@pytest.mark.parametrize("model", ["EXCH", "GEE-exchangeable"])
def test_separation_on_treatment_is_a_failure(model):
    trial = binary_trial()
    with pytest.raises(swcore.InputError, match="treated arm, nobody"):
        quantities(
            trial.assign(outcome=trial.outcome * (1 - trial.treated)), model, family="binomial"
        )
    with pytest.raises(swcore.InputError, match="What remains cannot tell the effect"):
        ends = trial.period.isin([0, 4])
        quantities(trial.assign(outcome=trial.outcome * ends), model, family="binomial")


def test_an_average_over_times_on_treatment_is_not_swapped_for_a_shorter_one():
    trial = binary_trial()
    trial.loc[trial.period == 4, "outcome"] = 0
    with pytest.raises(swcore.InputError, match="In period '4', nobody"):
        quantities(trial, "EXCH", family="binomial", effect="general")


def test_no_events_in_either_arm_is_evidence_on_a_risk_difference():
    trial = binary_trial()
    trial.loc[trial.period == 0, "outcome"] = 0
    options = {"models": "GEE-independence", "family": "binomial", "link": "identity"}
    assert "without period '0'" in " ".join(swcore.analyse(trial, **options).notes)
    trial.loc[trial.period == 2, "outcome"] = 0
    with pytest.raises(swcore.InputError, match="did not converge"):
        swcore.analyse(trial, **options)


def test_rare_events_are_not_dropped():
    result = swcore.simulate(HERE / "rare_events.toml")
    for model in ("EXCH", "GEE-independence"):
        assert measure(result, "not_converged", model=model).value < 0.01
        assert any(n.startswith(model) and "had no events" in n for n in result.notes)


@pytest.mark.parametrize("seed", range(4))
def test_a_simulated_trial_is_fitted_as_its_file_would_be(seed):
    design = {"kind": "staircase", "clusters": 16, "sequences": 8, "size": 6}
    truth = {"outcome": "binary", "icc": 0.02, "p_control": 0.1}
    analyses = [{"model": m, "se": ["model", "FG", "CR1P"], "df": "cells-p"} for m in MODELS[::2]]
    study = swcore.load_scenario(scenario(design, truth, analyses, seed=seed))
    simulated = swcore.simulate(study).estimates().query("replicate == 1 and model in @MODELS")
    trial = swcore.draw(study)
    analysed = swcore.analyse(trial, models=MODELS[::2], family="binomial")
    table = analysed.table.set_index(["model", "quantity"]).value
    for row in simulated.itertuples():
        names = ("estimate", f"se_{row.se}", "df_cells-p")
        expected = [table.get((row.model, name), np.nan) for name in names]
        found = [row.estimate, row.standard_error, row.degrees_of_freedom]
        assert found == pytest.approx(expected, rel=1e-5, nan_ok=True)


def test_a_failed_gee_falls_back_on_independence():
    result = swcore.simulate(HERE / "gee_failed_fits.toml", replicates=1000)
    procedure = "GEE-exchangeable, else GEE-independence"
    trials = result.estimates().query("se == 'KC'").pivot(index="replicate", columns="model")
    for column in (trials["estimate"], trials["standard_error"]):
        expected = column["GEE-exchangeable"].fillna(column["GEE-independence"])
        np.testing.assert_allclose(column[procedure], expected)
    assert measure(result, "not_converged", model="GEE-exchangeable", se="KC").value > 0.1
    assert measure(result, "coverage", model=procedure, se="KC").replicates == 1000
    assert any(procedure in note for note in result.notes)


def test_the_fallback_has_a_row_at_every_point_of_a_sweep_or_at_none():
    data = swcore.load_scenario(HERE / "gee_failed_fits.toml").to_dict() | {"replicates": 50}
    table = swcore.simulate(data | {"sweep": {"size_cv": [0, 0.8]}}).table
    assert table.groupby("size_cv").model.nunique().tolist() == [3, 3]
    assert swcore.simulate(data | {"sweep": {"size_cv": [0]}}).table.model.nunique() == 2
