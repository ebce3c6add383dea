"""The planned analysis as a paragraph for a protocol."""

import math

from swcore import wording
from swcore.correlation.resolved import resolve
from swcore.correlation.structures import STRUCTURES
from swcore.formatting import as_stated, inline, percent
from swcore.inference.methods import DEGREES_OF_FREEDOM
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.sizing.causes import no_effect
from swcore.sizing.notes import clusters_sentence
from swcore.sizing.power import alpha_of
from swcore.sizing.prior import NEEDED
from swcore.sizing.solve import PowerCalculation, cluster_rule
from swcore.sizing.variance import LINEAR_RISKS, method_of, planned_analysis
from swcore.truth.means import link_of

_ONE_TAIL = "counting rejections in the direction of the effect"


def predicted_power(result: PowerCalculation, spec: AnalysisSpec) -> tuple[float, str]:
    """The power that a simulation analysed by `spec` should find, and words for which it is."""
    values, model = result.values, STRUCTURES.get(spec.model)
    name, words = "power", ""
    if "power_individual" in values and model and (model.follows_people or model.drifts):
        name, words = "power_individual", " for an analysis of individuals"
    if not math.isnan(values.get("power_over_sizes", math.nan)):
        name, words = f"{name}_over_sizes", f"{words}, averaged over sizes"
    return values[name], words


def _method(scenario: Scenario) -> str:
    truth = scenario.truth
    if truth.correlations:
        return "the closed-form variance of Wang et al. (2022) for generalised estimating equations"
    if scenario.power.approximation in LINEAR_RISKS:
        pooled = scenario.power.approximation == "pooled"
        return (
            "Hussey and Hughes's (2007) approximation, a linear model for the risk difference with "
            "within-cluster variance p(1 − p) at "
            + ("the mean of the two risks (pooled)" if pooled else "the control risk")
        )
    if method_of(scenario) == "exact":
        return (
            "the information in the exact likelihood of a mixed model with the "
            f"{link_of(truth).name} link (Zhou et al. 2020)"
        )
    if method_of(scenario) == "linearised":
        return (
            f"the linearised information of a mixed model with the {link_of(truth).name} link, "
            "under the null and under the alternative (Xia et al. 2021)"
        )
    if resolve(scenario).structure.drifts:
        return (
            "generalised least squares on cluster-period means, with people arriving at even "
            "intervals (Grantham et al. 2019)"
        )
    if truth.kind.linear:
        return (
            "generalised least squares on cluster-period means (Hussey and Hughes 2007; Li "
            "et al. 2021)"
        )
    means = ", fitted to cluster-period means" if scenario.design.sampling == "open_cohort" else ""
    return (
        f"the model-based variance of a marginal model with the {link_of(truth).name} link (Li "
        f"et al. 2018){means}"
    )


def describe_test(result: PowerCalculation) -> str:
    plan, alpha = result.scenario.power, alpha_of(result.scenario)
    if math.isinf(result.values["df"]):
        test = f"a two-sided z test at the {as_stated(alpha)} level"
        return f"{test} ({_ONE_TAIL})" if plan.test == "shifted_t" else test
    form = "noncentral t, both tails" if plan.test == "t" else f"shifted central t, {_ONE_TAIL}"
    rule = DEGREES_OF_FREEDOM[plan.df].title.removeprefix("t on ")
    return (
        f"a two-sided t test at the {as_stated(alpha)} level on {result.values['df']:,g} degrees "
        f"of freedom ({rule}; {form})"
    )


def describe_clusters(result: PowerCalculation, aim: str = "") -> str:
    numbers = (result.values[name] for name in ("target", "clusters", "power", "clusters_needed"))
    target, clusters, power, needed = numbers
    return clusters_sentence(target, clusters, power, needed, cluster_rule(result.scenario), aim)


def prior_rows(result: PowerCalculation) -> list[tuple[str, str, str]]:
    """Each quantity under the prior: its name, its value, and the clusters that it needs."""
    values, target, prior = result.values, result.values["target"], result.scenario.power.prior
    chance = f"The chance of {as_stated(target)} power"
    titles = ("Expected power", chance, "The 10th percentile of power", "Assurance")
    rows = []
    for title, (name, needed) in zip(titles, NEEDED.items(), strict=True):
        bar = prior.chance if prior and name == "chance_of_target" else target
        needs = f"{values[needed]:,.0f} clusters for {as_stated(bar)}"
        needs = f"{as_stated(bar)} is out of reach" if math.isnan(values[needed]) else needs
        rows.append((title, percent(values[name], bar), needs))
    return rows


def methods_paragraph(result: PowerCalculation, version: str) -> str:
    scenario, values = result.scenario, result.values
    analysis = planned_analysis(scenario)
    if scenario.truth.covariate:
        analysis = analysis.model_copy(update={"covariate": "current"})
    basis = ""
    if scenario.design.size_cv and scenario.design.kind == "four_level":
        basis = " in equal sizes,"
    elif scenario.design.size_cv:
        basis = " expected, and the clusters' average information,"
    sentences = [
        "We plan " + inline(wording.describe_design(scenario.design)).replace("A ", "a ", 1),
        f"The outcome is {scenario.truth.kind.noun}.",
        "We assume this correlation structure: " + inline(wording.describe_correlation(scenario)),
        wording.describe_effect(scenario.truth),
        f"The analysis has {wording.planned_mean_model(analysis, scenario.design)}, "
        f"and estimates {wording.describe_estimand(scenario, analysis)}.",
        f"Power was calculated by {_method(scenario)}, taking the correlations as known, "
        f"for {describe_test(result)}.",
        f"With {values['observations']:,.0f} observations{basis} the standard error is "
        f"{values['standard_error']:.4g} and the power is "
        f"{percent(values['power'], values['target'])}.",
    ]
    if not (no_effect(values) or math.isnan(values["clusters_needed"])):
        sentences.append(f"By this calculation, {inline(describe_clusters(result))}")
    if scenario.power.prior and not no_effect(values):
        rows = prior_rows(result)
        found = [f"{inline(name)} is {value} ({needs})" for name, value, needs in rows]
        sentences.append(f"Allowing for doubt, {'; '.join(found)}.")
    return " ".join([*sentences, *result.notes, f"Calculations used swcore {version}."])
