"""The parts of the Misspecification map page."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
import streamlit as st

from swcore import wording
from swcore.correlation.structures import STRUCTURES, WORKING_MODELS
from swcore.figures import planning
from swcore.inference.methods import DEGREES_OF_FREEDOM
from swcore.planning.grid import Results
from swcore.planning.misspecification import (
    few_clusters_warning,
    misspecification_grid,
    planning_gap,
)
from swcore.planning.protocol import simulation_of_plan
from swcore.planning.surfaces import resolution
from swcore.scenario.keys import needing
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.scenario.sweep import changed
from swcore.simulation import findings
from swcore.simulation.runner import Progress
from swcore.study import parameters
from swcore.study.nulls import null_truth
from swcore.ui import running, state, widgets
from swcore.ui.controls.analysis import EFFECT_MODELS, TIME_MODELS, df_title
from swcore.ui.controls.axes import Plane, choose_plane
from swcore.ui.controls.working import working_model
from swcore.ui.stand_ins import mappable, plannable
from swcore.ui.widgets import choose, finding, footnote

_MEASURES = {
    "se_error_pct": ("Error in the claimed SE (%)", "+.0f"),
    "coverage": ("Coverage", ".0%"),
    "type_one": ("Type I error", ".0%"),
    "bias": ("Bias", "+.2g"),
    "efficiency": ("Efficiency", ".0%"),
    "attained_power": ("Power really attained", ".0%"),
    "power_gap": ("Attained minus planned power", "+.0%"),
}
_OF_POWER = ("attained_power", "power_gap")


def _format(measure: str, alpha: float) -> str:
    """Whole percentages would hide a doubled error rate at a small alpha."""
    if measure in ("coverage", "type_one") and alpha < 0.05:
        return ".1%" if alpha >= 0.005 else ".2%"
    return _MEASURES[measure][1]


def _measures(
    scenario: Scenario, spec: AnalysisSpec, measure: str, changes: Mapping[str, Any]
) -> Results:
    if measure in _OF_POWER:
        return planning_gap(scenario, spec.model, changes)
    if measure == "type_one":
        return {measure: misspecification_grid(null_truth(scenario), spec, changes)["rejection"]}
    return misspecification_grid(scenario, spec, changes)


def _surface(plane: Plane, spec: AnalysisSpec, measure: str) -> Results | None:
    """The map, a few rows at a time so that a slow one can show progress and be stopped."""
    (x_key, x), (y_key, y) = plane.axes.items()
    slow = resolution(plane.scenario, 25) < 25 or plane.scenario.design.sampling == "open_cohort"

    def work(progress: Progress, _: Executor) -> Results:
        parts: list[Results] = []
        for rows in np.array_split(y, max(len(y) // 2, 1) if slow else 1):
            progress(sum(part[measure].size for part in parts), x.size * y.size)
            parts.append(_measures(plane.scenario, spec, measure, {x_key: x, y_key: rows[:, None]}))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    family = "power" if measure in _OF_POWER else measure == "type_one"
    key = (
        "map",
        plane.scenario.model_dump_json(),
        spec.model_dump_json(),
        family,
        x_key,
        y_key,
        x.tobytes(),
        y.tobytes(),
    )
    return running.wait_for("map", key, work, doing="Computing the map")


def _analysis(scenario: Scenario) -> tuple[AnalysisSpec, str]:
    left, right = st.columns(2)
    with left:
        spec = working_model(scenario)
    with right:
        offered = [
            name
            for name in _MEASURES
            if name not in _OF_POWER
            or (spec.model in STRUCTURES and scenario.design.kind != "four_level")
        ]
        about = (
            "The last two compare power planned under the working model's structure with power "
            "under the truth."
        )
        measure = choose(
            "Show", offered, "map-measure", about, titles=lambda name: _MEASURES[name][0]
        )
    with st.sidebar:
        st.subheader("Analysis", anchor=False)
        counted = [name for name, rule in DEGREES_OF_FREEDOM.items() if rule.count]
        update: dict[str, Any] = {"se": ("model",)}
        update["df"] = (
            choose(
                "Degrees of freedom",
                counted,
                "map-df",
                "For the model-based interval and test.",
                default=spec.df[0] if spec.df[0] in counted else "clusters-2",
                titles=df_title,
            ),
        )
        if scenario.design.kind != "four_level":
            for key, title, options in (
                ("time", "Calendar time", TIME_MODELS),
                ("effect", "Intervention effect", EFFECT_MODELS),
            ):
                about = AnalysisSpec.model_fields[key].description or ""
                update[key] = choose(
                    title,
                    list(options),
                    f"map-{key}",
                    about,
                    default=getattr(spec, key),
                    titles=options.__getitem__,
                )
                if update[key] != getattr(spec, key):
                    update |= {
                        name: AnalysisSpec.model_fields[name].default
                        for name in needing(AnalysisSpec, key)
                    }
    return spec.model_copy(update=update), measure


def _headline(scenario: Scenario, spec: AnalysisSpec, measure: str) -> str:
    own = {name: float(value) for name, value in _measures(scenario, spec, measure, {}).items()}
    if np.isnan(own[measure]):
        return f"At your scenario there is no answer for {spec.model}."
    if measure in _OF_POWER:
        return (
            f"Planned under {spec.model}, this trial promises "
            f"{findings.percent(own['planned_power'])} power. "
            f"Under {scenario.truth.structure}, a correct analysis attains "
            f"{findings.percent(own['attained_power'])}."
        )
    value = own[measure]
    shown = f"{value:{_format(measure, scenario.alpha)}}"
    size = (
        "about right"
        if abs(value) < 0.5
        else f"about {abs(value):.0f}% too {'small' if value < 0 else 'large'}"
    )
    sentences = {
        "se_error_pct": f"the SE that {spec.model} claims is {size}",
        "coverage": (
            f"the {100 * (1 - scenario.alpha):g}% interval of {spec.model} covers the truth in "
            f"about {shown} of trials"
        ),
        "type_one": f"with no true effect, {spec.model} finds one in about {shown} of trials",
        "bias": f"the estimate of {spec.model} is off by {value:+.3g} on average"
        if value
        else f"{spec.model} is unbiased: a wrong correlation alone causes no bias",
        "efficiency": (
            f"{spec.model} uses {value:.0%} of the information that the true structure would"
        ),
    }
    return f"At your scenario (the star), {sentences[measure]}."


def show_map(scenario: Scenario) -> None:
    spec, measure = _analysis(scenario)
    scenario = plannable(scenario) if measure in _OF_POWER else mappable(scenario)
    widgets.headline(_headline(scenario, spec, measure))
    picture, check = st.container(), st.container()
    effects = ("effect", "p_treated", "odds_ratio", "risk_ratio", "risk_difference", "rate_ratio")
    offered = [
        key
        for key in parameters.parameters(scenario)
        if key not in ("control_share", "size_cv")
        and not (measure == "type_one" and key in effects)
    ]
    heavy = scenario.design.attrition is not None and WORKING_MODELS[spec.model].follows_people
    plane = choose_plane(scenario, "map", resolution(scenario, 13 if heavy else 25), offered)
    with picture:
        if measure not in ("bias", *_OF_POWER) and (
            warning := few_clusters_warning(plane.scenario, plane.axes)
        ):
            st.warning(warning)
        if (surface := _surface(plane, spec, measure)) is None:
            return
        clicked = _draw(plane, surface[measure], measure)
    footnote(
        "These are large-sample approximations, for the model-based SE, with "
        f"{wording.describe_mean_model(spec, periods=scenario.design.kind != 'four_level')} "
        f"and {wording.inline(df_title(spec.df[0]))}."
        if measure not in _OF_POWER
        else (
            "Both powers use the test on the Power page. The planned one keeps the truth's ICC, "
            "and its CAC where the structure has one."
        ),
        plane.note,
        wording.describe_design(scenario.design),
        f"Truth: {wording.inline(wording.describe_correlation(scenario))}",
    )
    with check:
        _check(plane, spec, measure, clicked)


def _extreme(plane: Plane, values: Any, measure: str, centre: float) -> str:
    def shown(value: float) -> str:
        digits = _format(measure, plane.scenario.alpha).removeprefix("+")
        return f"{value:z{digits}}" + "%" * measure.endswith("pct")

    if shown(np.nanmin(values)) == shown(np.nanmax(values)):
        return f"It is {shown(np.nanmin(values))} all over this map."
    word, harm = "lowest", -values
    if measure == "type_one":
        word, harm = "highest", values
    elif measure in ("bias", "se_error_pct"):
        word, harm = "furthest from zero", np.abs(values - centre)
    row, column = np.unravel_index(np.nanargmax(harm), values.shape)
    worst, rest = values[row, column], ""
    other = np.nanmax(values) if worst == np.nanmin(values) else np.nanmin(values)
    if measure in ("coverage", "type_one") and abs(other - centre) > abs(worst - centre):
        rest = f" At the other end it is {shown(other)}."
    return (
        f"Across the map it is {word}, {shown(worst)}, at {plane.at(int(row), int(column))}.{rest}"
    )


def _draw(plane: Plane, values: Any, measure: str) -> tuple[float, float] | None:
    scenario = plane.scenario
    title, number_format = _MEASURES[measure][0], _format(measure, scenario.alpha)
    centre = {
        "coverage": 1 - scenario.alpha,
        "type_one": scenario.alpha,
        "efficiency": 1.0,
        "attained_power": scenario.power.target,
    }.get(measure, 0.0)
    marked = measure in ("coverage", "type_one", "attained_power")
    span = 10 if measure == "se_error_pct" else 0.1
    scale = planning.scale_for(
        title,
        number_format,
        values,
        centre=centre,
        mark=centre if marked else None,
        high_is_bad=measure == "type_one",
        least_span=span,
    )
    if np.isfinite(values).any():
        finding(
            f"{_extreme(plane, values, measure, centre)} Click any point to check it by simulation."
        )
    figure = planning.contour(plane.axes, values, scale, own=plane.own, clickable=True)
    event = widgets.chart(
        figure, f"map-{'-'.join(plane.axes)}", on_select="rerun", selection_mode="points"
    )
    chosen = event.selection.points if event else []
    return (float(chosen[-1]["x"]), float(chosen[-1]["y"])) if chosen else None


def _check(
    plane: Plane, spec: AnalysisSpec, measure: str, clicked: tuple[float, float] | None
) -> None:
    session, keys = st.session_state, list(plane.axes)
    if clicked is not None and clicked != session.get("map-click"):
        session["map-point"] = dict(zip(keys, clicked, strict=True))
    session["map-click"] = clicked
    if st.button(
        "Check the star by simulation",
        help="Simulate this point, and set the result beside the map's.",
    ):
        session["map-point"] = {}
    point = session.get("map-point")
    if point is None or not set(point) <= set(keys):
        return
    point = {
        key: int(value) if key in parameters.WHOLE else float(f"{value:.10g}")
        for key, value in point.items()
    }
    at = state.scenario_of(changed(plane.scenario, point))
    at = null_truth(at) if measure == "type_one" else at
    study = (
        simulation_of_plan(at)
        if measure in _OF_POWER
        else at.model_copy(update={"analysis": (spec,)})
    )
    study = state.scenario_of(study.to_dict())
    if (result := running.simulate("map-check", study)) is None:
        return
    simulated = result.table.drop_duplicates("measure").set_index("measure")
    if measure in _OF_POWER:
        predicted, titles = (
            {"rejection": planning_gap(at, spec.model)["attained_power"]},
            {"rejection": "Power"},
        )
    else:
        predicted = misspecification_grid(at, spec)
        rejection = "Type I error" if measure == "type_one" else "Rejection rate"
        titles = {
            "se_error_pct": "Error in the claimed SE",
            "coverage": "Coverage",
            "rejection": rejection,
            "bias": "Bias",
            "empirical_se": "Spread of the estimates",
        }
    main = {"type_one": "rejection", "efficiency": "empirical_se"}.get(
        measure, "rejection" if measure in _OF_POWER else measure
    )
    where = (
        wording.listed(
            [f"{wording.inline(wording.label(key))} {value:.3g}" for key, value in point.items()]
        )
        or "your scenario"
    )
    finding(
        f"At {where}, the map gives {wording.inline(titles[main])} "
        f"{findings.shown(main, float(predicted[main]))}, "
        f"and {study.replicates:,} simulated trials give "
        f"{findings.shown(main, simulated.loc[main, 'value'])}."
    )
    rows = [
        (
            title,
            findings.shown(name, float(predicted[name])),
            findings.with_error(name, *simulated.loc[name, ["value", "mcse"]]),
        )
        for name, title in titles.items()
    ]
    widgets.table(pd.DataFrame(rows, columns=["Measure", "Map", "Simulated (Monte Carlo SE)"]))
    footnote(findings.fits_finding(result.table), *result.notes)
    if st.button("Open this on the Simulate page", help="To try robust standard errors on it."):
        state.open_in("simulate", study)
