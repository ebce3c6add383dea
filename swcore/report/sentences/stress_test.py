"""A stress test in words."""

from typing import TYPE_CHECKING, Any

from swcore import wording
from swcore.departures.registry import DOUBTS, departures
from swcore.design.effect_terms import EFFECT_MODELS
from swcore.fitting.estimators import ESTIMATORS
from swcore.formatting import as_stated, counted, inline, listed, percent, with_article
from swcore.inference.methods import DEGREES_OF_FREEDOM
from swcore.robustness.intervals import PERMUTATION, Method, working_model
from swcore.scenario.model import AnalysisSpec

if TYPE_CHECKING:
    from swcore.robustness.stress.ranking import RankResult

_USUAL = AnalysisSpec()
_ENOUGH = 250  # With fewer trials, a method two points short can pass, and a sound one fall.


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
    return f"{_model(method)}{effect * _has_terms(method)}, {_error(method)}"


def _named(method: Method) -> str:
    fit = method.fit
    parts = [EFFECT_MODELS[fit.effect].words(fit)] * _has_terms(method)
    return f"{inline(_model(method))}, with {listed([*parts, f'the {_error(method)}'])}"


def _whole(share: float) -> str:
    return "over 99%" if share >= 0.995 else f"{share:.0%}"


def _level(result: "RankResult") -> str:
    return as_stated(1 - result.scenario.alpha)


def _cost(result: "RankResult") -> str:
    shown = result.shown
    first, plain = shown.iloc[0], shown[shown["role"] == "assumes most"]
    power = f"Its power is {_whole(first['power'])}"
    if plain.empty:
        return f"{power}."
    return f"{power}, against {_whole(plain.iloc[0]['power'])} for the analysis that assumes most."


def _titles(names: Any) -> str:
    return listed([f"“{inline(DOUBTS[name].title)}”" for name in names])


def ranking_finding(result: "RankResult") -> str:
    first = result.shown.iloc[0]
    named, coverage = _named(result.method(first)), percent(first["worst_coverage"])
    lead = "" if result.final else "First look, one doubt at a time; the full run may overturn it. "
    if result.scenario.replicates < _ENOUGH:
        lead = "Too few trials to be sure. "
    if not first["recommended"]:
        return (
            f"{lead}No analysis keeps its {_level(result)} interval above {result.floor:.1%} under "
            f"every doubt. Nearest is {named}: {coverage} at worst."
        )
    verb = "Recommended" if not lead else "Best so far"
    return f"{lead}{verb}: {named}. It covers {coverage} at worst. {_cost(result)}"


def advice(result: "RankResult") -> str:
    """The nearest thing that can be done, where none holds or power falls short. Else empty."""
    first, search = result.shown.iloc[0], result.contest.search
    if not first["recommended"]:
        if first["failed"] > 1 - result.floor:
            return (
                f"It gives no interval in up to {percent(first['failed'])} of trials. Plan for "
                "more clusters, or more events."
            )
        doubts = dict.fromkeys(search.options[w].doubt for w in search.worst(first.name)[0])
        way = f", or rule out one of these doubts: {_titles(doubts)}" * bool(doubts)
        return f"It does worst under {first['worst_truth']}. Add clusters{way}."
    if first["power"] < (target := result.scenario.power.target):
        return (
            f"That is short of your target of {target:.0%}. Add clusters, or rule out a doubt that "
            "breaks a more powerful analysis."
        )
    return ""


def _tried(result: "RankResult") -> list[str]:
    search = result.contest.search
    met = {w for own in search.ledger.tallies.values() for truth in own for w in truth}
    return [name for name in DOUBTS if any(search.options[w].doubt == name for w in met)]


def _rival(result: "RankResult", row: Any) -> str:
    breaks = row["verdict"] == "breaks"
    fate = "breaks under" if breaks else f"is {row['verdict']}, and is lowest under"
    return (
        f"{short_name(result.method(row))} {fate} {row['worst_truth']} (coverage "
        f"{percent(row['worst_coverage'])}); its power is {_whole(row['power'])}."
    )


def method_note(result: "RankResult") -> str:
    first, truths = result.shown.iloc[0], result.results["truth"].nunique()
    source = "trials" if result.final else "trials of a first look"
    if result.final and first["recommended"]:
        source = "fresh trials, under the truth that the search found worst for it"
    return (
        f"{len(result.details):,} analyses and {counted(truths, 'truth')} were tried. One holds if "
        f"no truth takes its coverage under {result.floor:.1%}. The first one's coverage is from "
        f"{first['coverage_trials']:,} {source} (Monte Carlo error "
        f"{100 * first['coverage_mcse']:.1f} points)."
    )


