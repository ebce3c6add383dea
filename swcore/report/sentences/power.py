"""The answer to a question of power, in one sentence."""

import math

from swcore.families import natural_effect
from swcore.formatting import as_stated, counted, inline, percent, with_article
from swcore.report.sentences.protocol import describe_clusters, prior_rows
from swcore.sizing.causes import decides, no_effect
from swcore.sizing.notes import ceiling, power_range
from swcore.sizing.power import effect_link
from swcore.sizing.prior import NEEDED
from swcore.sizing.solve import PowerCalculation, WorstCase, cluster_rule
from swcore.sizing.surfaces import describe_point

# Variants of `power` and `clusters_needed`, by the suffix of their names.
_OTHER_POWERS = {
    "individual": "if individuals are analysed, not period means",
    "over_sizes": "averaged over unequal sizes",
}


def shown_effect(result: PowerCalculation, quantity: str) -> str:
    link, effect = effect_link(result.scenario), result.values[quantity]
    # A ratio close to 1 needs more digits to differ from it.
    digits = 3 if link == "identity" or not effect else max(3, 2 - int(math.log10(abs(effect))))
    return f"{natural_effect(link, effect):.{digits}g}"


def count_or_not(number: float) -> str:
    return "out of reach" if math.isnan(number) else f"{number:,.0f}"


def _other_powers(result: PowerCalculation, wanted: str) -> str:
    """The answer for an analysis of individuals, or over sizes, where that changes it."""
    values, target = result.values, result.values["target"]
    found = []
    for kind, words in _OTHER_POWERS.items():
        needed = values.get(f"clusters_needed_{kind}", math.nan)
        if wanted == "Power" and decides(values, f"power_{kind}"):
            found.append(f"{percent(values[f'power_{kind}'], target)} {words}")
        elif wanted == "Clusters" and abs(needed - values["clusters_needed"]) > 0:
            found.append(f"{count_or_not(needed)} {words}")
    both = values.get("power_individual_over_sizes")
    if wanted == "Power" and both is not None and decides(values, "power_individual"):
        found = [f"{percent(both, target)} {', and '.join(_OTHER_POWERS.values())}"]
    return f" That becomes {', or '.join(found)}." if found else ""


def answer(result: PowerCalculation, wanted: str) -> str:
    values, scenario = result.values, result.scenario
    name = with_article(scenario.truth.kind.effect_names[effect_link(scenario)])
    target, clusters = f"{as_stated(values['target'])} power", f"{values['clusters']:,.0f} clusters"
    lowest = "a division" if scenario.design.providers == 1 else "a provider"
    unit = lowest if scenario.design.kind == "four_level" else "a cluster-period"
    if wanted == "Detectable effect":
        if math.isnan(values["detectable_effect"]):
            return f"No possible effect in this direction reaches {target} with {clusters}."
        if abs(values["detectable_effect"]) < 1e-9 * values["standard_error"]:
            return (
                f"With {clusters}, this analysis is significant {as_stated(values['target'])} of "
                "the time or more even if the effect to be estimated is zero, so it detects "
                "nothing."
            )
        return (
            f"With {clusters}, the trial has {target} to detect {name} of "
            f"{shown_effect(result, 'detectable_effect')}."
        )
    if no_effect(values):
        return (
            "The effect to be estimated is zero, so there is nothing to detect. Set an effect, "
            "or solve for the detectable one."
        )
    aim = f"to detect {name} of {shown_effect(result, 'effect')}"
    if any(note.facts.get("tends_to", 0) * values["effect"] < 0 for note in result.causes):
        aim = "to find an effect in the opposite direction to the true one"
    if wanted == "Power":
        power = percent(values["power"], values["target"])
        return f"With {clusters}, the trial has {power} power {aim}.{_other_powers(result, wanted)}"
    if wanted == "Clusters":
        return describe_clusters(result, aim) + _other_powers(result, wanted)
    if not math.isnan(values["size_needed"]):
        people = counted(values["size_needed"], "person")
        return f"With {clusters}, the trial needs {people} {unit} for {target} {aim}."
    if values["power"] >= values["target"]:
        return f"With {clusters}, the present size already gives {target} {aim}."
    most = ceiling(values["most_power_at_any_size"], values["target"])
    return f"With {clusters}, no practical cluster size gives {target} {aim}{most}."


