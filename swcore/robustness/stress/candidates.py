"""The analyses that enter the stress test. All of them follow from the declarations."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from math import ceil
from typing import NamedTuple

from swcore.correlation.resolved import resolve
from swcore.design.effect_terms import EFFECT_MODELS, reported_estimand
from swcore.errors import InputError, UndefinedError, suggest
from swcore.fitting.estimator import TrialTraits
from swcore.fitting.estimators import ESTIMATORS
from swcore.inference.allocations import check_permutable
from swcore.inference.methods import DEGREES_OF_FREEDOM, errors_of, rules_of
from swcore.inference.permutation import allocations_used, no_interval
from swcore.robustness.departed_trials import Method, working_model
from swcore.rules.analysis import fitter_of
from swcore.rules.check import checked
from swcore.scenario.keys import needing
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.study.prepare import PERMUTATION

_Entry = tuple[AnalysisSpec, tuple[str, str]]
_USUAL = AnalysisSpec()
# Each standard error goes with its estimator's usual df; these pairs are in common use as well.
_ALSO = (("model", "normal"), ("KR", "KR"), ("CR2", "BM"))
# These only rescale or approximate another, or come with a df of their own.
_VARIANTS = ("CR1", "CR1P", "CR1S", "MW", "KC_approx", "KR")
_LIKE_CR2 = ("KC", "AVG")  # In a linear model the first all but equals CR2, and both are slow.


class Name(NamedTuple):
    """A method's first columns in the table."""

    model: str
    effect: str
    se: str
    df: str


def name_of(method: Method) -> Name:
    return Name(method.fit.label or method.fit.model, method.fit.effect, method.se, method.df)


def _can_run(planned: Scenario, fit: AnalysisSpec) -> bool:
    try:
        checked(planned.model_copy(update={"analysis": (fit,)}).to_dict())
        working_model(planned, fit)
    except (InputError, UndefinedError):
        return False
    return True


def suited_models(scenario: Scenario) -> list[str]:
    layout = TrialTraits(True, scenario.design.sampling != "cross_sectional")
    return [name for name, estimator in ESTIMATORS.items() if estimator.suits(layout)]


def usual_models(scenario: Scenario) -> list[str]:
    """On a continuous outcome a marginal model repeats a linear one, and is left out."""
    linear = scenario.truth.kind.linear
    suited = (ESTIMATORS[name] for name in suited_models(scenario))
    return [
        each.name
        for each in suited
        if each.in_stress_test and not (linear and each.takes_truth_link)
    ]


def applicable_models(scenario: Scenario) -> list[str]:
    """Working models that suit the outcome, and that the design can identify."""
    return [
        name for name in suited_models(scenario) if _can_run(scenario, AnalysisSpec(model=name))
    ]


def _effects(planned: Scenario) -> Iterator[str]:
    """Not one that assumes a known delay, nor one that would estimate something else."""
    schedule, asked = resolve(planned).schedule, planned.estimand
    for name, model in EFFECT_MODELS.items():
        spec = _USUAL.model_copy(update={"effect": name})
        try:
            aim = reported_estimand(schedule, spec, asked).name
        except UndefinedError:
            continue
        known = "effect_fractions" in needing(AnalysisSpec, "effect", name)
        if not known and (model.by_period or str(aim) == str(asked)):
            yield name


def _pairs(planned: Scenario, fit: AnalysisSpec) -> list[tuple[str, str]]:
    estimator = fitter_of(fit, planned)
    errors, rules = errors_of(estimator), rules_of(estimator)
    skipped = (*_VARIANTS, *_LIKE_CR2) if estimator.family.linear else _VARIANTS
    pairs = [(se, estimator.own_df or _USUAL.df[0]) for se in errors if se not in skipped]
    pairs += [(se, df) for se, df in _ALSO if se in errors and df in rules]
    return pairs + [(name, "") for name in estimator.own_intervals]


