"""Simulate the settings that some probes need, each once, and read off their numbers."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from swcore.arrays import Flags, Floats
from swcore.errors import InputError
from swcore.published.probes import PROGRAMMED_PW, Key, Probe, Setting, scenario_for
from swcore.published.programs import programmed_convergence, programmed_df
from swcore.scenario.parse import parse
from swcore.simulation import performance
from swcore.simulation.engine import Replicates
from swcore.simulation.performance import Measured
from swcore.simulation.runner import Runner
from swcore.simulation.scenario_runs import SweepPoint, plan, simulate_points
from swcore.study.prepare import WorkingModel, prepare


def rerun(
    probes: Iterable[Probe],
    replicates: int | None = None,
    seed: int = 1,
    runner: Runner | None = None,
) -> dict[Key, Measured]:
    """A probe's result does not depend on which others are run with it."""
    given = {"seed": seed} | ({} if replicates is None else {"replicates": replicates})
    if problems := parse(given).problems:
        raise InputError(problems)
    by_setting: dict[Setting, list[Probe]] = {}
    for probe in dict.fromkeys(probes):
        by_setting.setdefault(probe.setting, []).append(probe)
    scenarios = [scenario_for(own, replicates, seed) for own in by_setting.values()]
    runner, points, results = runner or Runner(), [], dict[Key, Measured]()
    runner.begin(sum(scenario.replicates for scenario in scenarios))
    for scenario in scenarios:
        runner.report()  # Planning a large grid takes seconds, so it too can be cancelled.
        points += plan(scenario)
    finished = simulate_points(points, runner)
    for own, point, found in zip(by_setting.values(), points, finished, strict=True):
        for model, result in zip(prepare(point.scenario).models, found, strict=True):
            results |= _read([p for p in own if p.model == model.label], point, model, result)
    return results


def _read(
    probes: Sequence[Probe], point: SweepPoint, model: WorkingModel, result: Replicates
) -> dict[Key, Measured]:
    alpha, setting = point.scenario.alpha, probes[0].setting

    @cache
    def counted(kept: str) -> Flags:
        if kept == "programmed":
            return programmed_convergence(point, model)
        return ~result["singular"] if kept == "regular" else result["converged"]

    def df_of(se: str, rule: str) -> Floats:
        df = programmed_df(point, model, se) if rule == PROGRAMMED_PW else result["df", se, rule]
        low, high = setting.df_range if rule in ("PW", PROGRAMMED_PW) else (0, np.inf)
        return np.where((df >= low) & (df <= high), df, np.nan)

    def measures_of(se: str, rule: str, kept: str) -> dict[str, Measured]:
        if se == "permutation":
            return {"rejection": performance.rejection(result["permutation_p"], alpha)}
        estimates = np.where(counted(kept), result["estimate"], np.nan)
        errors = np.where(result["se", se] <= setting.largest_se, result["se", se], np.nan)
        df = df_of(se, rule)
        as_counted = {("estimate",): estimates, ("se", se): errors, ("df", se, rule): df}
        return {
            **performance.method_measures(replace(result, values=as_counted), se, rule),
            "mean_df": performance.average(df[np.isfinite(df)]),
            "singular": performance.rate(result["singular"]),
            "not_converged": performance.rate(~result["converged"]),
        }

    methods = {(p.se, p.df, p.kept) for p in probes}
    measured = {method: measures_of(*method) for method in methods}
    return {p.key: measured[p.se, p.df, p.kept][p.measure] for p in probes}
