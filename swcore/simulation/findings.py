"""A simulation's results in one plain sentence each."""

import numpy as np
import pandas as pd

from swcore.families import natural_effect
from swcore.simulation.performance import MEASURES, RATES
from swcore.simulation.result import SimulationResult, target_for

NO_RESULT = "There is no result: every fit failed, or no method is defined for this design."


def percent(share: float) -> str:
    """A rate that is not exactly 0 or 1 is never rounded to it."""
    if np.isnan(share):
        return "undefined"
    return (
        "under 0.1%"
        if 0 < share < 0.0005
        else "over 99.9%"
        if 0.9995 <= share < 1
        else f"{share:.1%}"
    )


def shown(measure: str, value: float) -> str:
    if np.isnan(value):
        return "undefined"
    if measure in RATES:
        return f"{value:.1%}"
    return f"{value:+z.0f}%" if measure.endswith("_pct") else f"{value:.3g}"


def with_error(measure: str, value: float, mcse: float) -> str:
    if np.isnan(value):
        return "undefined"
    if measure in RATES:
        return f"{value:.1%} ({100 * mcse:.1f})"
    return (
        f"{value:+z.1f} ({mcse:.1f})" if measure.endswith("_pct") else f"{value:.3g} ({mcse:.2g})"
    )


def measured(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    """One measure's rows, with `method` naming the SE, and the df where a model has several."""
    rows = table[table["measure"] == measure]
    method = rows["se"].replace("model", "model-based")
    named = rows["df"].where(rows["df"] != "")
    several = named.notna() & (named.groupby(rows["model"]).transform("nunique") > 1)
    method = method + (", " + rows["df"] + " df").where(several, "")
    return rows.assign(method=method)


def _named(row: pd.Series) -> str:
    method = row["method"].replace("model-based", "its model-based SE")
    return f"{row['model']} with {method.replace('permutation', 'a permutation test')}"


def _worst_and_best(
    rows: pd.DataFrame, ideal: float, *, low_is_bad: bool = True
) -> tuple[pd.Series, pd.Series]:
    """The most misleading method, and the nearest to `ideal` for the same model if there is one."""
    worst = rows.loc[rows["value"].idxmin() if low_is_bad else rows["value"].idxmax()]
    same_model = rows[rows["model"] == worst["model"]]
    rivals = same_model if len(same_model) > 1 else rows
    return worst, rivals.loc[(rivals["value"] - ideal).abs().idxmin()]


def _then(worst: pd.Series, best: pd.Series, rest: str) -> str:
    if best.name == worst.name:
        return "."
    method = best["method"].replace("model-based", "the model-based SE")
    return (
        "; "
        f"{f'with {method}' if best['model'] == worst['model'] else f'for {_named(best)}'}, {rest}."
    )


def coverage_finding(table: pd.DataFrame, alpha: float) -> str:
    rows = measured(table, "coverage").dropna(subset="value")
    if rows.empty:
        return NO_RESULT
    worst, best = _worst_and_best(rows, 1 - alpha)
    sentence = (
        f"For {_named(worst)}, the {100 * (1 - alpha):g}% interval covered the truth in "
        f"{percent(worst['value'])} of trials"
    ) + _then(worst, best, f"in {percent(best['value'])}")
    own = table[table["model"] == worst["model"]].drop_duplicates("measure").set_index("measure")
    bias, spread = own.loc["bias"], own.loc["empirical_se", "value"]
    if abs(bias["value"]) > max(0.4 * spread, 4 * bias["mcse"]):
        sentence += (
            f" The estimate itself is off by {bias['value']:+.3g} on average, which no standard "
            "error can repair."
        )
    if failed := own.loc["not_converged", "value"]:
        sentence += f" This leaves out the {percent(failed)} of its fits that failed."
    return sentence


def se_error_finding(table: pd.DataFrame) -> str:
    rows = measured(table, "se_error_pct").dropna(subset="value")
    if rows.empty:
        return NO_RESULT
    worst, best = _worst_and_best(rows, 0)

    def size(error: float) -> str:
        return (
            "about right"
            if abs(error) < 0.5
            else f"{abs(error):.0f}% too {'small' if error < 0 else 'large'}"
        )

    return f"For {_named(worst)}, the claimed SE was {size(worst['value'])}" + _then(
        worst, best, size(best["value"])
    )


def rejection_finding(table: pd.DataFrame, alpha: float, *, null: bool) -> str:
    rows = measured(table, "rejection").dropna(subset="value")
    if rows.empty:
        return NO_RESULT
    if null:
        worst, best = _worst_and_best(rows, alpha, low_is_bad=False)
        return (
            f"With no true effect, {_named(worst)} found one in {percent(worst['value'])} of "
            f"trials, against the {alpha * 100:g}% promised"
        ) + _then(worst, best, f"in {percent(best['value'])}")
    low, high = (percent(value) for value in (rows["value"].min(), rows["value"].max()))
    if low == high:
        return f"The effect was detected in {low} of trials."
    return (
        f"The effect was detected in {low} to {high} of trials. Power counts only where "
        "coverage is right."
    )


def spread_finding(table: pd.DataFrame) -> str:
    rows = measured(table, "mean_se").dropna(subset="value")
    if rows.empty:
        return NO_RESULT
    spreads = measured(table, "empirical_se").drop_duplicates("model").set_index("model")["value"]
    worst = rows.loc[(rows["value"] / rows["model"].map(spreads)).fillna(np.inf).idxmin()]
    return (
        f"The estimates of {worst['model']} really spread with an SD of "
        f"{spreads[worst['model']]:.3g}; "
        f"{worst['method'].replace('model-based', 'its model-based SE')} claims "
        f"{worst['value']:.3g}."
    )


def targets_finding(result: SimulationResult) -> str:
    """For binary and count outcomes, where models can aim at different effects."""
    parts, logged = [], False
    for row in (
        measured(result.table, "bias").dropna(subset="value").drop_duplicates("model").itertuples()
    ):
        target = target_for(result, row.model)
        aim, found = (
            natural_effect(target.link, value) for value in (target.value, target.value + row.value)
        )
        parts.append(f"{row.model} aims at a {target.name} of {aim:.3g}, and averages {found:.3g}.")
        logged |= target.link != "identity"
    return " ".join(parts) + " Bias and standard errors of a ratio are on the log scale." * logged


def fits_finding(table: pd.DataFrame) -> str:
    """Singular and failed fits, counted apart."""
    parts = []
    for model, rows in table.groupby("model", sort=False):
        own = rows.drop_duplicates("measure").set_index("measure")
        singular, failed = (
            round(np.nan_to_num(own.loc[m, "value"]) * own.loc[m, "replicates"])
            for m in ("singular", "not_converged")
        )
        parts.append(f"{model} {failed:,} failed, {singular:,} singular")
    total = table["replicates"].max()
    return (
        f"Of {total:,} fits each: {'; '.join(parts)}. A singular fit has a variance at zero or a "
        "correlation at its limit, and is kept; a failed fit is left out."
    )


def sweep_finding(table: pd.DataFrame, measure: str, keys: list[str], labels: list[str]) -> str:
    rows = measured(table, measure).dropna(subset="value")
    if rows.empty:
        return NO_RESULT

    def at(row: pd.Series) -> str:
        where = ", ".join(f"{label} {row[key]}" for key, label in zip(keys, labels, strict=True))
        return f"{shown(measure, row['value'])} ({_named(row)}; {where})"

    low, high = rows.loc[rows["value"].idxmin()], rows.loc[rows["value"].idxmax()]
    return f"{MEASURES[measure].removesuffix(' (%)')} ran from {at(low)} to {at(high)}."
