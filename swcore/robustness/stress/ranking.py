"""Run a stress test, and lay out what it found."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from math import isfinite, nan
from numbers import Real
from typing import Any

import pandas as pd

from swcore.departures.changes import changed
from swcore.departures.declared import DEPARTURES, DOUBTS
from swcore.departures.departure import Assumed, NotTried
from swcore.departures.registry import variants
from swcore.errors import InputError, suggest
from swcore.fitting.estimators import ESTIMATORS
from swcore.robustness.departed_trials import Method
from swcore.robustness.stress.candidates import applicable_models, candidates, name_of
from swcore.robustness.stress.ledger import OWN, Ledger, Tally, words_of
from swcore.robustness.stress.search import Search
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.simulation.rates import Rate
from swcore.simulation.runner import Runner
from swcore.simulation.verdicts import Verdict, floor_for
from swcore.sizing.solve import detectable_effect
from swcore.study.nulls import is_null, null_truth
from swcore.study.prepare import generator_of
from swcore.truth.generator import own_seed
from swcore.truth.means import is_conditional

COLUMNS = "model effect se df worst_coverage worst_truth power failed recommended".split()
RECOMMENDED = "recommended"
# The released words of the `verdict` column.
VERDICT_WORDS = {
    Verdict.HOLDS: "not shown to fail",
    Verdict.FAILS: "breaks",
    Verdict.CLOSE: "too close to call",
}
EVERY = "all"
_SHOWN = 6  # Rows of the figure.
MOST_TRIALS = 100_000


@dataclass(frozen=True, eq=False)
class StressTest:
    """A stress test under way. `given` is the scenario as it came, and `own` its analyses."""

    given: Scenario
    search: Search
    own: tuple[int, ...]
    ruled_out: tuple[str, ...]

    def copy(self) -> "StressTest":
        return replace(self, search=self.search.copy())

    @property
    def not_tried(self) -> list[NotTried]:
        """Each departure in doubt that this trial cannot have, alone."""
        ledger = self.search.ledger
        ruled_out = {d.noun for d in DEPARTURES.values() if d.doubt.name in self.ruled_out}
        absent = variants(Assumed(ledger.planned), "stress")[1]
        refused = [why for truth, why in ledger.impossible.items() if len(truth) == 1]
        return [each for each in absent if each.what not in ruled_out] + refused

    def fits(self, *, final: bool) -> int:
        """About how many model fits the first look takes, or the rest."""
        search = self.search
        fits, truths = len({m.fit for m in search.ledger.methods}), len(search.screen_truths)
        share = fits * (0.1 * truths + 1.5) + 20 * truths if final else 0.4 * fits + 1.5 * truths
        return search.trials(share)


@dataclass(frozen=True, eq=False, repr=False)
class Ranking:
    """`table` has a row for each method: the recommended one, those still standing by power, and
    then the rest by coverage. A trial without an interval counts as a miss in both.

    `details` adds Monte Carlo errors, verdicts and roles. `results` has every method under every
    truth that it met in the search.
    """

    scenario: Scenario
    details: pd.DataFrame
    results: pd.DataFrame
    final: bool
    test: StressTest = field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        return self.details[COLUMNS].reset_index(drop=True)

    @property
    def shown(self) -> pd.DataFrame:
        """The recommendation, or the nearest to one, and a handful of rivals."""
        return self.details[self.details["role"] != ""].sort_values("place")

    @property
    def floor(self) -> float:
        return self.test.search.floor

    def method(self, row: Any) -> Method:
        return self.test.search.ledger.methods[row.name]

    def coverage(self, row: Any) -> Rate:
        """Under its worst truth."""
        return self.test.search.worst(row.name)[1].coverage

    @property
    def analysis(self) -> AnalysisSpec | None:
        """The recommendation as a scenario's `[[analysis]]`, or None if no method holds."""
        if not (first := self.shown.iloc[0])["recommended"]:
            return None
        return self.method(first).alone()


def _with_an_effect(scenario: Scenario) -> Scenario:
    """Power needs an effect. A scenario without one gets the smallest that it could detect."""
    if not is_null(scenario.model_copy(update={"analysis": (AnalysisSpec(model="OLS"),)})):
        return scenario
    blank = null_truth(scenario)
    effect = nan if is_conditional(blank.truth) else detectable_effect(blank)
    if not isfinite(effect):
        raise InputError(
            "truth.effect: analyses are compared by power, so give the effect that you hope for."
        )
    return changed(blank, effect=float(f"{effect:.2g}"))


def enter(
    scenario: Scenario,
    rule_out: Sequence[str] = (),
    models: Sequence[str] | None = None,
    left_out: Sequence[str] = (),
    floor: float | None = None,
) -> StressTest:
    """Check the request and list the methods. Nothing is simulated yet."""
    for name in rule_out:
        if name not in DOUBTS:
            raise InputError(f"rule out: {name!r} is not a doubt. {suggest(name, DOUBTS)}")
    if scenario.replicates > MOST_TRIALS:
        raise InputError(
            f"replicates: a close call gets four times these, so the limit is {MOST_TRIALS:,}."
        )
    floor = floor_for(scenario.alpha) if floor is None else floor
    if not (isinstance(floor, Real) and 0 < floor < 1 - scenario.alpha):
        raise InputError(
            f"min coverage: must be a proportion below the promised {1 - scenario.alpha:g}, such "
            f"as {floor_for(scenario.alpha):.4g}, not {floor!r}."
        )
    planned = _with_an_effect(scenario.model_copy(update={"analysis": (), "sweep": ()}))
    generator_of(planned)
    models = applicable_models(planned) if models and EVERY in models else models
    methods, own = candidates(planned, models, scenario.analysis)
    offered = variants(Assumed(planned), "stress")[0]
    doubted = [each for each in offered if each.departure.doubt.name not in rule_out]
    ledger = Ledger(planned, tuple(left_out), planned.seed, methods)
    fresh = Ledger(planned, tuple(left_out), own_seed(planned.seed, "fresh"), methods)
    search = Search(doubted, ledger, fresh, floor)
    return StressTest(scenario, search, tuple(map(methods.index, own)), tuple(rule_out))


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


