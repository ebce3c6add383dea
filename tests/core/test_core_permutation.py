"""The permutation test, against enumeration and its known level."""

from itertools import permutations

import numpy as np
import pytest

import swcore

from .core_helpers import measure, problems_of, quantities, scenario
from .dense_lmm import DenseModel
from .dense_trials import layout


@pytest.mark.parametrize(
    ("model", "sampling", "covariates"),
    [
        ("NE-RI", "cross_sectional", []),
        ("BLOCK", "open", ["age"]),
        ("PD", "open", []),
        ("GEE-exchangeable", "cross_sectional", ["age"]),
    ],
)
def test_exact_p_value_is_that_of_reanalysing_every_allocation(model, sampling, covariates):
    rng = np.random.default_rng(1)
    trial = layout(rng, sampling, balanced=True, clusters=4, size=6).sample(
        frac=0.85, random_state=1
    )
    trial["outcome"] = DenseModel("BLOCK", trial).draw(rng)

    def estimate(starts):
        treated = (trial.period >= np.array(starts)[trial.cluster]).astype(int)
        return quantities(trial.assign(treated=treated), model, covariates=covariates)["estimate"]

    estimates = {starts: estimate(starts) for starts in set(permutations((2, 3, 4, 2)))}
    leads = np.array(list(estimates.values())) - estimates[2, 3, 4, 2]
    expected = min(1, 2 * min((leads >= 0).mean(), (leads <= 0).mean()))
    found = quantities(trial, model, covariates=covariates, permutations=12)["p_permutation"]
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(("clusters", "count", "level"), [(6, 90, 8 / 90), (12, 19, 0.1)])
def test_level_under_a_sharp_null_with_the_wrong_model(clusters, count, level):
    """Every rank is equally likely: 4 of 90 in each tail when exact, and 1 of 20 when sampled."""
    design = {"clusters": clusters, "sequences": 3}
    truth = {"structure": "DTD", "icc": 0.3, "cac": 0.5, "trend": 1, "distribution": "skewed"}
    data = scenario(design, truth, [{"permutations": count}], replicates=2000, alpha=0.1)
    result = swcore.simulate(data)
    row = measure(result, "rejection", se="permutation")
    assert abs(row.value - level) < 4 * row.mcse
    assert measure(result, "rejection", se="model").value > level + 8 * row.mcse
    assert any("exact" in note for note in result.notes) == (clusters == 6)


def test_sequences_measured_in_different_periods_cannot_be_swapped():
    (problem,) = problems_of(scenario({"kind": "staircase"}, analysis=[{"permutations": 99}]))
    assert "same periods" in problem
