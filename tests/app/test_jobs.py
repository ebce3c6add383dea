import threading
import time
from dataclasses import replace

import pytest

import swcore
from swcore.io.presets import presets
from swcore.simulation.runner import run
from swcore.ui.jobs import CancelledError, Jobs
from swcore.ui.settings import Settings

LIMITS = Settings(workers=0, abandon_seconds=60)
PATIENCE = 60


def endless(started):
    def work(progress, _):
        for step in range(60_000):
            started.set()
            progress(step, 60_000)
            time.sleep(0.001)

    return work


def finished(job):
    assert job.finished.wait(PATIENCE)
    return job


def test_identical_runs_are_done_once():
    jobs, calls, go = Jobs(LIMITS), [], threading.Event()

    def work(*_):
        calls.append(go.wait(PATIENCE))
        return "result"

    first, second = jobs.start("key", work, "a"), jobs.start("key", work, "b")
    go.set()
    assert first is second
    assert finished(first).result == jobs.start("key", work, "c").result == "result"
    assert len(calls) == 1


def test_a_private_job_is_neither_shared_nor_kept():
    jobs = Jobs(LIMITS)
    results = [finished(jobs.start(None, lambda *_, name=name: name, name)).result for name in "ab"]
    assert results == ["a", "b"]
    assert not jobs._cache


def test_a_short_run_finishes_while_a_long_one_goes_on():
    jobs, started = Jobs(LIMITS), threading.Event()
    long = jobs.start("long", endless(started), "a")
    started.wait(PATIENCE)
    assert finished(jobs.start("short", lambda *_: 1, "b")).result == 1
    assert not long.finished.is_set()
    long.leave("a")
    assert isinstance(finished(long).error, CancelledError)


def test_one_visitor_cancelling_does_not_stop_anothers_shared_run():
    jobs, started = Jobs(LIMITS), threading.Event()
    job = jobs.start("key", endless(started), "a")
    jobs.start("key", endless(started), "b")
    job.leave("a")
    assert not job.finished.wait(0.1)
    job.leave("b")
    assert isinstance(finished(job).error, CancelledError)


def test_a_run_that_nobody_watches_stops():
    job = Jobs(replace(LIMITS, abandon_seconds=0.05)).start("key", endless(threading.Event()), "a")
    assert isinstance(finished(job).error, CancelledError)


def test_the_queue_and_the_cache_are_bounded():
    jobs = Jobs(replace(LIMITS, max_runs=1, cache_mb=1))
    job = jobs.start("long", endless(threading.Event()), "a")
    with pytest.raises(swcore.InputError, match="full"):
        jobs.start("other", lambda *_: 1, "b")
    job.leave("a")
    finished(job)
    for key in range(5):
        finished(jobs.start(key, lambda *_: bytes(400_000), "a"))
    assert list(jobs._cache) == [3, 4]


def test_a_failure_reaches_its_visitor_and_frees_its_turn():
    jobs = Jobs(LIMITS)
    assert isinstance(finished(jobs.start("key", lambda *_: 1 / 0, "a")).error, ZeroDivisionError)
    assert finished(jobs.start("key", lambda *_: 2, "a")).result == 2


def test_thirty_visitors_each_get_their_own_result():
    jobs = Jobs(LIMITS)
    scenarios = [
        swcore.load_scenario(presets("simulate")[0].data | {"seed": s, "replicates": 50})
        for s in range(30)
    ]
    started = [
        jobs.start(
            s,
            lambda progress, executor, s=s: run(s, executor=executor, progress=progress, ahead=1),
            str(s.seed),
        )
        for s in scenarios
    ]
    for scenario, job in zip(scenarios, started, strict=True):
        assert finished(job).result.table.equals(swcore.simulate(scenario).table)
