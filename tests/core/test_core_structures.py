"""Correlation structures against Li et al. (2021), and conversions both ways."""

import numpy as np
import pytest

import swcore
from swcore.correlation.components import outcome_correlations
from swcore.correlation.conversion import (
    cluster_mean_correlation,
    components_of,
    correlation_keys,
    describe,
    four_level_eigenvalues,
)
from swcore.correlation.structures import STRUCTURES, WORKING_MODELS
from swcore.design.schedule import build_schedule
from swcore.scenario.model import DesignSpec, TruthSpec

from .core_helpers import scenario

SCHEDULE = build_schedule(DesignSpec(clusters=2, sequences=2, size=2))
PERIOD = np.repeat([0, 1, 2], 2)
# Who fills the six rows of Table 2: two people in each of three periods.
NEW, CLOSED, OPEN = np.arange(6), np.tile([0, 1], 3), np.array([0, 1, 0, 2, 0, 3])
W, CAC, IAC = 0.2, 0.7, 0.4
B, A = W * CAC, W * CAC + (1 - W) * IAC


def matrix(structure, people, **keys):
    parts = components_of(TruthSpec(structure=structure, **keys), SCHEDULE)
    others, own = outcome_correlations(parts, SCHEDULE.times, SCHEDULE.treatment[1])
    rows = np.ix_(PERIOD, PERIOD)
    return np.where(people[:, None] == people, own[rows], others[rows])


def symmetric(*upper):
    full = np.zeros((6, 6))
    full[np.triu_indices(6, 1)] = np.concatenate(upper)
    return full + full.T + np.eye(6)


R, WR, R2, WR2 = CAC, W * CAC, CAC**2, W * CAC**2
TABLE_2 = [
    ("NE", NEW, symmetric([W, B, B, B, B], [B, B, B, B], [W, B, B], [B, B], [W])),
    ("DTD", NEW, symmetric([W, WR, WR, WR2, WR2], [WR, WR, WR2, WR2], [W, WR, WR], [WR, WR], [W])),
    ("BLOCK", CLOSED, symmetric([W, A, B, A, B], [B, A, B, A], [W, A, B], [B, A], [W])),
    ("PD", CLOSED, symmetric([W, R, WR, R2, WR2], [WR, R, WR2, R2], [W, R, WR], [WR, R], [W])),
    ("BLOCK", OPEN, symmetric([W, A, B, A, B], [B, B, B, B], [W, A, B], [B, B], [W])),
    ("PD", OPEN, symmetric([W, R, WR, R2, WR2], [WR, WR, WR2, WR2], [W, R, WR], [WR, WR], [W])),
]


@pytest.mark.parametrize(("structure", "people", "expected"), TABLE_2)
def test_table_2(structure, people, expected):
    iac = IAC if structure == "BLOCK" else None
    np.testing.assert_allclose(matrix(structure, people, icc=W, cac=CAC, iac=iac), expected)


LAG = np.abs(PERIOD[:, None] - PERIOD)
SAME = CLOSED[:, None] == CLOSED
TIME, TREATED, EYE = PERIOD + 1, 1.0 * (PERIOD == 2), np.eye(6)
# Covariances from the random effects of sections 3.4 to 3.6, with a cluster SD of 2.
FORMULAS = [
    ("EXCH", {}, 4 + EYE),
    ("EXCH", {"across_arms": 0.5}, 4 * np.where(TREATED[:, None] == TREATED, 1, 0.5) + EYE),
    ("EXCH-RI", {"treatment_sd": 3}, 4 + 9 * np.outer(TREATED, TREATED) + EYE),
    (
        "EXCH-RIC",
        {"treatment_sd": 3, "treatment_correlation": -0.5},
        4 + 9 * np.outer(TREATED, TREATED) - 3 * np.add.outer(TREATED, TREATED) + EYE,
    ),
    ("DTD2", {"cac": R, "cluster_period_sd": 3}, 4 * R**LAG + 9 * (LAG == 0) + EYE),
    (
        "RC",
        {"slope_sd": 3, "slope_correlation": 0.5},
        4 + 9 * np.outer(TIME, TIME) + 3 * np.add.outer(TIME, TIME) + EYE,
    ),
    ("COHORT", {"person_sd": 3}, 4 + 9 * SAME + EYE),
    ("COHORT-DTD", {"cac": R, "person_sd": 3}, 4 * R**LAG + 9 * SAME + EYE),
    ("BLENDED-DECAY", {"cac": R, "iac": IAC}, 4 * R**LAG + SAME * IAC**LAG),
    ("TOEPLITZ", {"lag_correlations": [0.5, 0.4]}, 4 * np.array([1, 0.5, 0.4])[LAG] + EYE),
    ("MATRIX", {"period_matrix": np.eye(3).tolist()}, 4 * (LAG == 0) + EYE),
]


