"""The parts of the Correlation page."""

import numpy as np
import streamlit as st

from swcore import wording
from swcore.arrays import Floats
from swcore.correlation.components import Components
from swcore.correlation.conversion import (
    describe,
    four_level_eigenvalues,
    typed_matrix,
)
from swcore.correlation.resolved import resolve
from swcore.correlation.structures import WORKING_MODELS, Structure
from swcore.design.schedule import Schedule
from swcore.errors import InputError
from swcore.figures import matrices as figures
from swcore.figures.trial import period_labels, sequence_labels
from swcore.planning.misspecification import settled_components
from swcore.scenario.model import Scenario
from swcore.study import matrices
from swcore.ui import state, widgets
from swcore.ui.controls import edits
from swcore.ui.controls.working import working_model
from swcore.ui.conversion import show_conversion
from swcore.ui.widgets import choose, finding, footnote, panels


def checked_or_explained() -> Scenario | None:
    """While a typed matrix is not valid, its eigenvalues show why."""
    try:
        return state.scenario(analyses=False)
    except InputError as error:
        widgets.show_problems(error.problems)
    scenario, schedule = edits.readable(state.draft()), edits.schedule_of(state.draft())
    truth, design = scenario.truth, scenario.design
    try:
        if schedule and truth.correlations and schedule.nesting is not None:
            values = np.array(
                four_level_eigenvalues(
                    truth.correlations, design.divisions, design.providers, design.size
                )
            )
        elif schedule and (truth.period_matrix or truth.lag_correlations):
            values = np.linalg.eigvalsh(typed_matrix(truth, schedule.periods))
        else:
            return None
    except (IndexError, ValueError, TypeError):
        return None
    if values.min() < 0:
        finding(
            "Each eigenvalue is the variance of some combination of outcomes, so none can be "
            "negative. Make neighbouring correlations more alike."
        )
        widgets.chart(figures.eigenvalue_bars(values, "Eigenvalues of what you typed"), "invalid")
    return None


def show_correlation(typed: Scenario) -> None:
    scenario, notes = matrices.as_linear(typed)
    schedule = resolve(scenario).schedule
    left, right = st.columns(2)
    with left:
        spec = working_model(scenario)
    with right:
        names = sequence_labels(schedule)
        about = (
            "With an effect that varies between clusters, the matrix depends on when a "
            "cluster is treated."
        )
        sequence = choose(
            "Sequence",
            range(len(names)),
            "sequence",
            about,
            default=(len(names) - 1) // 2,
            titles=names.__getitem__,
        )
    shown = {"Truth": resolve(scenario).components}
    name = scenario.truth.structure if spec.model == "true" else spec.model
    try:
        shown[name] = settled_components(scenario, spec)
    except InputError as error:
        notes += error.problems
    both = {
        title: matrices.correlations_for(parts, schedule, sequence)
        for title, parts in shown.items()
    }
    periods = {title: others for title, (others, _) in both.items()}
    cohort = scenario.design.sampling != "cross_sectional" and schedule.periods > 1
    widgets.headline(_headline(both, schedule, cohort=cohort))
    footnote(
        f"Truth: {wording.inline(wording.describe_correlation(typed))}",
        "The working model is shown where it would settle in a very large trial of this design.",
    )
    with st.container():
        widgets.show_notes(notes)

    view, tab = widgets.tabs(["Matrices", "By distance", "Equations", "Convert"], "correlation-tab")
    with tab:
        if view == "Matrices":
            _matrices(scenario, schedule, sequence, shown, periods)
        elif view == "By distance":
            _by_distance(scenario, schedule, sequence, shown)
        elif view == "Equations":
            structures = [resolve(scenario).structure, WORKING_MODELS.get(name)]
            for (title, parts), structure in zip(shown.items(), structures, strict=False):
                if structure:
                    _equation(title, structure, parts)
            footnote(
                "Person k of cluster i in period j has outcome Y; X is 1 under the "
                "intervention, β is the period's effect and δ the intervention's."
            )
        else:
            show_conversion(typed, schedule)


