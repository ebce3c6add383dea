"""What tells one printed cell from the others of its table."""

import pandas as pd

from swcore.formatting import inline
from swcore.wording import label

_METHOD = ("model", "equation", "se", "df", "measure")
_NOT_SETTINGS = ("table", "value", "low", "high", "replicates")
_SETTING_NAMES = {
    "se": "SE",
    "df": "df",
    "N": "Clusters",
    "M": "Divisions",
    "K": "Providers",
    "L": "People a provider",
    "p_planned": "Planned risk",
    "covariate": "Ageing",
}


def setting_name(column: str) -> str:
    return _SETTING_NAMES.get(column) or label(column)


def varying_settings(rows: pd.DataFrame) -> list[str]:
    varying = [name for name in rows if name not in _NOT_SETTINGS and rows[name].nunique() > 1]
    return sorted(varying, key=lambda name: name not in _METHOD)


def row_labels(rows: pd.DataFrame) -> pd.Series:
    def describe(row: pd.Series) -> str:
        given = row.dropna().items()
        return "; ".join(f"{inline(setting_name(k))} {value}" for k, value in given if value != "")

    settings = rows[varying_settings(rows)].astype(object)
    return pd.Series([describe(row) for _, row in settings.iterrows()], rows.index)
