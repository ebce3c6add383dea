"""Check a scenario from end to end, reporting every problem together."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import prod
from typing import Any

from swcore import limits
from swcore.design.mean_model import build_mean_model
from swcore.design.schedule import Schedule, build_schedule
from swcore.errors import InputError, UndefinedError, suggest
from swcore.fitting.estimators import ESTIMATORS
from swcore.inference.allocations import check_permutable
from swcore.inference.methods import DEGREES_OF_FREEDOM
from swcore.rules.analysis import analysis_problems, label_problems
from swcore.rules.design import design_problems, schedule_problems
from swcore.rules.outcome import mean_problems, outcome_problems
from swcore.rules.truth import period_problems, sampling_problems, truth_problems
from swcore.scenario import sweep
from swcore.scenario.model import DesignSpec, Scenario
from swcore.scenario.parse import parse
from swcore.truth.targets import estimand_for

_SHOWN_PROBLEMS = 30  # Keeps a refusal short enough to read.
# Harmless values for refused keys, so that the grid can still be checked.
_PLACEHOLDERS = {"size": 10, "clusters": limits.PERIODS, "size_cv": 0, "leavers": "random"}


@contextmanager
def collecting(problems: list[str], key: str = "") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        problems.extend(error.problems)
    except UndefinedError as error:
        problems.append(f"{key}: {error}")


def checked(data: Mapping[str, Any]) -> Scenario:
    """The scenario that `data` describes, or an `InputError` with all that is wrong with it."""
    parsed = parse(data)
    scenario = parsed.scenario
    problems = list(parsed.problems)
    if scenario.sweep:
        problems += _sweep_problems(scenario, parsed.refused)
    else:
        problems += _problems(scenario, parsed.refused)
    if problems:
        raise InputError(problems[:_SHOWN_PROBLEMS])
    return scenario


def _problems(scenario: Scenario, refused: frozenset[str]) -> list[str]:
    design, truth = scenario.design, scenario.truth
    problems: list[str] = []
    schedule = None
    # A refused key holds its default here, so anything that follows from it would mislead.
    refused_design = {
        key for key in DesignSpec.model_fields if refused & {"design", f"design.{key}"}
    }
    if not refused_design & {"kind", "sampling", "churn", "attrition"}:
        problems += [*design_problems(design), *sampling_problems(scenario)]
    if refused_design <= _PLACEHOLDERS.keys():
        usable = {key: _PLACEHOLDERS[key] for key in refused_design}
        if design.clusters_per_sequence:
            usable.pop("clusters", None)
        with collecting(problems):
            schedule = build_schedule(design.model_copy(update=usable))
    truth_faults = [] if "truth" in refused else list(truth_problems(truth, refused))
    if not refused & {"truth", "truth.outcome"}:
        truth_faults += outcome_problems(truth, refused)
    problems += truth_faults
    counted = [name for name, rule in DEGREES_OF_FREEDOM.items() if rule.count]
    if scenario.power.df not in counted:
        hint = suggest(scenario.power.df, counted)
        problems.append(f"power.df: power needs df that follow from the design alone. {hint}")
    problems += label_problems(scenario.analysis) if not refused else []
    for index, spec in enumerate(scenario.analysis):
        problems += analysis_problems(spec, scenario, f"analysis[{index + 1}]")
    if schedule is not None:
        problems += [*schedule_problems(design, schedule), *period_problems(truth, schedule.times)]
        problems += _estimability_problems(scenario, schedule)
        if not problems and not refused:
            problems += mean_problems(truth, schedule)
    return problems


def _estimability_problems(scenario: Scenario, schedule: Schedule) -> list[str]:
    problems: list[str] = []
    with collecting(problems, "estimand" if schedule.exposure_times.size else "design"):
        estimand_for(scenario, schedule).weights(schedule)
    if problems:
        return problems
    for index, spec in enumerate(scenario.analysis):
        plain = (spec.effect, spec.time, spec.anticipation_term) == ("constant", "categorical", 0)
        with collecting(problems, "design" if plain else f"analysis[{index + 1}]"):
            known = ESTIMATORS.get(spec.model)
            asked = known.asked_for(scenario.estimand) if known else scenario.estimand
            build_mean_model(schedule, spec, asked)
        with collecting(problems, f"analysis[{index + 1}].permutations"):
            if spec.permutations:
                check_permutable(schedule)
    return problems


def _sweep_problems(scenario: Scenario, refused: frozenset[str]) -> list[str]:
    unknown = [
        f"sweep.{key}: this key cannot be swept. {suggest(key, sweep.SWEEPABLE)}"
        for key, _ in scenario.sweep
        if key not in sweep.SWEEPABLE
    ]
    if unknown:
        return unknown
    if (count := prod(len(values) for _, values in scenario.sweep)) > limits.SWEEP_POINTS:
        return [f"sweep: this has {count:,} combinations; the limit is {limits.SWEEP_POINTS:,}."]
    found = [
        f"sweep.{key}: list each value once."
        for key, values in scenario.sweep
        if len(set(map(repr, values))) < len(values)
    ]
    if "alpha1" in dict(scenario.sweep) and scenario.truth.structure == "THREE-LEVEL":
        found.append("sweep.alpha1: three levels have alpha0, in one division, and alpha2.")
    places: dict[str, list[str]] = {}
    for point in sweep.points(scenario):
        parsed = parse(sweep.changed(scenario, point))
        for problem in {*parsed.problems, *_problems(parsed.scenario, refused | parsed.refused)}:
            places.setdefault(problem, []).append(sweep.describe(point))
    return found + sorted(
        problem if len(where) == count else f"{problem} (In the sweep, at {where[0]}.)"
        for problem, where in places.items()
    )


def sweep_points(scenario: Scenario) -> list[tuple[dict[str, Any], Scenario]]:
    """Each combination of swept values with its own scenario; one if nothing is swept."""
    if not scenario.sweep:
        return [({}, scenario)]
    return [(p, parse(sweep.changed(scenario, p)).scenario) for p in sweep.points(scenario)]
