"""A real trial's results in words, and as tables for reading."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from swcore.analysis.question import Question
from swcore.analysis.result import TrialAnalysis, by_aic, by_criterion
from swcore.design.estimand import BETWEEN_ARMS
from swcore.design.weights import Weights
from swcore.families import natural_effect
from swcore.formatting import counted, listed, p_number, p_words
from swcore.io.trial import Trial
from swcore.wording import describe_mean_model

_ROUNDS_TO_ZERO = 0.005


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
            times = ", ".join(f"{time:.3g}" for time in schedule.times)
            sentence += f" They are unevenly spaced, at times {times}."
    if (person := trial.observed.person) is not None:
        cluster = trial.observed.cell // schedule.periods
        people = len(np.unique(cluster * len(cluster) + person))
        sentence += f" The observations come from {people:,} people."
    return sentence


def mean_model_words(question: Question) -> str:
    schedule = question.trial.schedule
    periods, batches = schedule.nesting is None and schedule.periods > 1, bool(schedule.batch.any())
    return describe_mean_model(question.spec, periods=periods, batches=batches)


def _on_link_scale(title: str, link: str) -> str:
    return title if link == "identity" else f"{title} (log scale)"


def interval_table(intervals: pd.DataFrame, name: str, link: str, clusters: int) -> pd.DataFrame:
    shown = pd.DataFrame(
        {"Model": intervals["model"], "SE": intervals["se"].replace("model", "model-based")}
    )
    for title, column in ((name.capitalize(), "estimate"), ("Lower", "lower"), ("Upper", "upper")):
        shown[title] = natural_effect(link, intervals[column])
    shown[_on_link_scale("Standard error", link)] = intervals["standard_error"]
    shown["p"] = intervals["p_value"].map(p_number)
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
    has_likelihood = column("loglik").notna()
    columns |= {
        "Same cluster": column("alpha2").where(lambda values: values.notna() & nested),
        "Treated ICC": column("icc_treated"),
        "IAC": column("iac"),
        "Cluster SD (link scale)": np.sqrt(column("var_cluster").where(has_likelihood)),
        "Cluster-period SD (link scale)": np.sqrt(
            column("var_cluster_period").where(has_likelihood)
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


def weights_sentence(used: Weights, wanted: Weights) -> str:
    """Empty where there is only one time on treatment."""
    own, aim = used.by_exposure, wanted.by_exposure
    if len(own) < 2:
        return ""
    if all(abs(own[time] - aim[time]) < _ROUNDS_TO_ZERO for time in own):
        return "Its weights on the times on treatment are those of that target."
    most = max(own, key=lambda time: own[time] - aim[time])
    negative = [str(time) for time, weight in own.items() if weight < -_ROUNDS_TO_ZERO]
    periods = "periods" if negative[1:] else "period"
    also = f", and negative weight to {periods} {listed(negative)}" if negative else ""
    return (
        f"It gives the effect in treated period {most} a weight of {own[most]:z.2f}, where that "
        f"target gives it {aim[most]:z.2f}{also}. So it can be biased if the "
        "effect changes with time on treatment."
    )


def tests_in_words(found: Mapping[str, float]) -> Iterator[str]:
    """From one model's quantities."""
    for names, what in (
        (("p_equal_effects_CR2", "p_equal_effects"), "a constant effect"),
        (("size_test_p",), "informative size, that the four estimands are equal,"),
    ):
        name = next((name for name in names if np.isfinite(found.get(name, np.nan))), None)
        if name:
            kind = {"p_equal_effects_CR2": "robust ", "p_equal_effects": "model-based "}.get(
                name, ""
            )
            weak = " Such a test often misses a real difference." if found[name] >= 0.05 else ""
            yield f"The {kind}test of {what} gives {p_words(found[name])}.{weak}"


def four_estimates(found: Mapping[str, float], link: str) -> list[dict[str, Any]]:
    """A row for each of the estimands of a standardisation; none for another model."""
    error = _on_link_scale("Jackknife SE", link)
    return [
        {
            "Estimand": each.title,
            "Estimate": natural_effect(link, found[f"estimate_{each.name}"]),
            error: found.get(f"se_jackknife_{each.name}", np.nan),
        }
        for each in BETWEEN_ARMS
        if f"estimate_{each.name}" in found
    ]
