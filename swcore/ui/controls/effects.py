"""Controls for how the true effect varies, and for the estimand."""

from collections.abc import Callable
from functools import partial

import numpy as np
import streamlit as st

from swcore.design.estimand import estimand_titles
from swcore.errors import InputError
from swcore.rules.check import checked
from swcore.scenario.keys import Key, needing
from swcore.scenario.model import KEYS, AnalysisSpec, Scenario
from swcore.study.prepare import prepare
from swcore.truth.means import effect_curve, follows_calendar, is_conditional, link_of
from swcore.ui import state
from swcore.ui.controls import edits
from swcore.ui.controls.fields import Fields, slider
from swcore.ui.widgets import mirrored

_MOST_SLIDERS = 6
_STARTING_SIZE_CV = 0.6  # The truth can vary with size only if sizes vary.
# Each way in which the truth can vary: its title and its keys. The first key switches it on.
_WAYS = {
    "Calendar time": ("calendar_slope", "calendar_values"),
    "Anticipation": ("anticipation", "anticipation_periods"),
    "Cluster size": ("size_effect", "size_baseline"),
    "Batch": ("batch_trend",),
}


def curve_controls(prefix: str) -> None:
    """A slider for the effect at each time on treatment. Moving one makes the shape general."""
    draft = state.draft()
    truth, schedule = edits.readable(draft).truth, edits.schedule_of(draft)
    if schedule is None or schedule.nesting is not None or not schedule.exposure_times.size:
        return
    curve = effect_curve(truth, np.arange(1, schedule.exposure_times[-1] + 1))
    times, link = schedule.exposure_times[:_MOST_SLIDERS].tolist(), link_of(truth).name

    def store(time: int, value: float) -> None:
        before = effect_curve(edits.readable(draft).truth, np.arange(1, len(curve) + 1))
        values = [float(f"{each:.4g}") for each in before]
        stop = len(values) if time == times[-1] else time
        values[time - 1 : stop] = [value] * (stop - time + 1)
        edits.set_effect_shape(draft, "general")
        draft["truth"] |= {"effect_values": values}
        if not truth.kind.linear:
            draft["truth"]["link"] = link

    spread = truth.total_sd or truth.residual_sd or 1
    scale = 10.0 ** round(float(np.log10(spread)))
    for time in times:
        later = " or more" if time == times[-1] < len(curve) else ""
        title = f"After {time}{later} {'periods' if time > 1 else 'period'}"
        if link != "identity":
            title += f" ({link})"
        key = Key(title, slider=(-scale, scale, scale / 100))
        value = float(f"{curve[time - 1]:.4g}")
        slider(key, f"{prefix}truth.effect_{time}", value, partial(store, time))


def _set_ways(ways: list[str]) -> None:
    draft = state.draft()
    truth, design = draft["truth"], draft["design"]
    for way, keys in _WAYS.items():
        if way not in ways:
            edits.drop(truth, keys)
        elif not any(key in truth for key in keys):
            truth[keys[0]] = 0.0 if _risk_may_leave_range(draft) else KEYS[keys[0]].typical
            if "size_effect" in keys and "sizes" not in design:
                design.pop("size_distribution", None)
                design["size_cv"] = design.get("size_cv") or _STARTING_SIZE_CV
    edits.repair_analyses(draft)


def _risk_may_leave_range(draft: edits.Draft) -> bool:
    """On the identity and log scales, a typical change can take a risk outside 0 to 1."""
    truth = edits.readable(draft).truth
    return truth.kind.family.one_event and link_of(truth).name != "logit"


def varying_controls(prefix: str = "", *, typed: bool = True) -> None:
    """The other ways in which the truth varies. Without `typed`, no number boxes are shown."""
    draft = state.draft()
    fields, scenario = Fields("truth", [draft["truth"]], prefix), edits.readable(draft)
    truth = scenario.truth
    mixed = is_conditional(truth) and link_of(truth).name != "identity"
    possible = {
        "Cluster size": truth.kind.linear or mixed,
        "Batch": scenario.design.batches is not None,
    }
    chosen = [way for way, keys in _WAYS.items() if any(fields[k] != KEYS[k].default for k in keys)]
    st.pills(
        "The truth also varies with",
        [way for way in _WAYS if possible.get(way, True) or way in chosen],
        selection_mode="multi",
        help="Anticipation moves the outcome before the switch. Cluster size makes sizes unequal.",
        **mirrored(f"{prefix}truth.ways", chosen, _set_ways),
    )
    for way in chosen:
        fields.show(*(key for key in _WAYS[way] if typed or KEYS[key].slider))


def estimand_control(prefix: str = "") -> None:
    draft = state.draft()
    if schedule := edits.schedule_of(draft):
        fields = Fields("", [draft], prefix)
        fields.select("estimand", estimand_titles(schedule), "Estimand (the target)")


def flexible_rival(scenario: Scenario) -> Callable[[], None] | None:
    """A callback that adds the first analysis with an effect for each time, if that can run."""
    truth, data = scenario.truth, scenario.to_dict()
    by_period = follows_calendar(truth) and truth.effect_shape == "constant"
    first = data["analysis"][0]
    rival = {key: first[key] for key in first.keys() - {"label", "permutations"}}
    rival["effect"] = "calendar" if by_period else "general"
    edits.drop(rival, needing(AnalysisSpec, "effect"))
    try:
        study = prepare(checked(data | {"analysis": [*data["analysis"], rival]}))
    except InputError:
        return None
    if not study.models[-1].mean.differences.size:
        return None
    return lambda: state.draft()["analysis"].append(rival)
