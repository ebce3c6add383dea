"""The parts of the Correlation page."""

from contextlib import suppress

import numpy as np
import streamlit as st

from swcore import api, wording
from swcore.correlation.components import Components
from swcore.correlation.conversion import (
    describe,
    four_level_eigenvalues,
    typed_matrix,
)
from swcore.correlation.resolved import resolve
from swcore.correlation.structures import FITTED, Structure
from swcore.design.schedule import Schedule
from swcore.errors import InputError
from swcore.formatting import inline
from swcore.large_sample.correlation_matrices import (
    MatrixComparison,
    gap_finding,
    middle_sequence,
)
from swcore.outcomes import CONTINUOUS
from swcore.report.figures import matrices as figures
from swcore.report.figures.trial import sequence_labels
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.study import matrices
from swcore.study.labels import period_labels
from swcore.ui import running, state, widgets
from swcore.ui.controls import cards, edits
from swcore.ui.conversion import show_conversion
from swcore.ui.widgets import choose, finding, footnote, panels

_VIEWS = {"Period by period": figures.by_period, "Person by person": figures.by_person}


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


def model_card() -> None:
    with cards.card("How it is analysed", "analysis"):
        offered, default = _models()
        widgets.choose(
            "Working model",
            offered,
            "working-model",
            "",
            default=default,
            titles=wording.model_words,
            labelled=False,
        )


def _models() -> tuple[list[str], str]:
    """The linear models that suit the design. It starts as the scenario's first analysis."""
    draft = state.draft()
    linear = draft | {"truth": draft["truth"] | {"outcome": CONTINUOUS.name}}
    offered = [name for name in edits.offered_models(linear) if name in FITTED]
    scenario = edits.readable(draft)
    first = (*scenario.analysis, AnalysisSpec())[0].model
    first = scenario.truth.structure if first == "true" else first
    return offered or ["EXCH"], first if first in offered else "EXCH"


def _with_first_analysis(typed: Scenario) -> Scenario:
    """The working model keeps that analysis's model for the mean."""
    with suppress(InputError):
        return state.scenario_of(
            typed.to_dict() | {"analysis": state.draft().get("analysis", [])[:1]}
        )
    return typed


def show_answer(typed: Scenario) -> MatrixComparison | None:
    headline, row, figure, status = (st.container() for _ in range(4))
    schedule = resolve(typed).schedule
    names = sequence_labels(schedule)
    with row, st.container(horizontal=True, vertical_alignment="center"):
        view = choose("Show", list(_VIEWS), "matrix", "", buttons=True, labelled=False)
        st.space("stretch")
        with st.container(width=220):
            sequence = choose(
                "Sequence",
                range(len(names)),
                "sequence",
                "",
                default=middle_sequence(schedule) - 1,
                titles=names.__getitem__,
                labelled=False,
            )
    work = running.call(
        api.correlation_matrices,
        _with_first_analysis(typed),
        model=widgets.chosen("working-model", *_models()),
        sequence=sequence + 1,
    )
    if (result := running.live("correlation", work, status=status).value) is None:
        return None
    with headline:
        widgets.headline(gap_finding(result))
    with figure:
        drawn = _VIEWS[view](result)
        for index, column in enumerate(st.columns(len(drawn), gap="xsmall")):
            with column:
                widgets.chart(drawn[index], f"matrix-{index}", gap_finding(result))
        footnote(_legend(result, by_person=view == "Person by person"))
    widgets.assumptions(
        f"Truth: {inline(wording.describe_correlation(typed))}",
        "The working model is shown where it would settle in a very large trial of this design.",
        "With an effect that varies between clusters, the matrix depends on the sequence.",
        notes=result.notes,
    )
    return result


def _legend(result: MatrixComparison, *, by_person: bool) -> str:
    schedule = result.schedule
    nested = schedule.nesting is not None
    if by_person:
        provider = ", P the provider" * (not schedule.three_levels)
        key = f"D is the division{provider} and the letter the person"
        key = key if nested else "3A is person A in period 3"
        return f"A few people of one cluster: {key}. The diagonal, which is 1, is left blank."
    if nested:
        return f"The correlation of two different people, by their {schedule.unit}s."
    treated = np.array(period_labels(schedule))[schedule.pattern[result.sequence - 1] > 0]
    when = ", ".join(treated if len(treated) < 9 else [*treated[:3], "…", treated[-1]])
    return (
        "The correlation of two different people, by their periods. This sequence is treated in "
        f"{when or 'no period'}."
    )


def show_tabs(typed: Scenario, result: MatrixComparison) -> None:
    scenario, shown = result.scenario, result.components
    view, tab = widgets.tabs(["Equations", "By distance", "Convert"], "correlation-tab")
    with tab:
        if view == "By distance":
            _by_distance(scenario, result.schedule, result.sequence - 1, shown)
        elif view == "Equations":
            structures = [resolve(scenario).structure, FITTED.get([*shown][-1])]
            for (title, parts), structure in zip(shown.items(), structures, strict=False):
                if structure:
                    _equation(title, structure, parts)
            footnote(
                "Person k of cluster i in period j has outcome Y; X is 1 under the "
                "intervention, β is the period's effect and δ the intervention's."
            )
        else:
            show_conversion(typed, resolve(typed).schedule)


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
    drawn = [figures.against_distance(curves, "Two different people", schedule=schedule)]
    if scenario.design.sampling != "cross_sectional":
        apart = np.where(np.eye(schedule.periods), np.nan, 1)
        repeated = {
            title: matrices.by_lag(own * apart, schedule) for title, (_, own) in both.items()
        }
        drawn.append(
            figures.against_distance(repeated, "One person, measured twice", schedule=schedule)
        )
    title = "Eigenvalues of the cluster's matrix" if nested else "Eigenvalues for the period means"
    panels([*drawn, figures.eigenvalue_bars(values, title)], "distance")


def _equation(title: str, structure: Structure, parts: Components) -> None:
    values = ", ".join(
        f"{inline(wording.label(key))} {value:.3g}"
        for key, value in describe(structure, parts).items()
        if np.isfinite(value)
    )
    st.markdown(
        f"**{'Truth' if title == 'Truth' else 'Working model'}: {structure.title} "
        f"({structure.name})**"
    )
    finding(f"{structure.meaning} Here: {values}.")
    st.markdown(matrices.equation(structure))
