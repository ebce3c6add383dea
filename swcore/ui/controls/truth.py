"""Controls for what is true."""

from functools import partial
from typing import Any

import streamlit as st

from swcore.correlation.conversion import correlation_keys
from swcore.correlation.structures import STRUCTURES
from swcore.families import OUTCOMES
from swcore.rules.outcome import BASELINE_KEYS
from swcore.rules.truth import EFFECT_KEYS
from swcore.scenario.sweep import CORRELATION_LEVELS
from swcore.truth.means import TYPED_EFFECTS, link_of
from swcore.ui import state
from swcore.ui.controls import edits
from swcore.ui.controls.fields import Fields, section, slider
from swcore.ui.widgets import mirrored, remembered
from swcore.wording import label

_SLIDERS = {
    "icc": (0, 0.5, 0.005),
    "icc_treated": (0, 0.5, 0.005),
    "cac": (0, 1, 0.01),
    "iac": (0, 0.99, 0.01),
    "lasting_share": (0, 1, 0.01),
    "treatment_correlation": (-1, 1, 0.01),
    "slope_correlation": (-1, 1, 0.01),
}
_TITLES = {
    "icc": "ICC (within a period)",
    "cac": "CAC (kept between periods)",
    "iac": "IAC (within a person)",
    "icc_treated": "ICC under the intervention",
}
_VARIANTS = {
    "": "The same in every cluster",
    "-RI": "Varies between clusters (RI)",
    "-RIC": "Varies with the cluster's level (RIC)",
}
_SHAPES = {
    "constant": "Constant",
    "delayed": "Delayed",
    "linear": "Linear in time on treatment",
    "general": "Typed for each time",
    "saturating": "Saturating",
}


def truth_controls(*, means: bool = True) -> None:
    """Without `means`, the effect and the time trend are left out."""
    draft, fields = state.draft(), section("truth")
    outcomes = {"continuous": "Continuous", "binary": "Binary (yes or no)", "count": "Count"}
    outcome = fields.select("outcome", outcomes, store=partial(edits.set_outcome, draft))
    periods = draft["design"].get("kind") != "four_level"
    if periods:
        _structure(fields)
    correlation_fields(fields)
    if outcome == "binary":
        fields.slide("p_control", 0.01, 0.99, 0.005)
    elif outcome == "count":
        fields.number(BASELINE_KEYS[outcome], step=0.5)
    if means:
        _effect(fields, outcome)
    with st.expander("More on the truth"):
        st.toggle(
            "Type exact values",
            help="Boxes to type in, in place of sliders.",
            **remembered("exact", state.view().get("exact") is True),
        )
        _typing(fields, outcome, periods=periods)
        if outcome == "continuous":
            fields.select("distribution", ("normal", "skewed", "heavy_tailed"), "Random effects")
        if periods:
            fields.slide("across_arms", 0, 1, 0.05, otherwise=1)
    if means and periods:
        with st.expander("Effect shape, trend and ageing"):
            _over_time(fields)


def _structure(fields: Fields) -> None:
    draft = state.draft()
    current = STRUCTURES[fields["structure"]]
    variant = current.name.removeprefix(current.base)
    repeated = draft["design"].get("sampling", "cross_sectional") != "cross_sectional"
    bases = {
        name: f"{name}: {structure.title.lower()}"
        for name, structure in STRUCTURES.items()
        if name == current.base
        or (
            name == structure.base
            and not structure.has("division")
            and (repeated or not structure.follows_people)
        )
    }

    def store(base: str, suffix: str) -> None:
        edits.set_structure(
            draft, next(name for name in (base + suffix, f"{base}-RI", base) if name in STRUCTURES)
        )
        if STRUCTURES[base].has("typed"):
            edits.repair_analyses(draft)

    bound = fields.bind("structure", current.base, lambda base: store(base, variant))
    st.selectbox("Correlation structure", list(bases), format_func=bases.__getitem__, **bound)
    st.caption(STRUCTURES[current.base].meaning)
    st.selectbox(
        "The intervention's effect",
        [suffix for suffix in _VARIANTS if current.base + suffix in STRUCTURES],
        format_func=_VARIANTS.__getitem__,
        help=(
            "A random intervention effect: the intervention works better in some clusters "
            "than in others."
        ),
        **mirrored("truth.variant", variant, partial(store, current.base)),
    )


