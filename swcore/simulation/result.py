"""What a simulation returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from swcore.errors import InputError
from swcore.notes import Note
from swcore.scenario.model import Scenario
from swcore.simulation.engine import Replicates, reported
from swcore.study.prepare import Study, WorkingModel, prepare
from swcore.truth.targets import Target


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """`table` has a row for each method and measure, led by a column for each swept key.

    `notes` explain every missing value, and `scenario` holds the settings that made the result.
    """

    scenario: Scenario
    table: pd.DataFrame
    notes: tuple[str, ...]
    _replicates: tuple[Replicates, ...] = ()
    _records: tuple[Note, ...] = ()
    _study: Study | None = None  # Where a user's own estimators joined the scenario's.

    def estimates(self) -> pd.DataFrame:
        """One row for each simulated trial and method. A sweep does not keep these."""
        frames = [
            pd.DataFrame(
                {
                    "replicate": np.arange(1, self.scenario.replicates + 1),
                    "model": model.label,
                    "se": se,
                    "df": df,
                    "true_value": model.target.value,
                    "estimate": result["estimate"],
                    "standard_error": result["se", se],
                    "degrees_of_freedom": result["df", se, df],
                    "singular": result["singular"],
                    "converged": result["converged"],
                }
            )
            for model, result in reported_by(self)
            for se, df in model.methods
        ]
        return pd.concat(frames, ignore_index=True)


def study_of(result: Simulation) -> Study:
    if not result._replicates:
        raise InputError("A sweep, or a result read from an output folder, keeps its table only.")
    return result._study or prepare(result.scenario)


def reported_by(result: Simulation) -> list[tuple[WorkingModel, Replicates]]:
    """Each model of the table, with its trials' results."""
    return list(reported(study_of(result).models, result._replicates))


def target_for(result: Simulation, label: str) -> Target:
    return next(model.target for model, _ in reported_by(result) if model.label == label)


def replicates_of(result: Simulation) -> tuple[Replicates, ...]:
    return result._replicates
