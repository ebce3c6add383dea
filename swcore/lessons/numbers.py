"""A lesson's numbers, taken from what was just computed, and its explanation filled in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from swcore.errors import InputError, suggest
from swcore.formatting import whole_percent
from swcore.large_sample.averaged_effect import averagings
from swcore.lessons.model import PLACEHOLDER, SIMULATED_FIGURES, Lesson, Number
from swcore.rules.check import checked
from swcore.scenario.model import Scenario
from swcore.scenario.sweep import changed
from swcore.simulation.result import Simulation
from swcore.simulation.table import shown
from swcore.sizing.solve import plan_power


@dataclass(frozen=True)
class Value:
    number: float
    text: str


def needs_simulation(lesson: Lesson) -> bool:
    return any(n.measure or n.effect for n in lesson.numbers.values()) or any(
        f in SIMULATED_FIGURES for f in lesson.figures
    )


def scenario_at(scenario: Scenario, settings: Mapping[str, Any]) -> Scenario:
    swept = {"sweep": dict(scenario.sweep)} if scenario.sweep else {}
    return checked(changed(scenario, settings) | swept)


def _simulated(name: str, number: Number, result: Simulation) -> Value:
    rows = result.table
    wanted = number.model_dump(include={"measure", "model", "se", "df"}) | number.at
    for column, value in wanted.items():
        if value is not None:
            rows = rows[rows[column] == value] if column in rows else rows.iloc[:0]
    if rows.empty:
        raise InputError(f"numbers.{name}: the lesson's simulation has no such row.")
    value = float(rows["value"].iloc[0])
    return Value(value, shown(number.measure or "", value))


def _averaged(name: str, number: Number, result: Simulation) -> Value:
    models = averagings(result)
    if (each := models.get(number.model or next(iter(models)))) is None:
        raise InputError(f"numbers.{name}: the lesson's simulation has no such model.")
    if number.effect in ("first-weight", "last-weight"):
        if each.weights is None:
            raise InputError(f"numbers.{name}: only a linear model has weights.")
        weights = list(each.weights.by_exposure.values())
        value = weights[0] if number.effect == "first-weight" else weights[-1]
        return Value(value, f"{value:z.2f}".replace("-", "−"))
    if number.effect in ("estimate", "target"):
        value = each.simulated if number.effect == "estimate" else each.model.target.value
        return Value(value, each.shown(value))
    person, cluster = each.two_averages
    if number.effect != "position":
        value = person if number.effect == "person-average" else cluster
        return Value(value, each.shown(value))
    if person == cluster:
        return Value(np.nan, "both, since the two averages are the same")
    value = (each.simulated - cluster) / (person - cluster)
    return Value(value, f"{value:z.0%} of the way from the cluster average to the person average")


def _planned(name: str, number: Number, scenario: Scenario) -> Value:
    values = plan_power(checked(changed(scenario, number.at))).values
    if number.quantity not in values:
        raise InputError(
            f"numbers.{name}: there is no such quantity. {suggest(number.quantity, values)}"
        )
    value = values[number.quantity]
    if np.isnan(value):
        return Value(value, "out of reach")
    if "power" in number.quantity:
        return Value(value, whole_percent(value))
    return Value(value, f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}")


def values_of(
    lesson: Lesson, scenario: Scenario, result: Simulation | None, settings: Mapping[str, Any]
) -> dict[str, Value]:
    values = {key: Value(value, f"{value:g}") for key, value in settings.items()}
    for name, number in lesson.numbers.items():
        if number.quantity or result is None:
            values[name] = _planned(name, number, scenario)
        else:
            values[name] = (_averaged if number.effect else _simulated)(name, number, result)
    return values


def explanation(lesson: Lesson, values: Mapping[str, Value]) -> list[str]:
    return [
        PLACEHOLDER.sub(lambda match: values[match[1]].text, paragraph.text)
        for paragraph in lesson.explain
        if paragraph.when is None or paragraph.holds(values[paragraph.when].number)
    ]


def right_choice(lesson: Lesson, values: Mapping[str, Value]) -> str | None:
    answer = values[lesson.answer].number
    return next((choice.text for choice in lesson.choices if choice.holds(answer)), None)
