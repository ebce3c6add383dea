"""Readings that are allowed but often unintended. Each is a note, and on the page a question."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from swcore.arrays import Ints
from swcore.design.schedule import Schedule
from swcore.io.options import Reading
from swcore.io.rows import CleanRows

_CODE_NAMES = re.compile(r"pair|strat|block|match|group|code|site|region|type|(?<![a-z])id$")
_NAMED = 12  # Labels that a warning quotes.


@dataclass(frozen=True)
class ReadWarning:
    """`finding` says what was done with `column`, and `advice` how `option` changes that.
    `labels` are the values to choose among, and `opposite` those of the other arm."""

    option: str
    column: str
    finding: str
    advice: str
    labels: tuple[str, ...] = ()
    opposite: tuple[str, ...] = ()

    @property
    def note(self) -> str:
        return f"{self.finding} {self.advice}"


def find_warnings(
    rows: CleanRows, reading: Reading, schedule: Schedule, cluster: Ints, periods: list[str]
) -> tuple[ReadWarning, ...]:
    return (
        *_pooled_labels(rows, reading),
        *_no_baseline(rows.headers["treated"], reading, schedule, periods),
        *_codes_as_numbers(rows, cluster),
    )


def _pooled_labels(rows: CleanRows, reading: Reading) -> Iterator[ReadWarning]:
    column, codes, names = rows.headers["treated"], rows.codes["treated"], rows.names["treated"]
    arms = [
        tuple(compress(names, np.bincount(codes[rows.numbers["treated"] == meaning])))
        for meaning in (0, 1)
    ]
    for meaning, arm in enumerate(("control", "treated")):
        option, labels = f"{arm}_values", arms[meaning]
        if len(labels) > 1 and not getattr(reading, option):
            named = ", ".join(map(repr, labels[:_NAMED])) + (" …" if len(labels) > _NAMED else "")
            yield ReadWarning(
                option,
                column,
                f"In {column!r}, {len(labels)} labels are pooled as {arm}: {named}.",
                "To leave an arm out, name the two to compare (--treated-values and "
                "--control-values).",
                labels,
                arms[1 - meaning],
            )


def _no_baseline(
    column: str, reading: Reading, schedule: Schedule, periods: list[str]
) -> Iterator[ReadWarning]:
    """Where any cluster switches, the column gives each period's condition and not the arm."""
    if reading.baseline_periods is not None or schedule.nesting is not None:
        return
    treated, control = (schedule.measured & ((schedule.treatment > 0) == on) for on in (1, 0))
    if len(periods) > 1 and treated[:, 0].any() and not (treated.any(1) & control.any(1)).any():
        yield ReadWarning(
            "baseline_periods",
            column,
            f"Column {column!r} makes one arm treated from the very first period.",
            "If the trial began with a baseline, say how many periods it had (--baseline-periods).",
            tuple(periods),
        )


def _codes_as_numbers(rows: CleanRows, cluster: Ints) -> Iterator[ReadWarning]:
    """Codes are shared by clusters, run in sequence, or have a telling name. With two values a
    line is the same model, and with one for each cluster a factor cannot be fitted."""
    for column, values in rows.covariates.items():
        own = np.empty(cluster.max() + 1)
        own[cluster] = values
        count = len(np.unique(own))
        if rows.levels[column] or (own[cluster] != values).any() or (own % 1).any():
            continue
        if 2 < count < len(own) and (
            count <= 2 * len(own) / 3
            or np.ptp(own) < 2 * count
            or _CODE_NAMES.search(column.lower())
        ):
            yield ReadWarning(
                "factors",
                column,
                f"{column!r} enters as a straight line, but looks like a code: {count} whole "
                "numbers, constant within clusters.",
                "If they stand for pairs, strata or other groups, make it a factor (--factor).",
            )
