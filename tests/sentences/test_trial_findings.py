"""What Analyse says of a real trial."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from swcore.report.sentences import trial

nan = np.nan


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
    assert part in trial.best_fitting(SimpleNamespace(table=table))
