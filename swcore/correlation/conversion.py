"""From ICC, CAC and IAC to variance components, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from swcore.arrays import Floats
from swcore.correlation.components import Components, cluster_covariance, person_covariance
from swcore.correlation.structures import STRUCTURES, Structure
from swcore.design.schedule import Schedule
from swcore.scenario.model import TruthSpec


def correlation_keys(structure: Structure, *, as_sd: bool = False) -> tuple[str, ...]:
    """The truth's keys that define `structure`, as correlations or as standard deviations."""
    if structure.has("division"):
        return ("correlations",)
    keys = ["cluster_sd" if as_sd else "icc"]
    if structure.has("decay"):
        keys.append("cac")
    if structure.has("cluster_period"):
        share = "lasting_share" if structure.has("decay") else "cac"
        keys.append("cluster_period_sd" if as_sd else share)
    if structure.has("person", "person_decay"):
        keys.append("person_sd" if as_sd and structure.has("person") else "iac")
    if structure.has("treatment"):
        keys.append("treatment_sd" if as_sd else "icc_treated")
    if structure.has("treatment_covariance"):
        keys.append("treatment_correlation")
    if structure.has("slope"):
        keys += ["slope_sd", "slope_correlation"]
    if structure.has("typed"):
        keys.append("lag_correlations" if structure.base == "TOEPLITZ" else "period_matrix")
    return tuple(keys)


def typed_matrix(truth: TruthSpec, periods: int) -> Floats:
    if truth.period_matrix is not None:
        return np.array(truth.period_matrix, dtype=float)
    lags = np.abs(np.arange(periods)[:, None] - np.arange(periods))
    return np.array([1.0, *(truth.lag_correlations or ())])[lags]


def components_of(
    truth: TruthSpec, schedule: Schedule, changes: Mapping[str, Any] | None = None
) -> Components:
    """The variance components of a checked truth. `changes` may give arrays for its keys."""
    structure = STRUCTURES[truth.structure]
    given = {key: value for key, value in truth if value is not None} | dict(changes or {})
    if structure.has("division"):
        return _four_level(given, schedule)
    levels = _from_sds(structure, given) if "cluster_sd" in given else _from_icc(structure, given)
    lasting, passing, person, residual = levels
    parts: dict[str, Any] = {
        "residual": residual,
        "across_arms": given.get("across_arms"),
        "nesting": schedule.nesting,
    }
    if structure.has("typed"):
        parts["typed"] = lasting * typed_matrix(truth, schedule.periods)
    else:
        parts[structure.lasting] = lasting
    if structure.has("decay"):
        parts["decay"] = given["cac"]
    if structure.has("cluster_period"):
        parts["cluster_period"] = passing
    if structure.has("person"):
        parts["person"] = person
    if structure.serial:
        parts["person_decay"] = given["cac" if structure.shared_decay else "iac"]
    if structure.has("slope"):
        parts["slope"] = given["slope_sd"] ** 2
        parts["slope_covariance"] = (
            given.get("slope_correlation", 0.0) * given["slope_sd"] * np.sqrt(lasting)
        )
    if structure.has("treatment"):
        pull = given.get("treatment_correlation", 0.0) * np.sqrt(lasting)
        spread = given.get("treatment_sd")
        if spread is None:
            treated = (person + residual) * given["icc_treated"] / (1 - given["icc_treated"])
            spread = np.sqrt(pull**2 + np.maximum(treated - lasting - passing, 0)) - pull
        parts["treatment"] = spread**2
        if structure.has("treatment_covariance"):
            parts["treatment_covariance"] = pull * spread
    return Components(**parts)


def _four_level(given: Mapping[str, Any], schedule: Schedule) -> Components:
    alpha0, alpha1, alpha2 = given["correlations"]
    residual = given.get("residual_sd", 1.0) ** 2
    total = given["total_sd"] ** 2 if "total_sd" in given else residual / (1 - alpha0)
    return Components(
        residual=total * (1 - alpha0),
        provider=total * (alpha0 - alpha1),
        division=total * (alpha1 - alpha2),
        cluster=total * alpha2,
        nesting=schedule.nesting,
    )


