"""The engine's results against least squares, done here on the people of the same trials."""

from itertools import combinations

import numpy as np
import pytest
from scipy import stats

import swcore
from swcore.errors import InputError, UndefinedError
from swcore.simulation import engine
from swcore.simulation.engine import Replicates, analyse_trials, batch_size, concatenate, reported
from swcore.study.prepare import prepare

from .plans import BINARY, PARALLEL, plan


def people(scenario, trials):
    return [trial for _, trial in swcore.draw(scenario, trials).groupby("replicate")]


def least_squares(trial, *effects):
    """The effects' estimates and covariance beside an effect for each period, and the df."""
    columns = np.column_stack([*effects, trial["period"].to_numpy()[:, None] == np.arange(1, 5)])
    inverse, outcome = np.linalg.inv(1.0 * columns.T @ columns), trial["outcome"].to_numpy()
    fitted, df = inverse @ columns.T @ outcome, len(trial) - columns.shape[1]
    variance = ((outcome - columns @ fitted) ** 2).sum() / df
    return fitted[: len(effects)], variance * inverse[: len(effects), : len(effects)]


def test_intervals_are_those_of_least_squares_at_the_scenarios_alpha():
    scenario = plan(alpha=0.2, analysis=[{"model": "OLS", "se": ["model", "CR0"]}])
    fits = [least_squares(trial, trial["treated"]) for trial in people(scenario, 12)]
    estimates, errors = np.array([(b[0], v[0, 0] ** 0.5) for b, v in fits]).T
    lower, upper = stats.t.interval(0.8, 6 - 2, estimates, errors)
    (result,) = analyse_trials(scenario, 0, 12, 5)
    assert (result.trials, result.first_method) == (12, ("model", "clusters-2"))
    found = result.intervals("model", "clusters-2")
    np.testing.assert_allclose([found.lower, found.upper], [lower, upper])
    assert found.coverage == (((lower < 0.4) & (upper > 0.4)).sum(), 12, 0)
    assert result.rejection("model", "clusters-2") == ((lower * upper > 0).sum(), 12, 0)
    assert result["converged"].all() and not result["reduced"].any() and not result.rescued
    assert not {"global_p", "equal_effects_p"} & {key[0] for key in result.values}


@pytest.mark.parametrize("effect", ["general", "wash-in"])
def test_joint_tests_are_those_of_least_squares(effect):
    scenario = plan(analysis=[{"model": "OLS", "effect": effect}])
    (result,) = analyse_trials(scenario, 0, 3, 3)
    for index, trial in enumerate(people(scenario, 3)):
        terms = {"general": 3, "wash-in": 2}[effect]
        time = trial.groupby("cluster")["period"].transform("max") - trial["period"]
        periods = trial[trial["treated"] > 0].groupby("cluster")["period"].nunique()
        exposure = np.minimum(trial["cluster"].map(periods) - time, terms)
        effects, covariance = least_squares(trial, *(exposure == k + 1 for k in range(terms)))
        tests = {"global_p": np.eye(terms), "equal_effects_p": np.diff(np.eye(terms), axis=0)}
        for name, rows in tests.items():
            wald = rows @ effects @ np.linalg.solve(rows @ covariance @ rows.T, rows @ effects)
            expected = stats.f.sf(wald / len(rows), len(rows), 6 - 2)
            assert result[name, "model", "clusters-2"][index] == pytest.approx(expected)


def test_a_permutation_p_value_is_that_of_every_allocation():
    scenario = plan(PARALLEL, alpha=0.25, analysis=[{"model": "OLS", "permutations": 100}])
    expected = []
    for trial in people(scenario, 6):
        means, treated = trial.groupby("cluster")[["outcome", "treated"]].mean().to_numpy().T
        means = means - means.mean()
        sums = np.abs([sum(chosen) for chosen in combinations(means, 3)])
        expected.append((sums > abs(means @ treated) - 1e-9).mean())
    (result,) = analyse_trials(scenario, 0, 6, 4)
    assert result.interval("permutation").p_value == pytest.approx(expected)
    rejected = (sum(p <= 0.25 for p in expected), 6, 0)
    assert result.rejection("permutation", "") == rejected
    assert result.intervals("permutation", "").rejection == rejected
    assert not result["permutations_failed"].any()


def test_sampled_permutations_do_not_depend_on_the_batch():
    scenario = plan({"clusters": 12}, analysis=[{"model": "OLS", "permutations": 39}])
    (whole,), (part,) = analyse_trials(scenario, 0, 7, 7), analyse_trials(scenario, 3, 7, 2)
    np.testing.assert_allclose(
        part.interval("permutation"), np.array(whole.interval("permutation"))[:, 3:]
    )


def test_each_analysis_gives_what_it_would_alone():
    analyses = [
        {"model": "EXCH"},
        {"model": "OLS", "covariate": "current"},
        {"model": "EXCH", "se": ["CR2"], "label": "robust"},
        {"model": "OLS"},
        {"model": "EXCH", "time": "none"},
    ]
    truth = {"covariate": {"coefficient": 0.02}}
    together = analyse_trials(plan({}, truth, analysis=analyses), 0, 4, 4)
    for analysis, found in zip(analyses, together, strict=True):
        (alone,) = analyse_trials(plan({}, truth, analysis=[analysis]), 0, 4, 4)
        np.testing.assert_equal(found.values, alone.values)


