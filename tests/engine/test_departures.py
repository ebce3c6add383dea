"""Each departure's truth is what its words say, however the plan's truth was typed."""

import numpy as np
import pytest
from scipy import special

from swcore.correlation.components import cluster_covariance, person_covariance
from swcore.correlation.resolved import resolve
from swcore.departures import changes, registry
from swcore.departures.declared import DEPARTURES
from swcore.departures.departure import Assumed, NotTried, Strengths, not_tried_sentences
from swcore.departures.registry import Variant
from swcore.errors import InputError
from swcore.truth.means import cell_predictor

from .plans import BINARY, COHORT, LEVELS, LEVELS_TRUTH, PARALLEL, plan

SDS = {"icc": None, "cluster_sd": 0.6}
TWO_SDS = SDS | {"structure": "NE", "cluster_period_sd": 0.3}
# The design and truth, with the variance between clusters in one period, that within them, and the
# lasting part of the latter. A logistic mixed model has a residual of 1 only as a placeholder.
TYPED = {
    "ICC": ({}, {"total_sd": 2}, 0.4, 3.6, 0),
    "ICC and CAC": ({}, {"structure": "DTD", "cac": 0.7, "total_sd": 2}, 0.4, 3.6, 0),
    "SDs": ({}, SDS | {"residual_sd": 2}, 0.36, 4, 0),
    "two SDs": ({}, TWO_SDS | {"residual_sd": 2}, 0.45, 4, 0),
    "cohort": (COHORT, {"structure": "COHORT", "iac": 0.25, "total_sd": 2}, 0.4, 3.6, 0.9),
    "cohort SDs": (COHORT, SDS | {"structure": "COHORT", "person_sd": 2}, 0.36, 5, 4),
    "binary": ({}, BINARY, 1 / 9, 1, 0),
    "binary SD": ({}, BINARY | SDS, 0.36, 1, 0),
    "binary SDs": ({}, BINARY | TWO_SDS, 0.45, 1, 0),
    "binary cohort": (COHORT, BINARY | SDS | {"structure": "COHORT", "person_sd": 2}, 0.36, 5, 4),
}
LAGS = np.abs(np.subtract.outer(range(4), range(4)))
EXPOSURE = np.repeat([[0, 1, 2, 3], [0, 0, 1, 2], [0, 0, 0, 1]], 2, axis=0)


def typed(name, **truth):
    return plan(TYPED[name][0], TYPED[name][1] | truth)


def under(scenario, name, strength):
    """The truth and its words."""
    variant, assumed = Variant(name, strength), Assumed(scenario)
    return registry.departed(assumed, [variant]), variant.words(assumed)


def between(scenario, treated=0.0):
    return cluster_covariance(resolve(scenario).components, np.arange(1.0, 5), np.full(4, treated))


def within(scenario):
    return person_covariance(resolve(scenario).components, np.arange(1.0, 5))


def means(scenario):
    return cell_predictor(scenario.truth, resolve(scenario).schedule)


def effects(scenario):
    return means(scenario) - means(scenario)[0, 0]


def tried(scenario, advice, name):
    return [v.strength for v in registry.variants(Assumed(scenario), advice)[0] if v.name == name]


@pytest.mark.parametrize("name", TYPED)
def test_fading_changes_only_the_correlation_between_periods(name):
    scenario, (cluster, rest, person) = typed(name), TYPED[name][2:]
    for departure, lost, kept, words in [
        ("no_fading", 1, np.ones((4, 4)), "never fades"),
        ("drop", 0.2, np.where(LAGS, 0.8, 1), "a fifth less"),
        ("drop", 0.5, np.where(LAGS, 0.5, 1), "half the"),
        ("decay", 0.2, 0.8**LAGS, "falls by a fifth"),
        ("decay", 0.5, 0.5**LAGS, "halves"),
        ("decay", 0.3, 0.7**LAGS, "falls by 30%"),
    ]:
        truth, said = under(scenario, departure, lost)
        assert between(truth) == pytest.approx(cluster * kept) and words in said
        assert within(truth) == pytest.approx(np.where(LAGS, person, rest))
        assert means(truth) == pytest.approx(means(scenario))