@pytest.mark.parametrize(("structure", "keys", "covariance"), FORMULAS)
def test_formulas(structure, keys, covariance):
    spread = np.sqrt(np.diag(covariance))
    found = matrix(structure, CLOSED, cluster_sd=2, **keys)
    np.testing.assert_allclose(found, covariance / np.outer(spread, spread))


def test_two_parameter_decay_is_r0_times_r_to_the_lag():
    found = matrix("DTD2", NEW, icc=W, cac=R, lasting_share=0.6)
    np.testing.assert_allclose(found[0, 1::2], W * np.array([1, 0.6 * R, 0.6 * R2]))


def test_ouyangs_variances():
    """With residual SD 1, an ICC ρ is a cluster-level variance of ρ / (1 − ρ)."""
    parts = components_of(
        TruthSpec(structure="NE-RI", icc=0.05, icc_treated=0.15, cac=0.8), SCHEDULE
    )
    found = [parts.residual, parts.cluster, parts.cluster_period, parts.treatment]
    assert found == pytest.approx([1, 0.8 / 19, 0.2 / 19, 3 / 17 - 1 / 19])


TYPED = {"icc": W, "cac": CAC, "iac": IAC, "lasting_share": 0.6, "icc_treated": 0.3}
TYPED |= {"treatment_correlation": -0.3, "slope_sd": 0.2, "slope_correlation": 0.4}


@pytest.mark.parametrize(
    "name", [n for n in WORKING_MODELS if n not in ("OLS", "THREE-LEVEL", "FOUR-LEVEL")]
)
def test_correlations_to_sds_and_back(name):
    structure = STRUCTURES[name]

    def described(keys):
        data = scenario({"sampling": "closed_cohort"}, {"icc": None, "structure": name} | keys)
        return describe(structure, components_of(swcore.load_scenario(data).truth, SCHEDULE))

    typed = {key: TYPED[key] for key in correlation_keys(structure)} | {"total_sd": 3}
    first = described(typed)
    assert {key: first[key] for key in typed} == pytest.approx(typed)
    sds = {key: first[key] for key in (*correlation_keys(structure, as_sd=True), "residual_sd")}
    assert described(sds) == pytest.approx(first)


def test_cluster_mean_correlation_is_equation_16():
    parts = components_of(TruthSpec(structure="NE", icc=W, cac=CAC), SCHEDULE)
    expected = 20 * 5 * B / (1 + 19 * W + 20 * 4 * B)
    assert cluster_mean_correlation(parts, 5, 20, 0) == pytest.approx(expected)


def test_four_level_eigenvalues_are_those_of_the_full_matrix():
    person = np.arange(2 * 3 * 4)
    same = [person[:, None] // size == person // size for size in (1, 4, 12)]
    full = np.select(same, [1, 0.4, 0.1], 0.03)
    expected = np.unique(np.linalg.eigvalsh(full).round(10))
    np.testing.assert_allclose(four_level_eigenvalues((0.4, 0.1, 0.03), 2, 3, 4), expected)
