"""What happens when a cluster randomised trial is analysed with the wrong model.

The names listed here are the public interface. Everything in the subpackages may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.1.0"

if TYPE_CHECKING:
    from swcore.analysis.result import AnalysisResult
    from swcore.api import (
        analyse,
        check,
        correlation_matrices,
        draw,
        load_scenario,
        misspecification_map,
        optimise,
        power,
        power_grid,
        rank,
        simulate,
    )
    from swcore.designs.search import BetterDesigns
    from swcore.errors import InputError
    from swcore.large_sample.correlation_matrices import CorrelationMatrices
    from swcore.published.check import CheckResult
    from swcore.robustness.maps import MisspecificationMap
    from swcore.robustness.stress.ranking import RankResult
    from swcore.scenario.model import Scenario
    from swcore.simulation.result import SimulationResult
    from swcore.sizing.solve import PowerResult
    from swcore.sizing.surfaces import PowerGrid

__all__ = [
    "AnalysisResult",
    "BetterDesigns",
    "CheckResult",
    "CorrelationMatrices",
    "InputError",
    "MisspecificationMap",
    "PowerGrid",
    "PowerResult",
    "RankResult",
    "Scenario",
    "SimulationResult",
    "analyse",
    "check",
    "correlation_matrices",
    "draw",
    "load_scenario",
    "misspecification_map",
    "optimise",
    "power",
    "power_grid",
    "rank",
    "simulate",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line can set thread counts before NumPy starts.
    if name in __all__:
        return getattr(import_module("swcore.api"), name)
    raise AttributeError(f"module 'swcore' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
