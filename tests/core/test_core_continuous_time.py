"""Continuous-time decay: the truth, the fit, and the times in a file."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import swcore
from swcore import kernels
from swcore.correlation import drift
from swcore.design.arrivals import arrivals_of, even_times
from swcore.fitting.estimators import ESTIMATORS
from swcore.study.prepare import prepare

from .core_helpers import REFERENCE, generator_of, measure, problems_of, quantities, scenario
from .dense_sandwich import Sandwich

ROWS = pd.read_csv(REFERENCE / "continuous_time.csv")
FITS = ROWS[ROWS.file_or_scenario.str.endswith(".csv")]
TRUTH = {"structure": "CTD", "icc": 0.3, "cac": 0.6, "effect": 0.3}


@pytest.mark.parametrize("name", FITS.file_or_scenario.unique())
def test_fits_agree_with_nlme(name):
    result = swcore.analyse(REFERENCE / "trials" / name, models="CTD")
    found = dict(zip(result.table.quantity, result.table.value, strict=True))
    found["decay_per_period"] = found["decay"]
    found["total_sd"] = np.sqrt(found["var_residual"] + found["var_drifting"])
    for row in FITS[FITS.file_or_scenario == name].itertuples():
        assert found[row.quantity] == pytest.approx(row.value, rel=2e-4), row.quantity
    assert any("at even intervals" in note for note in result.notes)


def uneven_trial(size):
    """Random times, some tied; unequal cells, one empty; a covariate; shuffled rows."""
    rng = np.random.default_rng(3)
    people = swcore.draw(scenario({"size": size, "size_cv": 0.6, "sequences": 3}, TRUTH))
    people = people[(people.cluster != 2) | (people.period != 2)].copy()
    moved = people.period - 1 + np.round(rng.random(len(people)), 2)
    people["arrival"] = moved.groupby(people.cluster).transform(np.sort)
    people["age"] = rng.normal(60, 10, len(people))
    people["outcome"] += 1000 + 0.02 * people.age
    return people.sample(frac=1, random_state=1)


def dense(people, ratio, decay):
    """The REML log-likelihood, and the sandwich at these values."""
    cluster, times, y = (people[name].to_numpy() for name in ("cluster", "arrival", "outcome"))
    x = np.column_stack([people.treated, pd.get_dummies(people.period), people.age]).astype(float)
    x[:, 1] = 1
    v = np.eye(len(y)) + ratio * decay ** np.abs(times[:, None] - times) * (
        cluster[:, None] == cluster
    )
    weighted, df = np.linalg.solve(v, x), len(y) - x.shape[1]
    beta = np.linalg.solve(x.T @ weighted, weighted.T @ y)
    residuals = y - x @ beta
    variance = residuals @ np.linalg.solve(v, residuals) / df
    logs = np.linalg.slogdet(v)[1] + np.linalg.slogdet(x.T @ weighted)[1]
    loglik = -(df * (np.log(2 * np.pi * variance) + 1) + logs) / 2
    return loglik, beta[0], (x, variance * v, residuals, cluster)


@pytest.mark.parametrize("size", [4, 16])
def test_every_sandwich_agrees_with_a_dense_computation(size):
    people = uneven_trial(size)
    found = quantities(people, "CTD", covariates="age")
    at = np.array([found["var_drifting"] / found["var_residual"], found["decay"]])
    loglik, estimate, parts = dense(people, *at)
    sandwich = Sandwich(*parts)
    wanted = sandwich.inference(np.eye(parts[0].shape[1])[0])
    wanted |= {"estimate": estimate, "reml_loglik": loglik, "se_model": sandwich.B[0, 0] ** 0.5}
    for name, value in wanted.items():
        assert found[name] == pytest.approx(value, rel=1e-5 if "CR2" in name else 1e-7), name
    if size == 4:
        bounds = [(0, 10), (1e-6, 1)]
        best = optimize.minimize(lambda v: -dense(people, *v)[0], [0.1, 0.5], bounds=bounds)
        assert loglik > -best.fun - 1e-6


def test_the_kernel_agrees_with_the_definition():
    design = {
        "size_cv": 0.6,
        "kind": "custom",
        "pattern": ["0,,1,1", "0,0,0,1"],
        "sequences": None,
    }
    truth = TRUTH | {"covariate": {"coefficient": 0.02}}
    data = scenario(design, truth, [{"model": "CTD", "covariate": "current"}])
    study = prepare(swcore.load_scenario(data))
    people = arrivals_of(study.generator.draw(0, 6))
    found = []
    for use in (False, True):
        with kernels.enabled(use):
            fit = ESTIMATORS["CTD"].fit(people, study.schedule, study.models[0].mean)
            found.append([fit.loglik, fit.estimate, fit.clusters.scores, fit.clusters.bread])
    for plain, quick in zip(*found, strict=True):
        np.testing.assert_allclose(quick, plain, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("covariate", [None, {"coefficient": 0}])
def test_drawn_people_have_the_stated_covariance(covariate):
    design = {"clusters": 200, "sequences": 2, "size": 3}
    truth = TRUTH | {"icc": 0.7, "cac": 0.3, "effect": 0, "total_sd": 1, "covariate": covariate}
    people = arrivals_of(generator_of(scenario(design, truth)).draw(0, 100))
    times, outcomes = people.times[:9], people.variables[-1].reshape(-1, 9)
    np.testing.assert_allclose(times, (np.arange(9) + 0.5) / 3)
    wanted = 0.7 * 0.3 ** np.abs(times[:, None] - times) + 0.3 * np.eye(9)
    np.testing.assert_allclose(np.cov(outcomes.T), wanted, atol=0.04)
    assert abs(np.corrcoef(outcomes[1:, 0], outcomes[:-1, -1])[0, 1]) < 0.03


@pytest.mark.parametrize("truth", [TRUTH, {"structure": "NE", "cac": 0.5}])
def test_simulation_fits_the_people_that_draw_gives(truth):
    data = scenario({"size_cv": 0.4}, truth, [{"model": "CTD"}, {"model": "DTD"}], replicates=2)
    result, people = swcore.simulate(data), swcore.draw(data, replicates=2)
    assert ("arrival" in people) == (truth is TRUTH)
    for model in ("CTD", "DTD"):
        each = [quantities(trial, model)["estimate"] for _, trial in people.groupby("replicate")]
        bias = measure(result, "bias", model=model).value
        assert np.mean(each) - truth.get("effect", 0) == pytest.approx(bias, abs=1e-5)


@pytest.mark.slow
def test_intervals_cover_and_fits_converge():
    analysis = {"model": "true", "se": ["model", "CR3"]}
    truth = TRUTH | {"icc": 0.05, "cac": 0.8}
    result = swcore.simulate(scenario({"clusters": 24}, truth, [analysis], replicates=1000))
    for se in analysis["se"]:
        assert measure(result, "not_converged", se=se).value < 0.01
        row = measure(result, "coverage", se=se)
        assert abs(row.value - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 1000)


def test_fits_converge_at_a_very_high_icc_without_decay():
    data = scenario(
        {"size": 30}, TRUTH | {"icc": 0.95, "cac": 1}, [{"model": "CTD", "se": "model"}]
    )
    assert measure(swcore.simulate(data), "not_converged").value == 0


@pytest.mark.parametrize("decay", [0, 1e-4, 0.5, 1 - 1e-5, 1 - 1e-12, 1])
@pytest.mark.parametrize("variance", [0, 0.4])
def test_closed_forms_agree_with_sums_over_people(decay, variance):
    sizes, periods = np.array([3.0, 0, 1, 12]), np.arange(1.0, 5)
    times, marks = even_times(sizes, periods), np.repeat(np.eye(4), sizes.astype(int), axis=0)
    v = variance * decay ** np.abs(times[:, None] - times) + 0.6 * np.eye(len(times))
    unit, empty = marks / np.sqrt(np.maximum(sizes, 1)), np.diag(sizes == 0)
    means = drift.mean_covariance(variance, 0.6, decay, periods, sizes)
    np.testing.assert_allclose(means, unit.T @ v @ unit + empty, atol=1e-10)
    weighted = np.linalg.inv(unit.T @ np.linalg.solve(v, unit) + empty)
    np.testing.assert_allclose(
        drift.people_covariance(variance, 0.6, decay, sizes), weighted, atol=1e-9
    )


def test_times_are_read_as_periods_dates_or_other_units():
    people = swcore.draw(scenario({}, TRUTH)).sample(frac=1, random_state=1)
    result = swcore.analyse(people)
    assert "CTD" in set(result.table.model)
    assert not any("even intervals" in note for note in result.notes)
    wanted = quantities(people, "CTD")
    dates = pd.Timestamp("2021-01-01") + pd.to_timedelta(np.rint(people.arrival * 720), unit="h")
    forms = ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p"]
    for column in (dates, *map(dates.dt.strftime, forms), people.arrival * 30):
        trial = people.drop(columns="arrival").assign(seen=column)
        found = quantities(trial, "CTD", arrival="seen")
        for name in ("estimate", "se_CR2", "decay"):
            assert found[name] == pytest.approx(wanted[name], rel=1e-5)
    notes = swcore.analyse(people.assign(arrival=dates), models="CTD").notes
    assert any("a period lasts about 30 days" in note for note in notes)


@pytest.mark.parametrize(
    ("cell", "fault"),
    [(None, "is no time"), ("ambulance", "is not a number"), (4.5, "earlier period")],
)
def test_a_fault_in_the_times_stops_only_the_model_that_needs_them(cell, fault):
    people = swcore.draw(scenario({}, TRUTH)).astype({"arrival": object})
    people.loc[3, "arrival"] = cell
    result = swcore.analyse(people, models=["EXCH", "CTD"])
    assert list(result.failures) == ["CTD"] and fault in result.failures["CTD"]
    assert "CTD" not in set(swcore.analyse(people).table.model)


def test_what_continuous_time_cannot_do_is_refused():
    cohort = scenario({"sampling": "closed_cohort"}, TRUTH)
    binary = scenario({}, TRUTH | {"outcome": "binary", "p_control": 0.3})
    assert "measured once" in problems_of(cohort)[0]
    assert "continuous outcomes" in problems_of(binary)[0]
    people = swcore.draw(scenario({}, TRUTH))
    cells = people.groupby(["cluster", "period", "treated"]).outcome.agg(["mean", "size", "std"])
    with pytest.raises(swcore.InputError, match="people have no times"):
        swcore.analyse(cells.reset_index(), models="CTD", outcome="mean", size="size", sd="std")
    with pytest.raises(swcore.InputError, match="no column 'when'"):
        swcore.analyse(people, arrival="when")
    with pytest.raises(swcore.InputError, match="did not converge"):
        swcore.analyse(people.assign(outcome=people.treated + 0.1 * people.period), models="CTD")
