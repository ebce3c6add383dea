"""One trial under its working models: aggregation, failures and diagnostics."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import swcore
from swcore.analysis import result as result_module
from swcore.analysis.diagnostics import correlation_by_distance, leave_one_out
from swcore.analysis.result import models_of
from swcore.scenario.model import AnalysisSpec
from tests.reading.files import ROOT, read, small_trial, values

CELL = ["cluster", "period", "treated"]


def trial(name):
    return pd.read_csv(ROOT / f"tests/reference/trials/{name}.csv")


def assert_same(left, right, *, but=()):
    left, right = (r.table[~r.table["quantity"].isin(but)] for r in (left, right))
    pd.testing.assert_frame_equal(left, right, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("split", [[], ["half"]])
def test_means_with_sd_equal_people(split):
    people = trial("unequal_incomplete").assign(half=lambda frame: frame.index % 2)
    people = people[[*CELL, "outcome", "half"]]
    cells = people.groupby(CELL + split)["outcome"].agg(outcome="mean", n="size", sd="std")
    by_cell = swcore.analyse(cells.reset_index(), size="n", sd="sd", covariates=split)
    assert not by_cell.failures
    assert_same(by_cell, swcore.analyse(people, covariates=split))


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_events_with_totals_equal_people(family):
    people = trial("binary_unequal")
    cells = people.groupby(CELL)["outcome"].agg(outcome="sum", n="size").reset_index()
    by_cell, by_person = (
        swcore.analyse(cells, trials="n", family=family),
        swcore.analyse(people, family=family),
    )
    assert not by_cell.failures
    # The binomial coefficients are part of the likelihood of totals only, as in lme4.
    assert_same(by_cell, by_person, but=("loglik", "aic", "bic") * (family == "binomial"))


def test_counts_with_totals_give_the_estimate_and_sandwich_of_people():
    people = trial("count_unequal")
    cells = people.groupby(CELL)["outcome"].agg(outcome="sum", n="size").reset_index()
    options = {"family": "poisson", "models": ["GEE-independence", "EXCH"]}
    results = swcore.analyse(cells, trials="n", **options), swcore.analyse(people, **options)
    for model in options["models"]:
        left, right = (values(r, model)[["estimate", "se_CR0", "se_CR3"]].tolist() for r in results)
        assert left == pytest.approx(right, rel=1e-6)


def test_totals_are_never_expanded_to_people():
    cells = small_trial()[::3].assign(
        outcome=lambda frame: 10**11 + frame.index**2 * 10**7, n=10**12
    )
    found = values(swcore.analyse(cells, trials="n", models="GEE-independence"), "GEE-independence")
    assert found["observations"] == 24e12 and found["se_CR0"] > 0


def test_totals_that_were_not_named_are_pointed_out():
    notes = read(small_trial()[::3].assign(outcome=range(24), trials=30)).notes
    assert any("out of 'trials', name it (--trials)" in note for note in notes)


def test_ids_that_restart_equal_ids_that_do_not():
    frame = trial("open_cohort")
    restarting = frame.groupby("cluster")["person"].rank(method="dense").astype(int)
    unique = frame["cluster"].astype(str) + "-" + frame["person"].astype(str)
    results = [
        swcore.analyse(frame.assign(person=ids), models=["BLOCK", "PD"])
        for ids in (restarting, unique)
    ]
    assert not results[0].failures
    assert_same(*results)


def test_a_repeated_person_stops_only_the_cohort_models():
    result = swcore.analyse(small_trial().assign(person=[1, 1, 2] * 24), models=["COHORT", "EXCH"])
    assert result.failures == {"COHORT": "Person '1' appears twice in one cluster-period (row 2)."}


def test_a_model_that_cannot_be_fitted_stops_no_other():
    cells = small_trial()[::3]
    result = swcore.analyse(cells, models=["NE", "COHORT", "FOUR-LEVEL", "EXCH"])
    assert list(result.failures) == ["NE", "COHORT", "FOUR-LEVEL"]
    assert "cannot tell" in result.failures["NE"] and values(result, "NE")["not_converged"] == 1
    assert values(result, "EXCH").tolist() == pytest.approx(
        values(swcore.analyse(cells, models="EXCH"), "EXCH").tolist(), nan_ok=True
    )


def test_a_numerical_failure_stops_no_other(monkeypatch):
    fit = result_module.fit_model

    def fragile(trial, fitter, *rest):
        if fitter.name == "NE":
            raise np.linalg.LinAlgError
        return fit(trial, fitter, *rest)

    monkeypatch.setattr(result_module, "fit_model", fragile)
    assert list(swcore.analyse(small_trial(), models=["NE", "EXCH"]).failures) == ["NE"]


def test_separation_is_explained():
    frame = trial("binary_balanced").assign(outcome=lambda f: f["outcome"] * f["treated"])
    with pytest.raises(swcore.InputError, match="In the control arm, nobody has the event"):
        swcore.analyse(frame, family="binomial")


def test_intervals_follow_from_the_table():
    result = swcore.analyse(trial("unequal_incomplete"), models="NE")
    found, row = values(result, "NE"), result.intervals(alpha=0.1).set_index("se").loc["CR3"]
    t = stats.t(found["clusters"] - 2, found["estimate"], found["se_CR3"])
    assert [row["lower"], row["upper"]] == pytest.approx(t.interval(0.9))
    assert row["p_value"] == pytest.approx(2 * min(t.cdf(0), t.sf(0)))


def design_of(frame, *covariates):
    parts = [frame["treated"], pd.get_dummies(frame["period"]), frame[list(covariates)]]
    return np.column_stack(parts).astype(float)


@pytest.mark.parametrize("name", ["balanced", "unequal_incomplete"])
@pytest.mark.parametrize("model", ["OLS", "NE"])
def test_leave_one_out_is_least_squares_without_the_cluster(name, model):
    frame = trial(name).sample(frac=1, random_state=1)
    frame["cluster"] = frame["cluster"] * 7 % 101  # So that the sequences are interleaved.
    result = swcore.analyse(frame, models=model)
    found, design = values(result, model), design_of(frame)
    cluster, period, outcome = (frame[key].to_numpy() for key in ("cluster", "period", "outcome"))
    shared = found.get("var_cluster", 0) + found.get("var_cluster_period", 0) * (
        period[:, None] == period
    )
    covariance = shared * (cluster[:, None] == cluster) + found["var_residual"] * np.eye(len(frame))
    weighted = np.linalg.solve(covariance, design)
    for row in leave_one_out(models_of(result)[model]).itertuples():
        kept = cluster != int(row.cluster)
        expected = np.linalg.solve(
            weighted[kept].T @ design[kept], weighted[kept].T @ outcome[kept]
        )
        assert (row.estimate, row.observations) == pytest.approx((expected[0], (~kept).sum()))


@pytest.mark.parametrize(
    ("name", "covariates"), [("unequal_incomplete", []), ("open_cohort", ["age"])]
)
def test_observed_correlation_is_the_mean_product_of_pairs(name, covariates):
    frame = trial(name)
    result = swcore.analyse(frame, models=["DTD", "GEE-exchangeable"], covariates=covariates)
    models = models_of(result)
    fitted = {name: model.fitter.correlations(model.fit) for name, model in models.items()}
    first = next(iter(models.values()))
    table = correlation_by_distance(first.trial, first.fitter, AnalysisSpec(), fitted)
    design = design_of(frame, *covariates)
    residuals = frame["outcome"].to_numpy() - design @ np.linalg.lstsq(design, frame["outcome"])[0]
    products = np.outer(residuals, residuals) / np.mean(residuals**2)
    cluster, period = frame["cluster"].to_numpy(), frame["period"].to_numpy()
    person = frame["person"].to_numpy() if "person" in frame else np.arange(len(frame))
    others = (cluster[:, None] == cluster) & (person[:, None] != person)
    decay, alpha = values(result, "DTD"), values(result, "GEE-exchangeable")["alpha"]
    assert table["pairs"].sum() == others.sum() / 2
    for _, row in table.iterrows():
        pairs = others & (np.abs(period[:, None] - period) == row["distance"])
        fitted = decay["icc"] * decay["cac"] ** row["distance"]
        assert row.tolist()[1:] == pytest.approx(
            [pairs.sum() / 2, products[pairs].mean(), fitted, alpha]
        )
