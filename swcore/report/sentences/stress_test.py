"""A stress test in words."""

from typing import Any

from swcore import wording
from swcore.departures.declared import DOUBTS
from swcore.departures.departure import not_tried_sentences
from swcore.design.effect_terms import EFFECT_MODELS
from swcore.fitting.estimators import ESTIMATORS
from swcore.formatting import (
    as_stated,
    counted,
    inline,
    listed,
    paragraph,
    percent,
    points,
    whole_percent,
    with_article,
)
from swcore.inference.methods import DEGREES_OF_FREEDOM
from swcore.robustness.departed_trials import Method, working_model
from swcore.robustness.stress.ranking import VERDICT_WORDS, Ranking
from swcore.scenario.model import AnalysisSpec
from swcore.simulation.verdicts import Verdict
from swcore.study.prepare import PERMUTATION

_USUAL = AnalysisSpec()
_FEW_TRIALS = 250  # With fewer trials, a method two points short can pass, and a valid one fail.


def _model(method: Method) -> str:
    return wording.model_words(method.fit.label or method.fit.model)


def _has_terms(method: Method) -> bool:
    """Whether there is a model for the effect to speak of."""
    return ESTIMATORS[method.fit.model].models_mean or method.fit.effect != _USUAL.effect


def _error(method: Method) -> str:
    if not method.df:
        return f"{method.se} interval"
    df = "" if method.df == _USUAL.df[0] else f" on {method.df} df"
    words = inline(wording.error_words(method.se)).removesuffix(" (jackknife)")
    return words + df.replace("normal df", "normal theory")


def short_name(method: Method) -> str:
    fit = method.fit
    effect = f", {fit.effect} effect".replace("general effect", "effect for each time")
    return f"{_model(method)}{effect if _has_terms(method) else ''}, {_error(method)}"


def _named(method: Method) -> str:
    fit = method.fit
    parts = [EFFECT_MODELS[fit.effect].words(fit)] if _has_terms(method) else []
    return f"{inline(_model(method))}, with {listed([*parts, f'the {_error(method)}'])}"


def verdict_shown(column: str) -> str:
    """The `verdict` column keeps its released words. A reader gets the usual ones, though a method
    that was not chosen was not tried under every truth."""
    return str(Verdict.FAILS) if column == VERDICT_WORDS[Verdict.FAILS] else column


def _level(result: Ranking) -> str:
    return as_stated(1 - result.scenario.alpha)


def _power_sentence(result: Ranking) -> str:
    shown = result.shown
    first, plain = shown.iloc[0], shown[shown["role"] == "assumes most"]
    power = f"Its power is {whole_percent(first['power'])}"
    if plain.empty:
        return f"{power}."
    other = whole_percent(plain.iloc[0]["power"])
    return f"{power}, against {other} for the analysis that assumes most."


def _titles(names: Any) -> str:
    return listed([f"“{inline(DOUBTS[name].title)}”" for name in names])


def _lacks_trials(result: Ranking) -> bool:
    """Whether none holds, although the nearest is over the floor."""
    first = result.shown.iloc[0]
    return bool(not first["recommended"] and first["worst_coverage"] > result.floor)


def ranking_finding(result: Ranking) -> str:
    first = result.shown.iloc[0]
    named, coverage = _named(result.method(first)), percent(first["worst_coverage"])
    lead = "" if result.final else "First look, one doubt at a time; the full run may overturn it. "
    if result.scenario.replicates < _FEW_TRIALS:
        lead = "Too few trials to be sure. "
    if _lacks_trials(result):
        return (
            f"Too close to call: no analysis is yet shown to keep its {_level(result)} interval "
            f"above {as_stated(result.floor)}. Nearest is {named}: {coverage} at worst."
        )
    if not first["recommended"]:
        return (
            f"{lead}No analysis keeps its {_level(result)} interval clearly above "
            f"{as_stated(result.floor)} under every doubt. Nearest is {named}: {coverage} at worst."
        )
    verb = "Recommended" if not lead else "Best so far"
    return f"{lead}{verb}: {named}. It covers {coverage} at worst. {_power_sentence(result)}"


def advice(result: Ranking) -> str:
    """The nearest thing that can be done, where none holds or power falls short. Else empty."""
    first, search = result.shown.iloc[0], result.test.search
    if _lacks_trials(result):
        return "Simulate more trials (replicates) to settle it."
    if not first["recommended"]:
        if first["failed"] > 1 - result.floor:
            return (
                f"It gives no interval in up to {percent(first['failed'])} of trials. Plan for "
                "more clusters, or more events."
            )
        doubts = dict.fromkeys(each.departure.doubt.name for each in search.worst(first.name)[0])
        way = f", or rule out one of these doubts: {_titles(doubts)}" if doubts else ""
        return f"It does worst under {first['worst_truth']}. Add clusters{way}."
    if first["power"] < (target := result.scenario.power.target):
        return (
            f"That is short of your target of {as_stated(target)}. Add clusters, or rule out a "
            "doubt under which a more powerful analysis fails."
        )
    return ""


def _tried(result: Ranking) -> list[str]:
    """The doubts that the first method met."""
    truths = result.test.search.ledger.tallies[result.shown.index[0]]
    met = {variant.departure.doubt.name for truth in truths for variant in truth}
    return [name for name in DOUBTS if name in met]


