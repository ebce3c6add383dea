"""The keys of a lesson file. docs/lessons.md describes them for teachers."""

import os
import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError

from swcore.errors import InputError, suggest
from swcore.io.text import decode
from swcore.resources import DATA
from swcore.rules.check import checked
from swcore.scenario.fields import Section
from swcore.scenario.model import Scenario
from swcore.scenario.sweep import SWEEPABLE
from swcore.simulation.performance import MEASURES

PLACEHOLDER = re.compile(r"\{(\w+)\}")
SIMULATED_FIGURES = (*MEASURES, "effect", "weights", "averages")
DRAWN_FIGURES = ("trial", "correlation", "contour")
_Effect = Literal[
    "estimate",
    "target",
    "person-average",
    "cluster-average",
    "position",
    "first-weight",
    "last-weight",
]


class Control(Section):
    key: str
    values: Annotated[tuple[int | float, ...], Field(min_length=2)]
    label: str = ""


class Number(Section):
    """A `measure` from the simulation's table, a `quantity` from the power calculation, or an
    `effect`: something about what a simulated model averages."""

    measure: str | None = None
    model: str | None = None
    se: str | None = None
    df: str | None = None
    quantity: str | None = None
    effect: _Effect | None = None
    at: dict[str, int | float] = Field(default_factory=dict)


class Range(Section):
    above: float = float("-inf")
    below: float = float("inf")

    def holds(self, value: float) -> bool:
        return self.above <= value < self.below


class Choice(Range):
    text: str


class Paragraph(Range):
    """Shown always or, with `when`, only while that number lies in the range."""

    text: str
    when: str | None = None


class Lesson(Section):
    format: int = 1
    title: str
    story: str
    question: str
    answer: str
    choices: Annotated[tuple[Choice, ...], Field(min_length=2)]
    controls: Annotated[tuple[Control, ...], Field(min_length=1, max_length=2)]
    figures: Annotated[tuple[str, ...], Field(min_length=1)]
    numbers: dict[str, Number]
    explain: Annotated[tuple[Paragraph, ...], Field(min_length=1)]
    scenario: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Loaded:
    name: str
    lesson: Lesson
    scenario: Scenario


def _problems(lesson: Lesson) -> Iterator[str]:
    for key in (control.key for control in lesson.controls):
        if key not in SWEEPABLE:
            yield f"controls: {key!r} is not a scenario key. {suggest(key, SWEEPABLE)}"
    figures = (*SIMULATED_FIGURES, *DRAWN_FIGURES)
    for name in lesson.figures:
        if name not in figures:
            yield f"figures: {name!r} is not offered. {suggest(name, figures)}"
    for name, number in lesson.numbers.items():
        if [number.measure, number.quantity, number.effect].count(None) != 2:
            yield f"numbers.{name}: give either a measure, a quantity or an effect."
        for key in number.at:
            if key not in SWEEPABLE:
                yield f"numbers.{name}.at: {key!r} is not a scenario key."
    known = [*lesson.numbers, *(control.key for control in lesson.controls)]
    used = [lesson.answer]
    for paragraph in lesson.explain:
        used += [*PLACEHOLDER.findall(paragraph.text), paragraph.when or ""]
    for wanted in filter(None, used):
        if wanted not in known:
            yield f"{wanted!r} is not one of the lesson's numbers. {suggest(wanted, known)}"


@lru_cache(maxsize=200)
def _load(path: Path, modified: float) -> Loaded:
    try:
        lesson = Lesson.model_validate(tomllib.loads(decode(path.read_bytes(), path.name)))
        if problems := list(_problems(lesson)):
            raise InputError(problems)
        return Loaded(path.stem, lesson, checked(lesson.scenario))
    except ValidationError as failure:
        problems = [
            f"{'.'.join(map(str, error['loc']))}: {error['msg']}." for error in failure.errors()
        ]
    except (ValueError, OSError) as error:
        problems = str(error).splitlines()
    raise InputError(f"{path.name}: {problem}" for problem in problems)


def _order(path: Path) -> str:
    """By name, with lesson 10 after lesson 9."""
    return re.sub(r"^\d+", lambda digits: digits[0].zfill(6), path.name)


def load_lessons() -> tuple[list[Loaded], list[str]]:
    """The shipped lessons and any in the folder SWCORE_LESSONS, and the faults of those
    left out."""
    folders = [DATA / "lessons", *map(Path, filter(None, [os.environ.get("SWCORE_LESSONS")]))]
    lessons, problems = [], list[str]()
    for path in (path for folder in folders for path in sorted(folder.glob("*.toml"), key=_order)):
        try:
            lessons.append(_load(path, path.stat().st_mtime))
        except InputError as error:
            problems += error.problems
    return lessons, problems