@pytest.mark.parametrize("name", TYPED)
def test_another_icc_keeps_the_pattern_between_periods(name):
    scenario, (cluster, rest, _) = typed(name), TYPED[name][2:]
    truth, said = under(scenario, "icc", 0.3)
    before, after = between(scenario), between(truth)
    if name.startswith("binary "):
        own = cluster**0.5
        assert after[0, 0] == pytest.approx(0.3**2) and said.endswith("cluster SD 0.3")
    else:
        own, icc = cluster / (cluster + rest), after[0, 0] / (after + within(truth))[0, 0]
        assert (icc, said) == (pytest.approx(0.3), "ICC 0.3")
    assert after / after[0, 0] == pytest.approx(before / cluster)
    assert within(truth) / within(truth)[0, 0] == pytest.approx(within(scenario) / rest)
    assert tried(scenario, "stress", "icc") == pytest.approx([own / 2, 2 * own])


def test_a_slight_decay_is_not_said_to_be_none():
    clauses = [Variant("decay", lost).condition(Assumed(plan())) for lost in (0.3, 0.001)]
    assert "by 30% a period" in clauses[0] and "by 1% a period" in clauses[1]


def test_the_iccs_to_try_lie_on_both_sides_and_are_possible():
    lower, higher = tried(plan({}, {"icc": 0.8}), "stress", "icc")
    assert lower < 0.8 < higher < 1
    lower, higher = tried(plan({}, {"icc": 0}), "stress", "icc")
    assert 0 < lower < higher < 1
    for icc in (0.01, 0.25, 0.45, 0.6):
        ladder = tried(plan({}, {"icc": icc}), "claim", "icc")
        assert ladder == sorted(set(ladder)) and ladder[0] == 0 and ladder[-1] >= 2 * icc
        assert ladder[-1] < 1 or icc > 0.5


@pytest.mark.parametrize(
    ("given", "expected"), [([0.1, 0.05, 0.02], (0.2, 0.1, 0.04)), ([0, 0, 0], (0.2, 0, 0))]
)
def test_the_correlations_of_four_levels_keep_their_ratios(given, expected):
    truth, said = under(plan(LEVELS, LEVELS_TRUTH | {"correlations": given}), "icc", 0.2)
    assert truth.truth.correlations == pytest.approx(expected) and "same-provider" in said


def test_three_levels_have_divisions_and_no_providers():
    scenario = plan(LEVELS | {"providers": 1}, LEVELS_TRUTH | {"structure": "THREE-LEVEL"})
    assert "same-division" in under(scenario, "icc", 0.2)[1]


def test_an_effect_varies_as_before_under_another_icc_or_structure():
    scenario = plan({}, {"structure": "EXCH-RI", "icc_treated": 0.2, "total_sd": 1})
    for name in ("icc", "decay", "drop"):
        truth = under(scenario, name, 0.3)[0]
        assert between(truth, 1) - between(truth) == pytest.approx(0.9 * 0.2 / 0.8 - 0.1)
    for treated, icc, expected in [(0.15, 0.3, 0.35), (0.1, 0, 0)]:
        binary = plan({}, BINARY | {"structure": "EXCH-RI", "icc_treated": treated})
        assert under(binary, "icc", icc)[0].truth.icc_treated == pytest.approx(expected)


def test_shares_of_variance_are_squares_of_a_cluster_sd():
    assert changes.icc_for_share(typed("ICC"), 3) == pytest.approx(0.3)
    assert changes.icc_for_share(typed("binary SD"), 9) == pytest.approx(1.8)
    assert changes.with_some_icc(typed("ICC"), 0.05) == typed("ICC")
    assert changes.with_some_icc(typed("ICC"), 0.2).truth.icc == 0.2
    flat = typed("binary SD", cluster_sd=0)
    assert changes.icc_of(flat) == 0
    assert changes.with_some_icc(flat, 0.04).truth.cluster_sd == pytest.approx(0.2)


@pytest.mark.parametrize("name", [name for name in TYPED if name != "binary"])
def test_a_varying_effect_has_the_sd_that_is_said(name):
    scenario = typed(name, effect=-0.4)
    for units, words in [(0.5, "half its size"), (1, "its own size"), (1.5, "0.6")]:
        truth, said = under(scenario, "variation", units)
        assert between(truth) == pytest.approx(between(scenario)) and words in said
        assert between(truth, 1) - between(truth) == pytest.approx((0.4 * units) ** 2)
    (units,) = tried(scenario, "trust", "variation")
    assert 0.4 * units == pytest.approx(TYPED[name][2] ** 0.5)


