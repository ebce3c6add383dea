"""The rule that turns two numbers into a verdict. Expected values are worked from its formulas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from swcore.published import stored
from swcore.published.agreement import judge, limit
from swcore.published.compare import agreement_finding, cell_finding, compare, share
from swcore.published.conclusions import Expectation, weigh
from swcore.published.paper import probes_of
from swcore.published.papers import PAPERS
from swcore.published.rerun import rerun
from swcore.published.sources import Ours


def rate(value, trials):
    return Ours(value, np.sqrt(value * (1 - value) / trials), trials, is_rate=True)


def test_the_joint_error_of_two_rates_is_pooled():
    judged = judge(0.95, 3, 2000, rate(0.92, 1000))
    error = np.sqrt(0.94 * 0.06 * (1 / 2000 + 1 / 1000))
    assert judged == (pytest.approx(error), pytest.approx(-0.0295 / error), "differs")


def test_the_papers_error_is_ours_at_its_number_of_trials():
    judged = judge(1.0, 6, 1000, Ours(1.1, 0.1, 250))
    assert judged.mcse == pytest.approx(np.hypot(0.1, 0.05))


@pytest.mark.parametrize(("decimals", "verdict"), [(2, "agrees"), (4, "differs")])
def test_rounding_in_print_is_allowed_for(decimals, verdict):
    assert judge(0.80, decimals, 0, Ours(0.8049, 0, 0)).verdict == verdict


def test_many_cells_need_a_wider_limit():
    assert (limit(1), limit(1000)) == (3, pytest.approx(4.0556, abs=1e-4))  # qnorm(1 - 0.025/1000)
    ours = Ours(0.35, 0.1, 1000)
    assert [judge(0, 6, 0, ours, cells).verdict for cells in (1, 1000)] == ["differs", "agrees"]


def test_one_event_in_a_short_run_is_not_a_difference():
    judged = judge(0.0, 3, 1000, rate(1 / 30, 30))
    assert judged.z > 5
    assert judged.verdict == "not comparable"


def test_a_vast_gap_on_three_trials_does_not_agree():
    assert judge(62.6, 1, 1000, Ours(21.2, 1.9, 3), 32).verdict == "not comparable"


def test_an_undefined_rerun_is_not_comparable():
    assert judge(0.95, 3, 1000, Ours(np.nan, np.nan, 0, True)).verdict == "not comparable"


def test_equal_rates_seldom_differ():
    rng = np.random.default_rng(1)
    pairs = zip(rng.binomial(1000, 0.03, 3000) / 1000, rng.binomial(200, 0.03, 3000), strict=True)
    alarms = [judge(a, 3, 1000, rate(b / 200, 200)).verdict == "differs" for a, b in pairs]
    assert np.mean(alarms) <= 0.0027  # The chance of a normal z beyond 3.


@pytest.mark.parametrize(
    ("key", "table", "row", "shift"),
    [
        ("ouyang2024", "S2", 6, -0.05),
        ("basten2026", "S2", 0, 25),
        ("wang2022", "2", 2, 0.07),
        ("wang2022", "20", 0, 1),
        ("wang2022", "20", 1, 0.0002),
        ("thompson2021", "2", 1, 8),
    ],
)
def test_a_deliberately_wrong_published_value_differs(key, table, row, shift):
    paper = PAPERS[key]
    rows, results = paper.rows([table]), stored.load(paper).results
    cells = paper.cells(rows)
    before = compare(rows, cells, results)["verdict"]
    rows.loc[row, "value"] += shift
    after = compare(rows, cells, results)["verdict"]
    assert (before[row], after[row]) == ("agrees", "differs")
    assert (before != after).sum() == 1


def test_fits_that_a_paper_dropped_widen_its_error():
    paper = PAPERS["basten2026"]
    rows = paper.rows(["S2"]).iloc[[1]]
    (cell,), results = paper.cells(rows), stored.load(paper).results
    assert cell.dropped == 0.496  # Table S7, first row.
    errors = [compare(rows, [c], results)["mcse"].item() for c in (cell, replace(cell, dropped=0))]
    assert errors[0] > errors[1]


def test_the_sentence_counts_each_verdict():
    compared = pd.DataFrame(
        {
            "verdict": ["agrees", "differs", "differs", "not comparable"],
            "z": [1, 5, -6, np.nan],
            "trials": 20,
            "discrepancy": ["", "Known", "", "Optimiser"],
        }
    )
    sentence = agreement_finding(compared.assign(shown=compared["verdict"]))
    for part in ("1 of 3 printed cells", "33.3%", "Of the 2 that differ", "Another 1"):
        assert part in sentence
    assert share(0.9996) == "99.9%"


@pytest.mark.parametrize(
    ("extent", "values", "verdict"),
    [
        ("every", [1, 2, 3], "supported"),
        ("every", [1, 2, -0.1], "undecided"),
        ("every", [1, 2, np.nan], "undecided"),
        ("every", [1] * 20 + [-1], "not supported"),
        ("some", [-1, -2, 1], "supported"),
        ("some", [-1, -2, 0.1], "undecided"),
        ("some", [-1, -2, -3], "not supported"),
    ],
)
def test_a_conclusion_is_weighed_against_monte_carlo_error(extent, values, verdict):
    table = pd.DataFrame({"value": values, "mcse": 0.1, "replicates": 100})
    assert weigh(Expectation("Positive", extent, {}, low=0), table, "bias").verdict == verdict


@pytest.mark.parametrize(("trials", "brief"), [(20, True), (1000, False)])
def test_a_brief_rerun_does_not_say_that_it_agrees(trials, brief):
    paper = PAPERS["ouyang2024"]
    rows = paper.rows(["S6"]).head(2)
    cells = paper.cells(rows)
    compared = compare(rows, cells, rerun(probes_of(cells, [False]), trials))
    assert set(compared["verdict"]) == {"agrees"}
    for said in (agreement_finding(compared), cell_finding(compared.iloc[0])):
        assert ("too brief to tell" in said, "agrees" in said) == (brief, not brief)
