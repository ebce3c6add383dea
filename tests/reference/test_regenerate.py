import subprocess
from pathlib import Path

import pandas as pd
import pytest

from tests.conftest import program

HERE = Path(__file__).parent


def regenerate(*arguments):
    command = [program("Rscript"), HERE / "regenerate.R", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_r_gives_the_frozen_values_again(tmp_path):
    fits = "lmm balanced.csv (NE|DTD)$|gee binary_balanced.csv GEE-ind|glmm binary.* EXCH"
    run = regenerate(tmp_path, fits)
    assert run.returncode == 0, run.stderr
    # glmer's SE comes from a finite-difference Hessian, so it is held less tightly.
    for name, count, gap in (("lmm.csv", 21, 1e-5), ("gee.csv", 6, 1e-6), ("glmm.csv", 3, 1e-3)):
        frozen, made = (
            pd.read_csv(folder / name, keep_default_na=False) for folder in (HERE, tmp_path)
        )
        keys = [key for key in frozen if key not in ("value", "source")]
        both = made.merge(frozen, on=keys, suffixes=("", "_frozen"))
        assert len(both) == len(made) == count
        assert list(both["value"]) == pytest.approx(list(both["value_frozen"]), rel=gap)


def test_it_refuses_to_write_over_the_frozen_values():
    # The pattern matches nothing, so the files are safe even if the refusal breaks.
    run = regenerate(HERE / "trials" / "..", "no such fit")
    assert run.returncode != 0
    assert "holds the frozen values" in run.stderr
