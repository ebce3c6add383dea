import os
import threading
import time
from dataclasses import replace
from functools import partial

import psutil
import pytest

import swcore
from swcore.execution.jobs import CancelledError, Jobs, TooLongError, Work
from swcore.execution.settings import Settings, settings
from swcore.execution.worker_pools import ServerError
from swcore.io.presets import presets
from swcore.simulation.runner import Task
from swcore.ui.work import call, simulation

LIMITS = Settings(workers=0)
PATIENCE = 120
PRESET = presets("simulate")[0].data


def spin(seconds=PATIENCE, mark=None):
    if mark:
        mark.write_text(str(os.getpid()))
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass
    return seconds


def die(mark, times):
    mark.write_text(mark.read_text() + "x" if mark.exists() else "x")
    if len(mark.read_text()) <= times:
        os._exit(9)
    return "survived"


def finished(job):
    assert job.finished.wait(PATIENCE)
    return job


def begun(mark):
    for _ in range(PATIENCE * 20):
        if mark.exists() and mark.read_text():
            return int(mark.read_text())
        time.sleep(0.05)
    raise AssertionError("The call did not begin.")


@pytest.fixture(scope="module")
def pool():
    jobs = Jobs(Settings(workers=1))
    yield jobs
    jobs.close()


def test_identical_runs_are_done_once():
    jobs, calls, go = Jobs(LIMITS), [], threading.Event()
    work = Work("key", lambda _: calls.append(go.wait(PATIENCE)) or "result")
    first, second = jobs.start(work, "a"), jobs.start(work, "b")
    go.set()
    assert first is second
    assert finished(first).result == jobs.start(work, "c").result == "result"
    assert len(calls) == 1


def test_a_private_job_is_neither_shared_nor_kept():
    jobs = Jobs(LIMITS)
    works = [Work("same", lambda _, name=name: name, private=True) for name in "ab"]
    assert [finished(jobs.start(work, "a")).result for work in works] == ["a", "b"]
    assert not jobs._cache


def test_a_call_is_known_by_its_arguments_and_its_cost_by_their_shape():
    one, same, other = (
        call(swcore.power, swcore.load_scenario(PRESET | {"alpha": alpha}))
        for alpha in (0.05, 0.05, 0.1)
    )
    assert one.key == same.key != other.key
    assert one.like == other.like
    with pytest.raises(TypeError, match="lambda"):
        call(lambda: 1)


@pytest.mark.slow
def test_short_work_passes_a_long_call_which_then_stops_midway_and_spares_its_worker(
    pool, tmp_path
):
    long = pool.start(call(spin, mark=tmp_path / "long"), "a", approved=True)
    worker = begun(tmp_path / "long")
    assert finished(pool.start(call(abs, -1), "b")).result == 1
    assert not long.finished.is_set()
    long.leave("a")
    assert isinstance(finished(long).error, CancelledError)
    assert finished(pool.start(call(os.getpid), "a", approved=True)).result == worker
    pool.approved.retire(0)
    assert not psutil.pid_exists(worker)


@pytest.mark.slow
def test_a_killed_worker_is_replaced_once(pool, tmp_path):
    assert finished(pool.start(call(die, tmp_path / "once", 1), "a")).result == "survived"
    error = finished(pool.start(call(die, tmp_path / "always", 9), "a")).error
    assert isinstance(error, ServerError) and "worker process" in str(error)
    assert (tmp_path / "always").read_text() == "xx"


def test_a_deserted_server_starts_its_used_workers_afresh(pool):
    def worker():
        return pool.quick.run(os.getpid, 0, 60, lambda: True, lambda: None).value

    first = worker()
    pool.tidy()
    assert worker() == first
    pool.tidy(deserted=True)
    assert worker() != first and not psutil.pid_exists(first)


def test_waiting_work_goes_shortest_first(tmp_path):
    jobs, order = Jobs(LIMITS), []
    first = jobs.start(call(spin, mark=tmp_path / "first"), "a")
    begun(tmp_path / "first")
    waiting = [
        jobs.start(Work(s, lambda steps, s=s: steps.call(order.append, s), seconds=s), "b")
        for s in (9, 1, 5)
    ]
    while len(jobs.slow._waiting) < 3:
        time.sleep(0.01)
    first.leave("a")
    assert not any(finished(job).error for job in waiting)
    assert order == [1, 5, 9]


