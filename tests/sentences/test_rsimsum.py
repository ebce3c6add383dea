"""The R code on the Download tab, run as it is shown."""

import subprocess
from pathlib import Path

import pandas as pd
import pytest

import swcore
from swcore.report import simulation_files
from tests.conftest import program
from tests.sentences.faults import fault

MEASURES = {
    "bias": "bias",
    "empse": "empirical_se",
    "mse": "rmse",
    "relerror": "rms_se_error_pct",
    "cover": "coverage",
    "power": "rejection",
}


def reproduced(result, folder):
    (folder / "estimates.csv").write_text(simulation_files.estimates_csv(result), encoding="utf-8")
    (folder / "call.R").write_text(simulation_files.RSIMSUM_CALL + "\n")
    script = Path(__file__).with_name("simsum.R")
    subprocess.run([program("Rscript"), script], cwd=folder, check=True)
    found, table = pd.read_csv(folder / "found.csv"), result.table
    page = table.set_index([table["model"] + " " + table["se"] + " " + table["df"], "measure"])
    assert set(found["method"]) == set(page.xs("coverage", level=1)["value"].dropna().index)
    assert set(found["stat"]) == set(MEASURES)
    for method, stat, value, mcse in found.itertuples(index=False):
        ours = page.loc[method, MEASURES[stat]]
        assert value == pytest.approx(ours["value"] ** (2 if stat == "mse" else 1), abs=1e-9)
        if stat not in ("mse", "relerror"):
            assert mcse == pytest.approx(ours["mcse"], abs=1e-9)
    return found.set_index(["method", "stat"])["est"]


def test_power_is_by_the_t_test_of_the_page(tmp_path):
    found = reproduced(swcore.simulate(fault("rsimsum_power")), tmp_path)
    assert found["EXCH model clusters-2", "power"] == pytest.approx(0.106, abs=5e-4)


def test_any_level_df_rule_and_missing_value(tmp_path):
    methods = {"se": ["model", "CR2"], "df": ["normal", "satterthwaite", "BM"]}
    truth = {"outcome": "binary", "icc": 0.05, "p_control": 0.05, "odds_ratio": 0.4}
    analysis = [
        methods | {"family": "gaussian", "label": "a ~ b"},
        methods | {"model": "GEE-exchangeable"},
    ]
    scenario = fault("rsimsum_power", alpha=0.2, replicates=150, truth=truth, analysis=analysis)
    result = swcore.simulate(scenario)
    assert 0 < result.table.query("measure == 'not_converged'")["value"].max() < 1
    reproduced(result, tmp_path)