def test_a_marginal_truth_carries_sds_to_and_from_the_risk_scale():
    """By the delta method, an SD of s in the log odds is a share s² p (1 − p) of the variance."""
    scenario, risk = typed("binary"), special.expit(special.logit(0.3) + 0.4)
    gained = under(scenario, "variation", 0.25)[0].truth.icc_treated - 0.1
    assert gained == pytest.approx(0.1**2 * risk * (1 - risk), rel=0.005)
    assert changes.cluster_spread(scenario) ** 2 * 0.3 * 0.7 == pytest.approx(0.1)


def test_without_an_effect_or_clustering_the_other_is_the_unit():
    truth, said = under(typed("SDs", effect=0), "variation", 0.5)
    assert truth.truth.treatment_sd == pytest.approx(0.3) and said.endswith("0.3")
    assert tried(plan({}, {"icc": 0}), "trust", "variation") == [1]


def test_an_amount_is_quoted_on_the_scale_of_the_paper():
    assert Assumed(typed("binary")).amount(2) == "0.8 on the log scale"
    assert Assumed(typed("binary"), 0.5, (0.12, "identity")).amount(2) == "0.24"


@pytest.mark.parametrize("name", ["ICC", "SDs", "binary SD"])
def test_slopes_part_the_clusters_as_far_as_their_levels_do(name):
    for strength in (1, 2):
        truth = under(typed(name), "slopes", strength)[0]
        covariance, cluster = between(truth), TYPED[name][2]
        change = covariance[0, 0] + covariance[3, 3] - 2 * covariance[0, 3]
        assert change == pytest.approx(strength**2 * cluster)
        assert resolve(truth).described["cluster_sd"] ** 2 == pytest.approx(cluster)


@pytest.mark.parametrize(
    ("name", "strength", "shares", "words", "clause"),
    [
        ("delay", 0.25, [0.75, 1, 1], "75% of the effect in the first", "only 75% of the effect"),
        ("delay", 0.5, [0.5, 1, 1], "half the effect in the first", "half its size at first"),
        ("delay", 1, [0, 1, 1], "no effect in the first", "begins 1 period late"),
        ("delay", 1.5, [0, 0.5, 1], "begins 1.5 periods late", "begins 1.5 periods late"),
        ("delay", 2, [0, 0, 1], "begins 2 periods late", "begins 2 periods late"),
        ("build_up", 1, [1 / 3, 2 / 3, 1], "builds up", "there is an effect that builds up"),
        ("wear_off", 1, [1, 0.75, 0.5], "wears off to half", "wears off to half"),
    ],
)
def test_the_effect_curve_is_the_one_that_is_said(name, strength, shares, words, clause):
    rising = {"effect_shape": "linear", "effect": 0.1, "effect_slope": 0.3}
    for given, effect in [
        ({}, 0.4),
        (rising, 0.4),
        (BINARY | {"effect": None, "odds_ratio": 0.5}, np.log(0.5)),
    ]:
        truth, said = under(scenario := plan({}, given), name, strength)
        assert effects(truth) == pytest.approx(effect * np.array([0, *shares])[EXPOSURE])
        assert words in said and clause in Variant(name, strength).condition(Assumed(scenario))


@pytest.mark.parametrize(("sequences", "longest"), [(2, 1), (3, 2), (6, 2)])
def test_no_delay_that_is_tried_takes_from_the_last_time_on_treatment(sequences, longest):
    assert max(tried(plan({"sequences": sequences}), "tipping", "delay")) == longest


@pytest.mark.parametrize("effect", [0.4, -0.4])
def test_the_calendar_doubles_or_halves_the_effect(effect):
    scenario, shares = (
        plan({}, {"effect": effect}),
        {"doubles": [0, 0.5, 0.75, 1], "halves": [0, 1, 0.75, 0.5]},
    )
    for strength in tried(scenario, "stress", "calendar"):
        truth, said = under(scenario, "calendar", strength)
        assert effects(truth) == pytest.approx(
            effect * (EXPOSURE > 0) * shares.pop(said.split()[3])
        )
    assert not shares


def test_larger_clusters_gain_or_lose_half_the_effect():
    scenario, gains = plan({"size_cv": 0.5}), {}
    for strength in tried(scenario, "stress", "informative_size"):
        truth, said = under(scenario, "informative_size", strength)
        gains[said.split()[0]] = truth.truth.size_effect
        assert means(truth) == pytest.approx(means(scenario))
    assert gains == pytest.approx({"more": 0.2, "less": -0.2})


