"""What happens when a cluster randomised trial is analysed with the wrong model.

The names listed here are the public interface. Everything in the subpackages may change.
"""

from typing import TYPE_CHECKING, Any

from swcore.version import __version__ as __version__

if TYPE_CHECKING:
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
    from swcore.errors import InputError
    from swcore.results import (
        AnalysisResult,
        BetterDesigns,
        CheckResult,
        CorrelationMatrices,
        MisspecificationMap,
        PowerGrid,
        PowerResult,
        RankResult,
        SimulationResult,
    )
    from swcore.scenario.model import Scenario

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
        from swcore import api

        return getattr(api, name)
    raise AttributeError(f"module 'swcore' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
