import io
import re
import subprocess
import zipfile

import pandas as pd
import pytest

import swcore
from swcore.io.presets import presets
from swcore.report import simulation_files
from swcore.report.documents.simulation import figures_archive, html_report
from swcore.study.prepare import prepare
from tests.conftest import program, unavailable

ERRORS = ["model", "CR0", "CR1", "CR1P", "CR1S", "CR2", "CR3"]
WEDGE = {"clusters": 12, "sequences": 3, "size": 8}
BINARY = {
    "outcome": "binary",
    "structure": "NE",
    "icc": 0.1,
    "cac": 0.8,
    "p_control": 0.3,
    "odds_ratio": 1.5,
}
STUDIES = {
    "cells": {
        "design": WEDGE | {"size_cv": 0.4, "transition_periods": 1},
        "truth": {"structure": "NE-RI", "icc": 0.2, "cac": 0.6, "icc_treated": 0.35, "effect": 0.3},
        "analysis": [
            {"model": "OLS", "se": ERRORS},
            {"model": "EXCH", "se": ERRORS, "time": "polynomial", "effect": "linear"},
            {"model": "NE-RI", "se": ERRORS, "effect": "general", "label": 'a "quoted" \\ name'},
            {"model": "DTD"},
        ],
    },
    "cohort": {
        "design": WEDGE | {"sampling": "open_cohort", "attrition": 0.25},
        "truth": {
            "structure": "BLOCK",
            "icc": 0.2,
            "cac": 0.6,
            "iac": 0.5,
            "covariate": {"coefficient": 0.02},
        },
        "analysis": [{"model": "BLOCK", "se": ERRORS, "covariate": "baseline"}],
    },
    "binary": {
        "design": WEDGE,
        "truth": BINARY,
        "analysis": [
            {"model": "GEE-exchangeable", "se": ["model", "CR0"]},
            {"model": "GEE-independence", "se": ["CR0"], "link": "log"},
            {"model": "EXCH"},
            {"model": "EXCH", "quadrature": 15, "label": "quadrature"},
        ],
    },
}


@pytest.fixture(scope="module")
def rscript():
    path = program("Rscript")
    check = (
        "quit(status = !all(sapply(c('lme4', 'clubSandwich', 'geepack'), function(p) "
        "nzchar(system.file(package = p)))))"
    )
    if subprocess.run([path, "-e", check], check=False).returncode:
        unavailable("R's lme4, clubSandwich and geepack are not installed")
    return path


@pytest.mark.parametrize(("name", "lines"), [("cells", 24), ("cohort", 8), ("binary", 9)])
def test_the_r_script_runs_and_agrees(name, lines, rscript, tmp_path):
    result = swcore.simulate(STUDIES[name], replicates=2)
    zipfile.ZipFile(io.BytesIO(simulation_files.refit_archive(result))).extractall(tmp_path)
    done = subprocess.run(
        [rscript, "refit.R"], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    pairs = re.findall(r"(.*) R +(\S+) +swcore +(\S+)", done.stdout)
    assert len(pairs) == lines
    for what, r, ours in pairs:
        # The project's tolerances for lmer and glmer, with the printed sixth decimal.
        laplace = name == "binary" and what.startswith("EXCH")
        assert float(ours) == pytest.approx(float(r), rel=1e-2 if laplace else 1e-5, abs=1.5e-6), (
            what
        )


@pytest.mark.parametrize(
    "preset", [presets("simulate")[index] for index in (0, 8, 10)], ids=lambda p: p.title
)
def test_the_downloaded_trial_is_the_first_one_simulated(preset):
    result = swcore.simulate(preset.data, replicates=2)
    model = prepare(result.scenario).models[-1]
    table = swcore.analyse(
        swcore.draw(result.scenario),
        models=model.spec.model,
        family=model.fitter.family.name,
    ).table
    first = result.estimates().query("model == @model.label and se == 'CR3'").iloc[0]
    values = table.set_index("quantity")["value"]
    assert [values["estimate"], values["se_CR3"]] == pytest.approx(
        [first["estimate"], first["standard_error"]], rel=1e-7
    )


def test_the_estimates_reproduce_the_summary():
    result = swcore.simulate(presets("simulate")[0].data, replicates=50)
    estimates = pd.read_csv(io.StringIO(simulation_files.estimates_csv(result)))
    assert set(estimates.groupby("method").size()) == {50}
    mean_se = result.table.query("measure == 'mean_se'")["value"].to_numpy()
    assert estimates.groupby("method", sort=False)[
        "standard_error"
    ].mean().to_numpy() == pytest.approx(mean_se)


@pytest.mark.parametrize("index", [0, 3, 4, 9])
def test_the_report_is_complete_and_keeps_text_as_text(index):
    data = presets("simulate")[index].data
    label = "</script><img src=x>"
    data = data | {
        "title": label,
        "analysis": [data["analysis"][0] | {"label": label}, *data["analysis"][1:]],
    }
    report = html_report(swcore.simulate(data, replicates=20, seed=77))
    body = report.partition("</head>")[2]
    for part in ("Aims", "Truth", "Estimand", "Methods", "Measures", "Results"):
        assert f"<h2>{part}</h2>" in body
    assert f"swcore {swcore.__version__}, seed 77" in body
    assert body.count("Plotly.newPlot") >= 4
    assert "<img" not in body
    assert not re.search(r"<(script|link)[^>]*(src|href)=", report.partition("<script>")[0] + body)


def test_the_figures_download_holds_its_own_script():
    names = zipfile.ZipFile(
        io.BytesIO(figures_archive(swcore.simulate(presets("simulate")[0].data, replicates=20)))
    ).namelist()
    assert {"plotly.min.js", "coverage.html", "zip.html"} <= set(names)
