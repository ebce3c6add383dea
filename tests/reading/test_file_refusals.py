"""A file that cannot be used gets a message that names the column or line."""

import io
import random
import zipfile
from datetime import datetime

import openpyxl
import pandas as pd
import pytest

import swcore
from swcore import InputError, limits
from swcore.cli.main import main
from swcore.io.exports import to_csv
from tests.reading.files import csv, read, small_trial, stata, with_cell, workbook

TRIAL = small_trial()
EVENTS = TRIAL[::3].reset_index(drop=True).assign(outcome=3, n=10, sd=1.0)
TOTALS, MEANS = {"trials": "n"}, {"size": "n", "sd": "sd"}
CASES = {
    "text": (
        with_cell(TRIAL, 5, "outcome", "high"),
        {},
        "'outcome', line 7: 'high' is not a number",
    ),
    "two numbers": (with_cell(TRIAL, 5, "outcome", "12 5"), {}, "line 7: '12 5' is not a number"),
    "infinity": (with_cell(TRIAL, 5, "outcome", "inf"), {}, "line 7: 'inf' is not a number"),
    "under a title": ("Title\n\n" + csv(with_cell(TRIAL, 5, "outcome", "<5")), {}, "line 9: '<5'"),
    "a date": (workbook({"a": with_cell(TRIAL, 5, "outcome", datetime(2024, 5, 1))}), {}, "row 7"),
    "all dates": (workbook({"a": TRIAL.assign(outcome=datetime(2024, 5, 1))}), {}, "not a number"),
    "one cluster": (TRIAL[:12], {}, "'cluster' holds one cluster only"),
    "no treated": (TRIAL.assign(treated=0), {}, "'treated': no cell is treated"),
    "all treated": (TRIAL.assign(treated=1), {}, "'treated': every cell is treated"),
    "varying": (with_cell(TRIAL, 1, "treated", 1), {}, "'Clínica 1', period '1' .lines 2 and 3"),
    "events": (with_cell(EVENTS, 2, "outcome", 11), TOTALS, "line 4: 11 events are more than.*'n'"),
    "events of none": (with_cell(EVENTS, 2, "n", 0), TOTALS, "line 4: 3 events are more than"),
    "negative": (with_cell(EVENTS, 2, "outcome", -1), TOTALS, "'outcome', line 4: -1"),
    "fraction": (with_cell(EVENTS, 2, "n", 9.5), TOTALS, "'n', line 4: 9.5 is not a whole"),
    "negative sd": (with_cell(EVENTS, 2, "sd", -1), MEANS, "'sd', line 4: -1 is negative"),
    "sd alone": (EVENTS, {"sd": "n"}, "a size and any sd"),
    "not binary": (EVENTS, {"family": "binomial"}, "'outcome', line 2: 3 is not 0 or 1"),
    "no column": (TRIAL.rename(columns={"cluster": "site"}), {}, "no cluster column.*Is it 'site'"),
    "misspelt": (TRIAL, {"outcome": "outcom"}, "Did you mean 'outcome'"),
    "twice": (TRIAL.assign(Outcome=1).rename(columns=str.lower), {}, "2 columns are called"),
    "filter": (TRIAL, {"where": (("period", "9"),)}, "No row has period = 9.*1, 2, 3, 4"),
    "long row": (csv(TRIAL) + "a,1,0,2,5\n", {}, "Line 74 has more values"),
    "longer row": (csv(TRIAL) + "a,1,0,2,5,6,7\n", {}, "Line 74 has more values"),
    "long first row": ("cluster,period,treated,outcome\n1,1,0,2,5\n", {}, "Line 2 has more values"),
    "open quote": (csv(TRIAL) + '"a,1,0,2\nb,1,0,2\n', {}, "Line 74: a quotation mark"),
    "empty": (b"", {}, "trial: the file is empty"),
    "blank": (b"\xef\xbb\xbf \r\n", {}, "trial: the file is empty"),
    "empty sheet": (workbook({"a": pd.DataFrame()}), {}, "the sheet 'a' is empty"),
    "header only": (TRIAL[:0], {}, "no rows below its header"),
    "no header": ("1,1,0,2\n1,2,1,3\n", {}, "needs a header row"),
    "pdf": (b"%PDF-1.7\n", {}, "a PDF, not a table"),
    "picture": (b"\x89PNG\r\n\x1a\n\0", {}, "a picture, not a table"),
    "web page": ("<!DOCTYPE html><p>Sign in</p>", {}, "not a table"),
    "binary": (bytes(range(256)) * 9, {}, "not a text file"),
    "cut workbook": (workbook({"a": TRIAL})[:900], {}, "not an Excel workbook that can be read"),
    "cut stata": (stata(TRIAL, version=118)[:300], {}, "Stata file cannot be read"),
}