def _roles(test: StressTest, first: int, *, holds: bool, final: bool) -> dict[int, str]:
    """Those that a planner would ask about."""
    search, methods = test.search, test.search.ledger.methods
    by_power = sorted(search.entered, key=search.merit, reverse=True)
    # In a first look, most methods have met no doubt yet.
    known = [m for m in by_power if final or m in search.finalists or search.dropped(m)]
    plain, roles = _assumes_most(search), dict[int, str]()

    def best(wanted: Callable[[int], bool]) -> int | None:
        return next((m for m in known if m != first and wanted(m)), None)

    def rivals() -> Iterator[tuple[int | None, str]]:
        yield first, "recommended" if holds else "nearest"
        yield plain, "assumes most"
        if own := [m for m in test.own if m in by_power]:
            yield max(own, key=lambda m: search.worst(m)[1].coverage.value), "yours"
        if plain is not None:
            robust = methods[plain]._replace(se="CR3")
            yield (methods.index(robust) if robust in methods else None), "usual repair"
        yield best(lambda m: not ESTIMATORS[methods[m].fit.model].models_mean), "fewest models"
        fit = methods[first].fit
        yield (
            best(
                lambda m: (
                    methods[m].fit != fit
                    and search.worst(m)[1].coverage.value >= search.floor
                    and not search.dropped(m)
                )
            ),
            "runner-up",
        )
        stronger = [m for m in reversed(by_power[: by_power.index(first)]) if m in search.finalists]
        for method in (*stronger, *(m for m in by_power if m in search.finalists)):
            if all(methods[method].fit != methods[other].fit for other in roles):
                yield method, "finalist"

    for method, role in rivals():
        if method is not None and len(roles) < _SHOWN:
            roles.setdefault(method, role)
    return roles


def _result(test: StressTest, winner: int | None, roles: dict[int, str], final: bool) -> Ranking:
    search, planned, rows, results = test.search, test.search.ledger.planned, [], []
    words = cache(partial(words_of, planned))
    for index in search.entered:
        name, met = name_of(search.ledger.methods[index])._asdict(), search.ledger.tallies[index]
        (truth, worst), own = search.worst(index), search.ledger.of(index, OWN)
        own = search.fresh.of(index, OWN) if final and index in roles else own
        dropped = index != winner and (search.dropped(index) or search.drops(index, worst))
        verdict = search.verdict(worst)
        if dropped and verdict is Verdict.HOLDS:  # The search and the fresh trials disagree.
            verdict = Verdict.CLOSE
        coverage, power = worst.coverage, own.power
        # A share from a few trials is no evidence of more failures than one from many.
        counted = [worst, own, *(t for t in met.values() if t.trials >= search.trials(0.5))]
        rows.append(
            name
            | {
                "worst_coverage": coverage.value,
                "worst_truth": words(truth),
                "power": power.value,
                "failed": max(tally.coverage.failed_share for tally in counted),
                "recommended": index == winner,
                "verdict": RECOMMENDED if index == winner else VERDICT_WORDS[verdict],
                "coverage_mcse": coverage.mcse,
                "coverage_trials": worst.trials,
                "power_mcse": power.mcse,
                "truths": len(met),
                "role": roles.get(index, ""),
                "place": list(roles).index(index) if index in roles else len(roles),
                "order": (index != winner, dropped, -(coverage if dropped else power).value),
            }
        )
        results += [name | {"truth": words(truth), **_rates(tally)} for truth, tally in met.items()]
    details = (
        pd.DataFrame(rows, search.entered).sort_values("order", kind="stable").drop(columns="order")
    )
    return Ranking(planned, details, pd.DataFrame(results), final, test)


def _rates(tally: Tally) -> dict[str, float]:
    rates = {"coverage": tally.coverage.value, "power": tally.power.value}
    return rates | {"failed": tally.coverage.failed_share, "trials": tally.trials}


def first_look(test: StressTest, runner: Runner) -> Ranking:
    search = (test := test.copy()).search
    leader = search.first_look(runner)
    first = search.nearest(runner) if leader is None else leader
    roles = _roles(test, first, holds=leader is not None, final=False)
    rivals = [method for method in roles if method != first]
    search.give(runner, rivals, search.screen_truths, 0.1)
    return _result(test, leader, roles, False)


def in_full(looked: Ranking, runner: Runner) -> Ranking:
    """Carry on from a first look, which stays as it is."""
    search = (test := looked.test.copy()).search
    search.screen(runner)
    winner = search.winner(runner)
    first = search.nearest(runner) if winner is None else winner
    roles = _roles(test, first, holds=winner is not None, final=True)
    search.remeasure(runner, roles, 2)
    search.remeasure(runner, search.entered, 0.5)
    search.give(runner, roles, [OWN], 2, fresh=True)
    return _result(test, winner, roles, True)


def rank_methods(test: StressTest, runner: Runner, *, quick: bool = False) -> Ranking:
    """Progress counts model fits."""
    runner.begin(test.fits(final=False) + (0 if quick else test.fits(final=True)), guessed=True)
    result = first_look(test, runner)
    result = result if quick else in_full(result, runner)
    runner.finish()
    return result
