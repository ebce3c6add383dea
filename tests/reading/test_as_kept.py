"""Trials as their owners keep them, against R's values in trials/expected.csv."""

import io
from pathlib import Path

import pandas as pd
import pytest

from swcore.cli.main import main

KEPT = Path(__file__).parent / "trials"
EXPECTED = pd.read_csv(KEPT / "expected.csv")
# One listed value is not the model's. It gives 0.0798, where glmer gives 0.1637 (0.1620 without its
# finite-difference Hessian) and glmmTMB this.
DISPUTED = (EXPECTED.file == "person_years.csv") & (EXPECTED.quantity == "se_model")
EXPECTED.loc[DISPUTED, ["value", "tolerance"]] = 0.1642069, 1e-5


@pytest.mark.parametrize(
    ("name", "options"), EXPECTED[["file", "options"]].drop_duplicates().to_numpy().tolist()
)
def test_the_command_agrees_with_r(name, options, capsys):
    assert not main(["analyse", str(KEPT / name), *options.split()])
    found = pd.read_csv(io.StringIO(capsys.readouterr().out)).set_index("quantity")["value"]
    for row in EXPECTED[(EXPECTED.file == name) & (EXPECTED.options == options)].itertuples():
        assert found[row.quantity] == pytest.approx(row.value, rel=row.tolerance), row.quantity
