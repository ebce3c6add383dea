"""The analysis that a power formula stands for, as a scenario to simulate."""

from contextlib import suppress

from swcore.correlation.resolved import resolve
from swcore.correlation.structures import WORKING_MODELS
from swcore.errors import InputError
from swcore.families import GAUSSIAN
from swcore.scenario.model import Scenario
from swcore.sizing.power import alpha_of
from swcore.sizing.variance import is_linear, method_of, planned_analysis
from swcore.study.prepare import prepare


def _analyses(scenario: Scenario) -> list[dict[str, object]]:
    """The truth's own model, then simpler ones, made robust, for when it cannot be fitted."""
    truth = scenario.truth
    structure = resolve(scenario).structure
    if not is_linear(scenario):
        models = [] if structure.name == "EXCH" else ["GEE-nested"]
        models += ["GEE-exchangeable", "GEE-independence"]
        mixed = [] if method_of(scenario) == "marginal" else [structure.name, "NE", "EXCH"]
        own: list[dict[str, object]] = [{"model": model, "se": ("model",)} for model in mixed]
        return own + [{"model": model, "se": ("KC", "model")} for model in models]
    family = {} if truth.kind.linear else {"family": GAUSSIAN.name}
    if structure.drifts:
        own = [{"model": structure.name, "se": ("model", "CR3")}]
        return own + [{"model": model, "se": ("CR2", "model")} for model in ("EXCH", "OLS")]
    stand_ins = (
        [structure.base, "BLOCK", "COHORT"] if structure.follows_people else [structure.base]
    )
    stand_ins += ["EXCH", "OLS"] if truth.correlations else ["DTD2", "NE", "EXCH", "OLS"]
    choices = [(structure.name, "KR")] if truth.across_arms is None else []
    choices += [(model, "CR2") for model in stand_ins]
    return [{"model": m, "se": (se, "model"), **family} for m, se in choices if m in WORKING_MODELS]


def simulation_of_plan(scenario: Scenario) -> Scenario:
    """The analysis that the power calculation stands for, with its small-sample correction
    first."""
    plan = scenario.power
    df = {"df": ("normal" if plan.test == "z" else plan.df,)}
    truth = scenario.truth.model_copy(update={"covariate": None})
    shared = scenario.model_copy(update={"alpha": alpha_of(scenario), "truth": truth})
    specs = (planned_analysis(scenario).model_copy(update=own | df) for own in _analyses(scenario))
    candidates = [shared.model_copy(update={"analysis": (spec,)}) for spec in specs]
    for candidate in candidates:
        with suppress(InputError):
            prepare(candidate)
            return candidate
    return candidates[0]  # None can be simulated, and running the first says why.
