"""Controls for what is true."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import streamlit as st

from swcore.correlation.conversion import correlation_keys
from swcore.correlation.structures import STRUCTURES
from swcore.outcomes import BASELINE_KEYS, OUTCOMES, TYPED_EFFECTS, Outcome
from swcore.rules.truth import EFFECT_KEYS
from swcore.scenario.model import KEYS
from swcore.scenario.truth import LEVEL_KEYS, CovariateSpec
from swcore.truth.means import link_of
from swcore.ui import state
from swcore.ui.controls import edits, effects
from swcore.ui.controls.fields import Fields, section, slider
from swcore.ui.widgets import mirrored, select
from swcore.wording import label, model_words

_INSTANT = "Correlation of two people measured at the same time. Over a period it averages less."


def main_controls(keys: Sequence[str] = ()) -> None:
    """The structure's correlations, then `keys`."""
    fields = section("truth")
    _correlations(fields)
    _varying_effect(fields)
    _show(fields, keys)


def _show(fields: Fields, keys: Iterable[str]) -> None:
    for key in keys:
        if key == "effect":
            _effect(fields)
        else:
            fields.show(key)


def other_controls(placed: Sequence[str] = (), *, means: bool = True) -> None:
    """The controls not in `main_controls(placed)`. Without `means`, no effect or time trend."""
    draft, fields = state.draft(), section("truth")
    outcome = OUTCOMES[fields.select("outcome", store=partial(edits.set_outcome, draft))]
    periods = draft["design"].get("kind") != "four_level"
    keys = [*BASELINE_KEYS, "effect"] if means else BASELINE_KEYS
    _show(fields, (key for key in keys if key not in placed))
    base, variant = _base_and_variant(fields)
    if variant and f"{base}-RIC" in STRUCTURES:
        bound = _variant_switch("truth.tied", base, variant == "-RIC", "-RIC", "-RI")
        st.checkbox("The effect is tied to the cluster's level (RIC)", **bound)
    with st.expander("Scale and distribution"):
        if periods:
            _correlations_or_sds(fields, outcome)
        if outcome.linear:
            _continuous_scale(fields)
        else:
            link = link_of(edits.readable(draft).truth).name
            bound = fields.bind("link", link, partial(edits.set_link, draft))
            st.selectbox("Link", outcome.links, **bound)
        fields.show("distribution")
        if periods and not STRUCTURES[base].drifts:
            fields.show("across_arms")
    if means and periods:
        with st.expander("Effect shape, trend and ageing"):
            _over_time(fields)


def _base_and_variant(fields: Fields) -> tuple[str, str]:
    current = STRUCTURES[fields["structure"]]
    return current.base, current.name.removeprefix(current.base)


def _set_structure(base: str, variant: str) -> None:
    draft = state.draft()
    name = next(name for name in (base + variant, f"{base}-RI", base) if name in STRUCTURES)
    edits.set_structure(draft, name)
    if STRUCTURES[name].has("division"):
        edits.set_levels(draft)
    if STRUCTURES[base].has("typed"):
        edits.repair_analyses(draft)


def _variant_switch(key: str, base: str, ticked: bool, on: str, off: str) -> dict[str, Any]:
    """Arguments for a checkbox that picks the variant `on` or `off` of the structure."""
    return mirrored(key, ticked, lambda new: _set_structure(base, on if new else off))


def structure_picker() -> None:
    fields, design = section("truth"), section("design")
    base, variant = _base_and_variant(fields)
    linear = OUTCOMES[fields["outcome"]].linear
    allows_drift = linear and design["sampling"] == "cross_sectional"
    offered = [
        name
        for name, structure in STRUCTURES.items()
        if name == base
        or (
            name == structure.base
            and (design["kind"] == "four_level") == structure.has("division")
            and (design["sampling"] != "cross_sectional" or not structure.follows_people)
            and (allows_drift or not structure.drifts)
        )
    ]
    bound = fields.bind("structure", base, lambda new: _set_structure(new, variant))
    titles = {name: model_words(name) for name in offered}
    select("Correlation structure", titles, label_visibility="collapsed", **bound)


def _varying_effect(fields: Fields) -> None:
    base, variant = _base_and_variant(fields)
    if f"{base}-RI" not in STRUCTURES:
        return
    about = "A random intervention effect (RI): it works better in some clusters than in others."
    bound = _variant_switch("truth.varying", base, bool(variant), "-RI", "")
    st.checkbox("The effect varies by cluster", help=about, **bound)


