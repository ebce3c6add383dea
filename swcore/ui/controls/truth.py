"""Controls for what is true."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import streamlit as st

from swcore.correlation.conversion import correlation_keys
from swcore.correlation.structures import STRUCTURES
from swcore.outcomes import BASELINE_KEYS, OUTCOMES, TYPED_EFFECTS
from swcore.rules.truth import EFFECT_KEYS
from swcore.scenario.model import KEYS
from swcore.scenario.truth import LEVEL_KEYS, CovariateSpec
from swcore.truth.means import link_of
from swcore.ui import state
from swcore.ui.controls import edits, effects
from swcore.ui.controls.fields import Fields, section, slider
from swcore.ui.widgets import mirrored
from swcore.wording import label, model_words

_INSTANT = "Correlation of two people measured at the same time. Over a period it averages less."


def main_controls(keys: Sequence[str] = ()) -> None:
    """The structure's correlations, then `keys`."""
    fields = section("truth")
    correlation_fields(fields)
    if f"{_base_and_variant(fields)[0]}-RI" in STRUCTURES:
        _varying_effect(fields)
    _show(fields, keys)


def _show(fields: Fields, keys: Iterable[str]) -> None:
    for key in keys:
        if key == "effect":
            _effect(fields, fields["outcome"])
        else:
            fields.show(key)


def other_controls(placed: Sequence[str] = (), *, means: bool = True) -> None:
    """All that `main_controls(placed)` leaves. Without `means`, no effect or time trend."""
    draft, fields = state.draft(), section("truth")
    outcome = fields.select("outcome", store=partial(edits.set_outcome, draft))
    periods = draft["design"].get("kind") != "four_level"
    _show(fields, (k for k in (*BASELINE_KEYS, *["effect"] * means) if k not in placed))
    base, variant = _base_and_variant(fields)
    if variant and f"{base}-RIC" in STRUCTURES:
        st.checkbox(
            "The effect is tied to the cluster's level (RIC)",
            **mirrored(
                "truth.tied", variant == "-RIC", lambda on: _set(base, "-RIC" if on else "-RI")
            ),
        )
    with st.expander("Scale and distribution"):
        _typing(fields, outcome, periods=periods)
        fields.show("distribution", *["across_arms"] * (periods and not STRUCTURES[base].drifts))
    if means and periods:
        with st.expander("Effect shape, trend and ageing"):
            _over_time(fields)


def _base_and_variant(fields: Fields) -> tuple[str, str]:
    current = STRUCTURES[fields["structure"]]
    return current.base, current.name.removeprefix(current.base)


def _set(base: str, variant: str) -> None:
    draft = state.draft()
    name = next(name for name in (base + variant, f"{base}-RI", base) if name in STRUCTURES)
    edits.set_structure(draft, name)
    if STRUCTURES[name].has("division"):
        edits.set_levels(draft)
    if STRUCTURES[base].has("typed"):
        edits.repair_analyses(draft)


def structure_picker(*, labelled: bool = True) -> None:
    fields, design = section("truth"), section("design")
    base, variant = _base_and_variant(fields)
    linear = OUTCOMES[fields["outcome"]].linear
    once_each_continuous = linear and design["sampling"] == "cross_sectional"
    offered = [
        name
        for name, structure in STRUCTURES.items()
        if name == base
        or (
            name == structure.base
            and (design["kind"] == "four_level") == structure.has("division")
            and (design["sampling"] != "cross_sectional" or not structure.follows_people)
            and (once_each_continuous or not structure.drifts)
        )
    ]
    st.selectbox(
        "Correlation structure",
        offered,
        format_func=model_words,
        label_visibility="visible" if labelled else "collapsed",
        **fields.bind("structure", base, lambda new: _set(new, variant)),
    )


def _varying_effect(fields: Fields) -> None:
    base, variant = _base_and_variant(fields)
    st.checkbox(
        "The effect varies by cluster",
        help="A random intervention effect (RI): it works better in some clusters than in others.",
        **mirrored("truth.varying", bool(variant), lambda on: _set(base, "-RI" * on)),
    )


def correlation_fields(fields: Fields) -> None:
    structure = STRUCTURES[fields["structure"]]
    for key in correlation_keys(structure, as_sd=fields["cluster_sd"] is not None):
        other = KEYS[key].instead or key
        key = other if fields[key] is None and fields[other] is not None else key
        if key == "correlations":
            _four_level(fields)
        elif key == "period_matrix":
            fields.rows(key, numeric=True)
        elif key == "icc" and structure.drifts:
            instant = replace(KEYS[key], title="ICC (at one instant)", help=_INSTANT)
            slider(instant, fields.key(key), fields[key] or 0, partial(fields.store, key))
        else:
            fields.show(key)


