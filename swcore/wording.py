"""A scenario in plain words, for captions, reports and protocols."""

from collections.abc import Iterable, Sequence

from swcore.correlation.resolved import resolve, schedule_of
from swcore.correlation.structures import STRUCTURES
from swcore.design.effect_terms import EFFECT_MODELS
from swcore.families import natural_effect
from swcore.fitting.estimators import ESTIMATORS
from swcore.formatting import counted, inline, listed, paragraph
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS
from swcore.rules.analysis import model_labels
from swcore.rules.check import sweep_points
from swcore.rules.truth import CORRELATION_KEYS
from swcore.scenario.keys import words
from swcore.scenario.model import KEYS, AnalysisSpec, DesignSpec, Scenario, TruthSpec
from swcore.truth.means import baseline_and_effect, is_conditional, link_of
from swcore.truth.targets import estimand_for, estimand_words

DESIGN_NAMES = {
    kind: name.lower().removesuffix(" grid") for kind, name in KEYS["kind"].choices.items()
}
RANDOMISED_UNITS = {level: unit.lower() for level, unit in KEYS["randomised_level"].choices.items()}


def label(key: str) -> str:
    return KEYS[key].label if key in KEYS else words(key)


def model_words(name: str) -> str:
    """A model or structure in plain words, with its code after. Any other name stays as it is."""
    code, _, traits = name.partition(" (")
    if (declared := ESTIMATORS.get(code) or STRUCTURES.get(code)) is None:
        return "The true structure" if name == "true" else name
    # `traits` ends with the closing bracket.
    return f"{declared.title} ({code}; {traits}" if traits else f"{declared.title} ({code})"


def model_phrase(label: str) -> str:
    """As it reads inside a sentence. A user's own label stands in quotes."""
    if label == "true":
        return "the true model"
    if (words := model_words(label)) == label:
        return f"“{label}”"
    title, _, code = inline(words).partition(" (")
    return f"the {title} ({code}" if title.startswith("GEE") else f"the {title} model ({code}"


def error_words(name: str) -> str:
    """A standard error in plain words, with its code after."""
    if name not in STANDARD_ERRORS or name == "model":
        return {"model": "Model-based SE", "permutation": "Permutation test"}.get(name, name)
    title = STANDARD_ERRORS[name].title.partition(" (")[0].replace("Sandwich", "Robust SE")
    title = title.replace("sandwich", "robust SE")
    if "SE" not in title and " " not in title:
        title += " SE"
    return f"{title} ({name})"


def _numbers(values: float | Iterable[float]) -> str:
    several = values if isinstance(values, Iterable) else [values]
    return ", ".join(f"{value:.4g}" for value in several)


def describe_design(design: DesignSpec) -> str:
    schedule = schedule_of(design)
    clusters = counted(schedule.clusters, "cluster")
    varying = ""
    if design.size_cv:
        distribution = design.size_distribution.replace("_", " ")
        varying = f" on average ({distribution} sizes, CV {design.size_cv:g})"
    if design.kind == "four_level":
        levels, division = "three", f"{design.size} people"
        if design.providers != 1:
            levels = "four"
            division = f"{design.providers} providers, and {design.size} people a provider"
        return (
            f"A {levels}-level trial of {clusters}, each with {design.divisions} divisions of "
            f"{division}{varying}; {design.control_share:.0%} of "
            f"{RANDOMISED_UNITS[design.randomised_level]} are randomised to control."
        )
    sizes = schedule.sizes[schedule.measured]
    people = counted(sizes[0], "person")
    if sizes.min() != sizes.max():
        people = f"{sizes.min():g} to {sizes.max():g} people"
    gaps = ""
    if unmeasured := (~schedule.measured).sum():
        gaps = f" ({unmeasured} of {schedule.sizes.size} cluster-periods unmeasured)"
    counts = schedule.clusters_per_sequence
    uneven = f" (split {_numbers(counts)})" if len(set(counts)) > 1 and len(counts) <= 20 else ""
    if (design.batches or 1) > 1:
        uneven += f", in {design.batches} batches {counted(design.batch_gap, 'period')} apart,"
    return (
        f"A {DESIGN_NAMES[design.kind]} trial of {clusters} in "
        f"{counted(len(schedule.pattern), 'sequence')}{uneven} "
        f"over {counted(schedule.periods, 'period')}{gaps}, with {people} a "
        f"cluster-period{varying}, {_sampling(design)}."
    )


