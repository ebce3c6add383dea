"""Period labels placed in time, with their gaps, because decay depends on distance."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from fractions import Fraction
from math import gcd

import numpy as np

from swcore.arrays import Floats
from swcore.errors import InputError
from swcore.io.delimited import fold

_MONTHS = (
    "january february march april may june july august september october november december".split()
)
_MONTH_DAYS = 30.44  # The mean length of a month.
# Spreadsheets, Stata and SAS store a date as a count of days, in this range for any trial.
_DAY_COUNTS = (10_000, 60_000)
_BREAK = r"[ ./_,-]*"
_TIME_OF_DAY = r"(?:[ t]\d{1,2}:\d\d[\d:.]*(?: ?[ap]m)?z?)?"
DAY_OR_MONTH_FIRST = (
    "could have the day or the month first. Say which (--dates day-first or month-first)"
)


def day_first_choices(dates: str | None) -> list[bool]:
    """The values of `day_first` that the option `dates` leaves open."""
    return [True, False] if dates is None else [dates == "day-first"]


def _month(word: str) -> int:
    if word.isdigit():
        return int(word)
    return next(i + 1 for i, name in enumerate(_MONTHS) if len(word) > 2 and name.startswith(word))


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 70 else 1900)


def _day(year: str, month: str, day: str) -> date:
    return date(_year(year), _month(month), int(day))


def _quarter(year: str, quarter: str) -> date:
    return date(_year(year), 3 * int(quarter) - 2, 1)


# Each pattern with the date that its groups mean.
_CALENDAR: list[tuple[str, Callable[..., date]]] = [
    (rf"(\d{{4}})[-/. ](\d\d?|[a-z]+)[-/. ](\d\d?){_TIME_OF_DAY}", _day),
    (r"((?:19|20)\d\d)(\d\d)(\d\d)", _day),
    (
        rf"(\d\d?)(?:st|nd|rd|th)?{_BREAK}([a-z]+){_BREAK}(\d{{4}}|\d\d){_TIME_OF_DAY}",
        lambda d, m, y: _day(y, m, d),
    ),
    (rf"([a-z]+){_BREAK}(\d\d?)(?:st|nd|rd|th)?[ ,/-]+(\d{{4}})", lambda m, d, y: _day(y, m, d)),
    (rf"(\d{{4}}){_BREAK}q([1-4])", _quarter),
    (rf"q([1-4]){_BREAK}(\d{{4}}|\d\d)", lambda q, y: _quarter(y, q)),
    (
        rf"(\d{{4}}){_BREAK}w(?:eek|k)? ?(\d\d?)",
        lambda y, w: date.fromisocalendar(int(y), int(w), 1),
    ),
    (r"((?:19|20)\d\d)(?:[-/ ]m?|m)(\d\d?|[a-z]+)", lambda y, m: _day(y, m, "1")),
    (r"((?:19|20)\d\d)\.?(\d\d)", lambda y, m: _day(y, m, "1")),
    (r"(\d\d?)[-/.]((?:19|20)\d\d)", lambda m, y: _day(y, m, "1")),
    (rf"([a-z]+){_BREAK}(\d{{4}}|\d\d)", lambda m, y: _day(y, m, "1")),
]
_EITHER_WAY = rf"(\d\d?)[-/.](\d\d?)[-/.](\d{{4}}|\d\d){_TIME_OF_DAY}"


def _date(label: str, patterns: Sequence[tuple[str, Callable[..., date]]]) -> date | None:
    for pattern, build in patterns:
        if match := re.fullmatch(pattern, label):
            try:
                return build(*match.groups())
            except (ValueError, StopIteration):
                continue
    return None


def calendar_days(labels: Sequence[str], *, day_first: bool) -> list[int | None]:
    """Each label's day, counted from the year 1; None where it is no date."""
    either = (lambda d, m, y: _day(y, m, d)) if day_first else (lambda m, d, y: _day(y, m, d))
    found = (_date(label, [*_CALENDAR, (_EITHER_WAY, either)]) for label in labels)
    return [day.toordinal() if day else None for day in found]


def _calendar(labels: Sequence[str], *, day_first: bool) -> Floats | None:
    """Days, or months where the dates are monthly."""
    dates = [date.fromordinal(day) for day in calendar_days(labels, day_first=day_first) if day]
    if len(dates) < len(labels):
        return None
    if len({day.day for day in dates}) == 1:
        return np.array([12.0 * day.year + day.month for day in dates])
    return _days_or_months(np.array([day.toordinal() for day in dates], dtype=float))


def _days_or_months(days: Floats) -> Floats:
    """Months differ in length, and a monthly visit drifts by a few days. Even steps stay days."""
    distinct, position = np.unique(days, return_inverse=True)
    gaps = np.diff(distinct)
    months = np.maximum(np.rint(gaps / _MONTH_DAYS), 1)
    even = not gaps.size or not (gaps % gaps.min()).any()
    if even or np.abs(gaps - months * _MONTH_DAYS).max() > 5:
        return days
    return np.append(0, np.cumsum(months))[position]


