"""Real files as their owners saved them. They may not be copied, so they are read in place."""

import io

import numpy as np
import pandas as pd
import pytest

import swcore
from swcore.analysis.result import models_of
from swcore.cli.main import main
from tests.reading.files import ROOT, values

REAL = ROOT.parent / "shared/real"
HAINES = "--cluster index_ward --period block --treated no_we_exposure --outcome los_greater_elos"
HEART = "--cluster site_id --period quarter --treated phase --treated-values 1,2"
HEART += " --outcome smoking_screened_num --trials smoking_screened_denom"

pytestmark = pytest.mark.skipif(
    not REAL.is_dir(), reason="the real trials are not in ../shared/real"
)


def check(path, name, arguments, capsys):
    expected = pd.read_csv(ROOT / "tests/reference/real.csv").query("file == @name")
    assert (
        main(["analyse", str(path), "--model", expected["model"].iloc[0], *arguments.split()]) == 0
    )
    found = pd.read_csv(io.StringIO(capsys.readouterr().out)).set_index("quantity")["value"]
    np.testing.assert_allclose(found[expected["quantity"]], expected["value"], rtol=1e-5)
    return found


@pytest.mark.parametrize("export", [None, {}, {"sep": ";", "decimal": ",", "encoding": "utf-16"}])
def test_haines(export, tmp_path, capsys):
    path = REAL / (name := "haines2017_wards.xlsx")
    if export is not None:
        frame, path = pd.read_excel(path), tmp_path / "haines.csv"
        frame.to_csv(path, index=False, **export)
    check(path, name, f"{HAINES} --where study1=1", capsys)


def test_heart_health_now(capsys):
    found = check(REAL / "heart_health_now.xlsx", "heart_health_now.xlsx", HEART, capsys)
    assert round(found["observations"], -5) == 4_100_000


def test_contact_tracing():
    path, outcome = REAL / "contact_tracing.csv", "mean_perc_filled_assigned_manual"
    columns = {"cluster": "Zip", "period": "week", "treated": "condition", "outcome": outcome}
    with pytest.raises(swcore.InputError, match="Automated CICT, Manual CICT"):
        swcore.analyse(path, **columns)
    result = swcore.analyse(
        path, models=["OLS", "EXCH"], treated_values="Automated CICT", **columns
    )
    schedule = models_of(result)["EXCH"].trial.schedule
    assert schedule.times.tolist() == list(range(1, 9))
    assert (np.nanmax(schedule.pattern, axis=1) == 0).any()
    frame = pd.read_csv(path).dropna(subset=outcome)
    design = np.column_stack([frame["condition"] != "Manual CICT", pd.get_dummies(frame["week"])])
    expected = np.linalg.lstsq(design.astype(float), frame[outcome])[0][0]
    assert values(result, "OLS")[["estimate", "observations"]].tolist() == pytest.approx(
        [expected, len(frame)]
    )
