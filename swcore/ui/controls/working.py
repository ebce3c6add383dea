"""One linear working model, for the pages that use the large-sample method."""

from swcore.correlation.structures import WORKING_MODELS
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.ui import state
from swcore.ui.controls import edits
from swcore.ui.controls.analysis import model_title
from swcore.ui.widgets import choose


def working_model(scenario: Scenario) -> AnalysisSpec:
    """It starts as the scenario's first analysis, and keeps that one's mean model and df."""
    data = scenario.to_dict()
    offered = [name for name in edits.offered_models(data) if name in WORKING_MODELS]
    first = (*edits.readable(state.draft()).analysis, AnalysisSpec())[0]
    default = scenario.truth.structure if first.model == "true" else first.model
    about = "The correlation structure that the analysis assumes."
    name = choose(
        "Working model",
        offered,
        "working-model",
        about,
        default=default if default in offered else "EXCH",
        titles=model_title,
    )
    return first.model_copy(
        update={
            "model": name,
            "family": None,
            "link": None,
            "covariate": "none",
            "label": None,
            "permutations": 0,
        }
    )
