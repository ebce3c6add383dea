"""The design as a grid, and one trial drawn from the truth."""

from swcore import wording
from swcore.correlation.resolved import resolve
from swcore.errors import UndefinedError
from swcore.report.figures import trial
from swcore.rules.design import design_notes, size_problems
from swcore.scenario.model import Scenario
from swcore.ui import widgets


def design_and_example(scenario: Scenario) -> None:
    schedule = resolve(scenario).schedule
    notes = design_notes(scenario.design, schedule)
    widgets.finding(" ".join([wording.describe_design(scenario.design), *notes]))
    figures = [trial.design_grid(schedule)]
    if not any(size_problems(scenario, schedule)):
        try:
            figures.append(trial.example_trial(scenario, schedule))
        except UndefinedError as reason:
            widgets.show_problems([str(reason)])
    widgets.panels(figures, "example")
