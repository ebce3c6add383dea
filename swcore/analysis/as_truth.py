"""A fitted trial as the design and truth of a new scenario."""

from contextlib import suppress
from typing import Any

import numpy as np

from swcore import limits
from swcore.analysis.fits import FittedModel
from swcore.arrays import bisect, normal_quadrature
from swcore.correlation.components import cluster_covariance
from swcore.correlation.conversion import correlation_keys, describe
from swcore.design.patterns import format_grid
from swcore.errors import InputError
from swcore.fitting.continuous.fit import DriftFit
from swcore.fitting.gee.fit import GeeFit
from swcore.fitting.glmm.laplace import LaplaceFit
from swcore.fitting.linear.fit import MixedFit
from swcore.io.trial import Trial
from swcore.outcomes import OUTCOME_OF_FAMILY
from swcore.rules.check import checked

_LARGEST_RATE = 1000
_BELOW_ONE = 0.999

CELL_VALUES = (
    "Each cluster-period has one value, so these correlations are between a cluster's period "
    "values. They are much larger than the ICC of individual people, and cannot stand in for it."
)


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _design(trial: Trial, *, cohort: bool, notes: list[str]) -> dict[str, Any]:
    schedule = trial.schedule
    sizes = schedule.sizes.sum(1) / schedule.measured.sum(1)
    if schedule.nesting is not None:
        provider = schedule.nesting[1]
        each = schedule.sizes @ (provider[:, None] == np.unique(provider))
        sizes = each[each > 0]
    design: dict[str, Any] = {"size": int(min(round(sizes.mean()), limits.CELL_SIZE))}
    if (cv := sizes.std() / sizes.mean()) > 0.005:
        design["size_cv"] = round(min(float(cv), 2), 2)
        notes.append("Unequal sizes are carried over as their mean and CV.")
    if schedule.nesting is not None:
        divisions = len(np.unique(schedule.nesting[0]))
        groups = [schedule.nesting[1], schedule.nesting[0], np.zeros(schedule.periods)]
        arms = np.where(schedule.measured, schedule.treatment, np.nan)
        differ = np.abs(arms[:, :, None] - arms[:, None, :]) > 0
        mixed = [bool((differ & (group[:, None] == group)).any()) for group in groups]
        controls = schedule.sizes[arms == 0].sum() / schedule.sizes.sum()
        if mixed[0]:
            design["size"] = max(design["size"], 2)
        else:
            controls = (arms == 0).sum() / schedule.measured.sum()
        return design | {
            "kind": "four_level",
            "clusters": schedule.clusters,
            "divisions": divisions,
            "providers": round(len(np.unique(schedule.nesting[1])) / divisions),
            "randomised_level": [*mixed, True].index(True) + 1,
            "control_share": round(min(max(float(controls), 0.01), 0.99), 2),
        }
    pattern = schedule.pattern
    if not (schedule.times % 1).any() and schedule.times[-1] <= limits.PERIODS:
        pattern = np.full((len(pattern), int(schedule.times[-1])), np.nan)
        pattern[:, schedule.times.astype(int) - 1] = schedule.pattern
    else:
        notes.append("The periods are taken as evenly spaced.")
    if cohort:
        present = trial.observed.people().present[0]
        followed = present[..., :-1] & schedule.measured[:, None, 1:]
        stayed = (followed & present[..., 1:]).sum() / followed.sum() if followed.any() else 1
        leaving = round(1 - float(stayed), 2)
        design["sampling"] = "closed_cohort"
        if leaving:
            notes.append("People who leave or miss a period are carried over as random attrition.")
            design |= {"sampling": "open_cohort", "attrition": leaving}
    design |= {"kind": "custom", "pattern": format_grid(pattern)}
    return design | {"clusters_per_sequence": schedule.clusters_per_sequence.tolist()}


def _bounded(
    key: str, value: float, notes: list[str], low: float = 0.0, high: float = 1.0
) -> float:
    if np.isnan(value):
        return high if key in ("cac", "lasting_share") else 0.0
    if not low <= value <= high:
        notes.append(
            f"The fitted {key} of {value:.3g} is outside what a truth allows, and was moved "
            "to its limit."
        )
    return _rounded(float(np.clip(value, low, high)))


def _spreads(fit: LaplaceFit, notes: list[str]) -> dict[str, float]:
    parts, found = fit.components(0), {}
    for component in fit.structure.declared:
        key = component.key
        if component.partner:
            found[key] = _bounded(key, fit.correlation(0), notes, -1)
        else:
            found[key] = _rounded(getattr(parts, component.name) ** 0.5)
        if shape := component.shape:
            value = getattr(parts, shape.name) if found[key] else np.nan
            found[shape.key] = _bounded(shape.key, value, notes)
    return found


