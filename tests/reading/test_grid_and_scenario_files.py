"""Uploaded designs and scenario files, as people save them."""

import tomllib

import pandas as pd
import pytest

from swcore import InputError, limits
from swcore.io.design_grid import read_design_grid
from swcore.io.scenario_file import scenario_data
from tests.reading.files import ROOT, workbook

GRID = ["0,,1,1", "0,0,,1", "0,0,0,"]
TEXT = "\n".join(GRID) + "\n"
FRAME = pd.DataFrame([[0, None, 1, 1], [0, 0, None, 1], [0, 0, 0, None]])


def named(*names):
    return "".join(f"{name},{row}\n" for name, row in zip(names, GRID, strict=True))


GRIDS = {
    "calculator": TEXT,
    "windows": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "unicode text": TEXT.replace(",", "\t").encode("utf-16"),
    "semicolons": TEXT.replace(",", ";").replace("1", "1,0"),
    "spaces and blank rows": "\n" + TEXT.replace(",", " , ").replace("\n", "\n\n"),
    "short rows": TEXT.rstrip(",\n"),
    "missing words": "0,NA,1,1\n0,0,.,1\n0,0,0,-\n",
    "words": TEXT.replace("0", "Control").replace("1", "intervention"),
    "title and header": "My design\n\nSequence,P1,P2,P3,P4\n" + named("A", "B", "C"),
    "numbered": ",1,2,3,4\n" + named(1, 2, 3),
    "numbered from zero": FRAME.to_csv(),
    "header of known words": "Sequence,Pre,Post,Post,Post\n" + named("S1", "S2", "S3"),
    "code fence": f"```\n{TEXT}```",
    "excel": workbook({"a": FRAME}, header=False),
    "excel with a margin": workbook({"a": FRAME.add_prefix("Period ")}, startrow=2, startcol=1),
}


def grid(content):
    return read_design_grid(content.encode() if isinstance(content, str) else content, "grid.csv")


@pytest.mark.parametrize("way", GRIDS)
def test_saved_grids(way):
    assert grid(GRIDS[way]) == GRID


@pytest.mark.parametrize(
    "rows", [["0,1", "1,0"], ["0", "1"], ["1,1,1", "0,0.5,1"], ["0,1,,", ",,0,1"]]
)
def test_cells_are_not_taken_for_headings(rows):
    assert grid("\n".join(rows)) == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1,1\n0,2,1\n", "row 2, period 2 holds '2'"),
        ("O,1,1\nO,0,1\n", "row 1, period 1 holds 'o'"),
        ("a,b\nc,d\n", "no row of 0, 1"),
        ("", "empty"),
        ("0,1," * limits.PERIODS, "at most 60 periods"),
        ("0,1\n" * (limits.SCENARIO_BYTES // 4 + 1), "larger than the limit"),
    ],
    ids=range(6),
)
def test_refused_grids(content, message):
    with pytest.raises(InputError, match=f"grid.csv.*{message}"):
        grid(content)


SCENARIO = (ROOT / "data/scenarios/power_incomplete.toml").read_text(encoding="utf-8") + "# é\n"


@pytest.mark.parametrize(
    "content",
    [
        *(SCENARIO.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        SCENARIO.replace("\n", "\r\n").encode(),
        SCENARIO.replace("\n", "\r").encode(),
        SCENARIO.replace('"custom"', "“custom”").replace(" = ", "\xa0=\xa0").encode(),
        f"```toml\n{SCENARIO}```\n".encode(),
    ],
    ids=range(8),
)
def test_saved_scenarios(content):
    assert scenario_data(content, "a.toml") == tomllib.loads(SCENARIO)


def test_a_decimal_comma_in_a_scenario_names_its_line():
    with pytest.raises(InputError, match=r"a.toml.*line 13.*decimals with a point"):
        scenario_data(SCENARIO.replace("icc = 0.05", "icc = 0,05").encode(), "a.toml")