def caveats(result: "RankResult") -> list[str]:
    contest, planned, tried = result.contest, result.scenario, _tried(result)
    notes = [
        method_note(result),
        f"Every analysis is scored against {wording.describe_estimand(planned)}, on its own scale."
        + " Where the effect follows the calendar, the average is over the periods with both arms."
        * ("calendar" in tried and planned.estimand == "average"),
        "Power is under your own truth. A trial that gives no interval counts as a miss, for both "
        "coverage and power. Only finalists meet several doubts at once.",
    ]
    if planned.truth != contest.given.truth:
        notes.append(
            f"Your truth has no effect, so it is given one with about {planned.power.target:.0%} "
            f"power by formula. {wording.describe_effect(planned.truth)}"
        )
    if contest.given.sweep:
        notes.append("The sweep is left out: this is for the scenario's own values.")
    offered = {each.doubt for each in departures(planned).values()}
    for name, doubt in DOUBTS.items():
        if name not in (*tried, *contest.ruled_out):
            why = "this outcome cannot have such a truth here" if name in offered else doubt.absent
            notes.append(f"Not tried: {_titles([name])}, since {why}.")
    return notes


def notes_on(result: "RankResult") -> tuple[str, ...]:
    rivals = [_rival(result, row) for _, row in result.shown.iloc[1:].iterrows()]
    plan = f"For the analysis plan: {plan_paragraph(result)}" * result.final
    return tuple(filter(None, [advice(result), *rivals, *caveats(result), plan]))


def _procedure(result: "RankResult", method: Method) -> str:
    planned, fit = result.scenario, method.fit
    fitter = working_model(planned, fit).fitter
    scale = planned.truth.kind.effect_names[fitter.link.name]
    mean = wording.describe_mean_model(
        fit, periods=planned.design.kind != "four_level", batches=(planned.design.batches or 1) > 1
    )
    interval = f"the {_error(method)}"
    if method.df:
        rule = inline(DEGREES_OF_FREEDOM[method.df].title)
        interval = f"the {inline(wording.error_words(method.se))} and {rule}"
    elif method.se == PERMUTATION:
        interval = f"a permutation test of at least {fit.permutations} reallocations, inverted"
    return (
        f"We will estimate {wording.describe_estimand(planned)}, as "
        f"{with_article(scale)}, with this method: {inline(_model(method))}"
        f"{f', with {mean}' * _has_terms(method)}. The {_level(result)} confidence interval will "
        f"come from {interval}."
    )


def plan_paragraph(result: "RankResult") -> str:
    first, planned = result.shown.iloc[0], result.scenario
    tried = listed(
        [inline(DOUBTS[name].title).replace("I think", "assumed") for name in _tried(result)]
    )
    ruled = _titles(result.contest.ruled_out).replace("I think", "assumed")
    failed = (
        f" It gave no interval in up to {percent(first['failed'])} of trials, counted as misses."
    )
    worst = first["worst_truth"].replace("your own", "the assumed")
    choice = (
        f"It was the most powerful of {len(result.details):,} analyses among those whose coverage "
        f"stayed at or above {result.floor:.1%}"
        if first["recommended"]
        else f"None of {len(result.details):,} analyses kept its coverage at or above "
        f"{result.floor:.1%}, and this one came nearest,"
    )
    return " ".join(
        filter(
            None,
            [
                "(A first look, not yet confirmed.)" * (not result.final),
                _procedure(result, result.method(first)),
                f"{choice} in simulations with swcore (seed {planned.seed})"
                + f", which allowed that {tried}" * bool(tried)
                + ".",
                f"These doubts were ruled out beforehand: {ruled}." * bool(ruled),
                f"Under the least favourable truth found ({worst}), its coverage was "
                f"{percent(first['worst_coverage'])} in {first['coverage_trials']:,} trials "
                f"(Monte Carlo error {100 * first['coverage_mcse']:.1f} points)."
                + failed
                * bool(first["failed"]),
                f"{_cost(result)} The assumed trial and truth were as follows.",
                wording.describe_design(planned.design),
                wording.describe_correlation(planned),
                wording.describe_effect(planned.truth),
            ],
        )
    )
