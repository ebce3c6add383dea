"""Numbers and lists as a sentence gives them. Every page, command and report takes them from here,
so that one number never reads two ways."""

from collections.abc import Iterable, Sequence
from math import isnan

# Names keep their capital inside a sentence.
_NAMES = ("Kenward", "Kauermann", "Fay", "Morel", "MacKinnon")
_MOST_DIGITS = 6
_SIGNIFICANT = 0.05


def percent(share: float, target: float | None = None) -> str:
    """To one decimal, but never rounded to 0% or 100%. A power is never rounded across its
    `target`, and never certain."""
    if isnan(share):
        return "undefined"
    if share >= 0.9995 and (share < 1 if target is None else target <= 0.999):
        return "over 99.9%"
    if 0 < share < 0.0005:
        return "under 0.1%"
    for digits in range(1, _MOST_DIGITS + 1):
        shown = round(100 * share, digits)
        if target is None or (shown >= round(100 * target, 9)) == (share >= target):
            break
    return f"{shown:.{digits}f}%"


def whole_percent(share: float) -> str:
    return "over 99%" if share >= 0.995 else f"{share:.0%}"


def as_stated(share: float) -> str:
    """A level or target that somebody chose, with the digits that it has: 95%, 97.5%."""
    return f"{100 * share:g}%"


def points(share: float) -> str:
    return f"{100 * share:.1f} points"


def two_figures(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def p_number(p_value: float) -> str:
    """For a table. It is never rounded across 0.05."""
    if isnan(p_value):
        return "undefined"
    if p_value < 0.001:
        return "< 0.001"
    texts = (f"{p_value:#.{digits}g}" for digits in range(2, 18))
    return next(t for t in texts if (float(t) < _SIGNIFICANT) == (p_value < _SIGNIFICANT))


def p_words(p_value: float) -> str:
    number = p_number(p_value)
    return f"p {number}" if number.startswith("<") else f"p = {number}"


def counted(count: float, noun: str) -> str:
    plural = "people" if noun == "person" else f"{noun}s"
    return f"{count:,g} {noun if count == 1 else plural}"


def with_article(noun: str) -> str:
    return f"{'an' if noun[0] in 'aeiou' else 'a'} {noun}"


def listed(items: Sequence[str], last: str = "and", most: int | None = None) -> str:
    """Past the `most` that are named, the rest are counted."""
    if most is not None and len(items) > most:
        items = [*items[:most], f"{len(items) - most} more"]
    return f" {last} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def inline(text: str) -> str:
    """A label as it reads inside a sentence."""
    if text.startswith(_NAMES) or (text[:2].isupper() and text[1].isalpha()):
        return text
    return text[:1].lower() + text[1:]


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def paragraph(sentences: Iterable[str]) -> str:
    """Those that are empty had nothing to say."""
    return " ".join(filter(None, sentences))
