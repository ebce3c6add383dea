"""The design that was read from the file, as pictures."""

import numpy as np
import streamlit as st

from swcore.formatting import counted
from swcore.report.figures import trial as trial_figures
from swcore.report.sentences import trial as findings
from swcore.ui import widgets
from swcore.ui.analyse.reading import Understood
from swcore.ui.analyse.source import TrialFile
from swcore.ui.controls import pictures

_ROWS_SHOWN = 5000


def show_picture(source: TrialFile, understood: Understood) -> None:
    trial = understood.trial
    schedule, left_out = trial.schedule, sum(map(len, trial.left_out.values()))
    cells = np.where(schedule.measured, schedule.treatment, np.nan)
    unit = "period" if schedule.nesting is None else "group"
    caption = (
        f"{schedule.clusters:,} clusters by {counted(schedule.periods, unit)}; blue is "
        f"treated. {schedule.sizes.sum():,.0f} observations"
    )
    if left_out:
        caption += f"; {counted(left_out, 'row')} left out"
    ordered = cells[np.argsort(schedule.sequence, kind="stable")]
    st.html(pictures.grid(ordered, f"{caption}.", findings.describe_trial(trial), "clusters"))
    if not source.about:
        widgets.footnote(": ".join(filter(None, [source.name, understood.columns])))


def show_understood(source: TrialFile, understood: Understood) -> None:
    trial = understood.trial
    widgets.finding(findings.describe_trial(trial))
    grid = trial_figures.design_grid(trial.schedule, clusters=trial.clusters, periods=trial.periods)
    course = trial_figures.outcome_over_time(
        trial.schedule,
        trial.observed.cells().means[0, ..., -1],
        "Share with the event" if trial.kind.family.one_event else f"Mean of {trial.outcome}"[:60],
        "Outcome over time, by sequence",
        by_sequence=True,
        periods=trial.periods,
    )
    widgets.panels([grid, course], "understood")
    widgets.show_notes(understood.notes, open_up_to=10)
    if trial.left_out:
        rows = source.keep("left-out", understood.key, trial.left_out_table)
        widgets.table(rows.head(_ROWS_SHOWN), height=200)
        widgets.download_table("Download every row left out", rows, "left-out.csv")
