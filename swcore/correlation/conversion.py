"""From ICC, CAC and IAC to variance components, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from swcore.arrays import Floats
from swcore.correlation.components import Components, cluster_covariance, person_covariance
from swcore.correlation.structures import STRUCTURES, Structure
from swcore.design.schedule import Schedule
from swcore.scenario.model import TruthSpec
from swcore.scenario.variances import COMPONENTS, SHAPES, lags


def correlation_keys(structure: Structure, *, as_sd: bool = False) -> tuple[str, ...]:
    """The truth's keys that define `structure`, as correlations or as standard deviations."""
    if structure.has("division"):
        return ("correlations",)
    keys: list[str] = []
    for term in structure.terms:
        if term in SHAPES:
            keys.append(SHAPES[term].key)
        else:
            forms = () if as_sd else COMPONENTS[term].forms
            keys.append(next((form for form in forms if form not in keys), COMPONENTS[term].key))
    if structure.has("typed"):
        keys.append("lag_correlations" if structure.base == "TOEPLITZ" else "period_matrix")
    only_as_sd = {c.key for c in structure.declared if not c.forms}
    return tuple(sorted(keys, key=lambda key: key in only_as_sd))


def keys_either_way(structure: Structure) -> tuple[str, ...]:
    return correlation_keys(structure) + correlation_keys(structure, as_sd=True)


def typed_matrix(truth: TruthSpec, periods: int) -> Floats:
    if truth.period_matrix is not None:
        return np.array(truth.period_matrix, dtype=float)
    return np.array([1.0, *(truth.lag_correlations or ())])[lags(np.arange(periods))]


def components_of(
    truth: TruthSpec, schedule: Schedule, changes: Mapping[str, Any] | None = None
) -> Components:
    """The variance components of a checked truth. `changes` may give arrays for its keys."""
    structure = STRUCTURES[truth.structure]
    given = {key: value for key, value in truth if value is not None} | dict(changes or {})
    if structure.has("division"):
        return _nested(structure, given, schedule)
    shares = _from_sds(given) if "cluster_sd" in given else _from_icc(structure, given)
    parts = {term: given[SHAPES[term].key] for term in structure.terms if term in SHAPES}
    if structure.shared_decay:
        parts["person_decay"] = parts["decay"]
    tied = structure.covariance
    # The covariance of the two tied effects, for each unit of the partner's SD.
    loading = given.get(tied.key, 0.0) * np.sqrt(shares["lasting"]) if tied else 0.0
    if structure.has("treatment") and "treatment_sd" not in given:
        own = loading if tied and tied.partner == "treatment" else 0.0
        given["treatment_sd"] = _treatment_sd(given["icc_treated"], shares, own)
    for component in (COMPONENTS["residual"], *structure.declared):
        if component.partner:
            parts[component.name] = loading * given[COMPONENTS[component.partner].key]
        else:
            share = component.share
            parts[component.name] = shares[share] if share else given[component.key] ** 2
    if structure.has("typed"):
        parts["typed"] = parts["typed"] * typed_matrix(truth, schedule.periods)
    return Components(**parts, across_arms=given.get("across_arms"), nesting=schedule.nesting)


def _treatment_sd(icc_treated: Any, shares: Mapping[str, Any], loading: Any) -> Any:
    """The root τ >= 0 of τ² + 2 τ loading = the cluster variance that the treated ICC adds."""
    treated = (shares["person"] + shares["residual"]) * icc_treated / (1 - icc_treated)
    added = np.maximum(treated - shares["lasting"] - shares["passing"], 0)
    return np.sqrt(loading**2 + added) - loading