def correlation_fields(fields: Fields) -> None:
    structure = STRUCTURES[fields["structure"]]
    for key in correlation_keys(structure, as_sd=fields["cluster_sd"] is not None):
        other = {"icc_treated": "treatment_sd", "treatment_sd": "icc_treated"}.get(key, key)
        key = other if fields[key] is None and fields[other] is not None else key
        if key == "correlations":
            _four_level(fields)
        elif key == "lag_correlations":
            fields.numbers(key)
        elif key == "period_matrix":
            fields.rows(key, "Correlation between periods", numeric=True)
        elif key in _SLIDERS:
            fields.slide(key, *_SLIDERS[key], _TITLES.get(key, ""))
        else:
            fields.number(key, step=0.01 if key == "slope_sd" else 0.05)


def _four_level(fields: Fields) -> None:
    values = fields["correlations"] or [0.0, 0.0, 0.0]

    def store(level: int, value: float) -> None:
        fields.store(
            "correlations", [value if index == level else old for index, old in enumerate(values)]
        )

    for level, key in enumerate(CORRELATION_LEVELS):
        bound = mirrored(f"truth.{key}", float(values[level]), partial(store, level))
        about = f"α{level}: the correlation of two people who share no more than this."
        slider(label(key), values[level], (0, 0.6, 0.001), bound | {"help": about})


def _effect(fields: Fields, outcome: str) -> None:
    if fields["effect_shape"] == "general":
        fields.numbers("effect_values", "Effect in each treated period")
        return
    key = next((key for key in TYPED_EFFECTS if fields[key] is not None), "effect")
    if outcome == "continuous":
        fields.number("effect", "Effect (difference in means)")
        return
    forms = {name: label(name) for name, (owner, _) in TYPED_EFFECTS.items() if owner == outcome}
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
        if outcome != "continuous":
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
    if outcome != "continuous":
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
        spreads = {"residual_sd": "Residual SD", "total_sd": "Total SD"}
        _either(
            "Scale given by",
            spreads,
            key,
            "Papers and calculators differ in this.",
            lambda new: edits.switch_key(draft, key, new, 1.0),
        )
        if STRUCTURES[fields["structure"]].has("treatment"):
            old = "treatment_sd" if fields["treatment_sd"] is not None else "icc_treated"
            ways = {"icc_treated": "Treated ICC", "treatment_sd": "SD of the effect"}
            _either(
                "Varying effect given by",
                ways,
                old,
                "Switching converts the value.",
                lambda new: edits.switch_key(draft, old, new, 0.2),
            )
    fields.number(key, step=0.1, otherwise=1.0)


def _over_time(fields: Fields) -> None:
    draft = state.draft()
    shape = fields.select("effect_shape", _SHAPES, store=partial(edits.set_effect_shape, draft))
    if shape == "delayed":
        fields.numbers("effect_fractions", "Share reached in the first periods")
    elif shape in ("linear", "saturating"):
        fields.number(EFFECT_KEYS[shape])
    schedule = edits.schedule_of(draft)
    times = schedule.exposure_times.tolist() if schedule else []
    targets = {"average": "Average over time on treatment"} | {
        time: f"Effect after {time} on treatment" for time in times
    }
    section("").select("estimand", targets, "Estimand (the target)")
    fields.numbers("trend")
    fields.number("season_amplitude", "Seasonal wave: height", step=0.1)
    if fields["season_amplitude"]:
        fields.number("season_length", "Seasonal wave: periods a cycle", step=1.0)
    fields.numbers("trend_values", "Typed value for each period")

    def switch(ageing: bool) -> None:
        fields.store("covariate", {"coefficient": -0.02} if ageing else None)
        edits.repair_analyses(draft)

    st.toggle(
        "Age affects the outcome",
        **fields.bind("covariate", fields["covariate"] is not None, switch),
    )
    if fields["covariate"] is not None:
        age = Fields("truth.covariate", [draft["truth"]["covariate"]])
        age.numbers("start", "Ages at the start: from, to")
        age.numbers("joiners", "Ages of joiners: from, to")
        age.number("coefficient", step=0.01)
        age.number("scale", step=1.0)
        age.number("exponent", step=1.0)
