"""The exceptions that carry a message meant for the user."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be used. `problems` holds every cause found, one sentence each."""

    def __init__(self, problems: str | Iterable[str]) -> None:
        found = [problems] if isinstance(problems, str) else problems
        self.problems = tuple(dict.fromkeys(found))
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class UndefinedError(Exception):
    """A model, standard error or df that does not exist for this trial; the message says why."""


def suggest(word: object, choices: Iterable[str]) -> str:
    """Point to the nearest of `choices`, or list them when none is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(str(word).lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"Choose from: {', '.join(by_lower.values())}."
