"""Correlations and variance components side by side; either can be edited."""

import copy
from functools import partial
from typing import Any

import numpy as np
import streamlit as st

from swcore import wording
from swcore.arrays import Floats, bisect
from swcore.correlation.conversion import cluster_mean_correlation, components_of, correlation_keys
from swcore.correlation.resolved import resolve
from swcore.correlation.structures import Structure
from swcore.design.attendance import overlap
from swcore.design.schedule import Schedule
from swcore.scenario.model import KEYS, Scenario
from swcore.scenario.variances import COMPONENTS
from swcore.study import matrices
from swcore.ui import state
from swcore.ui.controls import edits
from swcore.ui.widgets import finding, mirrored


def _mean_correlation(
    scenario: Scenario, schedule: Schedule, changes: dict[str, float] | None = None
) -> float:
    shares = overlap(scenario.design, schedule.periods)[~np.eye(schedule.periods, dtype=bool)]
    size = float(schedule.sizes[schedule.measured].mean())
    parts = components_of(scenario.truth, schedule, changes)
    return cluster_mean_correlation(parts, schedule.periods, size, float(shares.mean()))


def show_conversion(scenario: Scenario, schedule: Schedule) -> None:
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
        for key in (*correlation_keys(structure, as_sd=as_sd), scale):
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
    key = "cac" if "cac" in correlation_keys(structure) else "icc"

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
