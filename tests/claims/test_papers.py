"""The shipped tables, their scenarios, and the stored run."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import swcore
from benchmarks.published_tables import agreement_table
from swcore.design.trials import UnitTrials
from swcore.published import stored
from swcore.published.compare import compare
from swcore.published.conclusions import examine
from swcore.published.papers import PAPERS, ouyang, thompson
from swcore.published.probes import Probe
from swcore.published.programs import pan_wall_as_programmed
from swcore.published.rerun import rerun
from swcore.published.sources import SimulatedCell
from swcore.study.prepare import prepare

ROOT = Path(__file__).parents[2]
each_paper = pytest.mark.parametrize("paper", PAPERS.values(), ids=list(PAPERS))


@each_paper
def test_the_stored_run_holds_just_what_the_paper_needs(paper):
    run = stored.load(paper)
    assert set(run.results) == {probe.key for probe in paper.all_probes()}
    assert (run.seed, run.replicates) == (1, None)
    assert run.version


@each_paper
def test_a_sample_of_the_stored_run_is_reproduced(paper):
    run, probes = stored.load(paper), paper.all_probes()
    sample = {}  # The first of each kind, among those that are quick to run.
    for probe in probes:
        design = probe.setting.data["design"]
        if design["clusters"] <= 18 and probe.se != "permutation":
            sample.setdefault((probe.df, probe.kept, design.get("leavers")), probe)
    for key, again in rerun(sample.values(), run.replicates, run.seed).items():
        kept = run.results[key]
        # Another machine's rounding may tip one trial over a boundary; other trials move far more.
        assert again.value == pytest.approx(kept.value, abs=0.2 * kept.mcse + 1e-6), key
        assert again.replicates == pytest.approx(kept.replicates, abs=2), key


@each_paper
def test_cells_without_a_known_discrepancy_agree(paper):
    rows = paper.rows()
    assert set(rows["table"]) == set(paper.tables)
    compared = compare(rows, paper.cells(rows), stored.load(paper).results)
    plain = compared[compared["discrepancy"] == ""]
    assert (plain["verdict"] != "not comparable").all()
    within = plain["z"].abs() <= 3
    assert within.mean() >= 0.95
    documented = compared.loc[compared["discrepancy"] != "", "table"]
    for table in set(paper.tables) - set(documented):
        assert within[plain["table"] == table].mean() >= 0.95, table


@pytest.mark.parametrize(
    ("key", "table", "query"),
    [
        ("ouyang2024", "S2", "se == 'model' and model != 'true' and clusters == 8"),
        ("basten2026", "S1", "cohort == 'open' and covariate == 'nonlinear' and equation == 1"),
        ("wang2022", "10", "replicates < 800"),
        ("thompson2021", "3", "df == 'PW'"),
    ],
)
def test_the_other_reading_explains_a_discrepancy(key, table, query):
    paper = PAPERS[key]
    rows = paper.rows([table]).query(query)
    described, reproduced = (
        compare(rows, paper.cells(rows), stored.load(paper).results, as_reproduced=reading)["z"]
        for reading in (False, True)
    )
    assert np.sqrt((reproduced**2).mean()) < 2 < np.sqrt((described**2).mean())


def test_the_lagged_iteration_fails_about_as_often_as_printed():
    paper = PAPERS["wang2022"]
    rows = paper.rows().query("replicates < 950 and se == 'KC'")
    found = compare(rows, paper.cells(rows), stored.load(paper).results, as_reproduced=True)
    assert np.corrcoef(found["trials"], found["replicates"].astype(float))[0, 1] > 0.9


def test_an_optimisers_failures_are_shown_but_not_compared():
    paper = PAPERS["ouyang2024"]
    rows = paper.rows(["5"])
    compared = compare(rows, paper.cells(rows), stored.load(paper).results)
    assert set(compared["verdict"]) == {"not comparable"}
    assert compared["ours"].notna().all()


@each_paper
def test_a_row_of_every_table_opens_as_a_scenario(paper):
    rows = paper.rows().groupby("table").tail(1)
    for cell in paper.cells(rows):
        assert prepare(cell.source(True).scenario(None, 1)).models


def test_an_opened_row_simulates_to_the_same_number():
    probe = Probe(ouyang.setting("NE-RI", 8, 4, 10, (0.01, 0.05)), "NE", "coverage", "CR2")
    table = swcore.simulate(SimulatedCell(probe).scenario(None, 1)).table
    kept = stored.load(PAPERS["ouyang2024"]).results[probe.key]
    assert table.query("measure == 'coverage'")["value"].item() == pytest.approx(
        kept.value, abs=1e-3
    )


def test_the_grids_are_the_published_sizes():
    assert len({probe.setting for probe in ouyang.main_study()}) == 72
    method = ("GEE-independence", "coverage", "FG", "FG")
    assert [len(thompson.regression(phase, *method).probes) for phase in (1, 2)] == [64, 690]


def test_a_coefficient_is_that_of_a_formula_regression():
    regression = thompson.regression(1, "GEE-independence", "rms_se_error_pct", "CR0", "clusters-p")
    results = stored.load(PAPERS["thompson2021"]).results
    values, errors, _ = np.array([results[probe.key] for probe in regression.probes]).T
    formula = "y ~ correlation + icc + cluster_size + sequences + size_cv"
    expected = smf.ols(formula, regression.factors.assign(y=values)).fit().params
    fitted = regression.fit(results)
    assert fitted["intercept", ""].value == pytest.approx(expected["Intercept"])
    assert fitted["icc", "0.1"].value == pytest.approx(expected["icc[T.0.1]"])
    # In a balanced grid it is a difference of two means of 32 cells.
    assert fitted["icc", "0.1"].mcse == pytest.approx(np.sqrt((errors**2).sum()) / 32)


@pytest.mark.parametrize("model", ["GEE-independence", "GEE-exchangeable"])
def test_programmed_df_match_the_authors_program(model):
    data = pd.read_csv(ROOT / "tests/reference/trials/binary_balanced.csv")
    cells = data.groupby(["cluster", "period"])
    treated = cells["treated"].first().unstack()
    sizes, means = (cells["outcome"].agg(f).unstack().to_numpy(float) for f in ("size", "mean"))
    design = {"kind": "custom", "pattern": treated.values.tolist(), "clusters_per_sequence": 1}
    scenario = {
        "design": design | {"sizes": sizes.astype(int).tolist()},
        "truth": {"outcome": "binary", "p_control": 0.3, "icc": 0.05},
        "analysis": [{"model": model}],
    }
    study = prepare(swcore.load_scenario(scenario))
    arrays = (a[None, ..., None] for a in (sizes, means, sizes * means * (1 - means)))
    (working,) = study.models
    fit = working.fitter.fit(UnitTrials(*arrays, ()), study.schedule, working.mean)
    reference = pd.read_csv(ROOT / "tests/reference/gee_variants.csv")
    expected = reference.set_index(["file", "model", "quantity"])["value"]
    assert pan_wall_as_programmed(fit, "CR0")[0] == pytest.approx(
        expected["binary_balanced.csv", model, "df_PW_as_published"], rel=1e-6
    )


@each_paper
def test_a_conclusion_follows_its_numbers(paper):
    for conclusion in paper.conclusions:
        table = conclusion.table(stored.load(paper).results)
        whole, parts = examine(conclusion, table)
        assert whole.verdict != "not supported", [part.sentence for part in parts]
        spoilt = [examine(conclusion, table.assign(value=v))[0].verdict for v in (-99, 0.5)]
        assert "not supported" in spoilt


def test_the_docs_show_the_stored_runs_figures():
    docs = (ROOT / "docs/published.md").read_text(encoding="utf-8")
    for paper in PAPERS.values():
        assert agreement_table(paper) in docs


def test_a_run_survives_storing(tmp_path):
    paper = PAPERS["ouyang2024"]
    probes = ouyang.main_study()[:7]
    results = rerun(probes, 20, 3)
    stored.save(paper, stored.Run(results, 3, 20, "9.9"), tmp_path)
    run = stored.load(paper, tmp_path)
    assert (run.seed, run.replicates, run.version) == (3, 20, "9.9")
    assert dict(run.results) == {key: pytest.approx(found) for key, found in results.items()}
    with pytest.raises(swcore.InputError, match="--store"):
        stored.load(paper, tmp_path / "absent")
