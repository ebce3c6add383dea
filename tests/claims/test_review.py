"""A paper's tipping points, against the large-sample formulas and fresh simulation."""

import numpy as np
import plotly.graph_objects as go
import pytest
from scipy import special

import swcore
from swcore.departures.registry import Variant
from swcore.large_sample.misspecification import misspecification_grid, settled_components
from swcore.report.figures.tipping_points import review_report, tipping_points
from swcore.report.sentences import tipping_points as review_findings
from swcore.robustness import tipping_points as review
from swcore.robustness.tipping_points import Reported
from swcore.scenario.model import AnalysisSpec

WEDGE = {"design": {"clusters": 40, "sequences": 4, "size": 60}, "truth": {"icc": 0.05}}
DECAY, VARIATION, DELAY = "decay", "variation", "delay"
RESULT = Reported(2.5, 0.25, 4.75)


def reviewed(data=WEDGE, reported=RESULT, trials=200, **method):
    scenario = swcore.load_scenario(data | {"replicates": trials})
    return review.find_tipping_points(scenario, AnalysisSpec(**method), reported)


@pytest.fixture(scope="module")
def result():
    return reviewed(trials=2000)


def formula(result, doubt, amount):
    truth = review.truth_with(result.paper, Variant(doubt, amount))
    return {k: float(v) for k, v in misspecification_grid(truth, AnalysisSpec()).items()}


@pytest.mark.parametrize("doubt", [DECAY, VARIATION, DELAY])
def test_coverage_is_at_the_floor_at_its_tipping_point(result, doubt):
    found = formula(result, doubt, result.coverage_tip(doubt))["coverage"]
    assert found == pytest.approx(0.93, abs=3 * np.sqrt(0.93 * 0.07 / 2000))


@pytest.mark.parametrize("doubt", [DECAY, VARIATION])
def test_the_true_standard_error_reaches_zero_at_its_tipping_point(result, doubt):
    found = formula(result, doubt, result.null_tip(doubt))
    # A 95% quantile of 2,000 trials has an error of about 2%.
    needed = special.ndtri(0.975) * found["empirical_se"]
    claimed = special.stdtrit(38, 0.975) * found["mean_se"]
    assert 2.25 * needed / claimed == pytest.approx(2.5, rel=0.07)


def test_a_delay_rescales_the_interval_and_leaves_the_evidence(result):
    row = result.table.set_index(["doubt", "amount"]).loc[DELAY, 0.5]
    average = 2.5 * 3.5 / 4
    seen = 1 + formula(result, DELAY, 0.5)["bias"] / average
    assert (row["lower"] + row["upper"]) / 2 == pytest.approx(2.5 / seen, rel=0.02)
    assert row["lower"] > 0


def test_the_decayed_truth_gives_the_reported_icc_to_an_exchangeable_model(result):
    truth = review.truth_with(result.paper, Variant(DECAY, 0.3))
    fitted = settled_components(truth, AnalysisSpec())
    assert truth.truth.icc > 0.07
    assert fitted.cluster / (fitted.cluster + fitted.residual) == pytest.approx(0.05, rel=0.1)


def test_a_robust_interval_has_no_tipping_point_in_decay():
    robust = reviewed(trials=500, se=("CR3",))
    assert (robust.null_tip(DECAY), robust.coverage_tip(DECAY)) == (None, None)


def test_the_report_has_the_paragraph_the_link_and_the_figure(result):
    page = review_report(result, "http://127.0.0.1/check?s=1.x&y")
    for part in (
        f"fades by {result.null_tip(DECAY):.0%} a period",
        "I had to assume",
        "s=1.x&amp;y",
    ):
        assert part in page
    assert len(go.Figure(tipping_points(result).to_dict()).data) >= 9


def test_a_ratio_from_a_parallel_trial_that_is_not_significant():
    truth = {"outcome": "binary", "icc": 0.02, "p_control": 0.3}
    data = {"design": {"kind": "parallel", "clusters": 20, "size": 30}, "truth": truth}
    found = reviewed(data, Reported(0.8, 0.2, 3.2), model="GEE-independence", se=("CR3",))
    assert list(found.curves) == [VARIATION]
    said = review_findings.review_paragraph(found)
    for part in (
        "an odds ratio of 0.8",
        "already includes",
        "no more than one period: decay",
        "times as wide",
    ):
        assert part in said
    assert found.table["upper"].iloc[0] >= 3.2 - 1e-9


@pytest.mark.parametrize(
    ("truth", "reported", "message"),
    [
        ({}, Reported(5, 0.5, 4.5), "between the ends"),
        ({"outcome": "binary", "p_control": 0.3}, Reported(0.2, -0.1, 0.5), "not its log"),
    ],
)
def test_an_impossible_result_gets_the_reason(truth, reported, message):
    with pytest.raises(swcore.InputError, match=message):
        reviewed(WEDGE | {"truth": {"icc": 0.05} | truth}, reported)


def test_without_an_icc_there_is_nothing_to_decay():
    found = reviewed(WEDGE | {"truth": {"icc": 0}}, trials=20)
    assert DECAY not in found.curves
    assert "Not tried, since the reported ICC is zero: decay." in review_findings.assumed(found)