def _nested(structure: Structure, given: Mapping[str, Any], schedule: Schedule) -> Components:
    """With three levels a division is one provider, so nobody has the correlation α1."""
    alpha0, alpha1, alpha2 = given["correlations"]
    alpha1 = alpha1 if structure.has("provider") else alpha0
    residual = given.get("residual_sd", 1.0) ** 2
    total = given["total_sd"] ** 2 if "total_sd" in given else residual / (1 - alpha0)
    return Components(
        residual=total * (1 - alpha0),
        provider=total * (alpha0 - alpha1) if structure.has("provider") else None,
        division=total * (alpha1 - alpha2),
        cluster=total * alpha2,
        nesting=schedule.nesting,
    )


def four_level_eigenvalues(
    correlations: Any, divisions: Any, providers: Any, size: Any
) -> list[Any]:
    """The four distinct eigenvalues of a cluster's correlation matrix (Wang et al. 2022, theorem
    2.1). With M divisions of K providers of L people, and arguments that broadcast together:

    λ1 = 1 − α0,  λ2 = 1 + (L − 1) α0 − L α1,  λ3 = λ2 + L K (α1 − α2),  λ4 = λ3 + L K M α2.
    """
    alpha0, alpha1, alpha2 = correlations
    provider = 1 + (size - 1) * alpha0
    division = provider + size * (providers - 1) * alpha1
    return [
        1 - alpha0,
        provider - size * alpha1,
        division - size * providers * alpha2,
        division + size * providers * (divisions - 1) * alpha2,
    ]


def _from_sds(given: Mapping[str, Any]) -> dict[str, Any]:
    """The variance under control in each share."""
    typed = {"residual_sd": 1.0, **given}
    return {c.share: typed.get(c.key, 0.0) ** 2 for c in COMPONENTS.values() if c.share}


def _from_icc(structure: Structure, given: Mapping[str, Any]) -> dict[str, Any]:
    """The total splits by the ICC, its cluster part by the CAC, and the rest by the IAC (Hooper
    et al. 2016)."""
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
    return {
        "lasting": cluster * share,
        "passing": cluster * (1 - share),
        "person": rest * iac,
        "residual": rest * (1 - iac),
    }


def describe(structure: Structure, parts: Components) -> dict[str, float]:
    """One set of components under the truth's keys, both as correlations and as SDs.

    A ratio with nothing to divide by (the CAC when the ICC is 0) is NaN.
    """
    if structure.has("division"):
        shared = np.cumsum([parts.cluster, parts.division, parts.provider or 0, parts.residual])
        levels = (0, 1, 2) if structure.has("provider") else (0, 2)
        correlations = {f"alpha{level}": float(shared[2 - level] / shared[3]) for level in levels}
        return correlations | {"total_sd": float(np.sqrt(shared[3]))}
    lasting, passing, person = (parts.variance(s).item() for s in ("lasting", "passing", "person"))
    cluster, rest = lasting + passing, person + float(parts.residual)
    treated = cluster + float(parts.treatment or 0) + 2 * float(parts.treatment_covariance or 0)
    values = {
        "icc": cluster / (cluster + rest),
        "cac": _ratio(lasting, cluster),
        "lasting_share": _ratio(lasting, cluster),
        "iac": person / rest,
        "icc_treated": treated / (treated + rest),
    }
    values |= {SHAPES[t].key: getattr(parts, t) for t in structure.terms if t in SHAPES}
    for component in structure.declared:
        value = lasting if component.share == "lasting" else getattr(parts, component.name)
        if component.partner:
            spread = np.sqrt(lasting * getattr(parts, component.partner))
            values[component.key] = _ratio(value, spread)
        else:
            values[component.key] = np.sqrt(value)
        if component.shape and not value > 0 and not structure.shared_decay:
            values[component.shape.key] = np.nan
    described = {key: float(values[key]) for key in keys_either_way(structure) if key in values}
    return described | {
        "residual_sd": float(np.sqrt(parts.residual)),
        "total_sd": float(np.sqrt(cluster + rest)),
    }


def _ratio(top: Any, bottom: float) -> float:
    return float(top / bottom) if bottom > 0 else np.nan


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
