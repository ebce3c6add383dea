"""Files that could be misread without a word. Reference values are lme4's."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import swcore
from swcore.cli.main import main
from tests.reading.files import ROOT, csv, read, small_trial, values, with_cell, workbook

TRIALS = ROOT / "tests/reading/trials"
TRIAL = small_trial()
ARMS = pd.read_csv(TRIALS / "arm_with_baseline.csv")
CLINICS = "--cluster clinic --period quarter --treated condition --outcome events --trials total"


def command(capsys, line):
    name, *options = line.split()
    assert main(["analyse", str(TRIALS / f"{name}.csv"), *options]) == 0
    printed = capsys.readouterr()
    rows = (row.split(",") for row in printed.out.splitlines()[1:])
    return {
        quantity: float(value) for _, quantity, value in rows if value not in ("", "NaN")
    }, printed.err


@pytest.mark.parametrize(
    ("line", "estimate", "error"),
    [
        (
            "three_arms --treated arm --treated-values visit --control-values control",
            2.198,
            0.24526958,
        ),
        (
            "arm_with_baseline --treated arm --baseline-periods 1 --model COHORT",
            1.8341206,
            0.198423,
        ),
        ("numeric_pairs --factor pair", 0.88433333, 0.24646591),
        ("numeric_pairs --covariate pair --factor pair", 0.88433333, 0.24646591),
        ("many_pairs --factor pair", 0.39569444, 0.19615358),
        ("first_treated_period_missing --effect general", 2.3450393, 0.13494131),
    ],
)
def test_the_options_give_the_fit_of_lmer(line, estimate, error, capsys):
    found, notes = command(capsys, line + " --model EXCH" * ("--model" not in line))
    assert [found["estimate"], found["se_model"]] == pytest.approx([estimate, error], rel=1e-4)
    assert "(--" not in notes


def test_a_broken_reference_is_no_cluster(capsys):
    found, notes = command(capsys, f"spreadsheet_error {CLINICS} --model EXCH")
    assert found["clusters"] == 16 and "#REF! in 'clinic'" in notes
    assert found["estimate"] == pytest.approx(0.15670983, rel=0.003)
    assert found["se_model"] == pytest.approx(0.18484332, rel=0.02)


@pytest.mark.parametrize(
    ("line", "quantity", "value", "words"),
    [
        ("three_arms --treated arm --treated-values visit", "estimate", 1.785, "'control', '"),
        ("arm_with_baseline --treated arm --model COHORT", "estimate", 0.914, "--baseline-periods"),
        ("numeric_pairs --co pair --fa gaussian", "se_model", 1.59, "--factor"),
        ("wide --treated arm --outcome y0 --outcome y2", None, None, "'y2', not 'y0'"),
        (
            "wide --treated arm --outcome y2 --treated-values 0 --treated-values=1",
            None,
            None,
            "comm",
        ),
    ],
)
def test_released_options_keep_their_results_with_a_note(line, quantity, value, words, capsys):
    line += " --model EXCH" * ("--model" not in line)
    found, notes = command(capsys, line)
    assert words in notes
    if quantity:
        assert found[quantity] == pytest.approx(value, rel=0.003)
    else:
        assert found == command(capsys, "wide --treated arm --outcome y2 --model EXCH")[0]


def test_the_parser_is_built_before_numpy_starts():
    code = "import sys, swcore.cli.main as m; m.build_parser(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=False).returncode == 0


def test_python_takes_the_same_options():
    for options in ({"factors": ["pair"]}, {"factor": "pair"}):
        result = swcore.analyse(TRIALS / "numeric_pairs.csv", models="EXCH", **options)
        assert values(result, "EXCH")["se_model"] == pytest.approx(0.24646591, rel=1e-4)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (TRIAL, {"baseline_periods": -1}, "baseline_periods: must be a whole number"),
        (TRIAL, {"baseline_periods": 1.5}, "baseline_periods: must be a whole number"),
        (TRIAL, {"baseline_periods": 4}, "leaves none to be treated"),
        (
            TRIAL[TRIAL["period"] == 2].drop(columns="period"),
            {"baseline_periods": 1},
            "needs a per",
        ),
        (TRIAL, {"control_values": "usual"}, "no value 'usual'. Its values are: 0, 1"),
        (TRIAL, {"control_values": [0, 1], "treated_values": 1}, "'1' cannot mean both"),
        (TRIAL, {"control_values": [0, 1]}, "no cell is treated"),
        (TRIAL, {"factors": "period", "period": "period"}, "in the model already"),
        (TRIAL, {"factors": "pair"}, "factor: there is no column 'pair'"),
        (pd.concat([TRIAL] * 3).assign(x=range(216)), {"factors": "x"}, "216 levels.* 200"),
        (TRIAL.assign(x=[f"P{i}" for i in range(72)]), {"covariates": "x"}, "--factor"),
    ],
)
def test_mistakes_in_the_options_are_named(frame, options, message):
    with pytest.raises(swcore.InputError, match=message):
        swcore.analyse(frame, **options)


# Time on treatment

CLUSTER = TRIAL["cluster"].str[-1].astype(int) - 1
EXPOSURE = np.maximum(np.arange(4) - np.arange(6)[:, None] % 3, 0)
FIRST = (CLUSTER == 0) & (TRIAL["period"] == 2)


def assert_clock(trial):
    kept = [int(name) - 1 for name in trial.periods]
    assert np.array_equal(trial.schedule.exposure, EXPOSURE[:, kept] * trial.schedule.measured)
    assert any("counted from the whole file" in note for note in trial.notes)
    assert trial.schedule.sequence.tolist() == [0, 1, 2] * 2


@pytest.mark.parametrize(
    "lost",
    [
        FIRST,
        TRIAL["period"] == CLUSTER % 3 + 2 - 9 * (CLUSTER % 3 == 2),
        TRIAL["period"] == 2,
        TRIAL["period"] < 3,
        TRIAL["period"] % 2 == 1,
    ],
    ids=["a cell", "whole sequences", "a period", "the first periods", "every other period"],
)
def test_time_on_treatment_comes_from_the_whole_file(lost):
    assert_clock(read(TRIAL.assign(outcome=TRIAL["outcome"].mask(lost))))
    assert_clock(read(TRIAL.assign(keep=~lost), where=(("keep", "true"),)))


def test_any_reason_to_leave_a_row_out_keeps_its_switch():
    assert_clock(read(TRIAL.assign(age=TRIAL["outcome"].mask(FIRST)), covariates=("age",)))
    assert_clock(read(TRIAL.assign(person=CLUSTER.mask(FIRST))))
    assert_clock(read(TRIAL.assign(outcome=0, n=5 * ~FIRST), trials="n"))
    withdrawn = TRIAL[:1].assign(period="withdrawn", outcome=np.nan)
    assert_clock(read(pd.concat([TRIAL.assign(outcome=TRIAL["outcome"].mask(FIRST)), withdrawn])))


def test_a_return_to_control_without_outcomes_restarts_the_clock():
    back = (CLUSTER == 0) & (TRIAL["period"] == 3)
    frame = TRIAL.assign(treated=TRIAL["treated"] * ~back, outcome=TRIAL["outcome"].mask(back))
    assert read(frame).schedule.exposure[0].tolist() == [0, 1, 0, 1]


def test_another_trial_in_the_file_does_not_move_the_clock():
    both = pd.concat([TRIAL[~FIRST].assign(study=1), TRIAL.assign(study=2, treated=1)])
    found = read(both, where=(("study", "1"),)).schedule.exposure
    assert np.array_equal(found, read(TRIAL[~FIRST]).schedule.exposure)


# Arms and baselines


def test_a_baseline_is_the_first_periods_in_time_even_without_outcomes():
    frame = TRIAL.assign(treated=CLUSTER % 2, period=TRIAL["period"].map("Week {}".format))[::-1]
    trial = read(frame, baseline_periods=2)
    assert trial.schedule.exposure[:2].tolist() == [[0, 0, 0, 0], [0, 0, 1, 2]]
    absent = read(frame[~((CLUSTER == 1) & (TRIAL["period"] == 2))[::-1]], baseline_periods=1)
    assert absent.schedule.exposure[1].tolist() == [0, 0, 2, 3]
    for count, exposure in ((1, [1, 2, 3]), (2, [0, 1, 2])):
        unmeasured = frame.assign(outcome=frame["outcome"].mask(frame["period"] == "Week 1"))
        schedule = read(unmeasured, baseline_periods=count).schedule
        assert schedule.exposure[1].tolist() == exposure
        assert np.array_equal(schedule.treatment[1], np.sign(exposure))


def test_a_baseline_is_suggested_only_for_a_column_of_arms():
    assert [d.option for d in read(ARMS, treated="arm").doubts] == ["baseline_periods"]
    assert not read(ARMS, treated="arm", baseline_periods=0).doubts
    assert not read(ARMS[ARMS["period"] == 1], treated="arm").doubts
    assert not read(TRIAL.assign(treated=(CLUSTER + TRIAL["period"]) % 2)).doubts


def test_pooled_labels_are_those_of_the_rows_analysed():
    frame = TRIAL.assign(treated=np.where(TRIAL["treated"], "new", CLUSTER.map("old{}".format)))
    frame = frame.assign(outcome=frame["outcome"].mask(CLUSTER > 2))
    (doubt,) = read(frame, treated_values=("new",)).doubts
    assert doubt.labels == ("old0", "old1", "old2")
    chosen = read(frame, treated_values=("new",), control_values=("OLD0", "old1"))
    assert not chosen.doubts and "is old2 or old3 or old4 or old5, neither" in chosen.notes[0]
    (doubt,) = read(frame, control_values=("new",)).doubts
    assert "pooled as treated: 'old0', 'old1', 'old2'" in doubt.note


def test_a_missing_word_can_be_named_as_control():
    frame = TRIAL.assign(treated=TRIAL["treated"].map({0: "-", 1: "x"}))
    found = read(frame, control_values=("-",)).schedule
    assert np.array_equal(found.exposure, EXPOSURE)


@pytest.mark.parametrize(
    ("name", "by_cluster", "doubted"),
    [
        ("x", [1, 1, 2, 2, 3, 3], True),
        ("x", [101, 101, 205, 205, 990, 990], True),
        ("x", [1, 2, 3, 4, 5, 5], True),
        ("stratum", [10, 20, 30, 40, 50, 50], True),
        ("beds", [120, 45, 300, 88, 88, 210], False),
        ("x", [1, 1, 1, 2, 2, 2], False),
        ("x", [0.5, 0.5, 1, 1, 2, 2], False),
    ],
)
def test_whole_numbers_that_look_like_codes(name, by_cluster, doubted):
    frame = TRIAL.assign(**{name: np.array(by_cluster)[CLUSTER]}, visits=TRIAL.index % 5)
    doubts = read(frame, covariates=(name, "visits")).doubts
    assert [doubt.column for doubt in doubts] == [name] * doubted


# Spreadsheet errors

ERRORS = (
    "#REF! #VALUE! #DIV/0! #NAME? #NUM! #NULL! #N/A #SPILL! #CALC! #GETTING_DATA #ERROR! #ref! "
    "#BEZUG! #WERT! #NV #¡VALOR! #¿NOMBRE? #N/D #N/B #I/T #DEEL/0! #ССЫЛКА! #Н/Д #BAŞV! #YOK "
    "#HİÇ! #ÉRTÉK! Err:502 Fehler:522 ########"
).split()
ERRORS += ["#VALEUR !", " #REF! "]
FULL = TRIAL.assign(
    person=[1, 2, 3] * 24, age=TRIAL.index % 7 + 0.5, site=["a", "b"] * 36, pair=CLUSTER // 2
)
SAVED = {
    "commas": csv,
    "semicolons": lambda frame: csv(frame, sep=";").replace(".", ","),
    "workbook": lambda frame: workbook({"trial": frame}),
}


def assert_missing(frame, column, save, **reading):
    broken, blank = frame, frame
    for row, error in zip(range(1, 72, 2), ERRORS, strict=False):
        broken, blank = with_cell(broken, row, column, error), with_cell(blank, row, column, None)
    found, expected = (read(SAVED[save](f), **reading) for f in (broken, blank))
    assert found.left_out_table().equals(expected.left_out_table())
    assert len(found.left_out_table()) == len(ERRORS)
    assert (found.clusters, found.covariates) == (expected.clusters, expected.covariates)
    assert np.array_equal(found.observed.cells().means, expected.observed.cells().means)


@pytest.mark.parametrize("save", SAVED)
@pytest.mark.parametrize("column", FULL.columns)
def test_spreadsheet_errors_are_missing_in_every_column(column, save):
    assert_missing(FULL, column, save, covariates=("age", "site"), factors=("pair",))


def test_spreadsheet_errors_are_missing_in_totals_and_named_arms():
    cells = TRIAL.assign(n=9, sd=2.5)
    for column in ("n", "sd", "treated"):
        assert_missing(cells, column, "commas", size="n", sd="sd", treated_values=("1",))
    assert_missing(cells.assign(outcome=3), "n", "workbook", trials="n")


def test_labels_that_only_resemble_errors_stay():
    names = ["#1", "#12!", "#A", "#North", "Ward #3?", "Err:1"]
    assert sorted(read(TRIAL.assign(cluster=np.array(names)[CLUSTER])).clusters) == sorted(names)
