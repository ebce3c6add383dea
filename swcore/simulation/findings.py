"""A simulation's results in one plain sentence each."""

from collections import Counter
from typing import NamedTuple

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


class Row(NamedTuple):
    """`method` names the SE, and the df where a model has several."""

    model: str
    se: str
    df: str
    value: float
    mcse: float
    replicates: int
    method: str


def _positions(table: pd.DataFrame, measure: str) -> list[int]:
    return [index for index, name in enumerate(table["measure"].tolist()) if name == measure]


def rows_of(table: pd.DataFrame, measure: str) -> list[Row]:
    """One measure as plain records. On so few rows, pandas costs more than simulating them."""
    columns = [table[name].tolist() for name in Row._fields[:-1]]
    cells = [[column[index] for column in columns] for index in _positions(table, measure)]
    rules = Counter(model for model, df in {(row[0], row[2]) for row in cells} if df)
    return [
        Row._make([*row, _method(row[1], row[2] if rules[row[0]] > 1 else "")]) for row in cells
    ]


def _method(se: str, df: str) -> str:
    return ("model-based" if se == "model" else se) + f", {df} df" * bool(df)


def defined(table: pd.DataFrame, measure: str) -> list[Row]:
    return [row for row in rows_of(table, measure) if not np.isnan(row.value)]


def by_model(table: pd.DataFrame, measure: str) -> dict[str, Row]:
    """For a measure that is the same whatever the standard error."""
    return {row.model: row for row in rows_of(table, measure)}


def measured(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    """One measure's part of the table, with the `method` of each row."""
    methods = [row.method for row in rows_of(table, measure)]
    return table.take(_positions(table, measure)).assign(method=methods)


def _named(row: Row) -> str:
    method = row.method.replace("model-based", "its model-based SE")
    model = "the true model" if row.model == "true" else row.model
    return f"{model} with {method.replace('permutation', 'a permutation test')}"


def _worst_and_best(rows: list[Row], ideal: float, *, low_is_bad: bool = True) -> tuple[Row, Row]:
    """The most misleading method, and the nearest to `ideal` for the same model if there is one."""
    worst = min(rows, key=lambda row: row.value if low_is_bad else -row.value)
    same_model = [row for row in rows if row.model == worst.model]
    rivals = same_model if len(same_model) > 1 else rows
    return worst, min(rivals, key=lambda row: abs(row.value - ideal))


def _then(worst: Row, best: Row, rest: str) -> str:
    if best is worst:
        return "."
    if best.model != worst.model:
        return f"; for {_named(best)}, {rest}."
    return f"; with {best.method.replace('model-based', 'the model-based SE')}, {rest}."


def coverage_finding(table: pd.DataFrame, alpha: float) -> str:
    if not (rows := defined(table, "coverage")):
        return NO_RESULT
    worst, best = _worst_and_best(rows, 1 - alpha)
    sentence = (
        f"For {_named(worst)}, the {100 * (1 - alpha):g}% interval covered the truth in "
        f"{percent(worst.value)} of trials"
    ) + _then(worst, best, f"in {percent(best.value)}")
    bias, spread, failed = (
        by_model(table, measure)[worst.model]
        for measure in ("bias", "empirical_se", "not_converged")
    )
    if abs(bias.value) > max(0.4 * spread.value, 4 * bias.mcse):
        sentence += (
            f" The estimate itself is off by {bias.value:+.3g} on average, which no standard "
            "error can repair."
        )
    if failed.value:
        sentence += f" This leaves out the {percent(failed.value)} of its fits that failed."
    return sentence


def se_error_finding(table: pd.DataFrame) -> str:
    if not (rows := defined(table, "se_error_pct")):
        return NO_RESULT
    worst, best = _worst_and_best(rows, 0)

    def size(row: Row) -> str:
        if abs(row.value) < 0.5:
            return "about right"
        chance = " (within simulation error)" * bool(abs(row.value) < 1.96 * row.mcse)
        return f"{abs(row.value):.0f}% too {'small' if row.value < 0 else 'large'}{chance}"

    lead = f"For {_named(worst)}, the claimed SE was {size(worst)}"
    return lead + _then(worst, best, size(best))


def rejection_finding(table: pd.DataFrame, alpha: float, *, null: bool) -> str:
    if not (rows := defined(table, "rejection")):
        return NO_RESULT
    if null:
        worst, best = _worst_and_best(rows, alpha, low_is_bad=False)
        return (
            f"With no true effect, {_named(worst)} found one in {percent(worst.value)} of "
            f"trials, against the {alpha * 100:g}% promised"
        ) + _then(worst, best, f"in {percent(best.value)}")
    powers = [row.value for row in rows]
    low, high = percent(min(powers)), percent(max(powers))
    if low == high:
        return f"The effect was detected in {low} of trials."
    return (
        f"The effect was detected in {low} to {high} of trials. Power counts only where "
        "coverage is right."
    )


def spread_finding(table: pd.DataFrame) -> str:
    if not (rows := defined(table, "mean_se")):
        return NO_RESULT
    spreads = {model: row.value for model, row in by_model(table, "empirical_se").items()}
    worst = max(rows, key=lambda row: spreads[row.model] / row.value)
    return (
        f"The estimates of {worst.model} really spread with an SD of {spreads[worst.model]:.3g}; "
        f"{worst.method.replace('model-based', 'its model-based SE')} claims {worst.value:.3g}."
    )


def targets_finding(result: SimulationResult) -> str:
    """For binary and count outcomes, where models can aim at different effects."""
    parts, logged = [], False
    for model, bias in by_model(result.table, "bias").items():
        if np.isnan(bias.value):
            continue
        target = target_for(result, model)
        aim, found = (natural_effect(target.link, target.value + gap) for gap in (0, bias.value))
        parts.append(f"{model} aims at a {target.name} of {aim:.3g}, and averages {found:.3g}.")
        logged |= target.link != "identity"
    return " ".join(parts) + " Bias and standard errors of a ratio are on the log scale." * logged


def fits_finding(table: pd.DataFrame) -> str:
    """Singular and failed fits, counted apart."""

    def count(row: Row) -> int:
        return round(row.value * row.replicates) if row.replicates else 0

    singular = by_model(table, "singular")
    parts = [
        f"{model} {count(failed):,} failed, {count(singular[model]):,} singular"
        for model, failed in by_model(table, "not_converged").items()
    ]
    return (
        f"Of {table['replicates'].max():,} fits each: {'; '.join(parts)}. A singular fit has a "
        "variance at zero or a correlation at its limit, and is kept; a failed fit is left out."
    )


def sweep_finding(table: pd.DataFrame, measure: str, keys: list[str], labels: list[str]) -> str:
    rows = measured(table, measure).dropna(subset="value")
    if rows.empty:
        return NO_RESULT

    def at(row: pd.Series) -> str:
        where = ", ".join(f"{label} {row[key]}" for key, label in zip(keys, labels, strict=True))
        named = _named(Row._make(row[list(Row._fields)]))
        return f"{shown(measure, row['value'])} ({named}; {where})"

    low, high = rows.loc[rows["value"].idxmin()], rows.loc[rows["value"].idxmax()]
    return f"{MEASURES[measure].removesuffix(' (%)')} ran from {at(low)} to {at(high)}."
