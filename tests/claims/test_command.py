"""`swcore check`, `swcore study` and `swcore.check`."""

import io

import pandas as pd
import pytest

import swcore
from swcore.cli.main import main
from swcore.published import stored
from swcore.published.paper import PUBLISHED
from swcore.published.papers import PAPERS, ouyang


def printed(capsys, *arguments):
    assert main([*arguments, "--workers", "1"]) == 0
    out, err = capsys.readouterr()
    return pd.read_csv(io.StringIO(out)), err


def test_check_prints_the_published_columns_and_then_its_own(capsys):
    table, notes = printed(capsys, "check", "ouyang2024", "--table", "s6", "--replicates", "40")
    published = pd.read_csv(PUBLISHED / "ouyang2024.csv").query("table == 'S6'")
    assert list(table) == [*published, "ours", "mcse", "z", "verdict"]
    assert list(table["value"]) == list(published["value"])
    assert "40 trials a setting" in notes
    assert "geesmv" in notes
    same = swcore.check("ouyang2024", table="S6", replicates=40).table
    assert list(same["ours"]) == pytest.approx(list(table["ours"]))
    other = swcore.check("ouyang2024", table="S6", replicates=40, seed=2).table
    assert list(other["ours"]) != list(same["ours"])


def test_tables_by_formula_match_to_the_printed_digit():
    table = swcore.check("wang2022", table=[20, 21]).table
    assert len(table) == 36
    assert (table["z"] == 0).all()


def test_as_reproduced_changes_only_the_cells_with_another_reading():
    described, reproduced = (
        swcore.check("ouyang2024", table="S5", replicates=20, as_reproduced=reading).table
        for reading in (False, True)
    )
    assert set(described.loc[described["ours"] != reproduced["ours"], "model"]) == {"true"}


def test_the_main_study_has_every_scenario_and_error(capsys):
    table, _ = printed(capsys, "study", "ouyang2024", "--without-true-model", "--replicates", "5")
    coverage = table.query("measure == 'coverage'")
    assert len(coverage) == 72 * 2 * 7
    undefined = coverage[coverage["value"].isna()]
    assert undefined[["clusters", "sequences", "se"]].drop_duplicates().values.tolist() == [
        [8, 8, "CR1P"]
    ]
    assert {probe.model for probe in ouyang.main_study()} == {"EXCH", "NE", "true"}


def test_store_saves_all_that_the_page_needs(capsys, monkeypatch):
    paper, saved = PAPERS["wang2022"], []
    needed = paper.all_probes()[:3]
    monkeypatch.setattr(type(paper), "all_probes", lambda _: needed)
    monkeypatch.setattr(stored, "save", lambda _, run: saved.append(run))
    printed(capsys, "check", "wang2022", "--table", "21", "--replicates", "10", "--store")
    (run,) = saved
    assert set(run.results) == {probe.key for probe in needed}
    assert (run.seed, run.replicates, run.version) == (1, 10, swcore.__version__)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ouyang"], "Did you mean 'ouyang2024'?"),
        (["wang2022", "--table", "15"], "no table '15'"),
        (["wang2022", "--table", "20", "--replicates", "1"], "replicates:"),
        (["wang2022", "--seed", "-1"], "seed:"),
        (["wang2022", "--workers", "0"], "workers:"),
    ],
)
def test_bad_input_is_named(capsys, arguments, message):
    assert main(["check", *arguments]) == 2
    out, err = capsys.readouterr()
    assert message in err
    assert not out
