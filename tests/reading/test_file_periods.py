"""Periods sort in time and keep their gaps; where a file is ambiguous, the reader asks."""

import numpy as np
import pandas as pd
import pytest

from swcore import InputError
from tests.reading.files import assert_is, csv, read, small_trial, stata, with_cell, workbook

TRIAL = small_trial()


def with_periods(labels):
    labels = labels.split("|") if isinstance(labels, str) else labels
    return TRIAL.assign(period=[labels[period - 1] for period in TRIAL["period"]])


@pytest.mark.parametrize(
    "labels",
    [
        "8|9|10|12",
        "-1|0|1|3",
        "0|6|12|24",
        "0.5|1|1.5|2.5",
        "2019|2020|2021|2023",
        "2019.5|2019.75|2020|2020.5",
        "Week 8|week 9|Week 10|WEEK 12",
        "P-1|P-2|P-3|P-5",
        "T-2|T-1|T0|T2",
        "1st|2nd|3rd|5th",
        "2015Q3|2015Q4|2016Q1|2016Q3",
        "Q3 2015|Q4 2015|Q1 2016|Q3 2016",
        "November|December|January|March",
        "Jul|Aug|Sept|Nov",
        "Nov-19|Dec-19|Jan-20|Mar-20",
        "Nov 2019|Dec 2019|Jan 2020|Mar 2020",
        "2019-11|2019-12|2020-01|2020-03",
        "201911|201912|202001|202003",
        "2019-W51|2019-W52|2020-W01|2020-W03",
        "2021-12-20|2021-12-27|2022-01-03|2022-01-17",
        "2023-12-31|2024-01-31|2024-02-29|2024-04-30",
        "2024-01-01|2024-02-05|2024-03-04|2024-05-06",  # First Mondays.
        "2024-01-01|2024-01-29|2024-02-26|2024-04-22",  # Every four weeks.
        "2024-01-15 00:00:00|2024-02-15 00:00:00|2024-03-15 00:00:00|2024-05-15 00:00:00",
        "15/11/2019|15/12/2019|15/01/2020|15/03/2020",
        "11/15/19|12/15/19|1/15/20|3/15/20",
        "01.01.2020|01.02.2020|01.03.2020|01.05.2020",  # Either reading gives these steps.
        "1 Nov 2019|1 Dec 2019|1 Jan 2020|1 Mar 2020",
        "Nov 1, 2019|Dec 1, 2019|Jan 1, 2020|Mar 1, 2020",
        "45306|45337|45366|45427",  # A spreadsheet's serial numbers for monthly dates.
    ],
)
def test_spellings_keep_order_and_gap(labels):
    trial = read(with_periods(labels)[::-1])
    assert trial.schedule.times.tolist() == [1, 2, 3, 5]
    assert_is(trial, TRIAL)
    assert any("not evenly spaced" in note for note in trial.notes)


@pytest.mark.parametrize(
    "save", [lambda frame: workbook({"Trial": frame}), lambda f: stata(f, version=118)]
)
def test_stored_dates(save):
    dates = pd.to_datetime(["2019-11-01", "2019-12-01", "2020-01-01", "2020-03-01"])
    assert read(save(with_periods(dates))).schedule.times.tolist() == [1, 2, 3, 5]


def test_irregular_times_count_in_their_smallest_gap():
    assert read(with_periods("0|10|23|40")).schedule.times.tolist() == [1, 2, 3.3, 5]


def test_day_or_month_first_is_asked():
    frame = with_periods("01/02/2024|08/02/2024|01/03/2024|08/03/2024")
    with pytest.raises(InputError, match=r"'period'.*day or the month first.*--dates"):
        read(frame)
    assert read(frame, dates="day-first").periods == list(frame["period"].unique())
    assert read(frame, dates="month-first").periods[:2] == ["01/02/2024", "01/03/2024"]


@pytest.mark.parametrize(
    "labels",
    [
        "baseline|early|late|end",
        "pre 1|pre 2|post 1|post 2",
        "Jan 22|Jan 29|Feb 05|Feb 12",
        "2016-3|2016-4|2017-1|2017-2",
        "20163|20164|20171|20172",
        "201951|201952|202001|202002",
        "2019.1|2019.11|2019.12|2020.01",
    ],
)
def test_an_unclear_order_is_asked(labels):
    with pytest.raises(InputError, match=r"'period'.*--period-order"):
        read(with_periods(labels))
    order = labels.split("|")
    trial = read(with_periods(labels), period_order=(*order[:3], "unmeasured", order[3]))
    assert (trial.periods, trial.schedule.times.tolist()) == (order, [1, 2, 3, 5])
    with pytest.raises(InputError, match="leaves out"):
        read(with_periods(labels), period_order=tuple(order[1:]))


def test_an_unknown_treatment_label_is_asked():
    frame = TRIAL.assign(treated=np.where(TRIAL["treated"], np.resize(["B", "C"], 72), "A"))
    with pytest.raises(InputError, match=r"'treated', line 2: 'A'.*--treated-values.*A, B, C"):
        read(frame)
    assert_is(read(frame, treated_values=("b", "C")), TRIAL)
    with pytest.raises(InputError, match="no value 'D'"):
        read(frame, treated_values=("D",))


def test_a_cluster_called_na_is_asked():
    frame = TRIAL.replace("Clínica 6", "NA")
    with pytest.raises(InputError, match=r"'cluster', line 62: 'NA'.*--na-cluster"):
        read(frame)
    assert_is(read(frame, na_cluster="name"), TRIAL)
    assert_is(read(frame, na_cluster="missing"), TRIAL[:60])


@pytest.mark.parametrize(
    ("mark", "other", "separator"), [(",", ".", "\t"), (",", ".", ","), (".", ",", ";")]
)
def test_a_mark_that_could_group_thousands_is_asked(mark, other, separator):
    whole = TRIAL.assign(outcome=1200 + np.arange(72))
    text = csv(
        whole.assign(outcome=[f"1{mark}{n % 1000}" for n in whole["outcome"]]), sep=separator
    )
    with pytest.raises(InputError, match=r"'outcome'.*decimals or thousands.*--decimal"):
        read(text)
    assert_is(read(text, decimal=other), whole)
    assert_is(read(text, decimal=mark), whole.assign(outcome=whole["outcome"] / 1000))


def test_decimal_commas_elsewhere_in_the_file_settle_it():
    whole = TRIAL.assign(outcome=1200 + np.arange(72))
    frame = whole.assign(outcome=[f"1.{n % 1000}" for n in whole["outcome"]], age="40,5")
    assert_is(read(csv(frame, sep=";")), whole)


@pytest.mark.parametrize(("total", "separator"), [("2,500", ","), ("2.500", ";"), ("2 500", ",")])
def test_totals_have_no_decimals(total, separator):
    frame = with_cell(TRIAL.assign(outcome=1, n=10)[::3], 0, "n", total)
    assert read(csv(frame, sep=separator), trials="n").schedule.sizes[0, :2].tolist() == [2500, 10]
