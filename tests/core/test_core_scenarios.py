"""Whole simulations: the example files, published results, and fits that fail."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest

import swcore
from swcore.fitting.linear.likelihood import RestrictedLikelihood
from swcore.fitting.linear.search import SearchSpace
from swcore.fitting.newton import maximise
from swcore.inference.wald import Wald
from swcore.study.prepare import prepare

from .core_helpers import SCENARIOS, measure, scenario

BINARY = {"outcome": "binary", "p_control": 0.3}
GLMS = ["GEE-independence", "GEE-exchangeable", "GEE-nested", "EXCH", "NE"]


@pytest.mark.parametrize("path", sorted(SCENARIOS.glob("*.toml")), ids=lambda path: path.stem)
def test_example_files_run(path):
    if swcore.load_scenario(path).analysis:
        table = swcore.simulate(path, replicates=5).table
        assert table[table.measure == "bias"].value.notna().all()
    else:
        assert 0 < swcore.power(path).table.set_index("quantity").value["power"] < 1


@pytest.mark.parametrize(
    ("design", "published"),
    [
        (
            {
                "sampling": "open_cohort",
                "attrition": 0.15,
                "leavers": "oldest",
                "leaver_count": "binomial",
            },
            2.29,
        ),
        ({"sampling": "closed_cohort"}, -0.74),
    ],
)
def test_bias_from_ageing(design, published):
    """Basten et al. (2026), from 1,000 trials and printed to two decimals."""
    data = tomllib.loads((SCENARIOS / "ageing_open_cohort.toml").read_text())
    data["design"] = {"clusters": 32, "sequences": 4, "size": 100} | design
    bias = measure(swcore.simulate(data, replicates=60), "bias", se="model")
    assert abs(bias.value - published) < 3 * bias.mcse * np.sqrt(1 + 60 / 1000) + 0.005


SMALL_DECAY = {"structure": "DTD-RI", "icc": 0.01, "icc_treated": 0.05, "cac": 0.8}


def test_decay_with_a_random_effect_seldom_fails():
    """Ouyang et al. (2024) lost 39% of these fits."""
    result = swcore.simulate(scenario({}, SMALL_DECAY, [{"model": "true"}], replicates=1000))
    assert measure(result, "not_converged").value < 0.005
    assert measure(result, "singular").value > 0


@pytest.mark.parametrize("name", ["DTD", "EXCH-RIC", "RC"])
def test_random_starts_seldom_find_a_higher_peak(name):
    study = prepare(swcore.load_scenario(scenario({}, SMALL_DECAY, [{"model": name}])))
    model, rng = study.models[0], np.random.default_rng(1)
    data = model.fitter.reduce(study.generator.draw(0, 200))
    fit = model.fitter.fit(data, study.schedule, model.mean)
    objective = RestrictedLikelihood(fit.rows, fit.structure)
    space, beaten = SearchSpace(fit.structure, study.schedule.times), ~fit.converged
    for _ in range(4):
        start = space.starts(objective.scale())[0]
        start[:, list(space.shapes)] = rng.uniform(-1, 1, (200, 1)) * (1 if name == "DTD" else 1.6)
        with np.errstate(all="ignore"):
            found = maximise(objective, start, space.bounds(objective.scale()))
        beaten |= found.loglik > fit.loglik + 1e-4
    assert beaten.mean() <= 0.01


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0, 1], ids=["no events", "all events"])
@pytest.mark.parametrize("name", GLMS)
def test_separation_fails_one_replicate_only(name, value):
    study = prepare(swcore.load_scenario(scenario({"clusters": 12}, BINARY, [{"model": name}])))
    model, trials = study.models[0], study.generator.draw(0, 4)
    means, squares, treated = (
        trials.means.copy(),
        trials.squares.copy(),
        study.schedule.treatment > 0,
    )
    means[1, treated], squares[1, treated] = value, 0
    sound, broken = (
        model.fitter.fit(model.fitter.reduce(batch), study.schedule, model.mean)
        for batch in (trials, replace(trials, means=means, squares=squares))
    )
    assert list(broken.converged) == [True, False, True, True]
    gap = np.array([1, np.nan, 1, 1])
    np.testing.assert_allclose(broken.estimate, gap * sound.estimate)
    for se in ("model", "CR2", "CR3", "KC", "FG", "MBN"):
        expected = gap * Wald(sound).standard_error(se)
        np.testing.assert_allclose(Wald(broken).standard_error(se), expected, rtol=1e-6)


def test_failures_are_counted_and_left_out():
    truth = BINARY | {"p_control": 0.03}
    result = swcore.simulate(scenario({}, truth, replicates=100))
    failed = (~result.estimates().converged).sum()
    assert 0 < failed < 100
    assert measure(result, "not_converged").value == failed / 100
    for name in ("bias", "singular"):
        assert measure(result, name).replicates == 100 - failed
    assert any(f"{failed} of 100 fits failed" in note for note in result.notes)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", GLMS)
def test_when_every_fit_fails_there_is_no_number(name):
    analysis = {"model": name, "se": ["model", "CR3"], "permutations": 5}
    result = swcore.simulate(scenario({}, BINARY | {"p_control": 1e-9}, [analysis], replicates=3))
    counted = result.table.measure == "not_converged"
    assert (result.table.value[counted] == 1).all()
    assert result.table.value[~counted].isna().all()
    assert f"{name}: every fit failed, so there is no result." in result.notes


def test_an_undefined_standard_error_says_why():
    result = swcore.simulate(scenario({"clusters": 4}, analysis=[{"se": ["CR1P", "CR1"]}]))
    assert np.isnan(measure(result, "coverage", se="CR1P").value)
    assert measure(result, "coverage", se="CR1").replicates == 20
    assert any("more clusters (4) than fixed effects (6)" in note for note in result.notes)