def _sampling(design: DesignSpec) -> str:
    if design.sampling == "cross_sectional":
        return "different people each period"
    if design.sampling == "closed_cohort":
        return "followed as a closed cohort"
    if design.attrition is None:
        return f"in an open cohort with a core group (churn {design.churn:g})"
    who = "the oldest" if design.leavers == "oldest" else "a random"
    return f"in an open cohort where {who} {design.attrition:.0%} are replaced at each step"


def describe_correlation(scenario: Scenario) -> str:
    truth = scenario.truth
    structure = resolve(scenario).structure
    typed = {key: getattr(truth, key) for key in (*CORRELATION_KEYS, "across_arms")}
    parts = [
        "a typed period matrix"
        if key == "period_matrix"
        else f"{inline(label(key))} {_numbers(value)}"
        for key, value in typed.items()
        if value is not None
    ]
    if truth.kind.linear:
        described = resolve(scenario).described
        spreads = [
            f"{inline(label(key))} {described[key]:.4g}"
            for key in ("residual_sd", "total_sd")
            if key in described
        ]
        parts.append(f"{' and '.join(spreads)} under control")
    if structure.drifts:
        parts.append("people arriving evenly (the ICC is for two at one instant)")
    if truth.distribution != "normal":
        parts.append(f"{truth.distribution.replace('_', '-')} random effects")
    return f"{structure.title} ({structure.name}), with {', '.join(parts)}."


def _trend(coefficients: Sequence[float]) -> str:
    if len(coefficients) == 1:
        return f"a time trend of {coefficients[0]:.4g} a period"
    powers = ["t", *(f"t^{k}" for k in range(2, len(coefficients) + 1))]
    terms = [f"{c:.4g} {power}" for c, power in zip(coefficients, powers, strict=True) if c]
    return f"a time trend of {' + '.join(terms).replace('+ -', '− ')} after t periods"


def _varying_effects(truth: TruthSpec) -> list[str]:
    before = counted(truth.anticipation_periods, "period")
    phrases = {
        "calendar_slope": "a change of {} in the effect each calendar period",
        "calendar_values": "{} added to the effect in successive calendar periods",
        "anticipation": f"a shift of {{}} in the {before.removeprefix('1 ')} before the switch",
        "size_effect": "a change of {} in the effect for each SD of a cluster's log size",
        "size_baseline": "a change of {} in the baseline for each SD of a cluster's log size",
        "batch_trend": "a further trend of {} a period in each later batch",
    }
    link = link_of(truth).name
    scale = "" if link == "identity" else f" on the {link} scale"
    return [
        phrase.format(_numbers(value) + scale)
        for key, phrase in phrases.items()
        if (value := getattr(truth, key))
    ]


def describe_effect(truth: TruthSpec) -> str:
    link = link_of(truth).name
    effect = natural_effect(link, float(baseline_and_effect(truth)[1]))
    shares, slope = _numbers(truth.effect_fractions or ()), truth.effect_slope or 0
    values = _numbers(natural_effect(link, value) for value in truth.effect_values or ())
    half_time = truth.effect_half_time or 0
    shapes = {
        "constant": f"is {effect:.4g}",
        "delayed": f"is {effect:.4g}, after shares of {shares} in the first treated periods",
        "linear": f"starts at {effect:.4g} and changes by {slope:.4g} each treated period",
        "general": f"is {values} in successive treated periods",
        "saturating": f"grows towards {effect:.4g}, reaching half after {half_time:g} periods",
    }
    sentence = f"The {truth.kind.effect_names[link]} {shapes[truth.effect_shape]}"
    if not truth.kind.linear:
        baseline = f"{truth.kind.mean_word} is {truth.baseline:g}"
        level = "within a cluster" if is_conditional(truth) else "in the population"
        sentence += f" {level} ({link} link), and the control {baseline}"
    extras = []
    if any(truth.trend):
        extras.append(_trend(truth.trend))
    if truth.trend_values:
        extras.append(f"period effects of {_numbers(truth.trend_values)}")
    if height := truth.season_amplitude:
        extras.append(f"a season of height {height:g} over {truth.season_length:g} periods")
    extras += _varying_effects(truth)
    if age := truth.covariate:
        extras.append(
            f"an age effect of {age.coefficient:g} × (age / {age.scale:g})^{age.exponent:g}"
        )
    return f"{sentence}, with {listed(extras)}." if extras else f"{sentence}."


