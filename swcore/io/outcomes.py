"""The outcome of each clean row, whether that is a person, a count of events or a mean."""

import numpy as np
from scipy import special

from swcore.arrays import Floats
from swcore.errors import InputError
from swcore.families import BINOMIAL, GAUSSIAN, POISSON, Family
from swcore.io.rows import CleanRows


def implied_family(*, person_time: bool, out_of_totals: bool) -> Family:
    """Where none is named, the columns decide."""
    if person_time:
        return POISSON
    return BINOMIAL if out_of_totals else GAUSSIAN


def _thousands_hint(counts: Floats) -> str:
    fractional = counts[counts % 1 > 0]
    grouped = fractional.size and fractional.min() > 1 and (fractional.round(2) != fractional).any()
    hint = ". If its point groups thousands, say that the decimal mark is a comma (--decimal)"
    return hint if grouped else ""


def read_person_time(rows: CleanRows, size: Floats | None) -> Floats | None:
    """Each person's, as a multiple of the average, so that its unit changes nothing."""
    if (time := rows.numbers.get("person_time")) is None:
        return None
    rows.fault("person_time", time <= 0, "is not a time in which events could happen")
    people = np.ones_like(time) if size is None else size
    return time / people * (people.sum() / time.sum())


def _events(rows: CleanRows, size: Floats, family: Family) -> Floats:
    """From shares or mean counts, which have usually been rounded."""
    mean = rows.numbers["outcome"]
    if family.one_event:
        rows.fault("outcome", (mean < 0) | (mean > 1), "is not a share from 0 to 1")
    rows.fault("outcome", mean < 0, "is not a mean count")
    rows.notes.append(
        f"The events are {rows.headers['outcome']!r} × {rows.headers['size']!r}, rounded to whole "
        "numbers."
    )
    return np.rint(mean * size)


def read_outcome(
    rows: CleanRows, family: Family
) -> tuple[Floats, Floats | None, Floats | None, float]:
    """Each row's mean, size and sum of squares, and the log-likelihood's constant."""
    outcome, total_role = rows.numbers["outcome"], "trials" if "trials" in rows.numbers else "size"
    size = rows.numbers.get(total_role)
    if size is not None:
        problem = f"is not a whole number of people{_thousands_hint(size)}"
        rows.fault(total_role, (size < 0) | (size % 1 > 0), problem)
    if size is not None and total_role == "size" and "sd" not in rows.numbers:
        if family.linear:
            return outcome, size, None, float(np.log(size).sum() / 2)
        outcome = _events(rows, size, family)
    elif size is not None and total_role == "size":
        if not family.linear:
            raise InputError(
                "Means with an SD suit a continuous outcome. Give events and totals instead."
            )
        rows.fault("sd", rows.numbers["sd"] < 0, "is negative, which an SD cannot be")
        return outcome, size, (size - 1) * rows.numbers["sd"] ** 2, 0.0
    if size is None and family.linear:
        return outcome, None, None, 0.0
    if size is None and family.one_event:
        problem = "is not 0 or 1. For counts of events, name their totals (--trials)"
        rows.fault("outcome", (outcome != 0) & (outcome != 1), problem)
        return outcome, None, None, 0.0
    problem = f"is not a whole number of events{_thousands_hint(outcome)}"
    rows.fault("outcome", (outcome < 0) | (outcome % 1 > 0), problem)
    if size is None:
        return outcome, None, None, -float(special.gammaln(outcome + 1).sum())
    most = np.where(size > 0, np.inf, 0) if family.repeated_events else size
    problem = f"events are more than the total in {rows.headers[total_role]!r}"
    rows.fault("outcome", outcome > most, problem)
    mean = outcome / size
    if family.repeated_events:
        # The spread among a row's people is unknown, so it is taken to be Poisson.
        constant = outcome * np.log(size) - special.gammaln(outcome + 1)
        return mean, size, (size - 1) * mean, float(constant.sum())
    constant = -np.log1p(size) - special.betaln(outcome + 1, size - outcome + 1)
    return mean, size, outcome * (1 - mean), float(constant.sum()) if family.one_event else 0.0
