"""The compiled kernels against the NumPy definitions, which the dense implementation checks."""

import subprocess
import sys

import numpy as np
import pytest

import swcore
from swcore import kernels
from swcore.fitting.linear import fit as mixed
from swcore.inference import sandwich
from swcore.resources import APP_ROOT
from swcore.simulation.result import replicates_of
from swcore.study.prepare import prepare

from .core_helpers import scenario

UNEQUAL = {"clusters": 9, "sequences": 3, "size_cv": 0.6}
OPEN = UNEQUAL | {"sampling": "open_cohort", "attrition": 0.3, "transition_periods": 1}
CORE = {"sampling": "open_cohort", "churn": 0.4}
AGE = {"covariate": {"coefficient": 0.01}}
PERSON = {"structure": "BLOCK", "cac": 0.6, "iac": 0.5}
FOUR = {"kind": "four_level", "sequences": None, "divisions": 2, "providers": 3, "size_cv": 0.5}
LEVELS = {"structure": "FOUR-LEVEL", "icc": None, "correlations": [0.3, 0.2, 0.1]}
METHODS = {
    "se": ["model", "CR0", "CR2", "CR3", "KC", "FG", "KR"],
    "df": ["satterthwaite", "KR", "BM", "PW"],
}
CASES = [
    (UNEQUAL, {}, {"model": "OLS"}),
    (UNEQUAL, {"trend": 1e4, "effect": 1e3}, {"model": "NE"}),
    (UNEQUAL | {"size": 20_000}, {"icc": 0.9}, {"model": "NE", "time": "linear"}),
    (UNEQUAL | {"clusters": 4}, {}, {"model": "EXCH", "effect": "general"}),
    ({"kind": "staircase", "clusters": 4, "size_cv": 0.3}, {}, {"model": "EXCH"}),
    ({"clusters": 10}, {"icc": 0.3}, {"model": "DTD"}),
    (UNEQUAL | {"transition_periods": 1}, {"icc": 0.3}, {"model": "DTD-RI"}),
    (UNEQUAL, {"icc": 0.3}, {"model": "RC"}),
    (UNEQUAL, AGE, {"model": "NE-RI", "covariate": "current"}),
    (FOUR, LEVELS, {"model": "FOUR-LEVEL"}),
    (OPEN, PERSON, {"model": "BLOCK"}),
    (OPEN | {"transition_periods": 0}, PERSON | AGE, {"model": "COHORT", "covariate": "current"}),
    (CORE, PERSON | AGE, {"model": "BLOCK-RI", "covariate": "baseline"}),
    (OPEN, PERSON | AGE, {"model": "PD", "covariate": "current"}),
    ({"sampling": "closed_cohort"}, PERSON | {"icc": 0.3}, {"model": "BLENDED-DECAY"}),
]


def both_ways(data, monkeypatch):
    quick = replicates_of(swcore.simulate(data))[0]
    monkeypatch.setenv(kernels.SETTING, "0")
    return quick, replicates_of(swcore.simulate(data))[0]


@pytest.mark.parametrize(("design", "truth", "analysis"), CASES, ids=lambda case: case.get("model"))
def test_every_result_is_that_of_the_definition(design, truth, analysis, monkeypatch):
    data = scenario(design, truth, [analysis | METHODS], replicates=18)
    quick, plain = both_ways(data, monkeypatch)
    assert quick["converged"].all()
    for key, values in plain.values.items():
        # Where a variance is zero its decay or angle is arbitrary, and Kenward-Roger with it.
        kept = ~plain["singular"] if "KR" in key else slice(None)
        np.testing.assert_allclose(quick[key][kept], values[kept], 1e-5, 1e-7, err_msg=str(key))


@pytest.mark.parametrize(
    ("design", "truth", "analysis"), [CASES[i] for i in (1, 3, 4, 6, 7, 10, 14)]
)
def test_the_kernel_has_the_slopes_of_its_criterion(design, truth, analysis):
    study = prepare(swcore.load_scenario(scenario(design, truth, [analysis])))
    model, structure = study.models[0], study.models[0].fitter.structure
    with kernels.enabled():
        data = model.fitter.reduce(study.generator.draw(0, 3))
        profile = data.profile(study.schedule, model.mean, structure)
    values = np.random.default_rng(1).uniform(0.1, 0.8, (3, len(structure.parameters)))
    found = profile.evaluate(values)
    for index, step in list(enumerate(1e-5 * np.eye(values.shape[1])))[1:]:
        up, down = profile.evaluate(values + step), profile.evaluate(values - step)
        np.testing.assert_allclose(found.score[:, index], (up.loglik - down.loglik) / 2e-5, 1e-5)
        second = (down.score - up.score) / 2e-5
        np.testing.assert_allclose(found.observed[:, index], second, 1e-5, 1e-6)


@pytest.mark.parametrize(
    ("design", "truth", "model"),
    [
        (UNEQUAL, {"effect": 1}, "EXCH"),
        (UNEQUAL | {"clusters": 6}, {"icc": 0.01}, "NE"),
        (UNEQUAL, {"effect": 0.3}, "NE-RI"),
        (OPEN | {"transition_periods": 0}, PERSON, "BLOCK"),
    ],
)
def test_screening_changes_no_permutation_p_value(design, truth, model, monkeypatch):
    data = scenario(design, truth, [{"model": model, "permutations": 99}], replicates=10)
    screened = replicates_of(swcore.simulate(data))[0]["permutation_p"]
    monkeypatch.delattr(mixed.MixedFit, "screen")
    assert list(replicates_of(swcore.simulate(data))[0]["permutation_p"]) == list(screened)


def test_the_poles_give_an_inverse_root():
    for level, poles in enumerate(sandwich._poles()):
        x = np.geomspace(1, 2.0**level, 300)
        root = (poles[:, 1] / (x[:, None] + poles[:, 0])).sum(1)
        np.testing.assert_allclose(root, x**-0.5, rtol=2e-8)


def test_small_commands_and_equal_sizes_never_load_the_kernels():
    script = """
import sys, swcore
from swcore.cli.main import main
main(["power", "data/scenarios/power_open_cohort.toml"])
main(["analyse", "data/examples/simulated_wards.csv", "--model", "DTD", "--permutations", "20"])
main(["simulate", "data/scenarios/everyday/unequal_sizes.toml", "--replicates", "50"])
design = {"clusters": 8, "sequences": 4, "size": 10}
swcore.simulate({"design": design, "truth": {"icc": 0.1}, "analysis": [{"se": ["CR2", "FG"]}]})
assert "llvmlite" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=APP_ROOT, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
