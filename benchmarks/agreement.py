"""The largest gaps from the reference values in tests/reference."""

from pathlib import Path

from peers import heading, row

# isort: split
import pandas as pd

import swcore

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"


def compared(name: str) -> pd.DataFrame:
    table = pd.read_csv(REFERENCE / name).fillna("")
    keys = [key for key in ("file", "model", "family", "link", "covariate") if key in table]
    for values, rows in table.groupby(keys):
        fit = {key: value for key, value in zip(keys, values, strict=True) if value}
        path, model = REFERENCE / "trials" / fit.pop("file"), fit.pop("model")
        found = swcore.analyse(path, models=model, covariates=fit.pop("covariate", ()), **fit).table
        table.loc[rows.index, "ours"] = rows["quantity"].map(found.set_index("quantity")["value"])
    return table


if __name__ == "__main__":
    heading("Reference values", "File", "Quantities", "Values", "Largest relative gap")
    for name in ("lmm.csv", "gee.csv", "glmm.csv"):
        table = compared(name)
        kinds = pd.Series("Estimates, SEs and the rest", table.index)
        kinds[table["quantity"].str.startswith("df_")] = "Degrees of freedom"
        kinds[table["source"] == "glmmTMB"] = "Decay models, from glmmTMB"
        ratios = (table["ours"] / table["value"]).mask(table["ours"] == table["value"], 1)
        for kind, gaps in (ratios - 1).abs().groupby(kinds):
            row(name, kind, len(gaps), f"{gaps.max(skipna=False):.0e}")