def test_analyses_that_differ_only_in_their_inference_share_one_fit(monkeypatch):
    fitted, fits = [], engine._fits
    monkeypatch.setattr(engine, "_fits", lambda *given: fitted.append(given[1]) or fits(*given))
    analyses = [{"model": "OLS"}, {"model": "OLS", "se": ["CR2"], "label": "robust"}, {}]
    analyse_trials(plan(analysis=analyses), 0, 2, 2)
    assert [model.spec.model for model in fitted] == ["OLS", "EXCH"]


def test_a_fallback_replaces_the_failed_fits_and_no_others():
    analyses = [{"model": "GEE-exchangeable"}, {"model": "GEE-independence"}]
    design = PARALLEL | {"size": 24, "size_cv": 0.6}
    study = prepare(plan(design, BINARY | {"icc": 0.01}, analysis=analyses))
    first, simpler = results = analyse_trials(study, 0, 100, 10)
    failed = ~first["converged"]
    assert failed.any() and not failed.all()
    assert first.intervals(*first.first_method).coverage.failed == failed.sum()
    for key in ("estimate", ("se", "model")):
        np.testing.assert_allclose(first.rescued[key], np.where(failed, simpler[key], first[key]))
    listed = list(reported(study.models, results))
    assert [result for _, result in listed] == [first, first.rescued, simpler]
    assert listed[1][0].label == "GEE-exchangeable, else GEE-independence"


def test_a_trial_is_marked_as_reduced_if_a_period_has_no_events():
    truth = BINARY | {"icc": 0.01, "p_control": 0.03, "effect": 0}
    scenario = plan({}, truth, analysis=[{"model": "GEE-independence"}])
    events = swcore.draw(scenario, 40).groupby(["replicate", "period"])["outcome"].sum()
    empty = (events == 0).groupby("replicate").any().to_numpy()
    (result,) = analyse_trials(scenario, 0, 40, 40)
    assert result["reduced"].any() and not result["converged"].all()
    np.testing.assert_array_equal(result["reduced"], empty & result["converged"])
    assert np.isnan(result["estimate"][~result["converged"]]).all()


def test_a_trial_lacks_an_interval_if_any_part_of_it_is_missing():
    values = {
        ("estimate",): np.array([1, np.nan, 1, 1, 1]),
        ("se", "s"): np.array([2, 2, np.inf, np.nan, 2]),
        ("df", "s", "d"): np.array([5, 5, 5, 5, np.nan]),
    }
    margins = Replicates(0, 0.05, values).margins("s", "d")
    np.testing.assert_allclose(margins, [2 * stats.t.ppf(0.975, 5), *[np.nan] * 4])


def test_the_reason_for_an_undefined_result_outlasts_joining():
    def undefined():
        raise UndefinedError("Too few clusters.")

    first, second = (Replicates(0, 0.05, {("se", "s"): np.full(1, np.nan)}) for _ in range(2))
    first.record(("se", "s"), slice(None), lambda: 3.0)
    second.record(("se", "s"), slice(None), undefined)
    (joined,) = concatenate([[first], [second]])
    np.testing.assert_equal(joined["se", "s"], [3, np.nan])
    assert joined.undefined == {("se", "s"): "Too few clusters."}


def test_a_refusal_names_the_trials_counted_from_one():
    def refuse():
        raise UndefinedError("Nobody is left.")

    with pytest.raises(InputError, match="trials 11 to 15: Nobody is left"):
        analyse_trials(plan(analysis=[{}]), 10, 30, 5, refuse)


def test_batches_hold_whole_blocks_and_shrink_as_the_work_grows():
    def sized(design=(), **analysis):
        study = prepare(plan(design, analysis=[analysis]))
        size, block = batch_size(study), study.generator.block
        assert isinstance(size, int) and size >= 1 and (size < block or size % block == 0)
        return size

    assert sized() > sized({"clusters": 600, "sequences": 20})
    assert sized() > sized(permutations=999) > sized(permutations=9999)


def test_a_trial_too_large_for_a_batch_goes_alone(monkeypatch):
    study = prepare(plan(analysis=[{}]))
    for room, expected in [(10, 1), (7 * 6 * 4, 7)]:
        monkeypatch.setattr(engine, "BATCH_NUMBERS", room)
        assert batch_size(study) == expected


def test_an_estimators_own_test_has_the_variance_over_every_allocation():
    scenario = plan(PARALLEL | {"clusters": 10}, analysis=[{"model": "design-based"}])
    (result,) = analyse_trials(scenario, 0, 3, 3)
    for trial, found in zip(people(scenario, 3), result.interval("inverted").p_value, strict=True):
        means, treated = trial.groupby("cluster")[["outcome", "treated"]].mean().to_numpy().T
        means = means - means.mean()
        spread = np.std([sum(chosen) for chosen in combinations(means, 5)])
        assert found == pytest.approx(2 * stats.norm.sf(abs(means @ treated) / spread))


def test_an_estimators_own_p_values_are_kept():
    design, truth = PARALLEL | {"clusters": 60, "size": 50, "size_cv": 0.8}, {"size_effect": 3}
    (result,) = analyse_trials(plan(design, truth, analysis=[{"model": "standardised"}]), 0, 5, 5)
    assert np.median(result["own_p", "size_test"]) < 0.05
