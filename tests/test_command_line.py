import io
import os
import socket
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import swcore
from swcore.cli.main import main
from swcore.resources import APP_ROOT, DATA

SCENARIO = str(DATA / "scenarios" / "decay_random_intervention.toml")
TRIAL = str(Path(__file__).parent / "reference" / "trials" / "balanced.csv")
GRID = (
    Path(SCENARIO).read_text()
    + "\n[sweep]\nclusters = [8, 12, 16]\nsize = [5, 20]\ncac = [0.5, 0.9]\n"
)
COMMAND = [sys.executable, "-m", "swcore"]


def printed(capsys, *arguments):
    assert main(arguments) == 0
    return capsys.readouterr().out


def table(text):
    return pd.read_csv(io.StringIO(text), converters={"value": float})


@pytest.fixture
def grid(tmp_path):
    (tmp_path / "grid.toml").write_text(GRID)
    return str(tmp_path / "grid.toml")


def test_simulate_prints_the_librarys_table_at_full_precision(capsys):
    found = table(printed(capsys, "simulate", SCENARIO, "--replicates", "60", "--seed", "5"))
    assert list(found) == ["model", "se", "df", "measure", "value", "mcse", "replicates"]
    assert (
        found["value"].tolist()
        == swcore.simulate(SCENARIO, replicates=60, seed=5).table["value"].tolist()
    )


def test_power_and_analyse_print_their_columns(capsys):
    power = table(printed(capsys, "power", str(DATA / "scenarios" / "power_four_level.toml")))
    assert (
        power.set_index("quantity")["value"]["clusters_needed"] == 22
    )  # Wang et al., Web Table 20.
    analysed = table(printed(capsys, "analyse", TRIAL, "--model", "EXCH", "--model", "NE"))
    assert list(analysed) == ["model", "quantity", "value"]
    assert set(analysed["model"]) == {"EXCH", "NE"}


@pytest.mark.parametrize(
    "arguments", [("simulate", SCENARIO, "--replicates", "20"), ("analyse", TRIAL)]
)
def test_a_terminal_gets_a_readable_table(arguments, capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    header = printed(capsys, *arguments).splitlines()[0]
    assert "," not in header
    assert "coverage" in header or "EXCH" in header


def test_bad_input_exits_with_2_and_every_problem(tmp_path, capsys):
    (tmp_path / "bad.toml").write_text(
        '[design]\nclusters = 1\nsequences = 4\nsize = 5\n[truth]\nstructure = "NE"\nicc = '
        "1\ncak = 0.8\neffect = nan\n"
    )
    assert main(["simulate", str(tmp_path / "bad.toml")]) == 2
    captured = capsys.readouterr()
    assert captured.out == ""
    assert all(
        word in captured.err for word in ("design.clusters", "truth.icc", "'cac'", "truth.effect")
    )


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        (["simulate", "missing.toml"], "missing.toml"),
        (["simulate", SCENARIO, "--replicates", "0"], "replicates"),
        (["simulate", SCENARIO, "--replicates", "99999999"], "at most 1,000,000"),
        (["simulate", SCENARIO, "--workers", "0"], "workers"),
        (["simulate", TRIAL], "TOML"),
        (["analyse", TRIAL, "--model", "EXCHH"], "Did you mean 'EXCH'"),
        (["analyse", TRIAL, "--where", "cluster"], "COLUMN=VALUE"),
        (["analyse", TRIAL, "--family", "binomal"], "'binomial'"),
        (["dashboard", "--port", "70000"], "port"),
    ],
)
def test_mistakes_are_named(arguments, word, capsys):
    assert main(arguments) == 2
    assert word in capsys.readouterr().err


def test_a_port_in_use_is_named(capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["dashboard", "--port", str(taken.getsockname()[1])]) == 2
    assert "Try another --port" in capsys.readouterr().err


def test_a_grid_gives_the_same_table_on_any_number_of_workers(grid, capsys):
    one, two = (
        printed(capsys, "simulate", grid, "--replicates", "120", "--workers", n) for n in "12"
    )
    assert one == two
    assert list(table(one))[:4] == ["clusters", "size", "cac", "model"]
    point = table(one).query("clusters == 12 and size == 5 and cac == 0.9")
    alone = tomllib.loads(Path(SCENARIO).read_text())
    alone["design"] |= {"clusters": 12, "size": 5}
    alone["truth"]["cac"] = 0.9
    assert point["value"].tolist() == swcore.simulate(alone, replicates=120).table["value"].tolist()


def test_a_dask_cluster_gives_the_same_table(grid, capsys):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        remote = printed(
            capsys,
            "simulate",
            grid,
            "--replicates",
            "120",
            "--scheduler",
            cluster.scheduler_address,
        )
    assert remote == printed(capsys, "simulate", grid, "--replicates", "120", "--workers", "1")


def test_a_killed_grid_resumes_with_nothing_lost_or_counted_twice(grid, tmp_path):
    folder, replicates = tmp_path / "out", 3000
    arguments = [
        "simulate",
        grid,
        "--replicates",
        str(replicates),
        "--workers",
        "1",
        "--output",
        str(folder),
    ]
    with subprocess.Popen(
        [*COMMAND, *arguments], cwd=APP_ROOT, stdout=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and not (folder / "point-0002.json").exists():
            time.sleep(0.002)
        process.kill()
    (folder / "point-0001.json").write_text('{"format": 1, "rows": [[')
    kept = len(list(folder.glob("point-*.json"))) - 1
    assert 0 < kept < 11
    totals = set()
    resumed = swcore.simulate(
        grid, replicates=replicates, output=folder, progress=lambda _, total: totals.add(total)
    )
    assert totals == {(12 - kept) * replicates}
    assert resumed.table.equals(swcore.simulate(grid, replicates=replicates).table)
    assert (
        table((folder / "summary.csv").read_text())["value"].tolist()
        == resumed.table["value"].tolist()
    )


def test_an_output_folder_of_another_run_is_left_alone(tmp_path):
    swcore.simulate(SCENARIO, replicates=10, output=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(swcore.InputError, match="different scenario"):
        swcore.simulate(SCENARIO, replicates=10, seed=2, output=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_the_library_does_not_load_the_dashboard():
    code = (
        "import sys, swcore; swcore.simulate; sys.exit(bool({'streamlit', 'plotly'} & "
        "{*sys.modules}))"
    )
    assert (
        subprocess.run(
            [sys.executable, "-c", code], cwd=APP_ROOT, env=os.environ, check=False
        ).returncode
        == 0
    )


def test_requirements_match_the_package():
    listed = [
        line
        for line in (APP_ROOT / "requirements.txt").read_text().splitlines()
        if not line.startswith("#")
    ]
    assert (
        listed
        == tomllib.loads((APP_ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    )
