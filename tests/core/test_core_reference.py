"""Every row of tests/reference, whose `source` column names the software that gave it."""

import pandas as pd
import pytest

from .core_helpers import REFERENCE, quantities


def fits(name, keys):
    table = pd.read_csv(REFERENCE / name).fillna("")
    return [pytest.param(rows, id="-".join(key)) for key, rows in table.groupby(keys)]


def analysed(rows):
    first = rows.iloc[0]
    options = {key: first[key] for key in ("family", "link") if key in first}
    covariates = [first.covariate] if first.get("covariate") else []
    return quantities(
        REFERENCE / "trials" / first.file, first.model, covariates=covariates, **options
    )


@pytest.mark.parametrize("rows", fits("lmm.csv", ["file", "model", "covariate"]))
def test_linear_mixed_models(rows):
    found = analysed(rows)
    for row in rows.itertuples():
        loose = row.quantity.startswith("df_") or row.source == "glmmTMB"
        expected = pytest.approx(row.value, rel=1e-3 if loose else 1e-5)
        assert found[row.quantity] == expected, row.quantity


@pytest.mark.parametrize("rows", fits("gee.csv", ["file", "model", "link"]))
def test_gee(rows):
    found = analysed(rows)
    for row in rows.itertuples():
        assert found[row.quantity] == pytest.approx(row.value, rel=1e-6), row.quantity


@pytest.mark.parametrize(
    "rows", [*fits("glmm.csv", ["file", "model"]), *fits("glmm_structures.csv", ["file", "model"])]
)
def test_laplace(rows):
    found = analysed(rows)
    for row in rows.itertuples():
        tolerance = {"rel": 0.01} if row.quantity == "se_model" else {"abs": 1e-3}
        assert found[row.quantity] == pytest.approx(row.value, **tolerance), row.quantity
