"""What a linear working model averages under a scenario's truth, and what it then tends to."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from swcore.correlation.resolved import resolve
from swcore.design.weights import Weights
from swcore.errors import InputError, UndefinedError
from swcore.large_sample.limiting_parameters import LimitingFit
from swcore.large_sample.misspecification import working_structure
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.sizing.grid import Grid
from swcore.sizing.variance import PlannedFit


@dataclass(frozen=True, eq=False)
class Settled:
    """At the model's large-sample variances, which a wrong model for the effect changes."""

    weights: Weights
    tends_to: float
    target: float


@lru_cache(maxsize=32)
def settled_weights(scenario: Scenario, spec: AnalysisSpec) -> Settled:
    """An `InputError` says why a model or truth has none."""
    structure = working_structure(scenario, spec)
    plan = PlannedFit(Grid(scenario, resolve(scenario).schedule, {}), spec)
    try:
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            fit = LimitingFit(plan, structure)
            weights, tends_to = fit.weights, float(fit.summary[0][0])
    except UndefinedError as reason:
        raise InputError(f"{structure.name}: {reason}") from None
    if np.isnan(tends_to):
        raise InputError(f"{structure.name} does not settle on one answer under this truth.")
    return Settled(weights, tends_to, float(plan.target[0]))
