"""The marginal model nearest to a binary or count mixed model, which is what power needs."""

import numpy as np

from swcore.arrays import Floats, normal_quadrature
from swcore.correlation.components import cluster_covariance
from swcore.correlation.conversion import correlation_keys
from swcore.correlation.resolved import resolve
from swcore.errors import InputError
from swcore.families import Link
from swcore.rules.check import checked
from swcore.scenario.model import Scenario
from swcore.truth.means import EFFECT_EXTRAS, control_predictor, effect_curve, link_of
from swcore.truth.targets import population_means, target_of

_NODES, _WEIGHTS = normal_quadrature(80)


def _moments(link: Link, centre: float, variance: float, shared: float) -> tuple[float, float]:
    """Mean and covariance of two people's risks or rates, whose predictors share `shared`
    variance."""
    common = centre + np.sqrt(shared) * _NODES[:, None]
    means: Floats = link.inverse(common + np.sqrt(max(variance - shared, 0)) * _NODES) @ _WEIGHTS
    mean = float(means @ _WEIGHTS)
    return mean, float((means - mean) ** 2 @ _WEIGHTS)


def as_marginal(scenario: Scenario) -> Scenario:
    """It has the mixed model's population means, and its correlations in the first two periods."""
    truth, schedule = scenario.truth, resolve(scenario).schedule
    keys = correlation_keys(resolve(scenario).structure)
    if (
        truth.covariate
        or truth.across_arms is not None
        or any(getattr(truth, key) for key in (*EFFECT_EXTRAS, "size_baseline", "batch_trend"))
        or not set(keys) <= {"icc", "cac", "iac", "icc_treated"}
    ):
        raise InputError(
            "Power needs a marginal model: under “More on the truth”, type this one as "
            "correlations."
        )
    link, family, parts = link_of(truth), truth.kind.family, resolve(scenario).components
    control, person = control_predictor(truth, schedule), parts.person or 0.0

    def correlation(treated: int, lag: int, *, same_person: bool = False) -> float:
        cluster = cluster_covariance(parts, np.array([1.0, 2.0]), np.full(2, float(treated)))
        centre = control[0] + treated * effect_curve(truth, schedule.exposure_times)[-1]
        total = cluster[0, 0] + person
        mean, spread = _moments(link, centre, total, total)
        variance = family.variance(mean) + spread * family.repeated_events
        return _moments(link, centre, total, cluster[0, lag] + person * same_person)[1] / variance

    icc, between = correlation(0, 0), correlation(0, 1)
    values = {
        "icc": icc,
        "cac": min(between / icc, 1) if icc > 1e-12 else 1.0,
        "iac": (correlation(0, 1, same_person=True) - between) / (1 - icc),
        "icc_treated": max(correlation(1, 0), icc),
    }
    means = population_means(truth, schedule, control, np.zeros(schedule.periods))
    curve = target_of(scenario, schedule, link, "population").curve
    marginal = {key: round(values[key], 4) for key in keys} | {
        "outcome": truth.outcome,
        "link": link.name,
        "structure": truth.structure,
        truth.kind.baseline_key: float(f"{means[0]:.4g}"),
    }
    if np.ptp(control):
        trend = link.forward(means) - link.forward(means[0])
        marginal["trend_values"] = np.round(trend, 4).tolist()
    if truth.effect_shape == "constant":
        marginal["effect"] = round(float(curve[0]), 4)
    else:
        times = schedule.exposure_times
        every_time = np.interp(np.arange(1, times[-1] + 1), times, curve)
        marginal |= {"effect_shape": "general", "effect_values": np.round(every_time, 4).tolist()}
    return checked(scenario.to_dict() | {"truth": marginal})
