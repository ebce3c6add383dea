"""What Analyse says of a real trial."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from swcore.analysis import findings

nan = np.nan


@pytest.mark.parametrize(
    ("rows", "parts"),
    [
        ([], ["no model could be fitted"]),
        ([("EXCH", "CR3", 1, nan)], ["None of the chosen standard errors"]),
        ([("EXCH", "CR3", 1, 0.07)], ["The one analysis that allows", "finds an", "10% level"]),
        (
            [("OLS", "model", 1, 0.001), ("OLS", "CR3", 1, nan)],
            ["that ignores clustering", "Another 1 gives no test", "far too small"],
        ),
        (
            [("EXCH", "model", 1, 0.01), ("EXCH", "CR3", 1, 0.3), ("OLS", "model", 5, 0.01)],
            ["depends on the standard error: 1 of the 2", "finds an", "difference is 1."],
        ),
        ([("EXCH", "CR3", 1, 0.3), ("NE", "CR3", 2, 0.3)], ["models agree: none", "1 to 2"]),
        ([("EXCH", "CR3", 1, 0.01), ("NE", "CR3", -2, 0.01)], ["both directions"]),
    ],
)
def test_the_headline_counts_what_was_tested(rows, parts):
    intervals = pd.DataFrame(rows, columns=["model", "se", "estimate", "p_value"])
    sentence = findings.conclusion(intervals, "y", "difference", "identity", 0.1)
    assert [part for part in parts if part not in sentence] == []


@pytest.mark.parametrize(
    ("values", "part"),
    [
        ((10, nan), "need two models"),
        ((nan, nan), "need two models"),
        ((10.3, 10), "AIC barely separates NE from EXCH"),
        ((10, 12), "AIC prefers EXCH"),
    ],
)
def test_a_preference_needs_a_rival_and_a_gap(values, part):
    table = pd.DataFrame(
        {"model": model, "quantity": name, "value": value}
        for name in ("aic", "bic")
        for model, value in zip(("EXCH", "NE"), values, strict=True)
    )
    assert part in findings.best_fitting(SimpleNamespace(table=table))
