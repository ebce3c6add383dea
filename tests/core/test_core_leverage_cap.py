"""Fay and Graubard's cap on a cluster's leverage, in a trial where it binds."""

import numpy as np
import pandas as pd
import pytest

from .core_helpers import quantities
from .dense_sandwich import Sandwich


def test_fay_graubard_caps_a_leverage_at_three_quarters():
    # One cluster holds 40 of the 48 treated people.
    sizes = [40, 4, 4, 8, 6, 7, 9, 5]
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    y = np.random.default_rng(1).normal(size=len(cluster))
    X = np.column_stack([cluster < 3, np.ones(len(y))])
    leverage = X[cluster == 0].T @ X[cluster == 0] @ np.linalg.inv(X.T @ X)
    assert leverage[0, 0] == pytest.approx(40 / 48)

    dense = Sandwich(X, np.eye(len(y)), y - X @ np.linalg.lstsq(X, y)[0], cluster)
    expected = dense.inference(np.array([1.0, 0.0]))
    assert expected["df_FG"] > 1  # The floor of one would hide the cap.
    trial = pd.DataFrame({"cluster": cluster, "period": 1, "treated": X[:, 0], "outcome": y})
    found = quantities(trial, "OLS")
    assert found["se_FG"] == pytest.approx(expected["se_FG"], rel=1e-8)
    assert found["df_FG"] == pytest.approx(expected["df_FG"], rel=1e-8)