def _is_ambiguous(labels: Sequence[str]) -> bool:
    """Labels that look like dates or numbers, but could stand in more than one order or spacing."""

    def parts(pattern: str) -> list[re.Match[str]]:
        found = [match for label in labels if (match := re.fullmatch(pattern, label))]
        return found if len(found) == len(labels) else []

    # "2016-1": a quarter, a half-year or a month.
    if len({m[1] for m in parts(r"((?:19|20)\d\d)[-/._ ]?[1-4]")}) > 1:
        return True
    # "Jan 08", "Jan 15": years would follow one another, so these are days of an unknown year.
    named = parts(rf"({'|'.join(month[:3] for month in _MONTHS)})[a-z]*{_BREAK}([0-3]\d)")
    numbers = sorted({int(m[2]) for m in named})
    return len({m[1] for m in named}) > 1 and bool((np.diff(numbers) > 1).any())


def _numbered(labels: Sequence[str]) -> Floats | None:
    """Numbers, or one word with a number: "Week 10", "P3"."""
    matches = [
        re.fullmatch(r"(\D*?)((?:(?<![^\s=(])-)?\d{1,15}(?:[.,]\d{1,15})?)(\D*)", label)
        for label in labels
    ]
    found = [match for match in matches if match]
    words = {re.sub(r"[\W_]|s$|st|nd|rd|th", "", match[1] + match[3]) for match in found}
    if len(found) < len(labels) or len(words) > 1:
        return None
    values = np.array([float(match[2].replace(",", ".")) for match in found])
    # Among "T-1", "T0" and "T1" the hyphen is a minus sign; before every number it is not.
    hyphens = np.array([match[1].endswith("-") for match in found])
    if hyphens.all() or not hyphens.any():
        return values
    return np.where(hyphens, -values, values) if 0 in values[~hyphens] else None


def _month_names(labels: Sequence[str], treated: Floats) -> Floats | None:
    """Without years, start where that gives the shortest trial and the fewest steps back to
    control."""
    try:
        months = np.array([_month(label.rstrip(".")) for label in labels if not label.isdigit()])
    except StopIteration:
        return None
    if len(months) < len(labels):
        return None

    def implausibility(start: int) -> tuple[int, int, int]:
        since = (months - start) % 12
        return int((np.diff(treated[np.argsort(since)]) < -0.5).sum()), int(since.max()), start

    return ((months - min(months, key=implausibility)) % 12).astype(float)


def _steps(values: Floats) -> Floats:
    """From 1, in the common step between periods; irregular times count in their smallest gap."""
    gaps = np.diff(np.unique(values))
    if not gaps.size:
        return np.ones_like(values)
    exact = [Fraction(gap).limit_denominator(1000) for gap in gaps]
    scale = np.lcm.reduce([gap.denominator for gap in exact], dtype=object)
    common = gcd(*(int(gap * scale) for gap in exact)) / scale
    steps = (values - values.min()) / (common if 4 * common >= gaps.min() else gaps.min())
    return 1 + np.round(steps, 6)


def period_times(
    names: Sequence[str], treated: Floats, column: str, *, order: Sequence[str], dates: str | None
) -> Floats:
    """The time of each label. `treated` is each one's share of treated rows."""
    labels = [fold(name) for name in names]
    if order:
        place = {fold(name): index + 1.0 for index, name in enumerate(order)}
        if missing := [name for name in names if fold(name) not in place]:
            raise InputError(
                f"The order of periods leaves out {', '.join(map(repr, missing[:10]))}."
            )
        times = np.array([place[label] for label in labels])
        return times - times.min() + 1
    unclear = InputError(
        f"Column {column!r}: the order in time of {', '.join(map(repr, names[:12]))} is not "
        "clear. List the periods in order (--period-order)."
    )
    if _is_ambiguous(labels):
        raise unclear
    calendars = (_calendar(labels, day_first=way) for way in day_first_choices(dates))
    readings = [_steps(found) for found in calendars if found is not None]
    if len(readings) == 2 and not np.array_equal(readings[0], readings[1]):
        raise InputError(f"Column {column!r}: a date such as {names[-1]!r} {DAY_OR_MONTH_FIRST}.")
    if readings:
        return readings[0]
    if len(labels) == 1:
        return np.ones(1)
    values = _numbered(labels)
    values = _month_names(labels, treated) if values is None else values
    if values is None or _year_then_number(labels, values):
        raise unclear
    serial = _DAY_COUNTS[0] <= values.min() and values.max() < _DAY_COUNTS[1]
    return _steps(_days_or_months(values) if serial else values)


def _year_then_number(labels: Sequence[str], values: Floats) -> bool:
    """As a number, "201952" is followed by a long gap that the weeks do not have."""
    if not all(re.fullmatch(r"(19|20)\d\d(\.\d\d?|\d\d)", label) for label in labels):
        return False
    order = np.argsort(values)
    gaps, new_year = np.diff(values[order]), np.diff([int(labels[i][:4]) for i in order]) > 0
    return bool(
        new_year.any() and not new_year.all() and gaps[new_year].min() > 3 * gaps[~new_year].min()
    )
