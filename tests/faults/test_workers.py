"""Workers that die, clusters that cannot serve, foreign files and narrow pipes."""

import io
import json
import shutil
import subprocess
import sys
import threading
import time

import pandas as pd
import psutil
import pytest

import swcore
from swcore.cli.output import emit
from swcore.execution import dask_cluster
from swcore.execution.executors import available_cores, executor_for
from swcore.io.presets import presets
from swcore.resources import APP_ROOT
from tests.app.test_jobs import die

PRESET = presets("simulate")[0].data | {"replicates": 20}
GRID = PRESET | {"sweep": {"icc": [0.02, 0.05, 0.1]}}


@pytest.mark.slow
def test_a_killed_worker_is_replaced_once_and_then_named(tmp_path):
    with executor_for(2, None) as pool:
        once, always = (pool.submit(die, tmp_path / str(times), times) for times in (1, 9))
        assert once.result() == "survived"
        with pytest.raises(swcore.InputError, match="worker process was ended"):
            always.result()


@pytest.mark.slow
def test_no_worker_outlives_a_killed_parent():
    code = (
        "import os, time; from swcore.execution.workers import Worker; worker = Worker();"
        "print(worker.run(os.getpid).value, flush=True); worker.run(lambda: time.sleep(60))"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=APP_ROOT, stdout=subprocess.PIPE) as p:
        worker = psutil.Process(int(p.stdout.readline()))
        p.kill()
    for _ in range(300):
        try:
            if worker.status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.1)
    worker.kill()
    pytest.fail("The worker is still there.")


def test_the_quota_of_an_enclosing_control_group_limits_the_pool(tmp_path, monkeypatch):
    monkeypatch.setattr("loky.cpu_count", lambda: 16)
    assert available_cores(tmp_path) == 16
    for name, content in {
        "proc/self/cgroup": "0::/slice/service\n",
        "sys/fs/cgroup/slice/service/cpu.max": "max 100000\n",
        "sys/fs/cgroup/slice/cpu.max": "250000 100000\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert available_cores(tmp_path) == 3


@pytest.mark.parametrize(("label", "encoding"), [("β̂", "utf-8"), ("é", "cp1252")])
def test_a_pipe_that_cannot_hold_a_label_gets_utf8(label, encoding, monkeypatch, capsys):
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252", newline="")
    monkeypatch.setattr(sys, "stdout", pipe)
    emit(pd.DataFrame({"model": [label]}), [])
    assert pipe.buffer.getvalue().decode(encoding).split() == ["model", label]
    assert ("UTF-8" in capsys.readouterr().err) == (encoding == "utf-8")


def test_a_point_file_of_another_point_or_run_is_named(tmp_path):
    own, other = tmp_path / "own", tmp_path / "other"
    swcore.simulate(GRID, output=own)
    swcore.simulate(GRID, seed=2, output=other)
    for stray, owner in (
        (own / "point-0001.json", "point 1"),
        (other / "point-0002.json", "another run"),
    ):
        shutil.copy(stray, own / "point-0002.json")
        with pytest.raises(swcore.InputError, match=f"0002.json holds the results of {owner}"):
            swcore.simulate(GRID, output=own)


def test_unmarked_files_resume_unless_one_is_a_copy_of_another(tmp_path):
    table, totals = swcore.simulate(GRID, output=tmp_path).table, set()
    for path in tmp_path.glob("point-*.json"):
        stored = json.loads(path.read_text())
        path.write_text(json.dumps({key: stored[key] for key in ("format", "rows", "notes")}))
    shutil.copy(tmp_path / "point-0001.json", tmp_path / "point-0002.json")
    resumed = swcore.simulate(GRID, output=tmp_path, progress=lambda _, total: totals.add(total))
    assert resumed.table.equals(table) and totals == {2 * 20}


@pytest.fixture
def local_cluster():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **options) as started:
        yield started


@pytest.mark.slow
def test_a_scheduler_without_workers_and_a_worker_of_another_release_are_named(
    local_cluster, caplog, monkeypatch
):
    def add_a_worker_once_told():
        for _ in range(300):
            if "has no workers" not in caplog.text:
                time.sleep(0.1)
        local_cluster.scale(1)

    threading.Thread(target=add_a_worker_once_told, daemon=True).start()
    monkeypatch.setattr(dask_cluster, "_release", lambda: "0.1")
    with pytest.raises(swcore.InputError, match=f"has swcore {swcore.__version__}. Install"):
        swcore.simulate(PRESET, scheduler=local_cluster.scheduler_address)
    assert "has no workers" in caplog.text


@pytest.mark.slow
def test_the_scheduler_needs_no_swcore_and_a_worker_without_it_is_named(tmp_path):
    (tmp_path / "swcore.py").write_text("raise ImportError")
    code = (
        "import sys; from distributed import LocalCluster;"
        "c = LocalCluster(n_workers=1, processes=False, protocol='tcp', host='127.0.0.1',"
        "dashboard_address=None); print(c.scheduler_address, flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, **pipes) as p:
        address = p.stdout.readline().strip()
        with pytest.raises(swcore.InputError, match="a Dask worker has no swcore"):
            swcore.simulate(PRESET, scheduler=address)
