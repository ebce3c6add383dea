"""The planned analysis: as a scenario to simulate, and as a paragraph for a protocol."""

import math

from swcore.correlation.structures import STRUCTURES, WORKING_MODELS
from swcore.inference.methods import DEGREES_OF_FREEDOM
from swcore.planning.power import alpha_of
from swcore.planning.solve import PowerResult, cluster_step
from swcore.planning.variance import planned_analysis
from swcore.scenario.model import Scenario
from swcore.study import wording
from swcore.truth.means import link_of


def simulation_of_plan(scenario: Scenario) -> Scenario:
    """The analysis that the power calculation stands for, with its small-sample correction
    first."""
    truth, plan = scenario.truth, scenario.power
    structure = STRUCTURES[truth.structure]
    update: dict[str, object] = {"df": ("normal" if plan.test == "z" else plan.df,)}
    if truth.outcome == "continuous" or plan.approximation == "hussey_hughes":
        # A typed matrix cannot be fitted; the most flexible model that can stands in, made robust.
        fitted = structure.name in WORKING_MODELS and truth.across_arms is None
        update |= {
            "model": structure.name if fitted else "DTD2",
            "se": ("KR" if fitted else "CR2", "model"),
        }
        update |= {} if truth.outcome == "continuous" else {"family": "gaussian"}
    else:
        model = "GEE-exchangeable" if structure.name == "EXCH" else "GEE-nested"
        update |= {"model": model, "se": ("KC", "model")}
    if truth.covariate is not None:
        truth = truth.model_copy(update={"covariate": None})
    analysis = (planned_analysis(scenario).model_copy(update=update),)
    return scenario.model_copy(
        update={"analysis": analysis, "alpha": alpha_of(scenario), "truth": truth}
    )


def _method(scenario: Scenario) -> str:
    truth = scenario.truth
    if truth.correlations:
        return "the closed-form variance of Wang et al. (2022) for generalised estimating equations"
    if scenario.power.approximation == "hussey_hughes":
        return (
            "Hussey and Hughes's (2007) approximation, a linear model for the risk difference with "
            "within-cluster variance p(1 − p) at the control risk"
        )
    if truth.outcome == "continuous":
        return (
            "generalised least squares on cluster-period means (Hussey and Hughes 2007; Li "
            "et al. 2021)"
        )
    return (
        f"the model-based variance of a marginal model with the {link_of(truth).name} link (Li "
        "et al. 2018)"
    )


def describe_test(result: PowerResult) -> str:
    plan, alpha = result.scenario.power, alpha_of(result.scenario)
    if math.isinf(result.values["df"]):
        return f"a two-sided z test at the {alpha * 100:g}% level"
    form = (
        "noncentral t, both tails" if plan.test == "t" else "shifted central t, the upper tail only"
    )
    rule = DEGREES_OF_FREEDOM[plan.df].title.removeprefix("t on ")
    return (
        f"a two-sided t test at the {alpha * 100:g}% level on {result.values['df']:,g} degrees of "
        f"freedom ({rule}; {form})"
    )


def methods_paragraph(result: PowerResult, version: str) -> str:
    scenario, values = result.scenario, result.values
    periods = scenario.design.kind != "four_level"
    sentences = [
        "We plan "
        + wording.inline(wording.describe_design(scenario.design)).replace("A ", "a ", 1),
        f"The outcome is {scenario.truth.outcome.replace('count', 'a count')}.",
        "We assume this correlation structure: "
        + wording.inline(wording.describe_correlation(scenario)),
        wording.describe_effect(scenario.truth),
        "The analysis has "
        f"{wording.describe_mean_model(planned_analysis(scenario), periods=periods)}, "
        f"and estimates {wording.describe_estimand(scenario)}.",
        f"Power was calculated by {_method(scenario)}, taking the correlations as known, "
        f"for {describe_test(result)}.",
        f"With {values['observations']:,.0f} observations the standard error is "
        f"{values['standard_error']:.4g} and the power is {values['power']:.1%}.",
    ]
    if not math.isnan(values["clusters_needed"]):
        sentences.append(
            f"{values['target']:.0%} power needs {values['clusters_needed']:.0f} clusters, "
            f"counted in steps of {cluster_step(scenario)}."
        )
    return " ".join([*sentences, *result.notes, f"Calculations used swcore {version}."])
