"""Rates against counts by hand, and verdicts against SciPy's binomial distribution."""

from math import isnan, nan, sqrt

import numpy as np
import pytest
from scipy import stats

from swcore.simulation import rates, verdicts
from swcore.simulation.rates import Intervals, Rate
from swcore.simulation.verdicts import Verdict, floor_for, is_cautious, looks, verdict_on

# An interval, and whether it covers an effect of 2, excludes zero, and detects that effect.
CASES = {
    "around the effect": (1, 3, True, True, True),
    "short of the effect": (0.5, 1.5, False, True, True),
    "past the effect": (2.5, 4, False, True, True),
    "around both": (-1, 3, True, False, False),
    "around zero": (-0.5, 0.5, False, False, False),
    "on the wrong side": (-3, -0.5, False, True, False),
    "from zero to the effect": (0, 2, True, False, False),
    "from the effect": (2, 3, True, True, True),
    "up to zero": (-1, 0, False, False, False),
    "unbounded": (-np.inf, np.inf, True, False, False),
    "no lower end": (nan, 3, False, False, False),
    "no upper end": (1, nan, False, False, False),
}


@pytest.mark.parametrize("scale", [1, -1, 0.25, -0.25])
@pytest.mark.parametrize("case", CASES)
def test_what_an_interval_counts_as(case, scale):
    """A negative scale is the mirror image, with a protective effect."""
    *ends, covers, rejects, detects = CASES[case]
    lower, upper = scale * np.array(ends[:: int(np.sign(scale))])[:, None]
    found, failed = Intervals(lower, upper, 2 * scale), case.startswith("no ")
    assert found.coverage == (covers, 1, failed)
    assert found.rejection == (rejects, 1, failed)
    assert found.detection == (detects, 1, failed)


def test_an_interval_reaches_its_margin_each_way():
    found = Intervals.around(np.array([5.0]), np.array([2.0]), 0)
    assert (*found.lower, *found.upper) == (3, 7)


def test_a_p_value_rejects_at_alpha_itself():
    assert rates.rejection(np.array([0.01, 0.02, 0.05, 0.06, nan]), 0.05) == (3, 5, 1)


def test_a_rate_with_and_without_its_failed_trials():
    rate = Rate(50, 70, 5).plus(Rate(10, 30, 15))
    assert (rate.value, rate.answered.value, rate.failed_share) == (0.6, 0.75, 0.2)
    assert rate.mcse == pytest.approx(sqrt(0.6 * 0.4 / 100))
    assert rate.opposite == (20, 100, 20)
    assert Rate.from_measure(0.75, 80.0, 100.0) == rate
    assert Rate.from_measure(nan, 0, 100) == (0, 100, 100)
    assert all(map(isnan, (Rate().value, Rate().mcse, Rate().failed_share)))


def test_failures_are_noted_only_past_one_in_a_hundred():
    assert [Rate(900, 1000, failed).often_fails for failed in (0, 10, 11)] == [False, False, True]


@pytest.mark.parametrize(("hits", "trials"), [(0, 10), (7, 20), (930, 1000), (50, 50)])
def test_the_interval_of_a_rate_is_wilsons(hits, trials):
    expected = stats.binomtest(hits, trials).proportion_ci(method="wilson")
    assert Rate(hits, trials).interval == pytest.approx(tuple(expected))


def test_the_trials_behind_some_rates_are_given_as_a_range():
    assert rates.trials_words([Rate(1, 4000), Rate(1, 500), Rate(1, 1000)]) == "500 to 4,000 trials"
    assert rates.trials_words([Rate(1, 500), Rate(2, 500)]) == "500 trials"


def test_the_floor_scales_with_alpha():
    assert [floor_for(alpha) for alpha in (0.01, 0.05, 0.1)] == pytest.approx([0.986, 0.93, 0.86])
    assert all(0 < floor_for(alpha) < 1 - alpha for alpha in np.linspace(0.001, 0.999, 50))
    said = verdicts.rule_words(0.1)
    assert "above 86%" in said and "below 14%" in said


@pytest.mark.parametrize(("trials", "floor"), [(5, 0.93), (60, 0.93), (400, 0.986), (150, 0.86)])
def test_a_verdict_is_where_the_exact_interval_lies(trials, floor):
    for hits in range(max(trials - 35, 0), trials + 1):
        low, high = stats.binomtest(hits, trials).proportion_ci()
        expected = "holds" if low > floor else "fails" if high < floor else "too close to call"
        assert verdict_on(Rate(hits, trials), floor) == expected, hits


def test_failed_trials_count_against_the_method():
    rate = Rate(1710, 2000, 200)
    assert verdict_on(rate.answered, 0.93) is Verdict.HOLDS
    assert verdict_on(rate, 0.93) is Verdict.FAILS
    assert not is_cautious(Rate(1800, 2000, 200), 0.05)


def chances(coverage, first, floor):
    """Of each verdict, exactly, when a close call goes on to the next look."""
    found, undecided, have = dict.fromkeys(Verdict, 0.0), np.ones(1), 0
    for trials in looks(first):
        more = stats.binom.pmf(np.arange(trials - have + 1), trials - have, coverage)
        undecided, have = np.convolve(undecided, more), trials
        said = np.array([verdict_on(Rate(hits, trials), floor) for hits in range(trials + 1)])
        for verdict in (Verdict.HOLDS, Verdict.FAILS):
            found[verdict] += undecided[said == verdict].sum()
        undecided *= said == Verdict.CLOSE
    return found


@pytest.mark.parametrize("first", [20, 200, 1000])
@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.1])
def test_a_sound_method_is_seldom_blamed_and_a_poor_one_seldom_passed(alpha, first):
    assert chances(1 - alpha, first, floor_for(alpha))[Verdict.FAILS] < 0.025
    assert chances(1 - 2 * alpha, first, floor_for(alpha))[Verdict.HOLDS] < 0.025


def test_the_usual_trials_nearly_always_settle_both():
    assert chances(0.95, 1000, 0.93)[Verdict.HOLDS] > 0.99
    assert chances(0.90, 1000, 0.93)[Verdict.FAILS] > 0.99


@pytest.mark.parametrize(("trials", "alpha"), [(100, 0.05), (1000, 0.05), (2000, 0.01)])
def test_caution_needs_three_errors_of_evidence(trials, alpha):
    for errors in range(70):
        rate = Rate(trials - errors, trials)
        expected = stats.binom.cdf(errors, trials, alpha) < stats.norm.cdf(-3)
        verdict = verdict_on(rate, floor_for(alpha))
        assert is_cautious(rate, alpha) == expected
        assert verdicts.verdict_words(rate, alpha) == verdict + ", cautious" * int(expected)


def test_a_long_run_does_not_call_a_slight_excess_cautious():
    assert not is_cautious(Rate(953_000, 1_000_000), 0.05)
    assert is_cautious(Rate(960_000, 1_000_000), 0.05)


def test_looks_double_up_to_the_budget():
    assert list(looks(100, 500)) == [100, 200, 400, 500]
    assert list(looks(100, 100)) == list(looks(100, 50)) == [100]
    assert max(looks(100)) == 100 * verdicts.CLOSE_CALL_BUDGET


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.2])
def test_enough_trials_are_the_fewest_that_tell_the_level_from_the_floor(alpha):
    floor, trials = floor_for(alpha), verdicts.enough_trials(alpha)
    errors = np.sqrt(floor * (1 - floor) / np.array([trials, trials - 1]))
    enough, too_few = stats.norm.sf(1 - alpha, floor, errors)
    assert enough <= 0.025 < too_few
