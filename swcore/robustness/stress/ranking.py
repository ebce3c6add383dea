"""Run a stress test, and lay out what it found."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import pandas as pd

from swcore.departures import changes
from swcore.departures.registry import DOUBTS, OWN, words_of
from swcore.errors import InputError, suggest
from swcore.fitting.estimators import ESTIMATORS
from swcore.report.notebook_display import Shown
from swcore.report.sentences.stress_test import notes_on, plan_paragraph
from swcore.robustness.intervals import Method
from swcore.robustness.stress.candidates import applicable_models, candidates, name_of
from swcore.robustness.stress.ledger import Run, Tally, Task, run_task
from swcore.robustness.stress.search import Search
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.simulation.runner import Progress
from swcore.study.prepare import generator_of

COLUMNS = "model effect se df worst_coverage worst_truth power failed recommended".split()
RECOMMENDED, BREAKS = "recommended", "breaks"
STANDS, CLOSE = "not shown to fail", "too close to call"
EVERY = "all"
_SHOWN = 6
MOST_TRIALS = 100_000


@dataclass(frozen=True, eq=False)
class Contest:
    """A stress test under way. `given` is the scenario as it came, and `own` its analyses."""

    given: Scenario
    search: Search
    own: tuple[int, ...]
    ruled_out: tuple[str, ...]

    def fits(self, *, final: bool) -> int:
        """About how many model fits the first look takes, or the rest."""
        search = self.search
        fits, truths = len({m.fit for m in search.ledger.methods}), len(search.first_truths)
        share = fits * (0.1 * truths + 1.5) + 20 * truths if final else 0.4 * fits + 1.5 * truths
        return search.trials(share)


@dataclass(frozen=True, eq=False, repr=False)
class RankResult(Shown):
    """`table` has a row for each method: the recommended one, those not shown to fail by power, and
    then the rest by coverage. A trial without an interval counts as a miss in both.

    `details` adds Monte Carlo errors, verdicts and roles. `results` has every method under every
    truth that it met in the search.
    """

    scenario: Scenario
    details: pd.DataFrame
    results: pd.DataFrame
    final: bool
    contest: Contest = field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        return self.details[COLUMNS].reset_index(drop=True)

    @property
    def shown(self) -> pd.DataFrame:
        """The recommendation, or the nearest to one, and a handful of rivals."""
        return self.details[self.details["role"] != ""].sort_values("place")

    @property
    def floor(self) -> float:
        return self.contest.search.floor

    def method(self, row: Any) -> Method:
        return self.contest.search.ledger.methods[row.name]

    @property
    def analysis(self) -> AnalysisSpec | None:
        """The recommendation as a scenario's `[[analysis]]`, or None if no method holds."""
        if not (first := self.shown.iloc[0])["recommended"]:
            return None
        return self.method(first).alone()

    @property
    def notes(self) -> tuple[str, ...]:
        return notes_on(self)

    @property
    def paragraph(self) -> str:
        """For the statistical analysis plan."""
        return plan_paragraph(self)


def usual_floor(alpha: float) -> float:
    """93% for a 95% interval."""
    return max(1 - 1.4 * alpha, (1 - alpha) / 2)


def enter(
    scenario: Scenario,
    rule_out: Sequence[str] = (),
    models: Sequence[str] | None = None,
    left_out: Sequence[str] = (),
    floor: float | None = None,
) -> Contest:
    """Check the request and list the methods. Nothing is simulated yet."""
    for name in rule_out:
        if name not in DOUBTS:
            raise InputError(f"rule out: {name!r} is not a doubt. {suggest(name, DOUBTS)}")
    if scenario.replicates > MOST_TRIALS:
        raise InputError(
            f"replicates: a close call gets four times these, so the limit is {MOST_TRIALS:,}."
        )
    floor = usual_floor(scenario.alpha) if floor is None else floor
    if not (isinstance(floor, Real) and 0 < floor < 1 - scenario.alpha):
        raise InputError(
            f"min coverage: must be a proportion below the promised {1 - scenario.alpha:g}, such "
            f"as {usual_floor(scenario.alpha):.4g}, not {floor!r}."
        )
    planned = changes.with_an_effect(scenario.model_copy(update={"analysis": (), "sweep": ()}))
    generator_of(planned)
    models = applicable_models(planned) if models and EVERY in models else models
    methods, own = candidates(planned, models, scenario.analysis)
    search = Search.begin(planned, methods, rule_out, tuple(left_out), floor)
    return Contest(scenario, search, tuple(map(methods.index, own)), tuple(rule_out))


def _assumes_most(search: Search) -> int | None:
    """The simplest model that allows for clustering, with a constant effect and its own SE."""
    usual = AnalysisSpec()
    found = [
        (ESTIMATORS[fit.model].analyse_order or len(ESTIMATORS) ** 2, index)
        for index, (fit, se, df) in enumerate(search.ledger.methods)
        if (fit.effect, fit.label, (se,), (df,)) == (usual.effect, None, usual.se, usual.df)
        and ESTIMATORS[fit.model].clustered
    ]
    return min(found)[1] if found else None


