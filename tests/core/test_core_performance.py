"""Performance measures and their Monte Carlo errors."""

import numpy as np
import pytest
from scipy import stats

import swcore
from swcore.simulation.engine import Replicates
from swcore.simulation.performance import method_measures

from .core_helpers import measure, scenario


def measures(estimates, errors, df, truth):
    values = {
        ("estimate",): estimates,
        ("se", "s"): errors,
        ("df", "s", "d"): np.full(len(errors), df),
    }
    return method_measures(Replicates(truth, 0.05, values), "s", "d")


def test_formulas_of_morris_table_6():
    """Worked by hand. The failed fifth replicate is left out."""
    estimates, errors = np.array([0, 1, 2, 5, np.nan]), np.array([1, 1, 1, 2, np.nan])
    found, spread = measures(estimates, errors, np.inf, 1), np.sqrt(14 / 3)
    ratio = np.sqrt(7 / 4) / spread
    expected = {
        "bias": (1, spread / 2),
        "empirical_se": (spread, spread / np.sqrt(6)),
        "mean_se": (1.25, 0.25),
        "coverage": (0.75, np.sqrt(3) / 8),
        "rejection": (0.5, 0.25),
        "ci_width": (2.5 * stats.norm.ppf(0.975), 0.5 * stats.norm.ppf(0.975)),
        "rmse": (np.sqrt(4.5), np.sqrt(59) / 2 / (2 * np.sqrt(4.5))),
        "rms_se_error_pct": (
            100 * (ratio - 1),
            100 * ratio * np.sqrt(2.25 / (4 * 4 * (7 / 4) ** 2) + 1 / 6),
        ),
    }
    for name, pair in expected.items():
        assert found[name] == pytest.approx((*pair, 4)), name
    assert found["se_error_pct"].value == pytest.approx(100 * (1.25 / spread - 1))
    assert found["standardised_bias_pct"].value == pytest.approx(100 / spread)


def test_monte_carlo_errors_are_the_spread_over_repeated_studies():
    rng, studies = np.random.default_rng(1), 1000
    runs = [
        measures(rng.normal(1.5, 1, 200), np.sqrt(rng.chisquare(6, 200) / 6), 6, 1)
        for _ in range(studies)
    ]
    for name in runs[0]:
        values, errors, _ = np.array([run[name] for run in runs]).T
        # Four times the relative error of an SD.
        assert values.std() == pytest.approx(errors.mean(), rel=4 / np.sqrt(2 * studies)), name


def test_an_exact_t_test_has_its_textbook_performance():
    """In a balanced parallel trial, CR2 on clusters − 2 df is the t test of cluster means."""
    design = {"kind": "parallel", "sequences": None, "clusters": 6}
    truth = {"icc": 0.2, "total_sd": 1, "effect": 1}
    result = swcore.simulate(scenario(design, truth, [{"se": "CR2"}], replicates=10_000))
    spread, cut = np.sqrt((0.2 + 0.8 / 10) * 2 / 3), stats.t.ppf(0.975, 4)
    power = stats.nct.sf(cut, 4, 1 / spread) + stats.nct.sf(cut, 4, -1 / spread)
    expected = {"coverage": 0.95, "rejection": power, "bias": 0, "empirical_se": spread}
    for name, value in (expected | {"rms_se_error_pct": 0}).items():
        row = measure(result, name)
        assert abs(row.value - value) < 4 * row.mcse, name


def test_counted_degrees_of_freedom():
    """8 clusters, 40 cells, 400 people and 6 fixed effects, of which 5 vary within clusters."""
    expected = {"normal": np.inf, "clusters-2": 6, "clusters-p": 2, "cells-p": 34}
    expected |= {"cells-clusters-p": 27, "between-within": 387}
    found = swcore.simulate(scenario(analysis=[{"df": list(expected)}])).estimates()
    assert dict(zip(found.df, found.degrees_of_freedom, strict=True)) == expected