def ways_to_target(result: PowerCalculation, wanted: str) -> str:
    """What the headline leaves unsaid: the power, or what would reach the target."""
    values, target = result.values, result.values["target"]
    if no_effect(values):
        return ""
    planned = (
        "" if wanted == "Power" else f"As planned, power is {percent(values['power'], target)}. "
    )
    if nearest := [str(note) for note in result.causes if note.cause == "nearest"]:
        return planned + nearest[0]
    clusters, size = values["clusters_needed"], values["size_needed"]
    if planned or math.isnan(clusters + size):
        return planned
    return f"{as_stated(target)} power takes {clusters:,.0f} clusters, or a size of {size:,.0f}."


def prior_answer(result: PowerCalculation, wanted: str) -> str:
    """Expected power is given with the chance of the target, since power can be very skewed."""
    values, target, prior = result.values, result.values["target"], result.scenario.power.prior
    if prior is None or no_effect(values):
        return answer(result, wanted)
    if wanted not in ("Power", "Clusters"):
        return f"Leaving doubt aside: {inline(answer(result, wanted))}"
    expected, chance, low, _ = (value for _, value, _ in prior_rows(result))
    if wanted == "Power":
        return (
            f"With {values['clusters']:,.0f} clusters, expected power is {expected}. The chance of "
            f"having {as_stated(target)} power is {chance}, "
            f"and one time in ten power is under {low}."
        )
    mean, sure = (values[NEEDED[name]] for name in ("expected_power", "chance_of_target"))
    mean_words, sure_words = (
        "is out of reach" if math.isnan(number) else f"takes {number:,.0f} clusters"
        for number in (mean, sure)
    )
    return (
        f"An expected power of {as_stated(target)} {mean_words}. To be {as_stated(prior.chance)} "
        f"sure of having {as_stated(target)} power {sure_words}."
    )


def other_answers(result: PowerCalculation) -> str:
    """The notes that give other defensible powers, in one line."""
    powers = [a.power for note in result.causes for a in note.facts.get("answers", ())[1:]]
    if not powers:
        return ""
    spread = power_range(min(powers), max(powers), result.values["target"])
    return f"Another defensible test or formula gives a power of {spread}; the notes say which."


def worst_answer(result: PowerCalculation, worst: WorstCase, wanted: str) -> str:
    """The answer for the least favourable values in some ranges."""
    values, target = result.values, result.values["target"]
    if math.isnan(worst.power):
        return "No combination in these ranges is possible. Move them nearer to what is true."
    power = percent(worst.power, target)
    if no_effect(values) and percent(values["power"], target) == power:
        return f"With no effect, the chance of a significant result is only {power}."
    where = "" if power.startswith("over") else f", at {describe_point(worst.at)}"
    clusters = f"{values['clusters']:,.0f} clusters"
    found = f"With {clusters}, the worst power in your ranges is {power}{where}."
    ways = {}
    if not math.isnan(worst.clusters_needed):
        ways["Clusters"] = f"{worst.clusters_needed:,.0f} clusters"
    if not math.isnan(worst.size_needed):
        ways["Cluster size"] = f"{counted(worst.size_needed, 'person')} in each cell"
    if worst.power >= target:
        found += f" The trial as planned has {as_stated(target)} everywhere in them"
        less = {
            "Clusters": worst.clusters_needed < values["clusters"],
            "Cluster size": worst.size_needed < (result.scenario.design.size or 0),
        }
        return found + (f"; {ways[wanted]} would do." if less.get(wanted) else ".")
    if not ways:
        return (
            f"{found} Neither more clusters alone nor larger ones alone give {as_stated(target)} "
            "everywhere in them."
        )
    if worst.clusters_needed <= values["clusters"]:
        ways["Clusters"] += f" ({cluster_rule(result.scenario)})"
    alone = "" if "Cluster size" in ways else "; larger clusters alone cannot do it"
    return (
        f"{found} To have {as_stated(target)} everywhere in them takes "
        f"{', or '.join(ways.values())}{alone}."
    )
