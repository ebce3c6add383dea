"""Controls for who is measured when."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import streamlit as st

from swcore import limits
from swcore.design.patterns import format_grid, parse_grid
from swcore.errors import InputError
from swcore.io.design_grid import read_design_grid
from swcore.truth.sizes import is_informative
from swcore.ui import state
from swcore.ui.controls import edits
from swcore.ui.controls.fields import Fields, format_numbers, parse_numbers, section, slider
from swcore.ui.widgets import mirrored, select, show_problems

_SAMPLING = {
    "cross_sectional": "New people each period",
    "closed_cohort": "Closed cohort",
    "churn": "Open cohort: core group",
    "attrition": "Open cohort: attrition",
}


def clusters() -> None:
    fields, schedule = section("design"), edits.schedule_of(state.draft())

    def store(count: int) -> None:
        fields.store("clusters_per_sequence", None)
        fields.store("clusters", count)

    fields.slide("clusters", schedule.clusters if schedule else 0, store)


def size() -> None:
    fields = section("design")
    if fields["sizes"] is not None:
        st.caption("Each cell has its own size, under More.")
    elif fields["kind"] == "four_level":
        unit = "division" if fields["providers"] == 1 else "provider"
        key = replace(fields.declared("size"), title=f"People a {unit}")
        slider(key, fields.key("size"), fields["size"] or 0, partial(fields.store, "size"))
    else:
        fields.slide("size")


def other_controls() -> None:
    """All but `clusters` and `size`."""
    draft, fields = state.draft(), section("design")
    schedule = edits.schedule_of(draft)
    kind = fields.select("kind", store=partial(edits.set_kind, draft))
    if kind in ("stepped_wedge", "staircase"):
        fields.whole("sequences", otherwise=_sequences_per_batch(fields))
    elif kind in ("parallel", "crossover"):
        fields.whole("periods", otherwise=1 if kind == "parallel" else 2)
    fields.show("divisions")
    if draft["truth"].get("structure") != "THREE-LEVEL":
        fields.show("providers")
    fields.show("randomised_level", "control_share")
    if kind != "four_level":
        _sampling(fields)
    if kind == "custom":
        _custom_grid(fields)
    with st.expander("Periods, allocation and unequal sizes"):
        if kind in ("stepped_wedge", "parallel"):
            fields.whole("baseline_periods", otherwise=int(kind == "stepped_wedge"))
        fields.show("control_periods", "treated_periods", "transition_periods", "follow_up_periods")
        if fields.declared("batches").applies(fields.__getitem__):
            _batches(fields)
        if kind != "four_level":
            _allocation(fields, schedule.clusters if schedule else 8)
        _sizes(fields, kind)


def _sequences_per_batch(fields: Fields) -> int | None:
    schedule = edits.schedule_of(state.draft())
    return len(schedule.pattern) // (fields["batches"] or 1) if schedule else None


def _batches(fields: Fields) -> None:
    def store(count: int) -> None:
        each = _sequences_per_batch(fields) or 1
        fields.store("batches", count if count > 1 else None)
        if fields["clusters"] is not None:
            fields.store("clusters", max(fields["clusters"], count * each))
        edits.repair_analyses(state.draft())

    shown = fields.bind("batches", fields["batches"] or 1, store)
    st.number_input(fields.title("batches"), min_value=1, **shown)
    fields.show("batch_gap")


def _sampling(fields: Fields) -> None:
    choice = fields["sampling"]
    if choice == "open_cohort":
        choice = "churn" if fields["attrition"] is None else "attrition"
    bound = fields.bind("sampling", choice, partial(edits.set_sampling, state.draft()))
    select("Who is measured", _SAMPLING, **bound)
    if choice in ("churn", "attrition"):
        fields.show(choice, "leavers", "leaver_count")


def _allocation(fields: Fields, clusters: int) -> None:
    def store(text: str) -> None:
        counts = parse_numbers(text)
        fields.store("clusters_per_sequence", counts or None)
        fields.store("clusters", None if counts else clusters)

    shown = format_numbers(fields["clusters_per_sequence"] or [])
    bound = fields.bind("clusters_per_sequence", shown, store)
    st.text_input("Clusters in each sequence", placeholder="As even as possible", **bound)


def _sizes(fields: Fields, kind: str) -> None:
    def switch(by_cell: bool) -> None:
        schedule = edits.schedule_of(state.draft())
        for key in ("size", "size_cv", "size_distribution", "size_strata", "sizes"):
            fields.store(key, None)
        size = round(schedule.sizes[schedule.measured].mean()) if schedule else 20
        if by_cell and schedule:
            fields.store("sizes", format_grid(np.where(np.isnan(schedule.pattern), np.nan, size)))
        else:
            fields.store("size", size)

    if kind != "four_level":
        bound = mirrored("by-cell", fields["sizes"] is not None, switch)
        st.toggle(
            "Give a size for each cell", help="Type the people in every cluster-period.", **bound
        )
    if fields["sizes"] is not None:
        fields.rows("sizes", "People in each cell")
        return
    fields.show("size_cv")
    by_period = fields["sampling"] == "cross_sectional" and kind != "four_level"
    if fields["size_cv"] and by_period and not is_informative(edits.readable(state.draft()).truth):
        fields.show("size_distribution")
    if fields["size_strata"] > 1 or (fields["size_cv"] and kind != "four_level"):
        fields.show("size_strata")


def _set_pattern(rows: list[str]) -> None:
    design, schedule = state.draft()["design"], edits.schedule_of(state.draft())
    if len(rows) != len(design.get("pattern") or ()):
        edits.drop(design, ["clusters_per_sequence", "sequences"])
        design["clusters"] = max(
            schedule.clusters if schedule else design.get("clusters", 0), len(rows), 2
        )
    design["pattern"] = rows
    # A new key makes the editor forget its own record of edits.
    st.session_state["grid-version"] = st.session_state.get("grid-version", 0) + 1


def _custom_grid(fields: Fields) -> None:
    pattern = edits.readable(state.draft()).design.pattern or ["0,1"]
    try:
        grid = parse_grid(pattern, "design.pattern", 1)
    except InputError:
        fields.rows("pattern", "Grid")
        return

    def resize(axis: int, count: int) -> None:
        index = np.minimum(np.arange(count), grid.shape[axis] - 1)
        _set_pattern(format_grid(grid.take(index, axis)))

    columns = st.columns(2)
    for axis, (column, name) in enumerate(zip(columns, ("Sequences", "Periods"), strict=True)):
        bound = mirrored(f"grid-{name}", grid.shape[axis], partial(resize, axis))
        about = f"{name} in the grid; new ones copy the last."
        column.number_input(name, 1, max(limits.PERIODS, grid.shape[axis]), help=about, **bound)
    st.caption("A row is a sequence. Type 0 for control, 1 for treated, or delete for unmeasured.")
    frame = pd.DataFrame(grid, columns=[str(period + 1) for period in range(grid.shape[1])])
    key = f"grid-{st.session_state.get('grid-version', 0)}"

    def edited() -> None:
        for row, cells in st.session_state[key]["edited_rows"].items():
            for column, value in cells.items():
                grid[int(row), int(column) - 1] = np.nan if value is None else value
        _set_pattern(format_grid(grid))

    cell = st.column_config.NumberColumn(min_value=0, max_value=1, step=0.01, format="%g", width=40)
    cells = dict.fromkeys(frame, cell)
    st.data_editor(
        frame, key=key, on_change=edited, hide_index=True, column_config=cells, placeholder=""
    )
    _grid_upload()


def _grid_upload() -> None:
    def uploaded() -> None:
        file: Any = st.session_state["grid-file"]
        st.session_state["grid-problems"] = ()
        try:
            if file is not None:
                _set_pattern(read_design_grid(file.getvalue(), file.name))
        except InputError as error:
            st.session_state["grid-problems"] = error.problems

    about = (
        "CSV or Excel with a row for each sequence and 0, 1 or blank, as the Shiny CRT "
        "calculator takes."
    )
    st.file_uploader(
        "Or upload a grid", key="grid-file", on_change=uploaded, help=about, max_upload_size=1
    )
    problems = st.session_state.get("grid-problems")
    if problems and st.session_state["grid-file"] is not None:
        show_problems(problems, "The grid was not changed:")
