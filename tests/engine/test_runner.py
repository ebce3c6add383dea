"""The runner's order, progress and cancelling, and when it stops simulating."""

from concurrent.futures import Executor, Future
from contextlib import suppress
from functools import partial
from itertools import count

import numpy as np
import pytest

from swcore.simulation.engine import analyse_trials
from swcore.simulation.rates import Rate
from swcore.simulation.runner import Runner, Task

from .plans import plan


class Cancelled(Exception):
    pass


class Deferred(Executor):
    """Does a piece of work only when its result is asked for."""

    def __init__(self):
        self.futures = []

    def submit(self, call):
        class Lazy(Future):
            def result(self):
                self.set_result(call())
                return super().result()

        self.futures.append(Lazy())
        return self.futures[-1]


def squares(numbers, units=1):
    return (Task(partial(pow, number, 2), units) for number in numbers)


def watched(executor=None):
    seen = []
    return Runner(executor, lambda *counts: seen.append(counts)), seen


def ordinary():
    return plan(analysis=[{"model": "OLS"}])


@pytest.mark.parametrize("executor", [lambda: None, Deferred], ids=["here", "elsewhere"])
def test_results_come_in_order_and_progress_adds_their_units(executor):
    runner, seen = watched(executor())
    for _ in range(2):
        seen.clear()
        runner.begin(600)
        assert list(runner.run(squares(range(200), 3))) == [n * n for n in range(200)]
        runner.finish()
        assert seen == [(done, 600) for done in range(0, 601, 3)]


def test_nothing_is_reported_without_a_total():
    runner, seen = watched()
    assert runner.run_one(divmod, 7, 2, units=1) == runner.call(divmod, 7, 2) == (3, 1)
    runner.finish()
    assert seen == []
    assert not runner.is_watched and not runner.partial_is_due


@pytest.mark.parametrize("guess", [5, 100, 1000])
def test_a_guessed_total_is_reached_only_at_the_finish(guess):
    runner, seen = watched()
    runner.begin(guess, guessed=True)
    list(runner.run(squares(range(100))))
    assert all(done < total <= max(guess, 2 * done) for done, total in seen)
    assert seen[0] == (0, guess)
    runner.finish()
    assert seen[-1] == (100, 100)


def test_cancelling_withdraws_the_queued_work_and_an_endless_run_is_not_queued_whole():
    waiting = []

    def progress(done, total):
        waiting.append(sum(not future.done() for future in executor.futures))
        if done == 5:
            raise Cancelled

    runner = Runner(executor := Deferred(), progress)
    runner.begin(10)
    with suppress(Cancelled):
        list(runner.run(squares(count())))
    assert len(set(waiting[1:])) == 1 and waiting[-1] > 1
    cancelled = [future.cancelled() for future in executor.futures]
    assert cancelled == [False] * 5 + [True] * waiting[-1]


def test_a_local_batch_can_be_cancelled_before_it_ends():
    seen = []

    def progress(done, total):
        seen.append(done)
        if len(seen) == 2:
            raise Cancelled

    runner = Runner(progress=progress)
    runner.begin(10)
    with pytest.raises(Cancelled):
        runner.trials(ordinary(), 0, 10, 10)
    assert seen == [0, 0]


def test_trials_are_the_same_however_they_are_cut():
    runner, seen = watched(Deferred())
    runner.begin(18)
    (found,), (whole,) = runner.trials(ordinary(), 5, 23, 7), analyse_trials(ordinary(), 0, 30, 30)
    np.testing.assert_allclose(found["estimate"], whole["estimate"][5:23])
    assert [done for done, _ in seen] == [0, 7, 14, 18]


@pytest.mark.parametrize(
    ("said", "most", "expected"),
    [
        ({10: "holds"}, None, 10),
        ({10: "fails"}, None, 10),
        ({20: "holds"}, None, 20),
        ({40: "fails"}, 100, 40),
        ({}, None, 40),
        ({}, 25, 25),
        ({}, 10, 10),
    ],
)
def test_settling_stops_at_a_verdict_or_at_the_budget(said, most, expected):
    def kept(results):
        trials = results[0].trials
        return Rate({"holds": trials, "fails": 0}.get(said.get(trials), trials // 2), trials)

    (found,) = Runner().settle(ordinary(), 10, 15, kept, 0.5, most)
    (whole,) = analyse_trials(ordinary(), 0, expected, expected)
    np.testing.assert_allclose(found["estimate"], whole["estimate"])
