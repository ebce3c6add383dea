"""A structure spelt out as matrices and as an equation, for one sequence of a design."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from swcore.arrays import Floats, Ints
from swcore.correlation.components import Components, outcome_correlations
from swcore.correlation.conversion import four_level_eigenvalues
from swcore.correlation.drift import mean_covariance
from swcore.correlation.resolved import resolve
from swcore.correlation.structures import Structure
from swcore.design.attendance import overlap, replaced_share
from swcore.design.schedule import Schedule
from swcore.errors import InputError
from swcore.outcomes import BASELINE_KEYS, CONTINUOUS, TYPED_EFFECTS
from swcore.rules.truth import EFFECT_KEYS
from swcore.scenario.model import DesignSpec, Scenario
from swcore.scenario.variances import COMPONENTS, lags
from swcore.truth.means import EFFECT_EXTRAS, is_conditional, link_of

_SHOWN_PERIODS = 10  # Keeps the matrix of people small enough to read.


def as_linear(scenario: Scenario) -> tuple[Scenario, list[str]]:
    """A continuous truth without age that has the same correlations, and notes on the
    difference."""
    truth, notes = scenario.truth, []
    update: dict[str, object] = {"covariate": None}
    if resolve(scenario).structure.drifts:
        notes.append("By period, a correlation is the average over the two people's times.")
    if truth.covariate is not None:
        notes.append("These are correlations after the effect of age has been taken out.")
    if not truth.kind.linear:
        typed = ["link", *BASELINE_KEYS, *TYPED_EFFECTS, *EFFECT_KEYS.values(), *EFFECT_EXTRAS]
        typed += ["trend_values", "size_baseline", "batch_trend"]
        update |= dict.fromkeys(typed) | {
            "outcome": CONTINUOUS.name,
            "effect": 0.0,
            "effect_shape": "constant",
            "trend": (0.0,),
            "season_amplitude": 0.0,
        }
        notes.append(
            "The working model is shown as it would settle on a continuous outcome with "
            "these correlations."
        )
        if is_conditional(truth):
            if link_of(truth).name != "logit":
                raise InputError(
                    "This mixed model has no one scale for correlations. Type the truth as "
                    "correlations, under “More on the truth”."
                )
            update["residual_sd"] = np.pi / np.sqrt(3)
            notes.append(
                "Correlations are on the latent logistic scale, with a residual variance of π²/3."
            )
    return scenario.model_copy(update={"truth": truth.model_copy(update=update)}), notes


@dataclass(frozen=True, eq=False)
class Sample:
    """A few observations of one cluster: the column (period or provider) and person of each."""

    columns: Ints
    people: Ints
    labels: list[str]


def sample_of(design: DesignSpec, schedule: Schedule, sequence: int) -> Sample:
    if schedule.nesting is not None:
        division, provider = schedule.nesting
        rank = provider - provider[np.searchsorted(division, division)]
        cells = np.flatnonzero((division < 2) & (rank < 2))
        columns = np.repeat(cells, 1 if design.randomised_level == 1 else 2)
        where = "D{} " if schedule.three_levels else "D{} P{} "
        labels = [
            where.format(division[c] + 1, rank[c] + 1) + _letter(i) for i, c in enumerate(columns)
        ]
        return Sample(columns, np.arange(len(columns)), labels)
    periods = np.flatnonzero(~np.isnan(schedule.pattern[sequence]))[:_SHOWN_PERIODS]
    share = replaced_share(design)
    # How many periods each of two places keeps its person.
    if share == 1:
        stays: list[float] = [1, 1]
    elif share == 0:
        stays = [np.inf, np.inf]
    else:
        stays = [np.inf, 1 if design.attrition is None else 2]
    seen = [(place, period // stay) for period, (place, stay) in product(periods, enumerate(stays))]
    names = list(dict.fromkeys(seen))
    columns, people = np.repeat(periods, 2), np.array([names.index(person) for person in seen])
    labels = [f"{c + 1}{_letter(p)}" for c, p in zip(columns, people, strict=True)]
    return Sample(columns, people, labels)


def _letter(index: int) -> str:
    return chr(ord("A") + index)


def correlations_for(parts: Components, schedule: Schedule, sequence: int) -> tuple[Floats, Floats]:
    """Between different people, and within one person; NaN for unmeasured periods."""
    cells = schedule.pattern[sequence]
    gaps = cells[:, None] * cells * 0
    others, own = outcome_correlations(parts, schedule.times, np.nan_to_num(cells))
    return others + gaps, own + gaps


def person_matrix(parts: Components, schedule: Schedule, sequence: int, sample: Sample) -> Floats:
    if parts.drifting is not None:
        # A period's two people arrive a quarter and three quarters of the way through it.
        apart = lags(schedule.times[sample.columns] + np.arange(len(sample.columns)) % 2 / 2)
        shared = parts.drifting / (parts.drifting + parts.residual) * parts.decay**apart
        return np.where(apart > 0, shared, 1.0)
    others, own = (
        matrix[np.ix_(sample.columns, sample.columns)]
        for matrix in correlations_for(parts, schedule, sequence)
    )
    return np.where(sample.people[:, None] == sample.people, own, others)


def distances_of(schedule: Schedule) -> Floats:
    """Periods apart; in a four-level trial 0, 1, 2 for the same provider, division, cluster."""
    if schedule.nesting is None:
        return lags(schedule.times)
    return (schedule.nesting[:, :, None] != schedule.nesting[:, None, :]).sum(0)


def by_lag(matrix: Floats, schedule: Schedule) -> tuple[Floats, Floats]:
    """The average at each distance."""
    known = ~np.isnan(matrix)
    distances, position = np.unique(distances_of(schedule)[known], return_inverse=True)
    return distances, np.bincount(position, matrix[known]) / np.bincount(position)


def cluster_eigenvalues(scenario: Scenario, schedule: Schedule, sequence: int) -> Floats:
    """Of a cluster's correlation matrix: the four distinct ones of a four-level trial, or else
    those that belong to its period means (λ1 and λ2 of Li et al. 2021 are among them)."""
    design = scenario.design
    if scenario.truth.correlations:
        shape = (design.divisions, design.providers, design.size)
        return np.array(four_level_eigenvalues(scenario.truth.correlations, *shape))
    parts = resolve(scenario).components
    others, own = correlations_for(parts, schedule, sequence)
    root = np.sqrt(schedule.sizes[schedule.sequence == sequence].mean(0))
    means = root[:, None] * others * root + (own - others) * overlap(design, schedule.periods)
    if parts.drifting is not None:
        means = mean_covariance(
            parts.drifting, parts.residual, parts.decay, schedule.times, root**2
        )
        means /= parts.variance()
    measured = np.flatnonzero(~np.isnan(schedule.pattern[sequence]))
    return np.linalg.eigvalsh(means[np.ix_(measured, measured)])


def equation(structure: Structure) -> str:
    """For person k of cluster i in period (or provider) j, as in Li et al. (2021). It is Markdown
    with inline LaTeX, which wraps in a narrow column."""
    symbol, *residual = COMPONENTS["residual"].equation
    if structure.serial:
        decay = ("r" if structure.shared_decay else "s") + "^{|j-l|}"
        residual = [r"\cov(\epsilon_{ijk}, \epsilon_{ilk}) = \sigma^2 " + decay, "person, decaying"]
    terms = [*(component.equation for component in structure.declared), (symbol, *residual)]
    fixed = [r"\mu"] if structure.has("division") else [r"\mu", r"\beta_j"]
    total = " + ".join([*fixed, r"\delta X_{ij}", *(symbol for symbol, _, _ in terms if symbol)])
    laws = "".join(f"\n- {name.capitalize()}: ${law}$" for _, law, name in terms)
    return f"$Y_{{ijk}} = {total}$\n{laws}".replace(r"\cov", r"\operatorname{cov}")