def _headline(both: dict[str, tuple[Floats, Floats]], schedule: Schedule, *, cohort: bool) -> str:
    """`both` has the correlations of two people, and of one person measured twice."""
    apart = np.where(np.eye(schedule.periods), np.nan, 1 if cohort else np.nan)
    (_, truth), *working = (
        (name, np.stack([others, own * apart])) for name, (others, own) in both.items()
    )
    if not working:
        ends = dict.fromkeys(f"{pick(truth[0]):z.3g}" for pick in (np.nanmin, np.nanmax))
        return (
            f"Two people in one cluster have a correlation {'from' if len(ends) > 1 else 'of'} "
            f"{' to '.join(ends)}."
        )
    name, settled = working[0]
    gaps = np.abs(settled - truth)
    # With a small ICC, a gap in the fourth decimal can be all of it.
    if np.nanmax(gaps) < np.clip(0.01 * np.nanmax(np.abs(truth)), 1e-6, 5e-4):
        return (
            f"{name} matches this truth: it settles on the true correlation between any two people."
        )
    place = repeated, first, second = np.unravel_index(np.nanargmax(gaps), gaps.shape)
    labels, unit = period_labels(schedule), "period" if schedule.nesting is None else "provider"
    where = (
        f"{unit} {labels[first]}"
        if first == second
        else f"{unit}s {labels[first]} and {labels[second]}"
    )
    digits = 3 if gaps[place] >= 1e-3 else 6
    return (
        f"{name} is furthest off for {'one person' if repeated else 'two people'} in {where}: "
        f"the correlation is {truth[place]:z.{digits}f}, "
        f"and it believes {settled[place]:z.{digits}f}."
    )


def _with_difference(shown: dict[str, Floats]) -> dict[str, Floats]:
    (_, truth), *working = shown.items()
    return {"Truth": truth} | {
        title: m
        for name, settled in working
        for title, m in ((f"{name} settles on", settled), ("Difference", settled - truth))
    }


def _matrices(
    scenario: Scenario,
    schedule: Schedule,
    sequence: int,
    shown: dict[str, Components],
    periods: dict[str, Floats],
) -> None:
    nested = schedule.nesting is not None
    treated = [
        label
        for label, cell in zip(period_labels(schedule), schedule.pattern[sequence], strict=True)
        if cell > 0
    ]
    when = "" if nested else f" This sequence is treated in {', '.join(treated) or 'no period'}."
    finding(
        "The correlation of two different people, by their "
        f"{'providers' if nested else 'periods'}.{when}"
    )
    panels(
        figures.heatmaps(
            _with_difference(periods),
            period_labels(schedule),
            "Division.provider" if nested else "Period",
        ),
        "periods",
        3,
    )
    sample = matrices.sample_of(scenario.design, schedule, sequence)
    people = {
        title: matrices.person_matrix(parts, schedule, sequence, sample)
        for title, parts in shown.items()
    }
    key = (
        "D is the division, P the provider and the letter the person"
        if nested
        else "3A is person A in period 3"
    )
    finding(
        f"The same, person by person, for a few people: {key}. The diagonal, which is 1, "
        "is left blank."
    )
    panels(
        figures.heatmaps(
            _with_difference(people), sample.labels, "Observation", hide_diagonal=True
        ),
        "people",
        3,
    )


def _by_distance(
    scenario: Scenario, schedule: Schedule, sequence: int, shown: dict[str, Components]
) -> None:
    both = {
        title: matrices.correlations_for(parts, schedule, sequence)
        for title, parts in shown.items()
    }
    curves = {title: matrices.by_lag(others, schedule) for title, (others, _) in both.items()}
    values, truth = matrices.cluster_eigenvalues(scenario, schedule, sequence), curves["Truth"][1]
    course = (
        f"is {truth[0]:z.3g} at every distance"
        if np.ptp(truth) < 1e-9
        else f"goes from {truth[0]:z.3g} for the closest pairs to {truth[-1]:z.3g} for the furthest"
    )
    finding(
        f"On average, the true correlation {course}. The smallest eigenvalue is "
        f"{values.min():z.3g}; none is negative, so the matrix is valid."
    )
    nested = schedule.nesting is not None
    drawn = [figures.against_distance(curves, "Two different people", four_level=nested)]
    if scenario.design.sampling != "cross_sectional":
        apart = np.where(np.eye(schedule.periods), np.nan, 1)
        repeated = {
            title: matrices.by_lag(own * apart, schedule) for title, (_, own) in both.items()
        }
        drawn.append(
            figures.against_distance(repeated, "One person, measured twice", four_level=False)
        )
    title = "Eigenvalues of the cluster's matrix" if nested else "Eigenvalues for the period means"
    panels([*drawn, figures.eigenvalue_bars(values, title)], "distance")


def _equation(title: str, structure: Structure, parts: Components) -> None:
    values = ", ".join(
        f"{wording.inline(wording.label(key))} {value:.3g}"
        for key, value in describe(structure, parts).items()
        if np.isfinite(value)
    )
    st.markdown(
        f"**{'Truth' if title == 'Truth' else 'Working model'}: {structure.title} "
        f"({structure.name})**"
    )
    finding(f"{structure.meaning} Here: {values}.")
    st.latex(matrices.equation(structure))
