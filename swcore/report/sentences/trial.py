"""A real trial's results in words, and as tables for reading."""

import numpy as np
import pandas as pd

from swcore.analysis.result import TrialAnalysis, by_aic, by_criterion
from swcore.families import natural_effect
from swcore.formatting import counted, listed
from swcore.io.trial import Trial


def describe_trial(trial: Trial) -> str:
    schedule = trial.schedule
    sentence = (
        f"{schedule.sizes.sum():,.0f} observations in {schedule.clusters:,} independent clusters, "
        f"{counted(len(schedule.pattern), 'sequence')} and "
        f"{counted(schedule.periods, schedule.unit)}."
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


def model_table(result: TrialAnalysis) -> pd.DataFrame:
    """Correlations and fit. A blank is a quantity that the model does not have."""
    wide = result.table.pivot_table("value", "model", "quantity", sort=False).drop(
        list(result.failures), errors="ignore"
    )

    def column(*names: str) -> pd.Series:
        return wide.reindex(columns=names).bfill(axis=1).iloc[:, 0]

    # In a cohort, alpha2 belongs to one person, and is shown as the IAC.
    nested = "alpha2" in wide and "iac" not in wide
    closest = column("icc", "alpha", "alpha0")
    ratio = column("alpha1") / column("alpha0").where(lambda icc: icc > 0)
    columns = {"ICC": closest, "CAC": column("cac").fillna(ratio)}
    if nested and "alpha1" in wide:
        columns = {"Same provider": closest, "Same division": column("alpha1")}
    elif nested:
        columns = {"Same division": closest}
    columns |= {
        "Same cluster": column("alpha2").where(lambda values: values.notna() & nested),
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


def best_fitting(result: TrialAnalysis) -> str:
    if len(by_aic(result)) < 2:
        return "AIC and BIC need two models with a likelihood to compare, and a GEE has none."
    preferences = []
    for name in ("aic", "bic"):
        values = by_criterion(result, name)
        # A model that only adds a variance of zero is exactly 2 behind, and is no rival.
        close = list(values.index[values < values.iloc[0] + 1.99])
        choice = (
            f"barely separates {' from '.join(close[:2])}" if close[1:] else f"prefers {close[0]}"
        )
        preferences.append(f"{name.upper()} {choice}")
    return (
        f"{listed(preferences)}. The mixed models share their fixed effects, so their AIC and BIC "
        "compare; a GEE has no likelihood. Both need many clusters to pick the true structure "
        "reliably."
    )
