"""Working models: their names, and what each asks of the design."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from swcore.correlation.structures import STRUCTURES
from swcore.errors import UndefinedError, suggest
from swcore.families import FAMILIES
from swcore.fitting.estimator import Estimator
from swcore.fitting.estimators import ESTIMATORS, choose_estimator
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS
from swcore.scenario.keys import misplaced
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.truth.means import link_of


def fitter_of(spec: AnalysisSpec, scenario: Scenario) -> Estimator:
    truth = scenario.truth
    declared = ESTIMATORS[truth.structure if spec.model == "true" else spec.model]
    suited = [each.name for each in (truth.kind.family, *truth.kind.other_families)]
    family = spec.family or declared.own_family or suited[0]
    if family not in suited:
        raise UndefinedError(f"A {family} model does not suit a {truth.outcome} outcome.")
    link: str | None = spec.link
    if link is None and declared.takes_truth_link and link_of(truth).name in FAMILIES[family].links:
        link = link_of(truth).name
    four_level = scenario.design.kind == "four_level"
    chosen = choose_estimator(declared.name, family, link, four_level=four_level)
    return replace(chosen, methods=frozenset((*spec.se, *spec.df)))


def analysis_problems(spec: AnalysisSpec, scenario: Scenario, key: str) -> Iterator[str]:
    truth = scenario.truth
    named = truth.structure if spec.model == "true" else spec.model
    if named in ESTIMATORS:
        try:
            fitter_of(spec, scenario)
        except UndefinedError as reason:
            yield f"{key}.model: {reason}"
    elif named in STRUCTURES:
        yield f"{key}.model: {named} can be a truth, but cannot be fitted as a working model."
    elif spec.model != "true":
        hint = suggest(spec.model, ["true", *ESTIMATORS])
        yield f"{key}.model: {spec.model!r} is not a working model. {hint}"
    for field, known in (("se", STANDARD_ERRORS), ("df", DEGREES_OF_FREEDOM)):
        for name in getattr(spec, field):
            if name not in known:
                yield f"{key}.{field}: {name!r} is not offered. {suggest(name, known)}"
    if spec.covariate != "none" and truth.covariate is None:
        yield f"{key}.covariate: there is no covariate to adjust for; add [truth.covariate]."
    estimator = ESTIMATORS.get(named)
    if spec.size_adjustment != "none" and estimator and not estimator.adjusts_size:
        able = " or ".join(name for name, each in ESTIMATORS.items() if each.adjusts_size)
        yield f"{key}.size_adjustment: {named} does not adjust for size; {able} does."
    yield from misplaced(spec, key)


def _settings(spec: AnalysisSpec) -> tuple[str, ...]:
    """In words, each setting that can tell two fits of one model apart."""
    time = f"degree {spec.degree}" if spec.time == "polynomial" else spec.time.replace("none", "no")
    if spec.merge_periods > 1:
        time = f"merged-by-{spec.merge_periods}"
    shares = "/".join(f"{share:g}" for share in spec.effect_fractions)
    effect = f"delayed {shares}" if spec.effect == "delayed" else spec.effect
    if spec.wash_in_periods > 1:
        effect += f" {spec.wash_in_periods}"
    return (
        " ".join(filter(None, (spec.family, spec.link))) or "default link",
        f"{time} time",
        f"{effect} effect",
        f"{spec.covariate.replace('none', 'no')} age",
        f"anticipation {spec.anticipation_term}" if spec.anticipation_term else "no anticipation",
        f"{spec.size_adjustment.replace('none', 'no')} size",
        f"{spec.batch_time} batch periods",
        f"{spec.quadrature} nodes" if spec.quadrature > 1 else "Laplace",
    )


def model_labels(specs: Sequence[AnalysisSpec]) -> list[str]:
    """Each analysis's name: its model, plus what sets it apart from others with that model."""
    labels = []
    for spec in specs:
        alike = [
            _settings(other) for other in specs if other.model == spec.model and not other.label
        ]
        distinct = [
            setting
            for i, setting in enumerate(_settings(spec))
            if any(r[i] != setting for r in alike)
        ]
        labels.append(spec.label or spec.model + (f" ({', '.join(distinct)})" if distinct else ""))
    return labels


def label_problems(specs: Sequence[AnalysisSpec]) -> Iterator[str]:
    """Analyses may share a name only if they are one fit with different methods."""
    labels = model_labels(specs)
    fits = {(label, spec.model, _settings(spec)) for label, spec in zip(labels, specs, strict=True)}
    rows = [
        (label, *method)
        for label, spec in zip(labels, specs, strict=True)
        for method in {(se, df) for se in spec.se for df in spec.df}
        | ({("permutation", "")} if spec.permutations else set())
    ]
    for counted in (Counter(fit[:1] for fit in fits), Counter(rows)):
        for (label, *_), count in counted.items():
            if count > 1:
                yield f"analysis: {label!r} appears more than once; remove one, or give it a label."
