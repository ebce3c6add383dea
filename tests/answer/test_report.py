"""The report: its correlations, its R script, and the calls that repeat it."""

import re
import shlex
import subprocess
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import swcore
from swcore.analysis.correlations import correlations_of
from swcore.cli.main import main
from swcore.io.exports import to_csv
from swcore.report.r_scripts.primary import r_script
from swcore.report.repeating_calls import calls
from swcore.robustness import trust_check
from tests.answer.test_answer import BINARY, COHORT, drawn
from tests.conftest import program

HOSTILE = "<script>x</script>\") + system('id') #"
SPREAD, EVENTS = {"size": "size", "sd": "sd"}, {"trials": "trials", "link": "log"}


def test_the_profile_interval_is_that_of_the_analysis_of_variance_likelihood():
    trial = drawn(truth={"icc": 0.3}).query("period == 2")
    result = swcore.analyse(trial, models="EXCH")
    found = correlations_of(result._question, result.answer.fitter).table.iloc[0]
    means = trial.groupby("cluster")["outcome"].transform("mean")
    within = ((trial["outcome"] - means) ** 2).sum()
    between = ((means - means.groupby(trial["treated"]).transform("mean")) ** 2).sum()

    def deviance(icc):
        ratio = 1 + 12 * icc / (1 - icc)
        return (132 + 10) * np.log(within + between / ratio) + 10 * np.log(ratio)

    def excess(icc):
        return deviance(icc) - deviance(found["estimate"]) - stats.chi2.ppf(0.95, 1)

    limits = [optimize.brentq(excess, end, found["estimate"]) for end in (0, 0.999)]
    assert [found["lower"], found["upper"]] == pytest.approx(limits, abs=1e-5)


def test_the_report_has_each_item_and_keeps_text_as_text(tmp_path, monkeypatch):
    monkeypatch.setattr(trust_check, "USUAL_TRIALS", 100)
    trial = drawn().assign(cluster=lambda rows: HOSTILE + rows["cluster"].astype(str))
    trial.loc[3, "outcome"] = np.nan
    trial["<script>z"] = np.arange(len(trial)) % 7
    trial.rename(columns={"outcome": HOSTILE}).to_csv(tmp_path / "<script>.csv", index=False)
    arguments = [str(tmp_path / "<script>.csv"), "--outcome", HOSTILE, "--covariate", "<script>z"]
    assert main(["analyse", *arguments, "--model", "NE", "--report", str(tmp_path / "r.zip")]) == 0
    with zipfile.ZipFile(tmp_path / "r.zip") as packed:
        files = {name: packed.read(name).decode() for name in packed.namelist()}
    body = files["report.html"].rpartition("</head><body>")[2]
    assert [title for title in re.findall("<h2>(.*?)</h2>", body) if title != "Notes"] == [
        *("Design", "Rows left out", "The model", "Correlations", "Sensitivity analyses"),
        *("Can this interval be trusted?", "To repeat it", "In R"),
    ]
    assert f"swcore {swcore.__version__}" in body and "<td>11</td>" in body and "(CAC)" in body
    assert "&lt;script&gt;x" in body and not re.search(r"<script>[xz.]", body)
    assert "system" not in files["primary.R"] + files["analysed.csv"]
    assert files["left-out.csv"].splitlines()[1].startswith("5,")


def test_the_calls_repeat_the_analysis(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    trial = drawn().assign(
        treated=lambda rows: rows["treated"].map({0: "a b", 1: "-it's"}), k="x=1"
    )
    trial.rename(columns={"outcome": HOSTILE}).to_csv("-my trial.csv", index=False)
    options = {"outcome": HOSTILE, "treated_values": ("-it's",), "where": (("k", "x=1"),)}
    options |= {"models": ["EXCH", "NE"], "primary": "EXCH,KR", "no_header": False, "sd": None}
    command, python = calls("-my trial.csv", options)
    exec(python, found := {})
    capsys.readouterr()
    assert main(shlex.split(command.replace("\\\n", ""))[1:]) == 0
    printed = capsys.readouterr()
    assert printed.out == to_csv(found["result"].table)
    assert found["result"].answer.headline in printed.err and "(KR)" in printed.err


def _totals(trial, **columns):
    cells = trial.groupby(["cluster", "period", "treated"])["outcome"]
    return cells.agg(**columns).reset_index()


def _cases():
    plain, binary = drawn({"size_cv": 0.4}, {"structure": "NE", "cac": 0.5}), drawn(truth=BINARY)
    counts = drawn(truth={"outcome": "count", "rate_control": 2})
    aged = drawn(*COHORT).assign(age=lambda rows: rows["person"] % 9)
    yield plain, {"primary": "NE,KR", "time": "polynomial"}
    yield plain.assign(pair=plain["cluster"] % 4), {"primary": "EXCH", "strata": "pair"}
    yield _totals(plain, outcome="mean", size="size", sd="std"), {"primary": "NE"} | SPREAD
    yield aged, {"primary": "COHORT", "effect": "general", "covariates": "age"}
    yield _totals(binary, outcome="sum", trials="size"), {"primary": "GEE-nested"} | EVENTS
    yield drawn(COHORT[0], COHORT[1] | BINARY), {"primary": "GEE-block", "family": "binomial"}
    paired = drawn(truth=BINARY).assign(pair=lambda rows: rows["cluster"] % 3)
    yield paired, {"primary": "GEE-nested", "family": "binomial", "strata": "pair"}
    for se in ("model", "CR2"):
        yield drawn(truth={"icc": 0.3}).iloc[::2][5:], {"primary": f"DTD,{se}"}
    timed = counts.drop(columns="person").assign(days=1 + counts.index % 3)
    timed["outcome"] *= timed["days"]
    yield timed, {"primary": "GEE-exchangeable", "person_time": "days"}


@pytest.mark.slow
def test_r_repeats_the_primary_analysis(tmp_path):
    expected, driver = [], []
    for index, (trial, options) in enumerate(_cases()):
        result = swcore.analyse(trial, models=options["primary"].split(",")[0], **options)
        answer, folder = result.answer, tmp_path / str(index)
        code, rows, _ = r_script(result._question.refit(answer.fitter), answer.primary, 0.05)
        folder.mkdir()
        (folder / "primary.R").write_text(code)
        (folder / "analysed.csv").write_text(to_csv(rows))
        driver.append(
            f'source("{index}/primary.R", chdir = TRUE); cat("R:", format(r, digits = 12), "\\n")'
        )
        expected.append(answer.table.loc[0, ["estimate", "lower", "upper", "p_value"]].tolist())
    (tmp_path / "all.R").write_text("\n".join(driver))
    ran = subprocess.run(
        [program("Rscript"), "all.R"], cwd=tmp_path, capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stderr
    found = [line.split()[1:] for line in ran.stdout.splitlines() if line.startswith("R:")]
    np.testing.assert_allclose(pd.DataFrame(found).astype(float), expected, rtol=1e-4)