def _roles(contest: Contest, first: int, *, holds: bool, final: bool) -> dict[int, str]:
    """Those that a planner would ask about."""
    search, methods = contest.search, contest.search.ledger.methods
    by_power = sorted(search.everyone, key=search.merit, reverse=True)
    # In a first look, most methods have met no doubt yet.
    known = [m for m in by_power if final or m in search.searched or search.broken(m)]
    plain, roles = _assumes_most(search), dict[int, str]()

    def best(test: Callable[[int], bool]) -> int | None:
        return next((m for m in known if m != first and test(m)), None)

    def rivals() -> Iterator[tuple[int | None, str]]:
        yield first, "recommended" if holds else "nearest"
        yield plain, "assumes most"
        if own := [m for m in contest.own if m in by_power]:
            yield max(own, key=lambda m: search.worst(m)[1].coverage), "yours"
        if plain is not None:
            robust = methods[plain]._replace(se="CR3")
            yield (methods.index(robust) if robust in methods else None), "usual repair"
        yield best(lambda m: not ESTIMATORS[methods[m].fit.model].models_mean), "fewest models"
        fit = methods[first].fit
        yield (
            best(
                lambda m: (
                    methods[m].fit != fit
                    and search.worst(m)[1].coverage >= search.floor
                    and not search.broken(m)
                )
            ),
            "runner-up",
        )
        stronger = [m for m in reversed(by_power[: by_power.index(first)]) if m in search.searched]
        for method in (*stronger, *(m for m in by_power if m in search.searched)):
            if all(methods[method].fit != methods[other].fit for other in roles):
                yield method, "finalist"

    for method, role in rivals():
        if method is not None and len(roles) < _SHOWN:
            roles.setdefault(method, role)
    return roles


def _result(contest: Contest, winner: int | None, roles: dict[int, str], final: bool) -> RankResult:
    search, rows, results = contest.search, [], []
    for index in search.everyone:
        name, met = name_of(search.ledger.methods[index])._asdict(), search.ledger.tallies[index]
        (truth, worst), own = search.worst(index), search.ledger.of(index, OWN)
        own = search.fresh.of(index, OWN) if final and index in roles else own
        breaks = index != winner and (search.broken(index) or search.falls(index, worst))
        verdict = STANDS if not breaks else BREAKS if worst.coverage < search.floor else CLOSE
        # A share from a few trials is no evidence of more failures than one from many.
        counted = [worst, own, *(t for t in met.values() if t.trials >= search.trials(0.5))]
        rows.append(
            name
            | {
                "worst_coverage": worst.coverage,
                "worst_truth": words_of(truth),
                "power": own.power,
                "failed": max(tally.failed / tally.trials for tally in counted),
                "recommended": index == winner,
                "verdict": RECOMMENDED if index == winner else verdict,
                "coverage_mcse": worst.error(worst.coverage),
                "coverage_trials": worst.trials,
                "power_mcse": own.error(own.power),
                "truths": len(met),
                "role": roles.get(index, ""),
                "place": list(roles).index(index) if index in roles else len(roles),
                "order": (index != winner, breaks, -(worst.coverage if breaks else own.power)),
            }
        )
        results += [
            name | {"truth": words_of(truth), **_rates(tally)} for truth, tally in met.items()
        ]
    details = (
        pd.DataFrame(rows, search.everyone)
        .sort_values("order", kind="stable")
        .drop(columns="order")
    )
    return RankResult(search.planned, details, pd.DataFrame(results), final, contest)


def _rates(tally: Tally) -> dict[str, float]:
    rates = {"coverage": tally.coverage, "power": tally.power}
    return rates | {"failed": tally.failed / tally.trials, "trials": tally.trials}


def _copied(contest: Contest) -> Contest:
    return Contest(contest.given, contest.search.copy(), contest.own, contest.ruled_out)


def first_look(contest: Contest, run: Run) -> RankResult:
    search = (contest := _copied(contest)).search
    leader = search.first_look(run)
    first = search.nearest(run) if leader is None else leader
    roles = _roles(contest, first, holds=leader is not None, final=False)
    rivals = [method for method in roles if method != first]
    search.ledger.top_up(run, dict.fromkeys(search.first_truths, (rivals, search.trials(0.1))))
    return _result(contest, leader, roles, False)


def in_full(looked: RankResult, run: Run) -> RankResult:
    """Carry on from a first look, which stays as it is."""
    search = (contest := _copied(looked.contest)).search
    search.screen(run)
    winner = search.winner(run)
    first = search.nearest(run) if winner is None else winner
    roles = _roles(contest, first, holds=winner is not None, final=True)
    search.remeasure(run, roles, 2)
    search.remeasure(run, search.everyone, 0.5)
    search.fresh.top_up(run, {OWN: (list(roles), search.trials(2))}, thrifty=True)
    return _result(contest, winner, roles, True)


def runner(each: Callable[[Sequence[Task]], Any], progress: Progress | None, expected: int) -> Run:
    """`each` maps `run_task` over tasks. Progress counts model fits, of a total that is a guess."""
    done = 0

    def run(tasks: Sequence[Task]) -> Iterator[list[Tally] | None]:
        nonlocal done
        for task, found in zip(tasks, each(tasks), strict=True):
            done += task.fits
            if progress:
                progress(done, max(expected, done + done // 10 + 1))
            yield found

    if progress:
        progress(0, expected)
    return run


def rank_methods(
    contest: Contest, executor: Executor | None, progress: Progress | None, *, quick: bool = False
) -> RankResult:
    expected = contest.fits(final=False) + contest.fits(final=True) * (not quick)
    mapper = executor.map if executor else map
    run = runner(lambda tasks: mapper(run_task, tasks), progress, expected)
    result = first_look(contest, run)
    result = result if quick else in_full(result, run)
    if progress:
        progress(expected, expected)
    return result
