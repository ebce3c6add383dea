"""Rules that join several keys of the truth."""

from collections.abc import Iterator

import numpy as np

from swcore import limits
from swcore.arrays import Floats
from swcore.correlation import conversion
from swcore.correlation.components import cluster_covariance, independent_periods
from swcore.correlation.conversion import correlation_keys, four_level_eigenvalues, keys_either_way
from swcore.correlation.structures import STRUCTURES, Structure
from swcore.design.schedule import Schedule
from swcore.errors import suggest
from swcore.outcomes import TYPED_EFFECTS
from swcore.scenario.keys import keys_of, misplaced, needing
from swcore.scenario.model import KEYS, Scenario, TruthSpec
from swcore.truth.means import age_extremes, cell_predictor
from swcore.truth.sizes import is_informative

CORRELATION_KEYS = tuple(
    dict.fromkeys(
        key
        for as_sd in (False, True)
        for structure in STRUCTURES.values()
        for key in correlation_keys(structure, as_sd=as_sd)
    )
)
EFFECT_KEYS = {KEYS[key].needs[1]: key for key in needing(TruthSpec, "effect_shape")}


def truth_problems(truth: TruthSpec, refused: frozenset[str]) -> Iterator[str]:
    """`refused` keys were reported already, and are not missed a second time."""

    def typed(key: str) -> bool:
        return getattr(truth, key) is not None or f"truth.{key}" in refused

    if truth.structure not in STRUCTURES:
        yield (
            f"truth.structure: {truth.structure!r} is not a structure. "
            f"{suggest(truth.structure, STRUCTURES)}"
        )
    elif "truth.structure" not in refused:
        structure = STRUCTURES[truth.structure]
        as_sd = typed("cluster_sd")
        needed = correlation_keys(structure, as_sd=as_sd)
        for key in needed:
            either = [key, *filter(None, [KEYS[key].instead])]
            if KEYS[key].unset is None and not any(map(typed, either)):
                yield f"truth.{key}: {structure.name} needs {' or '.join(either)}."
        yield from _surplus_keys(truth, structure, needed)
        if as_sd and truth.total_sd is not None:
            yield "truth.total_sd: with cluster_sd, give residual_sd; the total follows from them."
    if truth.total_sd is not None and truth.residual_sd is not None:
        yield "truth.total_sd: give total_sd or residual_sd, not both."
    yield from _treated_icc_problems(truth)

    yield from misplaced(truth, "truth", {key.removeprefix("truth.") for key in refused})
    for key in needing(TruthSpec, "effect_shape", truth.effect_shape):
        if not typed(key):
            yield f"truth.{key}: a {truth.effect_shape} effect needs {key}."
    effect_typed = any(getattr(truth, key) for key in ("effect", *TYPED_EFFECTS))
    if truth.effect_shape == "general" and effect_typed:
        yield "truth.effect: a general effect is given by effect_values alone."
    for key in ("start", "joiners"):
        ages = getattr(truth.covariate, key, None)
        if ages and not 0 <= ages[0] <= ages[1]:
            yield f"truth.covariate.{key}: give the lowest and then the highest age, from 0 up."


def _surplus_keys(truth: TruthSpec, structure: Structure, needed: tuple[str, ...]) -> Iterator[str]:
    """A key that the structure ignores is refused, unless its value says the same thing."""
    implied = {"icc_treated": truth.icc, "iac": truth.cac if structure.shared_decay else 0}
    for key in CORRELATION_KEYS:
        value = getattr(truth, key)
        if value is None or key in needed or KEYS[key].instead in needed:
            continue
        if key in keys_either_way(structure):
            yield (
                f"truth.{key}: type the truth as correlations (icc) or as SDs "
                "(cluster_sd), not both."
            )
        elif value != implied.get(key, KEYS[key].neutral):
            users = [name for name, other in STRUCTURES.items() if key in keys_either_way(other)]
            example = next((name for name in users if name.startswith(structure.base)), users[0])
            yield f"truth.{key}: {structure.name} does not use {key}; {example} does."
    if structure.has("treatment") and None not in (truth.icc_treated, truth.treatment_sd):
        yield "truth.treatment_sd: give icc_treated or treatment_sd, not both."


def _treated_icc_problems(truth: TruthSpec) -> Iterator[str]:
    icc = truth.icc
    if truth.cluster_sd is not None:
        cluster = truth.cluster_sd**2 + (truth.cluster_period_sd or 0) ** 2
        icc = cluster / (cluster + (truth.person_sd or 0) ** 2 + (truth.residual_sd or 1) ** 2)
    if icc is not None and truth.icc_treated is not None and truth.icc_treated < icc - 1e-12:
        yield (
            f"truth.icc_treated: the treated ICC ({truth.icc_treated:g}) cannot be below the "
            f"control ICC ({icc:g}), because an effect that varies between clusters adds variance."
        )