def four_level_eigenvalues(
    correlations: Any, divisions: Any, providers: Any, size: Any
) -> list[Any]:
    """The four distinct eigenvalues of a cluster's correlation matrix (Wang et al. 2022, theorem
    2.1)."""
    alpha0, alpha1, alpha2 = correlations
    provider = 1 + (size - 1) * alpha0
    division = provider + size * (providers - 1) * alpha1
    return [
        1 - alpha0,
        provider - size * alpha1,
        division - size * providers * alpha2,
        division + size * providers * (divisions - 1) * alpha2,
    ]


def _from_sds(structure: Structure, given: Mapping[str, Any]) -> tuple[Any, ...]:
    """Variances: lasting cluster effect, cluster-period, person, residual."""
    keys = ("cluster_sd", "cluster_period_sd", "person_sd")
    return *(given.get(key, 0.0) ** 2 for key in keys), given.get("residual_sd", 1.0) ** 2


def _from_icc(structure: Structure, given: Mapping[str, Any]) -> tuple[Any, ...]:
    icc = given["icc"]
    iac = given["iac"] if structure.has("person") else 0.0
    if "total_sd" in given:
        total = given["total_sd"] ** 2
    else:
        total = given.get("residual_sd", 1.0) ** 2 / ((1 - icc) * (1 - iac))
    share = 1.0
    if structure.has("cluster_period"):
        share = given["lasting_share" if structure.has("decay") else "cac"]
    cluster, rest = icc * total, (1 - icc) * total
    return cluster * share, cluster * (1 - share), rest * iac, rest * (1 - iac)


def describe(structure: Structure, parts: Components) -> dict[str, float]:
    """One set of components under the truth's keys, both as correlations and as SDs.

    A ratio with nothing to divide by (the CAC when the ICC is 0) is NaN.
    """
    if structure.has("division"):
        shared = np.cumsum([parts.cluster, parts.division, parts.provider, parts.residual])
        correlations = {f"alpha{level}": float(shared[2 - level] / shared[3]) for level in range(3)}
        return correlations | {"total_sd": float(np.sqrt(shared[3]))}
    typed = structure.has("typed")
    lasting = float(parts.typed[0, 0] if typed else getattr(parts, structure.lasting) or 0.0)
    passing, person = float(parts.cluster_period or 0.0), float(parts.person or 0.0)
    cluster, rest = lasting + passing, person + float(parts.residual)
    treatment, slope = float(parts.treatment or 0.0), float(parts.slope or 0.0)
    treated = cluster + treatment + 2 * float(parts.treatment_covariance or 0.0)
    decay = parts.decay if lasting > 0 or structure.shared_decay else np.nan
    values = {
        "icc": cluster / (cluster + rest),
        "cac": decay if structure.has("decay") else _ratio(lasting, cluster),
        "lasting_share": _ratio(lasting, cluster),
        "iac": parts.person_decay if structure.serial else person / rest,
        "icc_treated": treated / (treated + rest),
        "treatment_correlation": _ratio(parts.treatment_covariance, np.sqrt(lasting * treatment)),
        "slope_correlation": _ratio(parts.slope_covariance, np.sqrt(lasting * slope)),
        "cluster_sd": np.sqrt(lasting),
        "cluster_period_sd": np.sqrt(passing),
        "person_sd": np.sqrt(person),
        "treatment_sd": np.sqrt(treatment),
        "slope_sd": np.sqrt(slope),
    }
    keys = correlation_keys(structure) + correlation_keys(structure, as_sd=True)
    described = {key: float(values[key]) for key in keys if key in values and structure.terms}
    return described | {
        "residual_sd": float(np.sqrt(parts.residual)),
        "total_sd": float(np.sqrt(cluster + rest)),
    }


def _ratio(top: Any, bottom: float) -> float:
    return float(top / bottom) if top is not None and bottom > 0 else np.nan


def cluster_mean_correlation(parts: Components, periods: int, size: float, overlap: float) -> float:
    """1 − λ1/λ2 for a control cluster's period means (Girling and Hemming 2016; Li et al., eq. 16).

    `overlap` is the share of people that two periods have in common. Where correlation decays,
    the average over pairs of periods is used.
    """
    if periods < 2:
        return np.nan
    times = np.arange(1.0, periods + 1)
    shared = overlap + (1 - overlap) * np.eye(periods)
    means = cluster_covariance(parts, times, np.zeros(periods))
    means = means + person_covariance(parts, times) * shared / size
    between = means.sum() / periods
    return float(1 - (np.trace(means) - between) / (periods - 1) / between)