def _permuted(planned: Scenario, fit: AnalysisSpec) -> Iterator[_Entry]:
    """Its permutation interval, if it has one. Two reallocations in each tail are the fewest that
    cost little power."""
    schedule, count = resolve(planned).schedule, ceil(4 / planned.alpha) - 1
    with suppress(UndefinedError):
        check_permutable(schedule)
        used = allocations_used(schedule, count)
        permuted = fit.model_copy(update={"permutations": count})
        has_interval = not no_interval(fitter_of(fit, planned), used, planned.alpha)
        if has_interval and _can_run(planned, permuted):
            yield permuted, (PERMUTATION, "")


def _declared(planned: Scenario, model: str) -> Iterator[_Entry]:
    seen = set()
    for effect in _effects(planned):
        fit = _USUAL.model_copy(update={"model": model, "effect": effect})
        if not _can_run(planned, fit):
            continue
        # With few times on treatment, several effect models are one.
        mean = working_model(planned, fit).mean
        if (form := (mean.effect_terms, mean.by_period and mean.effect_terms > 1)) not in seen:
            seen.add(form)
            yield from ((fit, pair) for pair in _pairs(planned, fit))
            # Each trial is refitted many times, so only the lightest fits are permuted.
            structure = ESTIMATORS[model].structure
            if mean.effect_terms == 1 and (structure is None or len(structure.terms) == 1):
                yield from _permuted(planned, fit)


def _own(planned: Scenario, spec: AnalysisSpec) -> Iterator[_Entry]:
    """One of the scenario's analyses, under a name that says what sets it apart."""
    model = planned.truth.structure if spec.model == "true" else spec.model
    cleared = {"model": model, "label": None, "se": _USUAL.se, "df": _USUAL.df, "permutations": 0}
    fit = spec.model_copy(update=cleared)
    traits = fit.model_dump(exclude_defaults=True, exclude={"model", "effect"}, mode="json")
    if traits:
        words = ", ".join(f"{key.replace('_', ' ')} {value}" for key, value in traits.items())
        fit = fit.model_copy(update={"label": f"{model} ({words})"[:80]})
    if _can_run(planned, fit):
        model_of = working_model(planned, fit.model_copy(update={"se": spec.se, "df": spec.df}))
        errors, rules = errors_of(model_of.fitter), rules_of(model_of.fitter)
        for se, df in model_of.methods:
            robust = se not in ("model", "KR") or not DEGREES_OF_FREEDOM[df].sandwich_only
            if se in errors and df in rules and robust:
                yield fit, (se, df)
        if spec.permutations:
            yield from _permuted(planned, fit)


def candidates(
    planned: Scenario, models: Sequence[str] | None, analyses: Sequence[AnalysisSpec]
) -> tuple[list[Method], list[Method]]:
    """Every method, and those among them that are the scenario's own `analyses`.

    `models` are by default those declared as `in_stress_test`.
    """
    for name in models or ():
        if name not in ESTIMATORS:
            raise InputError(f"model: {name!r} is not a working model. {suggest(name, ESTIMATORS)}")
    own = [entry for spec in analyses for entry in _own(planned, spec)]
    declared = []
    for name in usual_models(planned) if models is None else models:
        declared += (found := list(_declared(planned, name)))
        if models and not found:
            able = ", ".join(applicable_models(planned)) or "none"
            raise InputError(
                f"model: this trial cannot be analysed with {name}. It can with {able}."
            )
    by_fit: dict[AnalysisSpec, list[tuple[str, str]]] = {}
    for fit, pair in dict.fromkeys([*declared, *own]):
        by_fit.setdefault(fit, []).append(pair)
    if not by_fit:
        if models is None:
            working_model(planned, AnalysisSpec(model="OLS"))  # It raises the design's own fault.
        raise InputError("model: choose at least one working model.")
    methods: dict[_Entry, Method] = {}
    for fit, pairs in by_fit.items():
        sides = zip(*(pair for pair in pairs if pair[1]), strict=True)
        asked = (tuple(dict.fromkeys(side)) for side in sides)
        whole = fit.model_copy(update=dict(zip(("se", "df"), asked, strict=False)))
        methods |= {(fit, pair): Method(whole, *pair) for pair in pairs}
    return list(methods.values()), [methods[entry] for entry in dict.fromkeys(own)]
