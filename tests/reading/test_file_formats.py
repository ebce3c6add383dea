"""Every way of saving one trial reads as that trial."""

import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from swcore import InputError
from swcore.io.delimited import find_delimiter
from swcore.io.reading import guess_columns
from tests.reading.files import (
    assert_is,
    csv,
    read,
    sas_transport,
    small_trial,
    stata,
    with_cell,
    workbook,
)

TRIAL = small_trial()
TEXT = csv(TRIAL)
LINES = TEXT.splitlines(keepends=True)
NUMBERED = TRIAL.assign(cluster=TRIAL["cluster"].str[-1].astype(int))
ENCODINGS = "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 cp1252 latin-1 mac-roman cp850"


def written(form, marks=None):
    text = TRIAL["outcome"].map(form.format).str.translate(str.maketrans(marks or {}))
    return TRIAL.assign(outcome=text)


def arms(control, treated):
    return TRIAL.assign(treated=np.where(TRIAL["treated"], treated, control))


SAVED = {encoding: TEXT.encode(encoding) for encoding in ENCODINGS.split()} | {
    "chinese code page": csv(TRIAL.replace("Clínica", "诊所", regex=True)).encode("gbk"),
    "two encodings": "".join(LINES[:30]).encode() + "".join(LINES[30:]).encode("cp1252"),
    "decomposed accents": "".join(LINES[:30]) + unicodedata.normalize("NFD", "".join(LINES[30:])),
    "windows line ends": TEXT.replace("\n", "\r\n"),
    "old mac line ends": TEXT.replace("\n", "\r"),
    "doubled line ends": TEXT.replace("\n", "\r\r\n"),
    "no last line end": TEXT.rstrip(),
    "padding": TEXT.replace("Clínica 1", "Clínica 1\0", 1) + "\x1a",
    "tabs": csv(TRIAL, sep="\t"),
    "bars": csv(TRIAL, sep="|"),
    "spaces": csv(NUMBERED, sep=" "),
    "declared separator": "sep=;\n" + csv(TRIAL, sep=";"),
    "decimal commas": csv(TRIAL, sep=";", decimal=","),
    "quoted decimal commas": csv(TRIAL, decimal=","),
    "thousands commas": csv(written("{:,.2f}")),
    "thousands points": csv(written("{:,.2f}", {",": ".", ".": ","}), sep=";"),
    "thousands spaces": csv(written("{:,.2f}", {",": "\u202f", ".": ","}), sep=";"),
    "full-width digits": csv(written("{:.2f}", {"1": "１", ".": "．"})),
    "all quoted": csv(TRIAL, quoting=1),
    "row numbers": csv(TRIAL, index=True),
    "title rows": 'Trial export\n"Made on 1 May, 2024",by,Ann\n\n' + TEXT,
    "blank rows": "\n,,,\n" + "".join(LINES[:9]) + "\n,,,\n" + "".join(LINES[9:]) + "\n\n",
    "trailing commas": TEXT.replace("\n", ",\n"),
    "repeated header": "".join(LINES[:30] + LINES[:1] + LINES[30:]),
    "totals row": TEXT + "Total,180,36,108000\n",
    "code fence": f"```csv\n{TEXT}```\n",
    "header case and spaces": " Cluster , PERIOD,Treated\xa0,outcome \n" + "".join(LINES[1:]),
    "label case and spaces": TEXT.replace("Clínica 2", " CLÍNICA  2 ", 5).replace(",", " , "),
    "whole numbers as decimals": csv(NUMBERED.astype(float)),
    "yes and no": csv(arms("No", "yes ")),
    "true and false": csv(arms("FALSE", "TRUE")),
    "control and intervention": csv(arms("Control", "INTERVENTION")),
    "shuffled": csv(TRIAL.sample(frac=1, random_state=1)),
    "excel": workbook({"Trial": TRIAL}),
    "excel with a margin": workbook({"Trial": arms(False, True)}, startrow=3, startcol=2),
    "excel numbers as text": workbook({"Trial": TRIAL.astype(str)}),
    "excel after a cover sheet": workbook({"About": pd.DataFrame({"note": ["x"]}), "Trial": TRIAL}),
    "stata 12": stata(TRIAL, version=114),
    "stata 14": stata(TRIAL, version=118),
    "stata labels": stata(NUMBERED, value_labels={"treated": {0: "Control", 1: "Treated"}}),
    "stata shared labels": stata(NUMBERED, value_labels={"cluster": {1: "North", 2: "North"}}),
    "sas transport": sas_transport(NUMBERED),
}


@pytest.mark.parametrize("way", SAVED)
def test_saved_files(way):
    trial = read(SAVED[way], name="trial.dta" if way.startswith("stata") else "trial")
    assert_is(trial, TRIAL)
    assert trial.schedule.times.tolist() == [1, 2, 3, 4]


def test_a_legacy_workbook():
    # Written by xlwt: a title, dates with a gap, TRUE and FALSE, and outcome = cluster +
    # period / 4.
    trial = read(Path(__file__).with_name("legacy.xls").read_bytes())
    assert trial.schedule.times.tolist() == [1, 2, 4]
    assert trial.schedule.treatment.tolist() == [[0, 1, 1], [0, 0, 1]] * 2
    assert trial.observed.mean.tolist() == [c + p / 4 for c in range(4) for p in range(3)]


