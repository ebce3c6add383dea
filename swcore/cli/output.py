"""Results to standard output; progress and notes to standard error."""

import sys
import time
from collections.abc import Callable, Iterable
from io import TextIOWrapper
from typing import cast

import pandas as pd

from swcore.io.exports import to_csv

_QUIET_SECONDS = 1.0
_LOG_SECONDS = 5.0


def emit(
    table: pd.DataFrame, notes: Iterable[str], readable: Callable[[], pd.DataFrame] | None = None
) -> None:
    """CSV at full precision for a program; `readable`, rounded, for a terminal."""
    if sys.stdout.isatty():
        shown = readable() if readable else table
        text = shown.to_string(index=False, na_rep="n/a", float_format="{:.5g}".format) + "\n"
    else:
        text = to_csv(table)
    try:
        sys.stdout.write(text)
    except UnicodeEncodeError:  # Raised before anything is written.
        notes = [*notes, f"The table is in UTF-8, since {sys.stdout.encoding} cannot hold it."]
        cast(TextIOWrapper, sys.stdout).reconfigure(encoding="utf-8")
        sys.stdout.write(text)
    sys.stdout.flush()
    for note in notes:
        print(f"note: {note}", file=sys.stderr)


class ProgressLine:
    """Silent for a short run. It rewrites one line on a terminal, and logs now and then
    elsewhere."""

    def __init__(self) -> None:
        self.started = time.monotonic()
        self.due = self.started + _QUIET_SECONDS
        self.shown = False

    def __call__(self, done: int, total: int) -> None:
        now, live = time.monotonic(), sys.stderr.isatty()
        if now < self.due and not (self.shown and done == total):
            return
        line = f"{done:,} of {total:,} trials ({done / total:.0%}), {now - self.started:.0f} s"
        ending = "" if live and done < total else "\n"
        print(f"\r{line}" if live else line, end=ending, file=sys.stderr, flush=True)
        self.due, self.shown = now + (0.2 if live else _LOG_SECONDS), done < total
