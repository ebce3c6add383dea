"""The simulated power of the analysis that will really be run, in words."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from swcore import wording
from swcore.formatting import as_stated, inline, percent
from swcore.inference.methods import DEGREES_OF_FREEDOM
from swcore.scenario.model import Scenario
from swcore.simulation.rates import Rate
from swcore.simulation.verdicts import Verdict, floor_for, is_cautious
from swcore.sizing.simulated_power import SimulatedPower
from swcore.sizing.solve import PowerCalculation, cluster_rule


def with_simulation(
    scenario: Scenario, formula: PowerCalculation | None, found: SimulatedPower
) -> PowerCalculation:
    base = formula or PowerCalculation(scenario, {"target": scenario.power.target}, ())
    notes = (*base.notes, real_answer(found), *real_notes(found))
    return replace(
        base, scenario=scenario, values=base.values | found.values, notes=notes, simulated=found
    )


def _counted(found: SimulatedPower, number: float) -> str:
    return f"{number:,.0f} clusters" if found.key == "clusters" else f"a size of {number:,.0f}"


def _shown(rate: Rate, target: float = 0) -> str:
    return f"{percent(rate.value, target)} ({' to '.join(f'{end:.1%}' for end in rate.interval)})"


def _verdict_clause(found: SimulatedPower, number: int) -> str:
    """The verdict, after the rate that it rests on where that is not the one just given."""
    kept, alpha, basis = found.kept[number], found.scenario.alpha, ""
    if kept.often_fails:
        basis = f". With the trials that gave no test it is {percent(1 - kept.value)}"
    elif kept.trials > found.errors[number].trials:
        basis = f". In {kept.trials:,} trials it is {percent(1 - kept.value)}"
    if found.verdict(number) is Verdict.FAILS:
        return f"{basis}, so this test is not valid and its power means little"
    if found.verdict(number) is Verdict.CLOSE:
        return f"{basis}, too close to call against the limit of {as_stated(1 - floor_for(alpha))}"
    if is_cautious(kept, alpha):
        return f"{basis}, so this test is cautious, at a cost in power"
    return basis


def real_answer(found: SimulatedPower) -> str:
    """The power or the number needed, never without the type I error."""
    target, number = found.scenario.power.target, found.solved or found.planned
    if not found.errors[number].answered.trials:
        return "This analysis gave no test in any simulated trial. Choose a simpler one."
    own = (
        f"With {_counted(found, found.planned)}, your analysis has "
        f"{_shown(found.powers[found.planned], target)} power in simulation."
    )
    if found.needed and found.solved:
        _, low, high = found.needed
        ends = f"{low:,.0f} to {high:,.0f}" if np.isfinite(high) else f"{low:,.0f} or more"
        ends = "clear of simulation error" if low == high else f"{ends}, within simulation error"
        own += f" For {as_stated(target)} it needs {_counted(found, number)} ({ends})."
    elif found.needed:
        most = max(found.powers)
        other = "more clusters" if found.key == "size" else "a larger effect or another analysis"
        own += (
            f" It does not reach {as_stated(target)} even with {_counted(found, most)}, the most "
            f"tried, where it has {percent(found.powers[most].value, target)}. Try {other}."
        )
    where = f" with {_counted(found, number)}" if found.needed else ""
    error, nominal = _shown(found.errors[number].answered), as_stated(found.scenario.alpha)
    verdict = _verdict_clause(found, number)
    return f"{own} Its type I error{where} is {error} against a nominal {nominal}{verdict}."


def real_notes(found: SimulatedPower) -> Iterator[str]:
    scenario, (spec,) = found.scenario, found.scenario.analysis
    mean = wording.planned_mean_model(spec, scenario.design)
    tried = f" Clusters are tried {cluster_rule(scenario)}."
    yield (
        f"Simulated analysis: {inline(wording.model_words(spec.model))}, with {mean}; "
        f"{inline(wording.error_words(spec.se[0]))}; "
        f"{inline(DEGREES_OF_FREEDOM[spec.df[0]].title)}. Each run has "
        f"{scenario.replicates:,} trials (seed {scenario.seed}), and brackets give 95% Monte Carlo "
        "intervals." + (tried if found.needed and found.key == "clusters" else "")
    )
    for number, error in found.errors.items():
        if (failed := found.powers[number].failed) or error.failed:
            yield (
                f"With {_counted(found, number)}, {failed:,} trials gave no test, and count as not "
                f"significant. Without an effect {error.failed:,} gave none, and are left out of "
                "the type I error, but count against the test."
            )
    if found.verdict(found.solved or found.planned) is Verdict.FAILS:
        yield (
            "For a valid test, try a model nearer the truth or a corrected robust SE, on "
            "clusters − 2 df."
        )
