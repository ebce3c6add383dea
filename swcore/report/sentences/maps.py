"""A map's measures, and what it shows in plain sentences."""

import numpy as np

from swcore.formatting import as_stated, capitalised, counted, inline, percent
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS
from swcore.large_sample.misspecification import few_clusters_warning
from swcore.outcomes import TYPED_EFFECTS
from swcore.robustness.maps import Methods, PerformanceMap, with_methods
from swcore.rules.analysis import fitter_of, model_labels
from swcore.rules.truth import EFFECT_KEYS
from swcore.simulation.verdicts import SHORT_RUN, floor_for, verdict_words
from swcore.sizing.surfaces import describe_point, point_at
from swcore.study.nulls import is_null
from swcore.truth.means import EFFECT_EXTRAS
from swcore.wording import model_phrase

MEASURES = {
    "coverage": "Coverage",
    "se_error_pct": "Error in the claimed SE (%)",
    "rejection": "Power",
    "bias": "Bias",
    "failed": "Failed fits",
    "efficiency": "Efficiency",
    "attained_power": "Power really attained",
    "power_gap": "Attained minus planned power",
}
TYPE_ONE = "Type I error"
_EFFECTS = {"effect", *EFFECT_KEYS.values(), *TYPED_EFFECTS, *EFFECT_EXTRAS}


def measure_title(result: PerformanceMap, measure: str) -> str:
    """Over an axis that moves the effect, a rejection is sometimes an error and sometimes not."""
    if measure != "rejection":
        return MEASURES[measure]
    if result.axes.keys() & _EFFECTS:
        return "Rejection rate"
    null = is_null(with_methods(result.scenario, result.methods))
    return {True: TYPE_ONE, False: MEASURES[measure], None: "Rejection rate"}[null]


def boundary(result: PerformanceMap, measure: str) -> float | None:
    """The value past which a method does not hold."""
    floor = floor_for(result.scenario.alpha)
    if measure == "attained_power":
        return result.scenario.power.target
    if "alpha" in result.axes:
        return None
    return {"Coverage": floor, TYPE_ONE: 1 - floor}.get(measure_title(result, measure))


def shown(measure: str, value: float, alpha: float) -> str:
    if np.isnan(value):
        return "undefined"
    if measure == "se_error_pct":
        return f"{value:+z.0f}%"
    if measure == "bias":
        return f"{value:+z.2g}"
    if measure == "power_gap":
        return f"{100 * value:+z.1f} points"
    # One decimal would hide a doubled error rate at a small alpha.
    return f"{value:.2%}" if alpha < 0.005 else percent(value)


def _error(se: str) -> str:
    if se == "model":
        return "the model's own standard error"
    robust = STANDARD_ERRORS[se].weights is not None
    return f"a robust standard error ({se})" if robust else f"the {se} standard error"


def _distinct_fits(methods: Methods) -> int:
    return len({spec.model_copy(update={"se": (), "df": ()}) for spec in methods})


def method_titles(result: PerformanceMap) -> list[str]:
    """Short names for the panels, with whatever tells the methods apart."""
    methods, titles = result.methods, []
    for spec, name in zip(methods, model_labels(methods), strict=True):
        (se,), (df,) = spec.se, spec.df
        kind = "" if STANDARD_ERRORS[se].weights is None else "robust "
        error = "model-based SE" if se == "model" else f"{kind}SE ({se})"
        rule = f", {df} df" if len({each.df for each in methods}) > 1 else ""
        named = f"{name}, {error}" if _distinct_fits(methods) == len(methods) else error
        titles.append(capitalised(named) + rule)
    return titles


def _phrases(result: PerformanceMap) -> tuple[str, list[str]]:
    """What the methods share, and what tells each apart, as they read after "with"."""
    methods, labels = result.methods, model_labels(result.methods)
    models = [model_phrase(result.scenario.truth.structure if x == "true" else x) for x in labels]
    errors = [_error(spec.se[0]) for spec in methods]
    rules = [inline(DEGREES_OF_FREEDOM[spec.df[0]].title) for spec in methods]
    apart = [part for part in (models, errors, rules) if len(set(part)) > 1] or [errors]
    shared = [part[0] for part in (models, errors) if part not in apart]
    if models in apart:
        shared = [part.replace("the model's", "each model's") for part in shared]
    return " and ".join(shared), [" and ".join(parts) for parts in zip(*apart, strict=True)]


def _with_results(result: PerformanceMap) -> list[int]:
    """The indices of the methods. The formula covers only the model-based SE."""
    return [i for i, spec in enumerate(result.methods) if result.trials or spec.se == ("model",)]


def _value(result: PerformanceMap, measure: str, index: int) -> str:
    value = result.own[measure][index]
    error = result.own.get(f"{measure}_mcse", np.zeros(2))[index]
    chance = " (within simulation error)" if abs(value) < 1.96 * error else ""
    if measure == "se_error_pct":
        size = f"{abs(value):,.0f}% too {'small' if value < 0 else 'large'}{chance}"
        return "about right" if abs(value) < 0.5 else size
    return shown(measure, value, result.scenario.alpha) + (chance if measure == "bias" else "")


