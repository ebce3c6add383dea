"""A real trial's results in words, and as tables for reading."""

import numpy as np
import pandas as pd

from swcore.analysis.result import AnalysisResult
from swcore.families import natural_effect
from swcore.io.trial import Trial
from swcore.wording import counted, listed

CELL_VALUES = (
    "Each cluster-period has one value, so these correlations are between a cluster's "
    "period values. "
    "They are much larger than the ICC of individual people, and cannot stand in for it."
)


def describe_trial(trial: Trial) -> str:
    schedule = trial.schedule
    unit = "period" if schedule.nesting is None else "provider"
    sentence = (
        f"{schedule.sizes.sum():,.0f} observations in {schedule.clusters:,} independent clusters, "
        f"{counted(len(schedule.pattern), 'sequence')} and {counted(schedule.periods, unit)}."
    )
    if schedule.nesting is None and schedule.periods > 1:
        sentence += f" Periods in order: {', '.join(trial.periods)}."
        if np.ptp(np.diff(schedule.times)):
            sentence += (
                " They are unevenly spaced, at times "
                f"{', '.join(f'{t:.3g}' for t in schedule.times)}."
            )
    if trial.observed.person is not None:
        people = len(
            np.unique(
                trial.observed.cell // schedule.periods * len(trial.observed.cell)
                + trial.observed.person
            )
        )
        sentence += f" The observations come from {people:,} people."
    return sentence


def conclusion(intervals: pd.DataFrame, outcome: str, name: str, link: str, alpha: float) -> str:
    """Analyses that ignore clustering altogether have no say, unless there are no others."""
    usable = intervals.dropna(subset="p_value")
    naive = usable["model"].isin(["OLS", "GEE-independence"]) & usable["se"].isin(["model", "KR"])
    usable = usable if naive.all() else usable[~naive]
    kind = (
        "analyses that ignore clustering" if naive.all() else "analyses that allow for clustering"
    )
    if usable.empty:
        return (
            "None of the chosen standard errors is defined for this trial with these "
            "degrees of freedom."
        )
    low, high = (
        f"{natural_effect(link, value):.3g}"
        for value in (usable["estimate"].min(), usable["estimate"].max())
    )
    size = f"The {name} is {low}" if low == high else f"The {name} ranges from {low} to {high}"
    significant = usable["p_value"] < alpha
    found, level = int(significant.sum()), f"at the {100 * alpha:g}% level"
    if found and np.sign(usable.loc[significant, "estimate"]).nunique() > 1:
        return (
            "The conclusion depends on the model: there are significant effects in both "
            f"directions. {size}."
        )
    verdict = (
        "The conclusion depends on the model" if 0 < found < len(usable) else "The models agree"
    )
    share = "none" if not found else "all" if found == len(usable) else str(found)
    return (
        f"{verdict}: {share} of the {len(usable)} {kind} find an effect on “{outcome}” "
        f"{level}. {size}."
    )


def interval_table(intervals: pd.DataFrame, name: str, link: str, clusters: int) -> pd.DataFrame:
    shown = pd.DataFrame(
        {"Model": intervals["model"], "SE": intervals["se"].replace("model", "model-based")}
    )
    for title, column in ((name.capitalize(), "estimate"), ("Lower", "lower"), ("Upper", "upper")):
        shown[title] = natural_effect(link, intervals[column])
    shown["Standard error" + " (log scale)" * (link != "identity")] = intervals["standard_error"]
    shown["p"] = [
        "undefined" if np.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"
        for p in intervals["p_value"]
    ]
    shown["df"] = [
        "undefined" if np.isnan(df) else "normal" if np.isinf(df) else f"{df:,.4g}"
        for df in intervals["df"]
    ]
    shown["Clusters"] = clusters
    return shown.assign(Note=intervals["note"]) if intervals["note"].any() else shown


def model_table(result: AnalysisResult) -> pd.DataFrame:
    """Correlations and fit. A blank is a quantity that the model does not have."""
    wide = result.table.pivot_table("value", "model", "quantity", sort=False).drop(
        list(result.failures), errors="ignore"
    )

    def column(*names: str) -> pd.Series:
        return wide.reindex(columns=names).bfill(axis=1).iloc[:, 0]

    nested = "alpha2" in wide
    columns = {
        "Same provider" if nested else "ICC": column("icc", "alpha", "alpha0"),
        "Same division" if nested else "CAC": column("alpha1")
        if nested
        else column("cac").fillna(column("alpha1") / column("alpha0")),
        "Same cluster": column("alpha2"),
        "Treated ICC": column("icc_treated"),
        "IAC": column("iac"),
        "Cluster SD (link scale)": np.sqrt(column("var_cluster").where(column("loglik").notna())),
        "Cluster-period SD (link scale)": np.sqrt(
            column("var_cluster_period").where(column("loglik").notna())
        ),
    }
    shown = {
        title: values.map("{:.3f}".format).where(values.notna(), "")
        for title, values in columns.items()
        if values.notna().any()
    }
    for criterion in ("aic", "bic"):
        values = column(criterion)
        if values.notna().any():
            shown[criterion.upper()] = values.map("{:,.1f}".format).where(values.notna(), "")
    shown["Singular"] = column("singular").map({1.0: "yes", 0.0: "no"}).fillna("")
    return pd.DataFrame(shown).rename_axis("Model").reset_index()


def by_aic(result: AnalysisResult) -> tuple[str, ...]:
    """The models that have a likelihood, best first."""
    return tuple(result.table[result.table["quantity"] == "aic"].sort_values("value")["model"])


def best_fitting(result: AnalysisResult) -> str:
    table = result.table
    winners = {
        name: rows.loc[rows["value"].idxmin(), "model"]
        for name in ("aic", "bic")
        if len(rows := table[table["quantity"] == name]) > 1
    }
    preferences = listed([f"{name.upper()} prefers {model}" for name, model in winners.items()])
    return f"{preferences}. " * bool(winners) + (
        "The mixed models share their fixed effects, so their AIC and BIC compare; a GEE has "
        "no likelihood. "
        "Both need many clusters to pick the true structure reliably."
    )