def _correlation(model: FittedModel, notes: list[str]) -> dict[str, Any]:
    fit, nested = model.fit, model.trial.schedule.nesting is not None
    if isinstance(fit, LaplaceFit) and not nested:
        return {"structure": fit.structure.name} | _spreads(fit, notes)
    if isinstance(fit, MixedFit | DriftFit) and fit.structure.terms and not nested:
        described = describe(fit.structure, fit.components(0))
        linear = {"structure": fit.structure.name, "total_sd": _rounded(described["total_sd"])}
        for key in correlation_keys(fit.structure):
            key = "treatment_sd" if key == "icc_treated" else key
            low = -1.0 if key.endswith("correlation") else 0.0
            high = np.inf if key.endswith("sd") else 1.0
            if key in ("icc", "iac") or (key == "cac" and fit.structure.shared_decay):
                high = _BELOW_ONE
            linear[key] = _bounded(key, described[key], notes, low, high)
        return linear
    found = model.parameters
    if isinstance(fit, LaplaceFit):
        notes.append("The variances on the link scale were converted to approximate correlations.")
        shared = np.cumsum([found.get(f"var_{t}", 0) for t in ("cluster", "division", "provider")])
        shared *= fit.family.variance(model.trial.observed.overall_mean)
        found = {f"alpha{level}": shared[2 - level] / (1 + shared[2]) for level in range(3)}
    if nested and "alpha0" in found:
        found = {"alpha1": found["alpha0"]} | found
    one = found.get("alpha", found.get("icc", 0.0))
    levels = [
        _bounded("correlation", found.get(f"alpha{level}", one), notes, high=_BELOW_ONE)
        for level in range(3 if nested else 1 + ("alpha1" in found))
    ]
    truth: dict[str, Any] = {"structure": "EXCH", "icc": levels[0]}
    if nested:
        count = "THREE" if model.trial.schedule.three_levels else "FOUR"
        falling = np.minimum.accumulate(levels).tolist()
        if falling != levels:
            notes.append("A correlation above that of the level inside it was lowered to match.")
        truth = {"structure": f"{count}-LEVEL", "correlations": falling}
    elif "decay" in found:
        truth |= {"structure": "DTD", "cac": _bounded("cac", found["decay"], notes)}
    elif "alpha1" in found:
        cac = _bounded("cac", levels[1] / (levels[0] or np.nan), notes)
        truth |= {"structure": "NE", "cac": cac}
        if "iac" in found:
            iac = _bounded("iac", found["iac"], notes, high=_BELOW_ONE)
            truth |= {"structure": "BLOCK", "iac": iac}
    if model.trial.kind.linear:
        variances = (value for name, value in found.items() if name.startswith("var_"))
        variance = fit.scale[0] if isinstance(fit, GeeFit) else sum(variances)
        truth["total_sd"] = _rounded(variance**0.5)
    return truth


def scenario_from_fit(model: FittedModel) -> tuple[dict[str, Any], list[str]]:
    """The `design` and `truth` sections, and notes on what could not be carried over exactly."""
    trial, fitter, notes = model.trial, model.fitter, list[str]()
    if not fitter.models_mean:
        raise InputError(f"{fitter.name} fits no correlations that could become a truth.")
    truth = _correlation(model, notes) | {"effect": _rounded(model.fit.estimate[0])}
    if not trial.kind.linear:
        cells, control = trial.observed.cells(), trial.schedule.treatment == 0
        events = (cells.sizes * cells.means[..., -1])[0, control].sum()
        baseline = _rounded(events / cells.sizes[0, control].sum())
        if "cluster_sd" in truth:
            baseline = _rounded(_within_cluster(model, baseline))
        outcome = OUTCOME_OF_FAMILY[fitter.family.name].name
        truth |= {"outcome": outcome, "link": fitter.link.name, trial.kind.baseline_key: baseline}
        notes.append("The control mean over all periods is the baseline, with no time trend.")
        if truth.get("rate_control", 0) > _LARGEST_RATE:
            raise InputError(
                f"A truth has at most {_LARGEST_RATE:,} events a person. If each row counts the "
                "events of many people, name their number (--trials)."
            )
    if trial.schedule.sizes.max() == 1:
        notes.append(CELL_VALUES + " The size of 1 stands for one such value, and should stay 1.")
    if model.fit.mean.effect_terms > 1 or np.ptp(model.fit.mean.curve):
        notes.append("The estimate is carried over as a constant effect.")
    if trial.schedule.batch.any():
        notes.append("The batches are carried over as one grid, with shared period effects.")
    data = {"design": _design(trial, cohort=fitter.follows_people, notes=notes), "truth": truth}
    return _possible(data, notes), notes


def _within_cluster(model: FittedModel, mean: float) -> float:
    """The mean in a typical cluster that gives `mean` over all clusters."""
    assert isinstance(model.fit, LaplaceFit)
    link, (nodes, weights) = model.fitter.link, normal_quadrature(40)
    parts, schedule = model.fit.components(0), model.fit.schedule
    control = model.fit.schedule.sizes * (schedule.treatment == 0)
    by_period = np.diag(cluster_covariance(parts, schedule.times, np.zeros(schedule.periods)))
    variance = np.average(by_period, weights=control.sum(0)) + (parts.person or 0)
    effects = nodes * np.sqrt(variance)
    level = bisect(lambda level: link.inverse(level + effects) @ weights, mean, -25, 15)
    return float(link.inverse(level))


def _possible(data: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """An estimate can lie just outside what data can be drawn from; move it inside, and say so."""
    truth = data["truth"]
    weaker: dict[str, Any]
    for factor in (1, 0.99, 0.95, 0.9, 0.8, 0.6, 0.4, 0.2, 0):
        if "treatment_correlation" in truth:
            weaker = {"treatment_correlation": _rounded(factor * truth["treatment_correlation"])}
        elif "correlations" in truth:
            weaker = {"correlations": [_rounded(factor * v) for v in truth["correlations"]]}
        else:
            weaker = {"icc": _rounded(factor * truth["icc"])} if "icc" in truth else {}
        with suppress(InputError):
            checked(data | {"truth": truth | weaker})
            if factor < 1:
                (key,) = weaker
                notes.append(f"No truth can have the fitted {key}, so {factor:.0%} of it is used.")
            return data | {"truth": truth | weaker}
    checked(data)  # Raises, with the reason.
    return data
