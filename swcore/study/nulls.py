"""Whether a rejection is a type I error or a success."""

from swcore.design.schedule import build_schedule
from swcore.scenario.model import Scenario
from swcore.study.models import fitter_of
from swcore.study.prepare import sweep_points
from swcore.truth.targets import target_of


def is_null(scenario: Scenario) -> bool | None:
    """True if every working model's target is zero, at every point of a sweep; None if only
    some are."""
    found = set()
    for _, point in sweep_points(scenario):
        schedule = build_schedule(point.design)
        fitters = (fitter_of(spec, point) for spec in point.analysis)
        for link, conditional in {(fitter.link, fitter.conditional) for fitter in fitters}:
            found.add(target_of(point, schedule, link, conditional=conditional).value == 0)
    return found.pop() if len(found) == 1 else None
