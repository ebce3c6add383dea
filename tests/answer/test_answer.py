"""The primary analysis, its sensitivity analyses, and the check of its interval."""

import numpy as np
import pytest

import swcore
from swcore.analysis.primary import NamedAnalysis
from swcore.analysis.primary_result import SHAPE, Answer, Finding
from swcore.cli.main import main
from swcore.formatting import p_words
from swcore.resources import DATA
from swcore.results import TrustResult
from swcore.robustness import trust_check
from swcore.simulation.rates import Rate

WARDS = DATA / "examples" / "simulated_wards.csv"
BINARY = {"outcome": "binary", "p_control": 0.3}


def drawn(design=(), truth=(), seed=1):
    design = {"clusters": 12, "sequences": 3, "size": 12} | dict(design)
    design = {key: value for key, value in design.items() if value is not None}
    return swcore.draw({"design": design, "truth": {"icc": 0.1} | dict(truth)}, seed=seed)


COHORT = {"sampling": "closed_cohort"}, {"structure": "COHORT", "iac": 0.4}


@pytest.mark.parametrize(
    ("design", "truth", "options", "method"),
    [
        ({}, {}, {}, "NE,CR3,clusters-2"),
        ({"clusters": 6}, {}, {}, "NE,CR2,BM"),
        ({"size": 1}, {}, {}, "EXCH,CR3,clusters-2"),
        ({}, {}, {"where": {"period": 2}}, "EXCH,CR3,clusters-2"),
        (*COHORT, {}, "BLOCK,CR3,clusters-2"),
        ({}, BINARY, {"family": "binomial"}, "GEE-nested,CR3,clusters-2"),
    ],
)
def test_the_design_alone_decides_the_default(design, truth, options, method):
    models = [method.partition(",")[0], "EXCH", "GEE-exchangeable"]
    for seed, effect in ((1, 0), (2, 1)):
        trial = drawn(design, truth | {"effect": effect}, seed)
        answer = swcore.analyse(trial, models=sorted(models), **options).answer
        assert str(answer.primary.method) == method and "design alone" in answer.why


def test_pairs_get_the_error_that_allows_for_their_leverage():
    trial = drawn().assign(pair=lambda rows: rows["cluster"] % 6)
    for options in ({"factors": "pair"}, {"strata": "pair"}):
        assert (
            str(swcore.analyse(trial, models="NE", **options).answer.primary.method) == "NE,CR2,BM"
        )


def test_every_number_is_that_of_its_own_analysis_and_the_largest_move_is_named():
    result = swcore.analyse(WARDS, models=["OLS", "EXCH", "NE"])
    table = result.answer.table
    assert set(table["varies"]) == {"primary", "correlation", "standard error", SHAPE[4:]}
    assert "OLS" not in set(table["model"])
    ends = ["estimate", "lower", "upper"]
    for _, row in table.iterrows():
        shape = {"a separate": "general", "an effect ": "linear"}.get(row["change"][:10])
        alone = swcore.analyse(WARDS, models=row["model"], effect=shape).intervals(row["df"])
        expected = alone[alone["se"] == row["se"]].iloc[0]
        assert [*row[[*ends, "p_value"]]] == pytest.approx([*expected[[*ends, "p_value"]]])
    most = table.loc[(table[ends] - table.loc[0, ends]).abs().max(axis=1).idxmax()]
    assert f"The {most['varies']} moves it most: to {most['estimate']:.2f} " in result.headline
    low, high = table["estimate"].min(), table["estimate"].max()
    assert f"between {low:.2f} and {high:.2f}" in result.headline


def test_an_odds_ratio_is_quoted_as_one_and_compared_only_with_its_own_kind():
    options = {"family": "binomial", "models": ["GEE-nested", "GEE-exchangeable", "EXCH"]}
    result = swcore.analyse(drawn(truth=BINARY), **options)
    log = result.table.query("model == 'GEE-nested' and quantity == 'estimate'")["value"].item()
    assert f"is {np.exp(log):#.3g} (95%" in result.headline and "odds ratio" in result.headline
    assert "EXCH" not in set(result.answer.table["model"])


def test_a_prespecified_analysis_leads_and_is_never_replaced():
    result = swcore.analyse(WARDS, models="NE", primary="exch, kr")
    assert result.answer.primary.method == ("EXCH", "KR", "KR")
    assert "You specified" in result.headline
    failed = swcore.analyse(WARDS, models="NE", primary="BLOCK")
    assert failed.headline.startswith("The primary analysis has no result. BLOCK could not be")
    assert "ignores clustering" in swcore.analyse(WARDS, models="NE", primary="OLS,model").headline
    with pytest.raises(swcore.InputError, match="'CR9' is not a standard error"):
        swcore.analyse(WARDS, primary="NE,CR9")


