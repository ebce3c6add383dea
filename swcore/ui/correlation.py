"""The parts of the Correlation page."""

import copy
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import streamlit as st

from swcore import api, wording
from swcore.arrays import Floats, bisect
from swcore.correlation import conversion
from swcore.correlation.components import Components
from swcore.correlation.resolved import resolve
from swcore.correlation.structures import FITTED, Structure
from swcore.design.attendance import overlap
from swcore.design.schedule import Schedule
from swcore.errors import InputError
from swcore.formatting import inline
from swcore.large_sample.correlation_matrices import MatrixComparison, gap_finding, middle_sequence
from swcore.outcomes import CONTINUOUS
from swcore.report.figures import matrices as figures
from swcore.report.figures.trial import sequence_labels
from swcore.scenario.model import KEYS, Scenario
from swcore.scenario.variances import COMPONENTS
from swcore.study import matrices
from swcore.study.labels import period_labels
from swcore.ui import running, state, widgets
from swcore.ui.controls import cards, edits
from swcore.ui.widgets import choose, finding, footnote, mirrored, panels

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
            sizes = design.divisions, design.providers, design.size
            values = np.array(conversion.four_level_eigenvalues(truth.correlations, *sizes))
        elif schedule and (truth.period_matrix or truth.lag_correlations):
            values = np.linalg.eigvalsh(conversion.typed_matrix(truth, schedule.periods))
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
        cards.working_model(*_models())


def _models() -> tuple[list[str], str]:
    """The linear models that suit the design. It starts as the scenario's first analysis."""
    draft = state.draft()
    linear = draft | {"truth": draft["truth"] | {"outcome": CONTINUOUS.name}}
    offered = [name for name in edits.offered_models(linear) if name in FITTED]
    return offered or ["EXCH"], edits.first_model(draft, offered)


def _with_first_analysis(typed: Scenario) -> Scenario:
    """The working model keeps that analysis's model for the mean."""
    first = state.draft().get("analysis", [])[:1]
    with suppress(InputError):
        return state.scenario_of(typed.to_dict() | {"analysis": first})
    return typed


def show_answer(typed: Scenario) -> MatrixComparison | None:
    headline, row, figure, status = (st.container() for _ in range(4))
    schedule = resolve(typed).schedule
    names, middle = dict(enumerate(sequence_labels(schedule))), middle_sequence(schedule) - 1
    with row, st.container(horizontal=True, vertical_alignment="center"):
        view = widgets.switch("Show", list(_VIEWS), "matrix")
        st.space("stretch")
        with st.container(width=220):
            sequence = choose(
                "Sequence",
                list(names),
                "sequence",
                default=middle,
                titles=names.get,
                labelled=False,
            )
    scenario, model = _with_first_analysis(typed), widgets.chosen("working-model", *_models())
    work = running.call(api.correlation_matrices, scenario, model=model, sequence=sequence + 1)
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
        provider = "" if schedule.three_levels else ", P the provider"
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
            _conversion(typed, resolve(typed).schedule)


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
        for key, value in conversion.describe(structure, parts).items()
        if np.isfinite(value)
    )
    role = "Truth" if title == "Truth" else "Working model"
    st.markdown(f"**{role}: {structure.title} ({structure.name})**")
    finding(f"{structure.meaning} Here: {values}.")
    st.markdown(matrices.equation(structure))


def _mean_correlation(
    scenario: Scenario, schedule: Schedule, changes: dict[str, float] | None = None
) -> float:
    shares = overlap(scenario.design, schedule.periods)[~np.eye(schedule.periods, dtype=bool)]
    size = float(schedule.sizes[schedule.measured].mean())
    parts = conversion.components_of(scenario.truth, schedule, changes)
    return conversion.cluster_mean_correlation(parts, schedule.periods, size, float(shares.mean()))


def _conversion(scenario: Scenario, schedule: Schedule) -> None:
    """Correlations and variance components side by side; either can be edited."""
    structure, draft = resolve(scenario).structure, state.draft()
    if not scenario.truth.kind.linear or schedule.nesting is not None:
        parts = resolve(matrices.as_linear(scenario)[0]).components
        residual_last = sorted(parts.present().items(), key=lambda item: item[0] == "residual")
        shares = [
            f"{name.replace('_', '-')} {np.ravel(value)[0] / parts.variance().item():.1%}"
            for name, value in residual_last
            if COMPONENTS[name].share
        ]
        finding(f"Under control, the variance divides into: {', '.join(shares)}.")
        return
    described = resolve(scenario).described
    finding(
        "Two ways to say the same thing. Change a number on either side, and the other side "
        "and the controls above follow."
    )

    def store(key: str, as_sd: bool, value: float) -> None:
        edits.set_structure(draft, structure.name, as_sd=as_sd)
        if not as_sd:
            edits.switch_key(draft, "residual_sd", "total_sd", described["total_sd"])
        if key == "icc_treated":
            draft["truth"].pop("treatment_sd", None)
        draft["truth"][key] = value

    for column, as_sd in zip(st.columns(2), (False, True), strict=True):
        column.markdown("**Variance components, as SDs**" if as_sd else "**Correlations**")
        scale = "residual_sd" if as_sd else "total_sd"
        for key in (*conversion.correlation_keys(structure, as_sd=as_sd), scale):
            value = described.get(key, np.nan)
            if not np.isfinite(value):
                continue
            title = wording.label(key)
            if key.endswith("_sd"):
                title += f" (variance {value**2:.4g})"
            shown = float(f"{value:.5g}")
            bound = mirrored(f"convert-{as_sd}-{key}", shown, partial(store, key, as_sd))
            column.number_input(title, step=0.01, format="%g", help=KEYS[key].help, **bound)
        if not as_sd and schedule.periods > 1:
            with column:
                _mean_correlation_input(scenario, schedule, structure, partial(store, as_sd=False))


def _mean_correlation_input(
    scenario: Scenario, schedule: Schedule, structure: Structure, store: partial[None]
) -> None:
    key = "cac" if "cac" in conversion.correlation_keys(structure) else "icc"

    def solve(wanted: float) -> None:
        data = copy.deepcopy(state.draft())
        edits.set_structure(data, structure.name, as_sd=False)
        by_icc = edits.readable(data)

        def correlation_at(value: Any) -> Floats:
            return np.array(_mean_correlation(by_icc, schedule, {key: float(value)}))

        found = float(bisect(correlation_at, wanted, 0, 0.999999))
        if abs(correlation_at(found) - wanted) > 1e-3:
            st.toast(f"No {wording.label(key)} gives that. This is the nearest possible.")
        store(key, value=round(found, 5))

    about = (
        "The share of a cluster's overall mean that does not change with time (Girling and "
        f"Hemming 2016). Changing it solves for the {wording.label(key)}."
    )
    bound = mirrored("convert-cmc", round(_mean_correlation(scenario, schedule), 4), solve)
    st.number_input("Cluster mean correlation", step=0.01, format="%g", help=about, **bound)