def _four_level(fields: Fields) -> None:
    values = fields["correlations"] or [0.0, 0.0, 0.0]

    def store(level: int, value: float) -> None:
        fields.store(
            "correlations", [value if index == level else old for index, old in enumerate(values)]
        )

    for level, (name, key) in enumerate(LEVEL_KEYS.items()):
        if level != 1 or STRUCTURES[fields["structure"]].has("provider"):
            slider(key, f"truth.{name}", values[level], partial(store, level))


def _effect(fields: Fields, outcome: str) -> None:
    if fields["effect_shape"] == "general":
        fields.show("effect_values")
        return
    key = next((key for key in TYPED_EFFECTS if fields[key] is not None), "effect")
    if OUTCOMES[outcome].linear:
        fields.show("effect")
        return
    forms = {name: label(name) for name in OUTCOMES[outcome].effect_keys}
    forms["effect"] = "Effect on the link scale"
    with st.container():
        bound = mirrored("truth.form", key, partial(edits.set_effect_form, state.draft()))
        st.selectbox(
            "Effect, typed as",
            list(forms),
            format_func=forms.__getitem__,
            help="Switching converts the value.",
            **bound,
        )
        fields.number(key, forms[key], step=0.1 if key.endswith("ratio") else 0.01)


def _either(title: str, options: dict[str, str], chosen: str, about: str, store: Any) -> None:
    st.radio(
        title,
        list(options),
        format_func=options.__getitem__,
        help=about,
        **mirrored(f"either-{title}", chosen, store),
    )


def _typing(fields: Fields, outcome: str, *, periods: bool) -> None:
    draft, as_sd = state.draft(), fields["cluster_sd"] is not None
    if periods:
        ways = {"icc": "Correlations (ICC, CAC)", "sd": "Standard deviations"}
        about = "Switching converts the values."
        if not OUTCOMES[outcome].linear:
            ways = {
                "icc": "Marginal model (correlations)",
                "sd": "Mixed model (SDs on the link scale)",
            }
            about = (
                "A marginal model's effect is the population's; a mixed model's is a cluster's own."
            )
        _either(
            "Type the truth as",
            ways,
            "sd" if as_sd else "icc",
            about,
            lambda way: edits.set_structure(draft, fields["structure"], as_sd=way == "sd"),
        )
    if not OUTCOMES[outcome].linear:
        links = OUTCOMES[outcome].links
        st.selectbox(
            "Link",
            links,
            **fields.bind(
                "link", link_of(edits.readable(draft).truth).name, partial(edits.set_link, draft)
            ),
        )
        return
    key = "total_sd" if fields["total_sd"] is not None else "residual_sd"
    if not as_sd:
        spreads = {name: label(name) for name in ("residual_sd", "total_sd")}
        _either(
            "Scale given by",
            spreads,
            key,
            "Papers and calculators differ in this.",
            lambda new: edits.switch_key(draft, key, new, 1.0),
        )
        if STRUCTURES[fields["structure"]].has("treatment"):
            old = "treatment_sd" if fields["treatment_sd"] is not None else "icc_treated"
            ways = {name: label(name) for name in ("icc_treated", "treatment_sd")}
            _either(
                "Varying effect given by",
                ways,
                old,
                "Switching converts the value.",
                lambda new: edits.switch_key(draft, old, new, 0.2),
            )
    fields.show(key)


def _over_time(fields: Fields) -> None:
    draft = state.draft()
    fields.select("effect_shape", store=partial(edits.set_effect_shape, draft))
    fields.show(*(key for shape, key in EFFECT_KEYS.items() if shape != "general"))
    effects.varying_controls()
    effects.estimand_control()
    fields.show("trend", "season_amplitude", *["season_length"] * bool(fields["season_amplitude"]))
    fields.show("trend_values")

    def switch(ageing: bool) -> None:
        fields.store("covariate", {"coefficient": KEYS["coefficient"].typical} if ageing else None)
        edits.repair_analyses(draft)

    st.toggle(
        "Age affects the outcome",
        **fields.bind("covariate", fields["covariate"] is not None, switch),
    )
    if fields["covariate"] is not None:
        Fields("truth.covariate", [draft["truth"]["covariate"]]).show(*CovariateSpec.model_fields)