@pytest.mark.parametrize(
    ("model", "se"), [("design-based", "inverted"), ("within-period", "permutation")]
)
def test_an_interval_without_a_standard_error_can_lead(model, se):
    result = swcore.analyse(WARDS, models=model, primary=(model, se), permutations=99)
    values = result.table.set_index("quantity")["value"]
    assert result.answer.primary[2:5] == tuple(values[f"{n}_{se}"] for n in ("lower", "upper", "p"))


def test_the_command_says_it_in_notes_and_leaves_its_table_alone(capsys):
    assert main(["analyse", str(WARDS), "--model", "NE"]) == 0
    plain = capsys.readouterr()
    assert main(["analyse", str(WARDS), "--model", "NE", "--primary", "NE,KR"]) == 0
    chosen = capsys.readouterr()
    assert plain.out == chosen.out and plain.err.startswith("note: The difference in means")
    assert "(CR3)" in plain.err.splitlines()[1] and "(KR)" in chosen.err.splitlines()[1]


def test_rounding_never_changes_what_is_said():
    assert [p_words(p) for p in (0.0497, 0.0502, 0.3)] == ["p = 0.0497", "p = 0.050", "p = 0.30"]
    narrow = Finding(NamedAnalysis(), *np.log([1.0012, 1.0004, 1.002]), 0.003)
    assert (
        "is 1.0012 (95% interval 1.0004 to 1.0020"
        in Answer("", "", "log", 0.95, "", narrow).headline
    )


def test_the_check_agrees_with_a_simulation_of_the_same_cells():
    result = swcore.analyse(WARDS, models="EXCH", primary="EXCH,model")
    question, primary = result._question, trust_check.checkable(result.answer)
    truth = trust_check.fitted_truths(question, [])[0]
    found = trust_check.coverage_under(question, *primary, truth).rate
    schedule = question.trial.schedule
    sizes = schedule.sizes[np.argsort(schedule.sequence, kind="stable")].astype(int)
    data = truth.scenario.to_dict() | {"analysis": [{"model": "EXCH"}], "replicates": 1000}
    data["design"] |= {"sizes": sizes.tolist()}
    del data["design"]["size"], data["design"]["size_cv"]
    other = swcore.simulate(data).table.query("measure == 'coverage'").iloc[0]
    assert abs(found.value - other["value"]) < 3 * np.hypot(found.mcse, other["mcse"])
    assert found.value < 0.85


@pytest.mark.parametrize(
    ("rows", "start"),
    [
        ([("fitted", 950, 0), ("nearby", 948, 0), ("delayed", 947, 0)], "Yes: "),
        ([("fitted", 950, 0), ("delayed", 600, 0)], "Yes, if the effect is constant"),
        ([("fitted", 950, 0), ("nearby", 925, 0)], "Too close to call: "),
        ([("fitted", 665, 300)], "No: "),
        ([("fitted", 950, 0), ("nearby", 800, 0)], "Not always"),
        ([("fitted", 850, 0), ("nearby", 800, 0)], "No: "),
        ([("fitted", 0, 1000)], "The check has no result"),
    ],
)
def test_the_verdict_follows_the_coverage(rows, start):
    found = [trust_check.Coverage(kind, "x", Rate(hits, 1000, n)) for kind, hits, n in rows]
    assert TrustResult(found, (), 0.05).verdict.startswith(start)


def test_where_fits_fail_both_coverages_are_given():
    check = TrustResult([trust_check.Coverage("fitted", "x", Rate(665, 1000, 300))], (), 0.05)
    assert "in 66.5% of" in check.verdict and "without them it is 95.0%" in check.verdict
    assert tuple(check.table.loc[0, ["coverage", "failed", "verdict"]]) == (0.95, 300, "fails")


def test_a_verdict_from_few_trials_says_so():
    check = TrustResult([trust_check.Coverage("fitted", "x", Rate(96, 100))], (), 0.05)
    assert check.verdict.startswith("Too close") and "as few as 100 times" in check.verdict


def test_ignoring_a_time_trend_is_found_out():
    trial = drawn(truth={"trend": [0.5]})
    checked = swcore.analyse(trial, models="EXCH", time="none").trust()
    assert checked.headline.startswith("No: ") and checked.plot().data
