"""Small scenarios, and a dense calculation on individuals that shares no code with swcore."""

from pathlib import Path

import numpy as np
from scipy import optimize
from scipy.linalg import block_diag

import swcore
from swcore.correlation.conversion import correlation_keys
from swcore.correlation.structures import STRUCTURES

ROOT = Path(__file__).parents[2]
WEDGE = {"clusters": 8, "sequences": 4, "size": 20}
FOUR_LEVELS = {"kind": "four_level", "clusters": 12, "divisions": 2, "providers": 3, "size": 6}
VALUES = {
    "icc": 0.1,
    "cac": 0.7,
    "iac": 0.4,
    "lasting_share": 0.8,
    "icc_treated": 0.16,
    "treatment_correlation": 0.3,
    "slope_sd": 0.08,
    "slope_correlation": -0.2,
    "correlations": [0.15, 0.08, 0.03],
    "lag_correlations": [0.7, 0.5, 0.45, 0.4],
    "period_matrix": [[0.6 ** min(abs(j - k), 2) for j in range(5)] for k in range(5)],
}


def scenario(design=WEDGE, power=None, *, top=None, **truth):
    data = {"design": design, "truth": truth, "power": power or {}}
    return swcore.load_scenario(data | (top or {}))


def of_structure(name, design=None, power=None, **truth):
    """A five-period wedge (a closed cohort if `name` follows people), or a four-level trial."""
    structure = STRUCTURES[name]
    nested = {"FOUR-LEVEL": FOUR_LEVELS, "THREE-LEVEL": FOUR_LEVELS | {"providers": 1}}
    layout = nested.get(name, WEDGE)
    layout = layout | ({"sampling": "closed_cohort"} if structure.follows_people else {})
    typical = {key: VALUES[key] for key in correlation_keys(structure)}
    return scenario(layout | (design or {}), power, structure=name, **typical | truth)


def wedge(sequences, each):
    """Treatment (clusters, periods) of a standard stepped wedge."""
    return np.repeat(np.triu(np.ones((sequences, sequences + 1)), 1), each, axis=0)


def columns(treatment, period):
    return np.column_stack([treatment[period], np.eye(len(treatment))[period]])


def dense_variance(clusters):
    """Of the first coefficient, by generalised least squares on (design, covariance) pairs."""
    return np.linalg.inv(sum(x.T @ np.linalg.solve(v, x) for x, v in clusters))[0, 0]


def dense_misspecification(clusters, working, start, bounds):
    """Expected REML as Harville writes it, on one matrix for the whole trial.

    `clusters` holds (design, true mean, true covariance); `working(values, i)` is cluster i's
    covariance. Returns the expected estimate, the claimed SE and the true SE.
    """
    design, mean = (np.concatenate([cluster[i] for cluster in clusters]) for i in (0, 1))
    truth = block_diag(*(cluster[2] for cluster in clusters))

    def pieces(values):
        blocks = [working(values, i) for i in range(len(clusters))]
        precision = block_diag(*map(np.linalg.inv, blocks))
        bread = np.linalg.inv(design.T @ precision @ design)
        return blocks, precision, bread, bread @ design.T @ precision

    def deviance(values):
        blocks, precision, bread, hat = pieces(values)
        projection = precision - precision @ design @ hat
        logs = sum(np.linalg.slogdet(block)[1] for block in blocks) - np.linalg.slogdet(bread)[1]
        return logs + np.sum(projection * (truth + np.outer(mean, mean)))

    found = optimize.minimize(
        deviance, start, method="L-BFGS-B", jac="3-point", bounds=bounds, options={"ftol": 1e-14}
    )
    _, _, bread, hat = pieces(found.x)
    return hat[0] @ mean, np.sqrt(bread[0, 0]), np.sqrt(hat[0] @ truth @ hat[0])


def measure(result, name, se):
    table = result.table
    row = table[(table["measure"] == name) & (table["se"] == se)].iloc[0]
    return row["value"], row["mcse"]
