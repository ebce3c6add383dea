"""A simulation's results in one plain sentence each."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from swcore.families import natural_effect
from swcore.formatting import as_stated, counted, inline, listed, paragraph, percent
from swcore.simulation.performance import MEASURES
from swcore.simulation.result import Simulation, study_of
from swcore.simulation.table import (
    NO_RESULT,
    Row,
    by_model,
    defined,
    is_clear,
    measured,
    rows_of,
    shown,
)
from swcore.simulation.user_estimators import SUPPLIED_SE
from swcore.simulation.verdicts import (
    SHORT_RUN,
    Verdict,
    floor_for,
    is_cautious,
    verdict_on,
    verdict_words,
)
from swcore.wording import error_words, label, model_phrase


def _df_words(row: Row) -> str:
    return f", {row.df} df" if row.method.endswith(" df") else ""


def method_words(row: Row) -> str:
    return error_words(row.se) + _df_words(row)


def _verdict(row: Row, measure: str, alpha: float) -> Verdict:
    return verdict_on(row.kept(measure), floor_for(alpha))


def _remark(row: Row, measure: str, alpha: float) -> str:
    """The verdict on a coverage or a type I error, and what it rests on."""
    kept, covers = row.kept(measure), measure == "coverage"
    verdict = verdict_words(kept, alpha)
    if kept.often_fails:
        share = percent(kept.value if covers else 1 - kept.value)
        return f"{verdict}: {share} with failed fits counted against it"
    if is_cautious(kept, alpha):
        return f"{verdict}: {'too wide' if covers else 'this costs power'}"
    if verdict == Verdict.HOLDS:
        return verdict
    floor = floor_for(alpha)
    side = f"above {as_stated(floor)}" if covers else f"below {as_stated(1 - floor)}"
    return f"{verdict}: it should be {side}"


def _error_phrase(row: Row) -> str:
    return f"the {inline(method_words(row))}".replace(" SE", " standard error")


def _method(row: Row) -> str:
    own = "its own standard error" + _df_words(row)
    return f"{model_phrase(row.model)} with {own if row.se == 'model' else _error_phrase(row)}"


def _compared(
    rows: list[Row], gap: Callable[[Row], float], harm: Callable[[Row], tuple[int, float] | float]
) -> tuple[Row, Row, Row | None]:
    """The worst method; the one with the least `gap` from the ideal, for the same model if there is
    one; and the furthest on the other side of the ideal, unless it is one of those."""
    worst = max(rows, key=harm)
    same_model = [row for row in rows if row.model == worst.model]
    best = min(same_model if len(same_model) > 1 else rows, key=lambda row: abs(gap(row)))
    beyond = [row for row in rows if gap(row) * gap(worst) < 0]
    other = max(beyond, key=lambda row: abs(gap(row)), default=None)
    return worst, best, None if other is best else other


def _best_clause(worst: Row, best: Row, rest: str) -> str:
    if best is worst:
        return "."
    if best.model != worst.model:
        return f"; for {_method(best)}, {rest}."
    return f"; with {_error_phrase(best)}, {rest}."


def _left_out(table: pd.DataFrame, named: Iterable[Row]) -> str:
    """The trials that the rates of `named` leave out, and the models that have none at all."""
    total = max(row.replicates for row in rows_of(table, "not_converged"))
    fewest = min(named, key=lambda row: row.replicates)
    sentence = ""
    if fewest.replicates < total:
        sentence = (
            f" This leaves out the {percent(1 - fewest.replicates / total)} of trials in which "
            f"{_method(fewest)} failed to give a result."
        )
    if failures := _every_fit_failed(table):
        sentence += f" {failures}"
    if fewest.replicates < SHORT_RUN:
        sentence += f" With only {counted(fewest.replicates, 'trial')}, this is very uncertain."
    return sentence


def _every_fit_failed(table: pd.DataFrame) -> str:
    fits = by_model(table, "not_converged")
    models = [model_phrase(model) for model, row in fits.items() if row.value == 1]
    return f"Every fit of {listed(models)} failed." if models else ""


def _level_finding(
    table: pd.DataFrame, measure: str, alpha: float, lead: Callable[[Row], str]
) -> tuple[str, Row, list[Row]]:
    """Coverage or type I error: the sentence, its worst method, and all that it names.

    Too many errors come first, and then the greatest distance from nominal either way.
    """

    def gap(row: Row) -> float:
        return row.kept(measure).value - (1 - alpha)

    def harm(row: Row) -> tuple[int, float]:
        verdict = _verdict(row, measure, alpha)
        may_fail = verdict is Verdict.CLOSE and gap(row) < 0
        return 2 if verdict is Verdict.FAILS else int(may_fail), abs(gap(row))

    worst, best, other = _compared(defined(table, measure), gap, harm)
    named = [worst, best]
    sentence = f"{lead(worst)} ({_remark(worst, measure, alpha)})"
    kept = best.kept(measure)
    best_verdict = _remark(best, measure, alpha) if kept.often_fails else verdict_words(kept, alpha)
    sentence += _best_clause(worst, best, f"in {percent(best.value)} ({best_verdict})")
    if other and (verdict := verdict_words(other.kept(measure), alpha)) != Verdict.HOLDS:
        named.append(other)
        sentence += f" At the other end, {_method(other)} is at {percent(other.value)} ({verdict})."
    return sentence, worst, named


def coverage_finding(table: pd.DataFrame, alpha: float) -> str:
    if not defined(table, "coverage"):
        return NO_RESULT

    def lead(row: Row) -> str:
        return (
            f"For {_method(row)}, the {as_stated(1 - alpha)} interval covered the truth in "
            f"{percent(row.value)} of trials"
        )

    sentence, worst, named = _level_finding(table, "coverage", alpha, lead)
    bias, spread = (by_model(table, measure)[worst.model] for measure in ("bias", "empirical_se"))
    if abs(bias.value) > 0.4 * spread.value and is_clear(bias):
        sentence += (
            f" The estimate of {model_phrase(worst.model)} is itself off by {bias.value:+.3g} on "
            "average, which no standard error can repair."
        )
    return sentence + _left_out(table, named)


def se_error_finding(table: pd.DataFrame) -> str:
    if not (rows := defined(table, "se_error_pct")):
        return NO_RESULT

    def by_chance(row: Row) -> bool:
        # The Monte Carlo error shrinks with the SE, so it is taken as at least a correct SE's.
        return abs(row.value) < 1.96 * max(row.mcse, 100 / np.sqrt(2 * (row.replicates - 1)))

    def size(row: Row) -> str:
        if abs(row.value) < 0.5:
            return "about right"
        chance = " (within simulation error)" if by_chance(row) else ""
        return f"{abs(row.value):,.0f}% too {'small' if row.value < 0 else 'large'}{chance}"

    worst, best, other = _compared(rows, lambda row: row.value, lambda row: abs(row.value))
    sentence = f"For {_method(worst)}, the claimed uncertainty was {size(worst)}"
    sentence += _best_clause(worst, best, size(best))
    if other and not by_chance(other):
        sentence += f" At the other end, for {_method(other)} it was {size(other)}."
    return sentence


def rejection_finding(table: pd.DataFrame, alpha: float, *, null: bool) -> str:
    if not (rows := defined(table, "rejection")):
        return NO_RESULT

    def lead(row: Row) -> str:
        return (
            f"With no true effect, {_method(row)} found one in {percent(row.value)} of trials, "
            f"against the {as_stated(alpha)} promised"
        )

    if null:
        return _level_finding(table, "rejection", alpha, lead)[0]
    weakest, strongest = (pick(rows, key=lambda row: row.value) for pick in (min, max))
    span = " to ".join(dict.fromkeys(percent(row.value) for row in (weakest, strongest)))
    total = max(row.replicates for row in rows_of(table, "not_converged"))
    among = " that gave a result" if min(row.replicates for row in rows) < total else ""
    covered = defined(table, "coverage")
    short = [row for row in covered if _verdict(row, "coverage", alpha) is Verdict.FAILS]
    caveat = ""
    if short:
        whose = _method(short[0]) if len(short) == 1 else f"{len(short)} of the methods"
        caveat = f" Power counts only where coverage is right, and for {whose} it is too low."
    who = f", using {model_phrase(rows[0].model)}" if len({row.model for row in rows}) == 1 else ""
    return f"The effect was detected in {span} of trials{among}{who}.{caveat}"


def bias_finding(table: pd.DataFrame) -> str:
    if not (rows := defined(table, "bias")):
        return NO_RESULT
    # A bias beyond Monte Carlo error comes before a larger one that is within it.
    worst = max(rows, key=lambda row: (is_clear(row), abs(row.value)))
    verdict = (
        "no standard error can repair" if is_clear(worst) else "simulation error alone could give"
    )
    return (
        f"The estimate of {model_phrase(worst.model)} is off by {worst.value:+.3g} on average, "
        f"which {verdict}."
    )


def answer(table: pd.DataFrame, measure: str, alpha: float, *, null: bool) -> tuple[str, str]:
    """A sentence on the first model that has a result, and what qualifies it."""
    if not (rows := defined(table, measure)):
        return NO_RESULT, ""
    own = table[table["model"] == rows[0].model]
    said = {
        "coverage": lambda: coverage_finding(own, alpha),
        "rejection": lambda: rejection_finding(own, alpha, null=null),
        "se_error_pct": lambda: se_error_finding(own),
        "bias": lambda: bias_finding(own),
    }[measure]()
    lead, *rest = re.split(
        r"(?<=\.) (?=At the other|The estimate|This leaves|With only|Power c)", said
    )
    rest = [part for part in rest if not part.startswith("At the other")]  # The figure shows it.
    if measure != "coverage":
        rest.append(_left_out(own, defined(own, measure)).strip())
    if failures := _every_fit_failed(table):
        rest.append(failures)
    return lead, " ".join(rest)


def spread_finding(table: pd.DataFrame) -> str:
    spreads = {model: row.value for model, row in by_model(table, "empirical_se").items()}
    if not (rows := [row for row in defined(table, "mean_se") if spreads[row.model] > 0]):
        return ""
    worst = max(rows, key=lambda row: abs(row.value / spreads[row.model] - 1))
    return (
        f"The estimates of {model_phrase(worst.model)} really spread with an SD of "
        f"{spreads[worst.model]:.3g}; {_error_phrase(worst)} claims {worst.value:.3g}."
    )


def targets_finding(result: Simulation) -> str:
    """For binary and count outcomes, where models can aim at different effects."""
    parts, logged, biases = [], False, by_model(result.table, "bias")
    for model in study_of(result).models:
        target, bias = model.target, biases[model.label].value
        if np.isnan(bias):
            continue
        aim, found = (natural_effect(target.link, target.value + gap) for gap in (0, bias))
        parts.append(
            f"{model.label} aims at a {target.name} of {aim:z.3g}, and averages {found:z.3g}."
        )
        logged |= target.link != "identity"
    if logged:
        parts.append("Bias and standard errors of a ratio are on the log scale.")
    return " ".join(parts)


def fits_finding(table: pd.DataFrame) -> str:
    """Singular and failed fits, counted apart."""

    def count(row: Row) -> int:
        return round(row.value * row.replicates) if row.replicates else 0

    singular = by_model(table, "singular")
    parts = [
        f"{model} {count(failed):,} failed, {count(singular[model]):,} singular"
        for model, failed in by_model(table, "not_converged").items()
    ]
    return (
        f"Of {table['replicates'].max():,} fits each: {'; '.join(parts)}. A singular fit has a "
        "variance at zero or a correlation at its limit, and is kept; a failed fit is left out."
    )


def sweep_finding(table: pd.DataFrame, measure: str, keys: list[str], labels: list[str]) -> str:
    rows = measured(table, measure).dropna(subset="value")
    if rows.empty:
        return NO_RESULT

    def at(row: pd.Series) -> str:
        where = ", ".join(f"{label} {row[key]}" for key, label in zip(keys, labels, strict=True))
        named = _method(Row._make(row.get(name) for name in Row._fields))
        return f"{named}, at {where}"

    low, high = rows.loc[rows["value"].idxmin()], rows.loc[rows["value"].idxmax()]
    title = MEASURES[measure].removesuffix(" (%)")
    least, most = shown(measure, low["value"]), shown(measure, high["value"])
    sentence = f"{title} was {least} throughout."
    if least != most:
        highest = "" if measure == "coverage" else f", and highest for {at(high)}"
        sentence = f"{title} ran from {least} to {most}. It was lowest for {at(low)}{highest}."
    if undefined := int((table["measure"] == measure).sum()) - len(rows):
        sentence += f" It is undefined in {undefined:,} of {undefined + len(rows):,} results."
    fewest, total = int(rows["replicates"].min()), table["replicates"].max()
    if fewest < total and measure != "singular":
        sentence += (
            f" Up to {percent(1 - fewest / total)} of trials gave no result, and are left out."
        )
    if fewest < SHORT_RUN:
        sentence += f" With as few as {counted(fewest, 'trial')}, this is very uncertain."
    return sentence


def headline(result: Simulation) -> str:
    """Of the first model, as on the page, unless the user brought estimators of their own."""
    table, alpha = result.table, result.scenario.alpha
    if keys := [key for key, _ in result.scenario.sweep]:
        return sweep_finding(table, "coverage", keys, [inline(label(key)) for key in keys])
    supplied = table[table["se"] == SUPPLIED_SE]
    if supplied.empty:
        return paragraph(answer(table, "coverage", alpha, null=False))
    if not defined(supplied, "coverage"):
        return f"There is no result for {listed(list(supplied['model'].unique()))}."
    return coverage_finding(supplied, alpha)
