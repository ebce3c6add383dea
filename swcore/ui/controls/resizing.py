"""Values typed for each period or sequence follow the design when its shape changes."""

import numpy as np
import streamlit as st

from swcore.design.patterns import format_grid, parse_grid
from swcore.design.schedule import build_pattern
from swcore.errors import InputError
from swcore.scenario.model import KEYS
from swcore.ui import state
from swcore.ui.controls.edits import readable


def follow_shape() -> None:
    draft = state.draft()
    scenario = readable(draft)
    try:
        shape = build_pattern(scenario.design).shape
        sizes = scenario.design.sizes and parse_grid(scenario.design.sizes, "sizes", np.inf)
    except InputError:
        return
    before = st.session_state.get("shape", shape)
    st.session_state["shape"] = shape
    if shape == before:
        return
    truth, periods, changes = scenario.truth, shape[1], {}
    # A new sequence or period copies the last.
    rows = np.minimum(np.arange(shape[0]), before[0] - 1)
    columns = np.minimum(np.arange(periods), before[1] - 1)
    if isinstance(sizes, np.ndarray) and sizes.shape[1] == before[1]:
        filled = np.where(np.isnan(sizes), np.rint(np.nanmean(sizes)), sizes)[:, columns]
        draft["design"]["sizes"] = format_grid(filled[rows] if len(sizes) == before[0] else filled)
    for key in ("trend_values", "calendar_values"):
        if len(values := getattr(truth, key) or ()) == before[1]:
            changes[key] = np.array(values)[columns].tolist()
    if truth.lag_correlations and len(truth.lag_correlations) < periods - 1:
        changes["lag_correlations"] = KEYS["lag_correlations"].start(periods=periods)
    if truth.period_matrix and len(truth.period_matrix) != periods:
        cropped = [list(row[:periods]) for row in truth.period_matrix[:periods]]
        changes["period_matrix"] = (
            cropped if len(cropped) == periods else KEYS["period_matrix"].start(periods=periods)
        )
    draft["truth"] |= changes
    if changes or sizes is not None:
        st.toast("What you typed for each period was refitted to the new design. Check it.")