def test_a_curved_trend_is_a_parabola_in_both_arms():
    truth = under(plan(), "curved_trend", 2)[0]
    assert means(truth) - means(plan()) == pytest.approx(np.tile([0, 1, 4, 9], (6, 1)) * 0.8 / 9)


@pytest.mark.parametrize("shape", ["skewed", "heavy_tailed"])
def test_a_shape_changes_nothing_else(shape):
    assert under(plan(), shape, 1)[0] == plan({}, {"distribution": shape})


def test_departures_combine_in_the_unit_of_the_plan():
    combined = [Variant("decay", 0.5), Variant("delay", 1), Variant("variation", 1)]
    truth = registry.departed(Assumed(typed("ICC")), combined)
    assert between(truth, 1) == pytest.approx(0.4 * 0.5**LAGS + 0.4**2)
    assert effects(truth) == pytest.approx(0.4 * (EXPOSURE > 1))


OVER_PERIODS = {"no_fading", "drop", "decay", "slopes", "calendar", "curved_trend"}
OVER_EXPOSURE = {"delay", "build_up", "wear_off"}
SHAPES, SIZE = {"skewed", "heavy_tailed"}, {"informative_size"}


@pytest.mark.parametrize(
    ("design", "truth", "absent"),
    [
        ({"size_cv": 0.4}, {}, set()),
        ({"size": None, "sizes": [[5] * 4, [10] * 4, [20] * 4]}, {}, set()),
        ({"kind": "custom", "sequences": None, "pattern": ["0,1,1", "0,0,1", ",0,0"]}, {}, SIZE),
        (COHORT, {"structure": "COHORT", "iac": 0.3}, SIZE | {"slopes"}),
        ({}, BINARY, SIZE | SHAPES | {"slopes"}),
        ({}, BINARY | SDS, SIZE | SHAPES),
        (PARALLEL, {}, SIZE | OVER_PERIODS | OVER_EXPOSURE),
        (PARALLEL | {"baseline_periods": 1}, {}, SIZE | OVER_EXPOSURE | {"calendar"}),
        (PARALLEL | {"periods": 2}, {}, SIZE),
        (LEVELS, LEVELS_TRUTH, SIZE | OVER_PERIODS | OVER_EXPOSURE | {"variation"}),
    ],
)
def test_each_departure_is_tried_or_named_with_a_reason(design, truth, absent):
    assumed = Assumed(plan(design, truth))
    for advice in ("trust", "stress"):
        found, named = registry.truths(assumed, advice)
        nouns = [*{variant.departure.noun for variant in found}, *(each.what for each in named)]
        nouns += [
            d.noun for d in DEPARTURES.values() if not getattr(d.strengths_for(assumed), advice)
        ]
        assert len(nouns) == len(set(nouns)) and all(each.why for each in named)
        assert set(nouns) >= {each.noun for name, each in DEPARTURES.items() if name not in absent}
    assert {variant.name for variant in found} == set(DEPARTURES) - absent
    assert {each.what for each in named} == {DEPARTURES[name].noun for name in absent}


def test_the_strengths_of_each_kind_of_advice_fit_together():
    assumed = Assumed(plan())
    for name, departure in DEPARTURES.items():
        strengths = departure.strengths_for(assumed)
        assert set(strengths.screen) <= set(strengths.stress), name
        assert (np.diff([0, *strengths.tipping]) > 0).all(), name
        if departure.strength_in == "share":
            assert all(0 < share < 1 for each in strengths for share in each), name
    usual = Strengths.up_to(6)
    assert (usual.stress, usual.screen, usual.trust, usual.designs) == ((3, 6), (6,), (3,), (3,))
    assert {3, 6} < set(usual.tipping)


def test_an_impossible_truth_is_named_and_the_rest_are_still_tried():
    scenario = plan({}, BINARY | {"link": "identity", "icc": 0.01, "effect": 0.3})
    found, named = registry.truths(Assumed(scenario), "stress")
    assert Variant("decay", 0.5) in found
    assert "no such truth" in dict(named)["a curved time trend"]


def test_reasons_are_given_once_each_and_without_the_key():
    errors = [
        InputError(["truth.icc: too high.", "other"]),
        ValueError("too high."),
        ValueError("one fault: this"),
    ]
    absent = [NotTried.refused(what, error) for what, error in zip("abc", errors, strict=True)]
    first, second = not_tried_sentences(absent)
    assert first.endswith("(too high): a and b.") and second.endswith("(one fault: this): c.")
