"""The parts of the Correlation page."""

import numpy as np
import streamlit as st

from swcore import wording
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
from swcore.figures.trial import sequence_labels
from swcore.planning.correlations import CorrelationMatrices, compare_matrices, middle_sequence
from swcore.scenario.model import Scenario
from swcore.study import matrices
from swcore.study.labels import period_labels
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
    scenario = matrices.as_linear(typed)[0]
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
            default=middle_sequence(schedule) - 1,
            titles=names.__getitem__,
        )
    result = compare_matrices(typed, spec, sequence + 1)
    shown = result.components
    widgets.headline(result.headline)
    footnote(
        f"Truth: {wording.inline(wording.describe_correlation(typed))}",
        "The working model is shown where it would settle in a very large trial of this design.",
    )
    with st.container():
        widgets.show_notes(result.notes)

    view, tab = widgets.tabs(["Matrices", "By distance", "Equations", "Convert"], "correlation-tab")
    with tab:
        if view == "Matrices":
            _matrices(result)
        elif view == "By distance":
            _by_distance(scenario, schedule, sequence, shown)
        elif view == "Equations":
            structures = [resolve(scenario).structure, WORKING_MODELS.get([*shown][-1])]
            for (title, parts), structure in zip(shown.items(), structures, strict=False):
                if structure:
                    _equation(title, structure, parts)
            footnote(
                "Person k of cluster i in period j has outcome Y; X is 1 under the "
                "intervention, β is the period's effect and δ the intervention's."
            )
        else:
            show_conversion(typed, schedule)


def _matrices(result: CorrelationMatrices) -> None:
    schedule, sequence = result.schedule, result.sequence - 1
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
    panels(figures.by_period(result), "periods", 3)
    key = (
        "D is the division, P the provider and the letter the person"
        if nested
        else "3A is person A in period 3"
    )
    finding(
        f"The same, person by person, for a few people: {key}. The diagonal, which is 1, "
        "is left blank."
    )
    panels(figures.by_person(result), "people", 3)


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