def _correlations(fields: Fields) -> None:
    structure = STRUCTURES[fields["structure"]]
    for key in correlation_keys(structure, as_sd=fields["cluster_sd"] is not None):
        other = KEYS[key].instead or key
        key = other if fields[key] is None and fields[other] is not None else key
        if key == "correlations":
            _level_correlations(fields)
        elif key == "period_matrix":
            fields.rows(key, numeric=True)
        elif key == "icc" and structure.drifts:
            instant = replace(KEYS[key], title="ICC (at one instant)", help=_INSTANT)
            slider(instant, fields.key(key), fields[key] or 0, partial(fields.store, key))
        else:
            fields.show(key)


def _level_correlations(fields: Fields) -> None:
    values = fields["correlations"] or [0.0, 0.0, 0.0]

    def store(level: int, value: float) -> None:
        fields.store("correlations", [*values[:level], value, *values[level + 1 :]])

    for level, (name, key) in enumerate(LEVEL_KEYS.items()):
        if level != 1 or STRUCTURES[fields["structure"]].has("provider"):
            slider(key, f"truth.{name}", values[level], partial(store, level))


def _effect(fields: Fields) -> None:
    outcome = OUTCOMES[fields["outcome"]]
    if fields["effect_shape"] == "general":
        fields.show("effect_values")
        return
    if outcome.linear:
        fields.show("effect")
        return
    key = next((key for key in TYPED_EFFECTS if fields[key] is not None), "effect")
    forms = {name: label(name) for name in outcome.effect_keys}
    forms["effect"] = "Effect on the link scale"
    with st.container():
        bound = mirrored("truth.form", key, partial(edits.set_effect_form, state.draft()))
        select("Effect, typed as", forms, help="Switching converts the value.", **bound)
        fields.number(key, forms[key], step=0.1 if key.endswith("ratio") else 0.01)


def _radio(title: str, options: dict[str, str], chosen: str, about: str, store: Any) -> None:
    bound = mirrored(f"either-{title}", chosen, store)
    st.radio(title, list(options), format_func=options.__getitem__, help=about, **bound)


def _correlations_or_sds(fields: Fields, outcome: Outcome) -> None:
    draft = state.draft()
    if outcome.linear:
        ways = {"icc": "Correlations (ICC, CAC)", "sd": "Standard deviations"}
        about = "Switching converts the values."
    else:
        ways = {"icc": "Marginal model (correlations)", "sd": "Mixed model (SDs on the link scale)"}
        about = "A marginal model's effect is the population's; a mixed model's is a cluster's own."

    def store(way: str) -> None:
        edits.set_structure(draft, fields["structure"], as_sd=way == "sd")

    _radio("Type the truth as", ways, "icc" if fields["cluster_sd"] is None else "sd", about, store)


def _continuous_scale(fields: Fields) -> None:
    def pick_key(title: str, keys: list[str], old: str, about: str, fallback: float) -> None:
        store = partial(edits.switch_key, state.draft(), old, fallback=fallback)
        _radio(title, {key: label(key) for key in keys}, old, about, store)

    scale = "residual_sd" if fields["total_sd"] is None else "total_sd"
    if fields["cluster_sd"] is None:
        about = "Papers and calculators differ in this."
        pick_key("Scale given by", ["residual_sd", "total_sd"], scale, about, 1.0)
        if STRUCTURES[fields["structure"]].has("treatment"):
            old = "icc_treated" if fields["treatment_sd"] is None else "treatment_sd"
            about = "Switching converts the value."
            pick_key("Varying effect given by", ["icc_treated", "treatment_sd"], old, about, 0.2)
    fields.show(scale)


def _over_time(fields: Fields) -> None:
    draft = state.draft()
    fields.select("effect_shape", store=partial(edits.set_effect_shape, draft))
    fields.show(*(key for shape, key in EFFECT_KEYS.items() if shape != "general"))
    effects.varying_controls()
    effects.estimand_control()
    fields.show("trend", "season_amplitude")
    if fields["season_amplitude"]:
        fields.show("season_length")
    fields.show("trend_values")

    def switch(ageing: bool) -> None:
        fields.store("covariate", {"coefficient": KEYS["coefficient"].typical} if ageing else None)
        edits.repair_analyses(draft)

    bound = fields.bind("covariate", fields["covariate"] is not None, switch)
    st.toggle("Age affects the outcome", **bound)
    if fields["covariate"] is not None:
        Fields("truth.covariate", [draft["truth"]["covariate"]]).show(*CovariateSpec.model_fields)
