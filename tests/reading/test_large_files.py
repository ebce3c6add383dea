"""A large file is read in pieces. That must give what one careful read gives."""

import numpy as np
import pandas as pd
import pytest

import swcore
from swcore.io import delimited, pieces
from swcore.resources import DATA

TRIAL = pd.read_csv(DATA / "examples" / "simulated_wards.csv")
WORDS = TRIAL.assign(
    cluster=TRIAL["cluster"].map("Site {}".format),
    period=TRIAL["period"].map("Week {}".format),
    treated=TRIAL["treated"].map({0: "no", 1: "yes"}),
)
LATE = 3000


def edited(trial, edit, **options):
    lines = trial.to_csv(index=False, **options).splitlines()
    lines[LATE] = edit(lines[LATE])
    return "\n".join(lines) + "\n"


def outcome_as(text):
    return lambda line: ",".join(
        text if name == "outcome" else cell
        for name, cell in zip(TRIAL.columns, line.split(","), strict=True)
    )


FILES = {
    "numbers": TRIAL.to_csv(index=False),
    "words": WORDS.to_csv(index=False),
    "windows, with a title": "My trial\r\n\r\n" + WORDS.to_csv(index=False, lineterminator="\r\n"),
    "semicolons": WORDS.to_csv(index=False, sep=";", decimal=","),
    "true and false": TRIAL.astype({"treated": bool}).to_csv(index=False),
    "padded": WORDS.to_csv(index=False).replace(",", ", "),
    "line breaks inside quotes": TRIAL.assign(remark="a\n1,1,1,1\n" * 3).to_csv(index=False),
    "words, then numbers": TRIAL.assign(
        cluster=np.where(TRIAL["cluster"] < 3, WORDS["cluster"], TRIAL["cluster"].astype(str))
    ).to_csv(index=False),
    "a late blank line": edited(TRIAL, lambda line: "\n" + outcome_as("NA")(line)),
    "a late space": edited(WORDS, lambda line: line.replace(",", " , ")),
    "a late missing value": edited(TRIAL, outcome_as(" n/a")),
    "a late delimiter": edited(TRIAL, lambda line: line + ","),
    "a late header": edited(WORDS, lambda line: ",".join(TRIAL.columns)),
    "late text": edited(TRIAL, outcome_as("high")),
    "a late long row": edited(TRIAL, lambda line: line + ",7"),
    "a late open quote": edited(WORDS, lambda line: '"' + line),
}
REFUSED = ("late text", "a late long row", "a late open quote")


def outcome_of(path):
    try:
        result = swcore.analyse(path, models="EXCH")
    except swcore.InputError as error:
        return error.problems
    return result.table.to_csv(float_format="%.10g"), result.notes


@pytest.mark.parametrize("name", FILES)
def test_pieces_give_the_result_or_the_message_of_a_whole_read(name, tmp_path, monkeypatch):
    path = tmp_path / "trial.csv"
    path.write_bytes(FILES[name].encode())
    whole, calls = outcome_of(path), []
    monkeypatch.setattr(delimited, "_LARGE_BYTES", 0)
    monkeypatch.setattr(pieces, "_PIECE_BYTES", 9000)
    monkeypatch.setattr(
        delimited, "read_pieces", lambda *a, **k: calls.append(1) or pieces.read_pieces(*a, **k)
    )
    assert outcome_of(path) == whole
    assert calls
    assert (f"ine {LATE + 1}" in whole[0]) == (name in REFUSED)