@pytest.mark.parametrize("case", CASES)
def test_messages(case):
    content, options, message = CASES[case]
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_all_bad_columns_are_reported_together():
    with pytest.raises(InputError) as refusal:
        read(with_cell(with_cell(TRIAL, 1, "outcome", "x"), 2, "treated", "maybe"))
    assert len(refusal.value.problems) == 2


def test_the_command_refuses_with_status_2(tmp_path, capsys):
    (path := tmp_path / "trial.csv").write_text(csv(CASES["text"][0]), encoding="utf-8")
    assert main(["analyse", str(path)]) == 2
    printed = capsys.readouterr()
    assert printed.out == "" and printed.err.startswith("error: Column 'outcome', line 7")


def test_a_large_file_is_refused_by_its_size(tmp_path):
    with (path := tmp_path / "large.csv").open("wb") as file:
        file.truncate(limits.TRIAL_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit of 100 MB"):
        swcore.analyse(path)


def test_a_workbook_is_refused_by_its_unpacked_size():
    file = io.BytesIO(workbook({"a": TRIAL}))
    with (
        zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive,
        archive.open("xl/filler.xml", "w") as member,
    ):
        for _ in range(limits.WORKBOOK_BYTES // 10**6 + 1):
            member.write(bytes(10**6))
    assert len(file.getvalue()) < 10**6
    with pytest.raises(InputError, match="unpacks to 101 MB"):
        read(file.getvalue())


def test_a_sheet_is_refused_by_the_cells_it_spans():
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"], book.active["XFD9000"] = "cluster", 1
    book.save(file)
    with pytest.raises(InputError, match="spans more than"):
        read(file.getvalue())


@pytest.mark.parametrize(
    ("role", "limit"), [("cluster", limits.CLUSTERS), ("period", limits.PERIODS)]
)
def test_too_many_labels(role, limit):
    frame = TRIAL.sample(limit + 1, replace=True, random_state=1).assign(**{role: range(limit + 1)})
    with pytest.raises(InputError, match=f"{role}s; the limit is {limit:,}"):
        read(frame)


def test_damaged_files_are_read_or_refused():
    rng, outcomes = random.Random(1), set()
    pieces = [b'"', b",", b";", b"\n", b"\r", b"\0", b"\xff", b"-", b"e999", b"NA", b" ", b"."]
    for _ in range(150):
        content = bytearray(csv(TRIAL[:26].assign(person=range(26))).encode())
        for _ in range(rng.choice([1, 2, 12])):
            start = rng.randrange(len(content))
            content[start : start + rng.choice([0, 1, 9])] = rng.choice(pieces)
        try:
            outcomes.add(read(bytes(content)).schedule.sizes.sum() <= 26)
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_labels_like_formulas_stay_text():
    labels = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", "<b>x</b>", "[a](b)"]
    trial = read(TRIAL.replace(dict(zip(TRIAL["cluster"].unique(), labels, strict=True))))
    assert sorted(trial.clusters) == sorted(labels)
    table = pd.DataFrame(
        {"=name": [*labels, "\n=1"], "kind": pd.Categorical(["=a"] * 7), "value": -1.5}
    )
    saved = pd.read_csv(io.StringIO(to_csv(table)))
    assert saved["'=name"].tolist() == [f"'{text}" for text in labels[:4]] + labels[4:] + ["'\n=1"]
    assert set(saved["kind"]) == {"'=a"} and set(saved["value"]) == {-1.5}