def sampling_problems(scenario: Scenario) -> Iterator[str]:
    structure = STRUCTURES.get(scenario.truth.structure)
    cross_sectional = scenario.design.sampling == "cross_sectional"
    if structure and structure.follows_people and cross_sectional:
        yield (
            f"truth.structure: {structure.name} has a person effect, but cross-sectional sampling "
            "measures nobody twice. Choose cohort sampling, or a structure without one."
        )
    design, truth = scenario.design, scenario.truth
    if structure and structure.drifts:
        yield from _drift_problems(truth, cross_sectional)
    if is_informative(truth) and design.size_distribution == "negative_binomial":
        yield (
            "design.size_distribution: informative size needs clusters with sizes of their own. "
            'Choose "gamma", or type the sizes.'
        )
    if truth.batch_trend is not None and design.batches is None:
        yield "truth.batch_trend: this needs design.batches."
    if structure and (design.kind == "four_level") != structure.has("division"):
        kind = "three" if structure.name == "THREE-LEVEL" else "four"
        yield f'truth.structure: {kind.upper()}-LEVEL and kind = "{kind}_level" go together.'
    elif structure and structure.name == "THREE-LEVEL" and design.providers not in (None, 1):
        yield "design.providers: with THREE-LEVEL, a division has one."
    elif design.kind == "four_level":
        for name, key in keys_of(TruthSpec).items():
            if key.timed and getattr(truth, name) != key.default:
                why = "a four-level design has no periods, so it does not use this key."
                yield f"truth.{name}: {why}"
        shape = (design.divisions, design.providers, design.size)
        if truth.correlations and None not in shape:
            for level, value in enumerate(four_level_eigenvalues(truth.correlations, *shape), 1):
                if value <= 0 and (level == 4 or shape[3 - level] != 1 or level == 1):
                    yield (
                        "truth.correlations: no data can have all three at these sizes; eigenvalue "
                        f"λ{level} of the correlation matrix is {value:.3g}, and must be positive."
                    )


def _drift_problems(truth: TruthSpec, cross_sectional: bool) -> Iterator[str]:
    if not cross_sectional:
        yield (
            f"truth.structure: under {truth.structure} people arrive one by one and are measured "
            "once. Choose cross-sectional sampling, or a decaying cohort such as COHORT-DTD."
        )
    if not truth.kind.linear:
        yield f"truth.structure: {truth.structure} is for continuous outcomes; DTD suits this one."
    if truth.across_arms is not None:
        yield f"truth.across_arms: {truth.structure} does not use across_arms; DTD does."


def period_problems(truth: TruthSpec, times: Floats) -> Iterator[str]:
    """Problems that show once the number of periods is known."""
    periods = len(times)
    for key in ("trend_values", "calendar_values"):
        if getattr(truth, key) is not None and len(getattr(truth, key)) != periods:
            yield f"truth.{key}: give one value for each of the {periods} periods."
    if len(truth.trend) > 10:
        yield "truth.trend: a polynomial trend has at most 10 coefficients."
    structure = STRUCTURES.get(truth.structure)
    if structure and structure.shared_decay and truth.cac == 1:
        yield "truth.cac: under PD a CAC of 1 would freeze each person's outcome; keep it below 1."
    decays = structure and structure.has("decay")
    if decays and truth.treatment_correlation and truth.cac is not None:
        largest = independent_periods(truth.cac, times) ** -0.5
        if abs(truth.treatment_correlation) > largest + 1e-12:
            yield (
                "truth.treatment_correlation: an effect cannot be that strongly tied to "
                f"{periods} periods that differ this much; it must lie within "
                f"±{np.floor(largest * 1000) / 1000:g}."
            )
    if truth.lag_correlations is not None and len(truth.lag_correlations) < periods - 1:
        yield f"truth.lag_correlations: {periods} periods need {periods - 1} values."
    elif truth.period_matrix is not None and (
        {len(truth.period_matrix), *map(len, truth.period_matrix)} != {periods}
    ):
        yield f"truth.period_matrix: give {periods} rows of {periods} values, one for each period."
    elif truth.lag_correlations or truth.period_matrix:
        key = "period_matrix" if truth.period_matrix else "lag_correlations"
        if fault := matrix_fault(conversion.typed_matrix(truth, periods)):
            yield f"truth.{key}: {fault}"


def precision_problems(truth: TruthSpec, schedule: Schedule) -> Iterator[str]:
    """For simulation: a residual so small beside the rest that rounding would swallow it."""
    if not truth.kind.linear:
        return
    parts = conversion.components_of(truth, schedule)
    covariance = cluster_covariance(parts, schedule.times, schedule.sequence_treatment)
    of_size = abs(truth.size_effect or 0) + abs(truth.size_baseline or 0)
    of_age = np.abs(age_extremes(truth.covariate, schedule.periods)).max()
    spread = np.sqrt(np.abs(covariance).max() + (parts.person or 0))
    sizes = {
        "truth.effect: trend and effect reach": np.abs(cell_predictor(truth, schedule)).max(),
        "truth.size_effect: the effects of size reach": of_size,
        "truth.covariate: the effect of age reaches": of_age,
        "truth: the SD of the random effects reaches": spread,
    }
    for subject, size in sizes.items():
        if (ratio := size / np.sqrt(parts.residual)) > limits.SIGNAL:
            yield (
                f"{subject} {ratio:.3g} residual SDs. Past {limits.SIGNAL:,.0f}, rounding "
                "would spoil the simulated outcomes."
            )


def matrix_fault(matrix: Floats) -> str | None:
    """Why `matrix` is not a correlation matrix, if it is not."""
    if not np.allclose(matrix, matrix.T, atol=1e-9):
        row, column = np.argwhere(np.abs(matrix - matrix.T) > 1e-9)[0] + 1
        return f"row {row}, column {column} must equal row {column}, column {row}."
    if not np.allclose(np.diag(matrix), 1):
        return "the diagonal must be 1, since each period is perfectly correlated with itself."
    if (smallest := np.linalg.eigvalsh(matrix)[0]) < -1e-12:
        return (
            "no data can have all these correlations at once: some combination of periods would "
            f"have a negative variance (smallest eigenvalue {smallest:.3g})."
        )
    return None