def is_judged(result: PerformanceMap, measure: str) -> bool:
    """Whether it is a simulated coverage or type I error."""
    return bool(result.trials) and measure_title(result, measure) in ("Coverage", TYPE_ONE)


def _verdict(result: PerformanceMap, measure: str, index: int) -> str:
    if not is_judged(result, measure):
        return ""
    return f" ({verdict_words(result.kept(measure, index), result.scenario.alpha)})"


def map_headline(result: PerformanceMap, measure: str) -> str:
    """The measure at the scenario itself."""
    scenario, own, methods = result.scenario, result.own, result.methods
    model = model_phrase(methods[0].model.replace("true", scenario.truth.structure))
    if measure in ("attained_power", "power_gap") and np.isfinite(own[measure][0]):
        return (
            f"Planned under {model}, this trial promises {percent(own['planned_power'][0])} power. "
            f"Under the truth, a correct analysis attains {percent(own['attained_power'][0])}."
        )
    offered, (shared, phrases) = _with_results(result), _phrases(result)
    known = [index for index in offered if np.isfinite(own[measure][index])]
    if not known:
        return f"In your scenario there is no answer for {model}."
    level = as_stated(1 - scenario.alpha)
    subject, unit = {
        "coverage": (f"the {level} interval covers the truth in", " of trials"),
        "se_error_pct": ("the claimed uncertainty is", ""),
        "rejection": ("an effect is found in", " of trials"),
        "bias": ("the estimate is off by", " on average"),
        "failed": ("there is no interval in", " of trials"),
        "efficiency": ("the estimate uses", " of the information that the true structure would"),
    }[measure]
    if measure_title(result, measure) == TYPE_ONE:
        subject = "an effect that is not there is found in"
    # A standard error changes neither of these.
    alike = measure in ("bias", "efficiency") and _distinct_fits(methods) == 1
    parts = [
        _value(result, measure, index)
        + (unit if index == known[0] else "")
        + _verdict(result, measure, index)
        + ("" if alike else f" with {phrases[index]}")
        for index in known[: 1 if alike else 2]
    ]
    shared = model if alike else shared
    lead = f"In your scenario, with {shared}" if shared else "In your scenario"
    return f"{lead}, {subject} {', and '.join(parts)}{'' if result.trials else ', by formula'}."


def _with_failures(result: PerformanceMap, measure: str, methods: list[int]) -> list[str]:
    rates = [result.kept(measure, index) for index in methods]
    if not any(rate.often_fails for rate in rates):
        return []
    shares = [percent(rate.value if measure == "coverage" else 1 - rate.value) for rate in rates]
    return [f"The verdict counts them against it, which gives {' and '.join(shares)}."]


def caveats(result: PerformanceMap, measure: str) -> str:
    """What qualifies the headline."""
    own, scenario, phrases = result.own, result.scenario, _phrases(result)[1]
    found, known = [], [i for i in _with_results(result) if np.isfinite(own[measure][i])]
    if known:
        missing = [index for index in _with_results(result) if index not in known]
        found += [f"With {phrases[index]} there is no result." for index in missing]
    if known and result.trials and measure != "failed":
        if failed := own["failed"][known].max():
            found.append(f"This leaves out the {percent(failed)} of trials that gave no interval.")
        if is_judged(result, measure):
            found += _with_failures(result, measure, known)
        if (fewest := int(own["replicates"][known].min())) < SHORT_RUN:
            found.append(f"With only {counted(fewest, 'trial')}, this is very uncertain.")
    by_formula = not result.trials and measure in ("coverage", "rejection", "se_error_pct")
    if by_formula and few_clusters_warning(scenario):
        found.append("With so few clusters the formula is optimistic.")
    is_power = measure_title(result, measure) == "Power"
    if is_power and (result.judged("coverage") < floor_for(scenario.alpha)).any():
        found.append("Power counts only where coverage is right, and in places it is too low.")
    links = (fitter_of(method, scenario).link.name for method in result.methods)
    if measure == "bias" and any(link != "identity" for link in links):
        found.append("The bias of a ratio is on the log scale.")
    return " ".join(found)


def extremes(result: PerformanceMap, measure: str) -> str:
    """Each method's range over the map, and where it is worst."""
    title, alpha, parts = measure_title(result, measure), result.scenario.alpha, list[str]()
    for index in _with_results(result):
        values = result.values[measure][index]
        if not np.isfinite(values).any():
            continue
        low, high = (shown(measure, pick(values), alpha) for pick in (np.nanmin, np.nanmax))
        harm = values if title == TYPE_ONE or measure == "failed" else -values
        harm = np.abs(values) if measure in ("bias", "se_error_pct") else harm
        where = describe_point(point_at(result.axes, np.nanargmax(harm)))
        span = f"{low} everywhere" if low == high else f"{low} to {high}"
        worst = f", worst at {where}" if low != high and not parts else ""
        name = title if "power_gap" in result.values else method_titles(result)[index]
        parts.append(f"{name}: {span}{worst}.")
    return " ".join(parts)
