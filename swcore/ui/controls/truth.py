"""Controls for what is true."""

from functools import partial
from typing import Any

import streamlit as st

from swcore.correlation.conversion import correlation_keys
from swcore.correlation.structures import STRUCTURES
from swcore.families import OUTCOMES
from swcore.rules.outcome import BASELINE_KEYS
from swcore.rules.truth import EFFECT_KEYS
from swcore.scenario.model import KEYS
from swcore.scenario.truth import LEVEL_KEYS, CovariateSpec
from swcore.truth.means import TYPED_EFFECTS, link_of
from swcore.ui import state
from swcore.ui.controls import edits
from swcore.ui.controls.fields import Fields, section, slider
from swcore.ui.widgets import mirrored, remembered
from swcore.wording import label

_VARIANTS = {
    "": "The same in every cluster",
    "-RI": "Varies between clusters (RI)",
    "-RIC": "Varies with the cluster's level (RIC)",
}


def truth_controls(*, means: bool = True) -> None:
    """Without `means`, the effect and the time trend are left out."""
    draft, fields = state.draft(), section("truth")
    outcome = fields.select("outcome", store=partial(edits.set_outcome, draft))
    periods = draft["design"].get("kind") != "four_level"
    if periods:
        _structure(fields)
    correlation_fields(fields)
    fields.show(*BASELINE_KEYS.values())
    if means:
        _effect(fields, outcome)
    with st.expander("More on the truth"):
        st.toggle(
            "Type exact values",
            help="Boxes to type in, in place of sliders.",
            **remembered("exact", state.view().get("exact") is True),
        )
        _typing(fields, outcome, periods=periods)
        fields.show("distribution", *["across_arms"] * periods)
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
        other = KEYS[key].instead or key
        key = other if fields[key] is None and fields[other] is not None else key
        if key == "correlations":
            _four_level(fields)
        elif key == "period_matrix":
            fields.rows(key, numeric=True)
        else:
            fields.show(key)


def _four_level(fields: Fields) -> None:
    values = fields["correlations"] or [0.0, 0.0, 0.0]

    def store(level: int, value: float) -> None:
        fields.store(
            "correlations", [value if index == level else old for index, old in enumerate(values)]
        )

    for level, (name, key) in enumerate(LEVEL_KEYS.items()):
        assert key.slider
        bound = mirrored(f"truth.{name}", float(values[level]), partial(store, level))
        slider(key.label, values[level], key.slider, bound | {"help": key.help})


def _effect(fields: Fields, outcome: str) -> None:
    if fields["effect_shape"] == "general":
        fields.show("effect_values")
        return
    key = next((key for key in TYPED_EFFECTS if fields[key] is not None), "effect")
    if outcome == "continuous":
        fields.show("effect")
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
    schedule = edits.schedule_of(draft)
    times = schedule.exposure_times.tolist() if schedule else []
    targets = {"average": "Average over time on treatment"} | {
        time: f"Effect after {time} on treatment" for time in times
    }
    section("").select("estimand", targets, "Estimand (the target)")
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