def _rival(result: Ranking, row: Any) -> str:
    fails = verdict_shown(row["verdict"]) == Verdict.FAILS
    fate = "fails under" if fails else f"is {row['verdict']}, and is lowest under"
    return (
        f"{short_name(result.method(row))} {fate} {row['worst_truth']} (coverage "
        f"{percent(row['worst_coverage'])}); its power is {whole_percent(row['power'])}."
    )


def method_note(result: Ranking) -> str:
    first, truths = result.shown.iloc[0], result.results["truth"].nunique()
    source = "trials" if result.final else "trials of a first look"
    if result.final and first["recommended"]:
        source = "fresh trials, under the truth that the search found worst for it"
    return (
        f"{len(result.details):,} analyses and {counted(truths, 'truth')} were tried. One holds if "
        f"its coverage is clearly above {as_stated(result.floor)} under its worst truth. The "
        "first one's "
        f"coverage is from {first['coverage_trials']:,} {source} (Monte Carlo error "
        f"{points(first['coverage_mcse'])})."
    )


def caveats(result: Ranking) -> list[str]:
    test, planned = result.test, result.scenario
    scored = (
        f"Every analysis is scored against {wording.describe_estimand(planned)}, on its own scale."
    )
    if "calendar" in _tried(result) and planned.estimand == "average":
        scored += (
            " Where the effect follows the calendar, the average is over the periods with both "
            "arms."
        )
    notes = [
        method_note(result),
        scored,
        "Power is under your own truth. A trial that gives no interval counts as a miss, for both "
        "coverage and power. Only finalists meet several doubts at once.",
    ]
    if planned.truth != test.given.truth:
        notes.append(
            "Your truth has no effect, so it is given one with about "
            f"{as_stated(planned.power.target)} "
            f"power by formula. {wording.describe_effect(planned.truth)}"
        )
    if test.given.sweep:
        notes.append("The sweep is left out: this is for the scenario's own values.")
    if (worst := result.coverage(result.shown.iloc[0])).often_fails and worst.answered.trials:
        notes.append(
            f"Among the trials that gave an interval, the first one's coverage is "
            f"{percent(worst.answered.value)}."
        )
    return notes + not_tried_sentences(test.not_tried)


def notes_on(result: Ranking) -> tuple[str, ...]:
    rivals = [_rival(result, row) for _, row in result.shown.iloc[1:].iterrows()]
    plan = f"For the analysis plan: {plan_paragraph(result)}" if result.final else ""
    return tuple(filter(None, [advice(result), *rivals, *caveats(result), plan]))


def _procedure(result: Ranking, method: Method) -> str:
    planned, fit = result.scenario, method.fit
    fitter = working_model(planned, fit).fitter
    scale = planned.truth.kind.effect_names[fitter.link.name]
    mean = f", with {wording.planned_mean_model(fit, planned.design)}" if _has_terms(method) else ""
    interval = f"the {_error(method)}"
    if method.df:
        rule = inline(DEGREES_OF_FREEDOM[method.df].title)
        interval = f"the {inline(wording.error_words(method.se))} and {rule}"
    elif method.se == PERMUTATION:
        interval = f"a permutation test of at least {fit.permutations} reallocations, inverted"
    return (
        f"We will estimate {wording.describe_estimand(planned)}, as {with_article(scale)}, with "
        f"this method: {inline(_model(method))}{mean}. The {_level(result)} confidence interval "
        f"will come from {interval}."
    )


def plan_paragraph(result: Ranking) -> str:
    first, planned = result.shown.iloc[0], result.scenario
    tried = listed(
        [inline(DOUBTS[name].title).replace("I think", "assumed") for name in _tried(result)]
    )
    ruled = _titles(result.test.ruled_out).replace("I think", "assumed")
    failed = (
        f"It gave no interval in up to {percent(first['failed'])} of trials, counted as misses."
    )
    worst = first["worst_truth"].replace("your own", "the assumed")
    choice = (
        f"It was the most powerful of {len(result.details):,} analyses among those whose coverage "
        f"{'stayed clearly above' if result.final else 'was not seen to fall below'} "
        f"{as_stated(result.floor)}"
        if first["recommended"]
        else f"None of {len(result.details):,} analyses kept its coverage clearly above "
        f"{as_stated(result.floor)}, and this one came nearest,"
    )
    allowed = f", which allowed that {tried}" if tried else ""
    sentences = [
        "" if result.final else "(A first look, not yet confirmed.)",
        _procedure(result, result.method(first)),
        f"{choice} in simulations with swcore (seed {planned.seed}){allowed}.",
        f"These doubts were ruled out beforehand: {ruled}." if ruled else "",
        f"Under the least favourable truth found ({worst}), its coverage was "
        f"{percent(first['worst_coverage'])} in {first['coverage_trials']:,} trials "
        f"(Monte Carlo error {points(first['coverage_mcse'])}).",
        failed if first["failed"] else "",
        f"{_power_sentence(result)} The assumed trial and truth were as follows.",
        *wording.describe_plan(planned),
    ]
    return paragraph(sentences)