def test_a_sas_data_set():
    # Written by ReadStat from these rows. Its last column is a spare: pandas cuts short the last
    # names that ReadStat writes.
    rows = pd.read_csv(Path(__file__).parents[1] / "reference" / "trials" / "balanced.csv")
    rows = rows.query("cluster in [1, 3, 5, 7]").groupby(["cluster", "period"]).head(2)
    trial = read(Path(__file__).with_name("small.sas7bdat").read_bytes())
    assert trial.observed.mean.tolist() == rows["outcome"].tolist()
    assert trial.schedule.treatment.ravel().tolist() == rows["treated"][::2].tolist()


@pytest.mark.parametrize("last", ["", "Zürich,1,0,1.5\n"])
def test_a_large_file_is_read_to_its_end(last):
    rows = "".join(f"c{i % 4},{i % 3},{int(i % 3 > i % 2)},{i % 7}\n" for i in range(120_000))
    trial = read(f"cluster,period,treated,outcome\n{rows}{last}".encode("cp1252"))
    assert trial.schedule.sizes.sum() == 120_000 + bool(last)
    assert ("Zürich" in trial.clusters) == bool(last)


def test_a_sheet_can_be_chosen():
    second = TRIAL.assign(outcome=-TRIAL["outcome"])
    content = workbook({"First": TRIAL, "Second": second})
    assert_is(read(content), TRIAL)
    assert_is(read(content, sheet="second "), second)
    with pytest.raises(InputError, match="Did you mean 'Second'"):
        read(content, sheet="Secnd")


def test_a_value_that_is_also_a_column_name_does_not_make_a_header():
    names = {"cluster": "grappe", "period": "période", "treated": "bras", "outcome": "durée"}
    frame = arms("control", "intervention").assign(period="P" + TRIAL["period"].astype(str))
    assert_is(read(frame.rename(columns=names), **names), TRIAL)


@pytest.mark.parametrize("late", [False, True])
def test_labels_are_kept_as_typed(late):
    # The reader judges a column by its first 200 rows, and must notice when later ones differ.
    labels = [
        *map(str, range(1, 21)),
        "1.1",
        "1.10",
        "12345678901234567890",
        "12345678901234567891",
    ]
    frame = pd.concat(
        TRIAL.iloc[12 * (i % 2) :][:12].assign(cluster=c) for i, c in enumerate(labels)
    )
    assert sorted(read(frame if late else frame[::-1]).clusters) == sorted(labels)


@pytest.mark.parametrize("first", ["a", "7"])
def test_labels_are_kept_as_typed_in_a_file_read_in_pieces(first):
    # pandas infers types for each piece of about 130,000 rows, and the last is all numbers.
    text = LINES[0] + f"{first},1,0,1\n" * 200 + "5,1,0,1\n" * 300_000 + "1.1,1,0,2\n1.10,1,1,2\n"
    assert sorted(read(text).clusters) == ["1.1", "1.10", "5", first]


def test_merged_spellings_are_reported():
    notes = read(SAVED["label case and spaces"]).notes
    assert any("'CLÍNICA 2'" in note and "taken as one cluster" in note for note in notes)


@pytest.mark.parametrize("save", [csv, lambda frame: workbook({"Trial": frame})])
def test_every_row_left_out_has_its_line_and_reason(save):
    frame = with_cell(TRIAL.assign(study=1), 0, "outcome", "NA")
    for row, column, value in [
        (4, "outcome", None),
        (8, "treated", "."),
        (9, "period", "n/a"),
        (13, "study", 2),
    ]:
        frame = with_cell(frame, row, column, value)
    trial = read(save(frame), where=(("STUDY", "1"),))
    assert trial.left_out_table().to_numpy().tolist() == [
        [2, "'outcome' is missing"],
        [6, "'outcome' is missing"],
        [10, "'treated' is missing"],
        [11, "'period' is missing"],
        [15, "'study' is not 1"],
    ]
    assert_is(trial, TRIAL.drop([0, 4, 8, 9, 13]))


def test_columns_are_guessed():
    columns = ["SiteID", "quarter", "phase", "screened_num", "screened_denom", "patient_id"]
    assert guess_columns(columns) == dict(
        zip(("cluster", "period", "treated", "outcome", "trials", "person"), columns, strict=True)
    )


def test_covariate_levels_come_from_the_rows_analysed():
    frame = TRIAL.assign(group=["a", *np.resize(["b", "c", "d"], len(TRIAL) - 1)])
    trial = read(with_cell(frame, 0, "outcome", None), covariates=("group",))
    assert [covariate.name for covariate in trial.covariates] == ["group = c", "group = d"]
    assert np.array_equal(trial.observed.covariates[0], frame["group"][1:] == "c")


@pytest.mark.parametrize(
    "ids", [[1, 2, 3], ["a", "b", "c"], ["1.1", "1.10", "1.100"], [10**19 + 1, 10**19 + 2, 10**20]]
)
def test_person_ids_are_nested_in_their_cluster(ids):
    frame = TRIAL.assign(person=pd.Series(ids * 24, dtype=object))
    frame.loc[3, "person"] = f" {ids[0]} ".upper()
    trial = read(frame)
    assert trial.observed.people().present.shape == (1, 6, 3, 4)
    assert trial.observed.people().present.all()
    assert (
        trial.observed.person.reshape(6, 4, 3)
        == trial.observed.person[::12, None, None] + [0, 1, 2]
    ).all()


@pytest.mark.parametrize("mark", ";|\t")
def test_a_mark_inside_every_quoted_value_is_no_delimiter(mark):
    assert find_delimiter(f'a,"b{mark}c",d\n1,"x{mark}y",2\n3,"x{mark}z",4\n') == ","