def test_one_visitor_cancelling_does_not_stop_anothers_shared_run():
    jobs = Jobs(LIMITS)
    job = jobs.start(call(spin), "a")
    jobs.start(call(spin), "b")
    job.leave("a")
    assert not job.finished.wait(0.1)
    job.leave("b")
    assert isinstance(finished(job).error, CancelledError)


def test_long_work_gives_a_first_answer_and_asks_with_its_measured_cost():
    jobs = Jobs(LIMITS)

    def counting(steps):
        steps.begin(1000)
        for done, _ in enumerate(steps.run([Task(partial(spin, 0.1), 1)] * 1000), 1):
            steps.show(done)

    job = finished(jobs.start(Work("counting", counting), "a"))
    assert isinstance(job.error, TooLongError)
    assert 90 < job.error.seconds < 200
    assert 1 <= job.early < 20


def test_a_call_past_its_allowance_asks_and_is_remembered():
    jobs = Jobs(replace(LIMITS, unasked_seconds=0.1))
    assert finished(jobs.start(call(spin, 0.4), "a")).error.at_least
    again = finished(jobs.start(call(spin, 0.41), "a"))
    assert isinstance(again.error, TooLongError) and not again.error.at_least
    assert finished(jobs.start(call(spin, 0.41), "a", approved=True)).result == 0.41


def test_work_past_the_servers_limit_is_refused_even_when_asked_for():
    work = Work("hours", lambda steps: steps.call(spin, seconds=9000))
    assert finished(Jobs(LIMITS).start(work, "a", approved=True)).error.seconds == 9000


def test_the_queue_and_the_cache_are_bounded():
    jobs = Jobs(replace(LIMITS, max_runs=1, cache_mb=1))
    job = jobs.start(call(spin), "a")
    assert "full" in str(jobs.start(call(abs, 1), "b").error)
    job.leave("a")
    finished(job)
    for key in range(5):
        finished(jobs.start(Work(key, lambda _: bytes(400_000)), "a"))
    assert list(jobs._cache) == [3, 4]


def test_a_failure_reaches_its_visitor_and_frees_its_turn():
    jobs = Jobs(LIMITS)
    assert isinstance(finished(jobs.start(call(divmod, 1, 0), "a")).error, ZeroDivisionError)
    assert finished(jobs.start(call(abs, -2), "a")).result == 2


@pytest.mark.parametrize("sweep", [{}, {"sweep": {"icc": [0.02, 0.1]}}])
def test_a_simulation_starts_with_its_first_trials_and_ends_as_simulate_does(sweep):
    scenario, early = swcore.load_scenario(PRESET | {"replicates": 2100} | sweep), []

    def direct(steps):
        steps.show = early.append
        return simulation(scenario).direct(steps)

    result = finished(Jobs(LIMITS).start(Work("key", direct), "a", approved=True)).result
    whole, few = swcore.simulate(scenario), swcore.simulate(scenario, replicates=100)
    assert result.table.equals(whole.table) and result.notes == whole.notes
    assert result.scenario == scenario
    assert early[0].table.equals(few.table) and early[0].scenario == few.scenario


def test_thirty_visitors_each_get_their_own_result():
    jobs = Jobs(LIMITS)
    scenarios = [swcore.load_scenario(PRESET | {"seed": s, "replicates": 50}) for s in range(30)]
    started = [jobs.start(simulation(s), s.seed) for s in scenarios]
    for scenario, job in zip(scenarios, started, strict=True):
        assert finished(job).result.table.equals(swcore.simulate(scenario).table)


@pytest.mark.parametrize(("batches", "seconds"), [(0, 0), (1, 1), (60, 10)])
def test_the_limit_on_unasked_work_can_be_given_in_batches(monkeypatch, batches, seconds):
    monkeypatch.setenv("SWCORE_UNASKED_BATCHES", str(batches))
    assert settings.__wrapped__().unasked_seconds == seconds
