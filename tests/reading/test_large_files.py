"""Types are guessed from a file's first rows. What comes later must still be read rightly."""

import numpy as np
import pandas as pd
import pytest

from swcore import InputError
from swcore.resources import DATA
from tests.reading.files import assert_is, read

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
ROW_LOST = ("a late blank line", "a late missing value", "a late header")


@pytest.mark.parametrize("name", FILES)
def test_a_late_oddity_is_read_or_refused_by_its_line(name):
    if name in REFUSED:
        with pytest.raises(InputError, match=f"ine {LATE + 1}"):
            read(FILES[name])
        return
    frame = TRIAL.drop([LATE - 1] * (name in ROW_LOST))
    if name == "words, then numbers":  # Numbers sort before words.
        frame["cluster"] += 1000 * (frame["cluster"] < 3)
    assert_is(read(FILES[name]), frame)
