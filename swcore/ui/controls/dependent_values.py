"""Values that depend on a slider follow it, so that no position is an error."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import streamlit as st

from swcore.errors import InputError, UndefinedError
from swcore.formatting import inline, listed
from swcore.rules.check import sweep_points
from swcore.study.prepare import prepare
from swcore.ui import state
from swcore.ui.controls.edits import Draft, schedule_of
from swcore.wording import label

# Keys of the truth that may give way, by groups in the order tried, with where each is harmless.
_CORRELATIONS = dict.fromkeys(("icc", "icc_treated", "correlations"), 0.0)
_EFFECTS = {"risk_ratio": 1.0, "risk_difference": 0.0, "effect": 0.0, "odds_ratio": 1.0}
_YIELDING = (
    {"treatment_correlation": 0.0},
    {"iac": 0.0},
    _CORRELATIONS,
    {"trend": 0.0},
    _EFFECTS,
    _CORRELATIONS | _EFFECTS | {"iac": 0.0, "trend": 0.0},
)
_HALVINGS = 6


def slide(key: str, store: Callable[[Any], None], value: Any) -> None:
    """Store a slider's value. What gave way comes back when the same slider returns."""
    draft = state.draft()
    last = st.session_state.get("slid")
    start = last[1] if last and (last[0], last[2]) == (key, draft) else copy.deepcopy(draft)
    _write(draft, copy.deepcopy(start))
    store(value)
    _keep_relations(draft, start, key)
    if not _works(draft) and _works(start):
        asked = copy.deepcopy(draft)
        _write(draft, _nearest_that_works(asked, start, key))
        st.toast(_what_followed(asked, draft))
    st.session_state["sliding"] = True
    st.session_state["slid"] = (key, start, copy.deepcopy(draft))


def _write(draft: Draft, new: Draft) -> None:
    """In place, since the controls hold the sections."""
    for name in ("design", "truth", "power"):
        if name in draft:
            values = dict(new.get(name, {}))
            draft[name].clear()
            draft[name].update(values)


def _works(draft: Draft) -> bool:
    try:
        scenario = state.scenario_of(draft)
        if scenario.analysis:
            for _, point in sweep_points(scenario):
                prepare(point)
    except (InputError, UndefinedError):
        return False
    return True


def _keep_relations(draft: Draft, start: Draft, key: str) -> None:
    design, truth, before = draft["design"], draft["truth"], start["truth"]
    iccs = [part.get(name) for part in (before, truth) for name in ("icc", "icc_treated")]
    if all(isinstance(icc, int | float) and 0 <= icc < 1 for icc in iccs):
        was, was_treated, now, _ = (icc / (1 - icc) for icc in iccs)
        if key == "icc":
            # The odds differ by the effect's variance over that within clusters, which is kept.
            odds = now + max(was_treated - was, 0)
            truth["icc_treated"] = max(round(odds / (1 + odds), 3), truth["icc"])
        elif key == "icc_treated":
            truth["icc"] = min(truth["icc"], truth["icc_treated"])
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
    if key.startswith("alpha") and "correlations" in truth and not _works(draft):
        # People who share more cannot be much less alike than those who share less.
        moved, values = int(key[-1]), truth["correlations"]
        truth["correlations"] = [
            (max if level < moved else min)(value, values[moved])
            for level, value in enumerate(values)
        ]


def _between(safe: Any, wanted: Any, share: float) -> Any:
    if isinstance(wanted, list):
        safes = safe if isinstance(safe, list) else [safe] * len(wanted)
        return [_between(*pair, share) for pair in zip(safes, wanted, strict=False)]
    if safe == wanted or not all(isinstance(end, int | float) for end in (safe, wanted)):
        return wanted
    value = safe + share * (wanted - safe)
    whole = isinstance(safe, int) and isinstance(wanted, int)
    return round(value) if whole else float(f"{value:.3g}")


def _towards(safe: Draft, wanted: Draft) -> Draft:
    """As near to `wanted` as still works, along the line from `safe`."""
    best, share = safe, 0.0
    for step in 0.5 ** np.arange(1, _HALVINGS + 1):
        tried = wanted | {
            name: {
                key: _between(safe[name].get(key, value), value, share + step)
                for key, value in wanted[name].items()
            }
            for name in ("design", "truth")
        }
        if _works(tried):
            best, share = tried, share + step
    return best


def _nearest_that_works(asked: Draft, start: Draft, key: str) -> Draft:
    """Other values give way if that is enough. If not, the slider stops where it must."""
    truth = asked["truth"]
    for group in _YIELDING:
        if key in group or (key.startswith("alpha") and "correlations" in group):
            continue
        eased = {name: _between(group[name], truth[name], 0) for name in group if name in truth}
        if eased and _works(safe := asked | {"truth": truth | eased}):
            return _towards(safe, asked)
    return _towards(start, asked)


def _what_followed(asked: Draft, draft: Draft) -> str:
    changes = [
        f"{inline(label(key))} is {', '.join(map(str, np.ravel(value)))}"
        for name in ("design", "truth")
        for key, value in draft[name].items()
        if asked[name].get(key) != value
    ]
    return f"To keep this trial possible, {listed(changes) or 'the slider went back'}."