def describe_plan(scenario: Scenario) -> list[str]:
    """A sentence each on the design, the correlation and the effect."""
    design, effect = describe_design(scenario.design), describe_effect(scenario.truth)
    return [design, describe_correlation(scenario), effect]


def describe_estimand(scenario: Scenario, spec: AnalysisSpec | None = None) -> str:
    schedule = resolve(scenario).schedule
    return estimand_words(scenario.truth, schedule, estimand_for(scenario, schedule, spec))


def describe_mean_model(spec: AnalysisSpec, *, periods: bool = True, batches: bool = False) -> str:
    span = "each period" if spec.merge_periods == 1 else f"every {spec.merge_periods} periods"
    if batches:
        span += " in each batch" if spec.batch_time == "own" else ", shared by the batches"
    time = {
        "none": "no adjustment for time",
        "linear": "a linear time trend",
        "polynomial": f"a time trend of degree {spec.degree}",
        "categorical": f"a fixed effect for {span}",
    }
    terms = [EFFECT_MODELS[spec.effect].words(spec)]
    if spec.anticipation_term:
        terms.append(f"a term for {counted(spec.anticipation_term, 'period')} before the switch")
    if spec.covariate != "none":
        terms.append(f"a term for {spec.covariate} age")
    if spec.size_adjustment != "none":
        terms.append("a term for log size in each arm")
    if periods:
        terms.append(time[spec.time])
    return listed(terms)


def planned_mean_model(spec: AnalysisSpec, design: DesignSpec) -> str:
    periods, batches = design.kind != "four_level", (design.batches or 1) > 1
    return describe_mean_model(spec, periods=periods, batches=batches)


def describe_sweep(scenario: Scenario) -> str:
    swept = dict(scenario.sweep)
    axes = [
        f"{inline(label(key))} ({', '.join(map(str, values))})" for key, values in swept.items()
    ]
    sentence = f"These are varied, in place of the values above: {listed(axes)}." if axes else ""
    if "icc" in swept and "icc_treated" not in swept and scenario.truth.icc_treated is not None:
        sentence += " The treated ICC stays fixed, so the effect varies less as the ICC rises."
    return sentence


def _describe_mean_models(scenario: Scenario) -> str:
    names = model_labels(scenario.analysis)
    means = [planned_mean_model(spec, scenario.design) for spec in scenario.analysis]
    if len(set(means)) == 1:
        return f"Analysed with {means[0]}."
    return " ".join(f"“{name}” has {mean}." for name, mean in zip(names, means, strict=True))


def describe_run(scenario: Scenario) -> str:
    """Every setting that a simulation's numbers depend on."""
    first = sweep_points(scenario)[0][1]
    models_by_df: dict[str, list[str]] = {}
    for name, spec in zip(model_labels(scenario.analysis), scenario.analysis, strict=True):
        for df in spec.df:
            models_by_df.setdefault(inline(DEGREES_OF_FREEDOM[df].title), []).append(name)
    if len({spec.df for spec in scenario.analysis}) == 1:
        rules = listed(list(models_by_df))
    else:
        rules = "; ".join(f"{rule} for {listed(names)}" for rule, names in models_by_df.items())
    sentences = [
        describe_design(first.design),
        f"Truth: {inline(describe_correlation(first))}",
        describe_effect(first.truth),
        f"The estimand is {describe_estimand(first)}.",
        describe_sweep(scenario),
        _describe_mean_models(scenario),
        f"Intervals: {rules}.",
        f"Seed {scenario.seed}, {scenario.replicates:,} trials.",
    ]
    return paragraph(sentences)


def spell_out(models: Iterable[str], errors: Iterable[str]) -> str:
    """The full words for the short names in a figure."""
    titles = {name: ESTIMATORS[name].title for name in models if name in ESTIMATORS}
    titles |= {se: STANDARD_ERRORS[se].title for se in errors if se != "model"}
    names = [f"{name}: {inline(title)}." for name, title in titles.items()]
    return " ".join(["SE: standard error.", *names])
