"""Adjusts other values when a slider moves or the design changes shape, so that no position of a
control is an error."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import streamlit as st

from swcore.design.patterns import format_grid, parse_grid
from swcore.design.schedule import build_pattern
from swcore.errors import InputError, UndefinedError
from swcore.formatting import inline, listed
from swcore.rules.check import sweep_points
from swcore.scenario.model import KEYS
from swcore.study.prepare import prepare
from swcore.ui import state
from swcore.ui.controls.edits import Draft, readable, schedule_of
from swcore.wording import label

# Keys of the truth that may be shrunk, each with its null value.
_CORRELATIONS = dict.fromkeys(("icc", "icc_treated", "correlations"), 0.0)
_EFFECTS = {"risk_ratio": 1.0, "risk_difference": 0.0, "effect": 0.0, "odds_ratio": 1.0}
# The groups are tried in this order.
_SHRINKABLE = (
    {"treatment_correlation": 0.0},
    {"iac": 0.0},
    _CORRELATIONS,
    {"trend": 0.0},
    _EFFECTS,
    _CORRELATIONS | _EFFECTS | {"iac": 0.0, "trend": 0.0},
)
_HALVINGS = 6


class Slide(NamedTuple):
    """The key of the slider that moved last, the draft before its first move, and that after."""

    key: str
    start: Draft
    end: Draft


def start_of_slide(key: str) -> Draft | None:
    last = st.session_state.get("last-slide")
    return last.start if last and last.key == key else None


def slide(key: str, store: Callable[[Any], None], value: Any) -> None:
    """Store a slider's value. Moving the same slider back restores what was adjusted."""
    draft, last = state.draft(), st.session_state.get("last-slide")
    start = last.start if last and (last.key, last.end) == (key, draft) else copy.deepcopy(draft)
    _write(draft, copy.deepcopy(start))
    store(value)
    _adjust_treated_icc(draft["truth"], start["truth"], key)
    _adjust_allocation(draft, start, key)
    _order_level_correlations(draft, key)
    if not _is_valid(draft) and _is_valid(start):
        asked = copy.deepcopy(draft)
        _write(draft, _nearest_valid(asked, start, key))
        st.toast(_describe_adjustment(asked, draft))
    st.session_state["sliding"] = True
    st.session_state["last-slide"] = Slide(key, start, copy.deepcopy(draft))


def _write(draft: Draft, new: Draft) -> None:
    """In place, since the controls hold references to the sections."""
    for name in ("design", "truth", "power"):
        if name in draft:
            values = dict(new.get(name, {}))
            draft[name].clear()
            draft[name].update(values)


def _is_valid(draft: Draft) -> bool:
    try:
        scenario = state.scenario_of(draft)
        if scenario.analysis:
            for _, point in sweep_points(scenario):
                prepare(point)
    except (InputError, UndefinedError):
        return False
    return True


def _adjust_treated_icc(truth: dict[str, Any], before: dict[str, Any], key: str) -> None:
    """The ICC under treatment cannot be below that under control."""
    iccs: list[Any] = [
        part.get(name) for part in (before, truth) for name in ("icc", "icc_treated")
    ]
    if all(isinstance(icc, int | float) and 0 <= icc < 1 for icc in iccs):
        was, was_treated, now, _ = (icc / (1 - icc) for icc in iccs)
        if key == "icc":
            # Keep the difference in odds: the effect's variance over the residual variance.
            odds = now + max(was_treated - was, 0)
            truth["icc_treated"] = max(round(odds / (1 + odds), 3), truth["icc"])
        elif key == "icc_treated":
            truth["icc"] = min(truth["icc"], truth["icc_treated"])


def _adjust_allocation(draft: Draft, start: Draft, key: str) -> None:
    """A stratum needs two clusters, and a sequence one in each batch."""
    design = draft["design"]
    if key == "clusters" and isinstance(design.get("size_strata"), int):
        design["size_strata"] = min(design["size_strata"], max(design["clusters"] // 2, 1))
    batches = design["batches"] if isinstance(design.get("batches"), int) else 1
    if key == "clusters" and isinstance(design.get("sequences"), int):
        design["sequences"] = min(design["sequences"], max(design["clusters"] // batches, 1))
    elif key == "sequences" and isinstance(design.get("clusters"), int):
        design["clusters"] = max(design["clusters"], design.get("sequences", 0) * batches)
    if key == "clusters" and "clusters_per_sequence" in start["design"]:
        old, new = schedule_of(start), schedule_of(draft)
        if old and new and len(old.pattern) == len(new.pattern):
            # Each sequence keeps one cluster, and the rest are shared out as before.
            spare, extra = new.clusters - len(new.pattern), old.clusters_per_sequence - 1
            if np.ptp(extra):
                ends = np.rint(spare * np.cumsum(extra) / extra.sum()).astype(int)
                design["clusters_per_sequence"] = (np.diff(ends, prepend=0) + 1).tolist()


def _order_level_correlations(draft: Draft, key: str) -> None:
    """People who share more levels cannot be much less alike than those who share fewer."""
    truth = draft["truth"]
    if key.startswith("alpha") and "correlations" in truth and not _is_valid(draft):
        moved, values = int(key[-1]), truth["correlations"]
        truth["correlations"] = [
            (max if level < moved else min)(value, values[moved])
            for level, value in enumerate(values)
        ]


def _interpolated(safe: Any, wanted: Any, share: float) -> Any:
    if isinstance(wanted, list):
        safes = safe if isinstance(safe, list) else [safe] * len(wanted)
        return [_interpolated(*pair, share) for pair in zip(safes, wanted, strict=False)]
    if safe == wanted or not all(isinstance(end, int | float) for end in (safe, wanted)):
        return wanted
    value = safe + share * (wanted - safe)
    whole = isinstance(safe, int) and isinstance(wanted, int)
    return round(value) if whole else float(f"{value:.3g}")


def _towards(safe: Draft, wanted: Draft) -> Draft:
    """The valid draft nearest to `wanted` on the line from `safe`, by bisection."""
    best, share = safe, 0.0
    for step in 0.5 ** np.arange(1, _HALVINGS + 1):
        tried = wanted | {
            name: {
                key: _interpolated(safe[name].get(key, value), value, share + step)
                for key, value in wanted[name].items()
            }
            for name in ("design", "truth")
        }
        if _is_valid(tried):
            best, share = tried, share + step
    return best


def _nearest_valid(asked: Draft, start: Draft, key: str) -> Draft:
    """Shrink other values if that is enough. If not, stop the slider at its last valid value."""
    truth = asked["truth"]
    for group in _SHRINKABLE:
        if key in group or (key.startswith("alpha") and "correlations" in group):
            continue
        nulls = {
            name: _interpolated(group[name], truth[name], 0) for name in group if name in truth
        }
        if nulls and _is_valid(safe := asked | {"truth": truth | nulls}):
            return _towards(safe, asked)
    return _towards(start, asked)


def _describe_adjustment(asked: Draft, draft: Draft) -> str:
    changes = [
        f"{inline(label(key))} is {', '.join(map(str, np.ravel(value)))}"
        for name in ("design", "truth")
        for key, value in draft[name].items()
        if asked[name].get(key) != value
    ]
    return f"To keep this trial possible, {listed(changes) or 'the slider went back'}."


def follow_shape() -> None:
    """Values typed for each period or sequence follow the design when its shape changes."""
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
