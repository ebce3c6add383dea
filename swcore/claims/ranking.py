"""Which analysis holds up: every method under every plausible truth, ranked."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from swcore import limits
from swcore.claims.probes import own_seed
from swcore.claims.rerun import HERE, Runner
from swcore.errors import InputError, UndefinedError
from swcore.fitting.estimator import Layout
from swcore.fitting.estimators import ESTIMATORS
from swcore.inference.methods import STANDARD_ERRORS, errors_of, rules_of
from swcore.rules.analysis import fitter_of
from swcore.rules.check import checked
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.simulation.findings import percent
from swcore.simulation.summary import summarise, with_fallbacks
from swcore.study.nulls import is_null
from swcore.study.prepare import prepare
from swcore.truth.means import follows_calendar

USUAL_MODELS = tuple(name for name, estimator in ESTIMATORS.items() if estimator.ranked)
BY_TIME = " (effect by time)"

# Every standard error goes with clusters − 2; these pairs are in common use as well.
_ALSO = (
    ("model", "normal"),
    ("model", "satterthwaite"),
    ("KR", "KR"),
    ("CR0", "normal"),
    ("CR2", "BM"),
    ("FG", "FG"),
)
_METHOD = ["model", "se", "df"]
_TIE = 1.96
_WIDEST_MARGIN = 0.05


def _pairs() -> list[tuple[str, str]]:
    # MW is CR1P under another name.
    return [*((se, "clusters-2") for se in STANDARD_ERRORS if se not in ("MW", "KR")), *_ALSO]


def _can_run(scenario: Scenario, analysis: dict[str, Any]) -> bool:
    try:
        prepare(checked(scenario.to_dict() | {"analysis": [analysis]}))
    except (InputError, UndefinedError):
        return False
    return True


def applicable_models(scenario: Scenario) -> list[str]:
    """Working models that suit the outcome, and that the design can identify."""
    layout = Layout(True, scenario.design.sampling != "cross_sectional")
    suited = (name for name, estimator in ESTIMATORS.items() if estimator.suits(layout))
    return [name for name in suited if _can_run(scenario, {"model": name})]


@dataclass(frozen=True, eq=False)
class Ranking:
    """`table` has a row for each method, best first; `results` one for each method and truth.

    Methods that Monte Carlo error cannot tell apart share a `rank`. One that is undefined under
    some truth has none. `results` leave out the share of trials that `failed` to give an interval;
    `table` counts each of those as neither covering nor detecting the effect.
    """

    table: pd.DataFrame = field(repr=False)
    results: pd.DataFrame = field(repr=False)
    nominal: float
    replicates: int

    @property
    def pass_mark(self) -> float:
        return float(pass_mark(self.nominal, self.replicates, self.results["truth"].nunique()))


def ranking_scenarios(
    truths: Mapping[str, Scenario], models: Sequence[str], replicates: int, seed: int
) -> list[Scenario]:
    """Each truth with every method. Truths get their own trials, which the methods share.

    Where the effect changes with time, each model also gets an effect for each time.
    """
    if not (truths and models):
        raise InputError("Choose at least one truth and one working model.")
    scenarios = []
    for name, truth in truths.items():
        analyses: list[dict[str, Any]] = []
        for model in models:
            estimator = fitter_of(AnalysisSpec(model=model), truth)
            pairs = [
                (se, df)
                for se, df in _pairs()
                if se in errors_of(estimator) and df in rules_of(estimator)
            ]
            errors, rules = (list(dict.fromkeys(side)) for side in zip(*pairs, strict=True))
            analyses.append({"model": model, "se": errors, "df": rules})
            steady = truth.truth.effect_shape == "constant"
            effect = "calendar" if steady else "general"
            by_time = analyses[-1] | {"effect": effect, "label": f"{model}{BY_TIME}"}
            if (not steady or follows_calendar(truth.truth)) and _can_run(truth, by_time):
                analyses.append(by_time)
        run = {"title": name, "replicates": replicates, "seed": own_seed(seed, name)}
        for start in range(0, len(analyses), limits.ANALYSES):
            part = analyses[start : start + limits.ANALYSES]
            scenarios.append(checked(truth.to_dict() | run | {"analysis": part}))
    if is_null(scenarios[0]):
        raise InputError("truth.effect: ranking by power needs an effect other than zero.")
    return scenarios


def rank_methods(scenarios: Sequence[Scenario], runner: Runner = HERE) -> Ranking:
    """`scenarios` come from `ranking_scenarios`."""
    frames = []
    summaries = [summarise(prepare(p.scenario), found) for p, found in runner.simulate(scenarios)]
    for scenario, table in zip(scenarios, with_fallbacks(summaries), strict=True):
        paired = pd.MultiIndex.from_frame(table[["se", "df"]]).isin(_pairs())
        by_measure = table[paired].set_index(_METHOD).groupby("measure")
        coverage, power = (by_measure.get_group(name) for name in ("coverage", "rejection"))
        columns = {
            "truth": scenario.title,
            "coverage": coverage["value"],
            "power": power["value"],
            "trials": coverage["replicates"],
            "failed": 1 - coverage["replicates"] / scenario.replicates,
        }
        frames.append(pd.DataFrame(columns).reset_index())
    results, nominal = pd.concat(frames, ignore_index=True), 1 - scenarios[0].alpha
    return Ranking(ranked(results, nominal), results, nominal, scenarios[0].replicates)


def pass_mark(nominal: float, trials: Any, truths: int) -> Any:
    """The lowest coverage that chance explains, allowing for a test of each truth and their
    mean."""
    return nominal + special.ndtri(0.05 / (truths + 1)) * np.sqrt(nominal * (1 - nominal) / trials)


def _overall(rows: pd.DataFrame, nominal: float, truths: int) -> dict[str, Any]:
    found = {"failed": rows["failed"].max()}
    if rows["coverage"].count() < truths:
        return found | {"holds": False}
    answered = 1 - rows["failed"]
    coverage, power = rows["coverage"] * answered, rows["power"] * answered
    trials, worst = rows["trials"] / answered, coverage.idxmin()
    margin = nominal - pass_mark(nominal, trials, truths)
    # A small shortfall under every truth hides in each result, but shows in their mean.
    mean_holds = coverage.mean() >= nominal - np.sqrt((margin**2).sum()) / truths
    return found | {
        "holds": bool(mean_holds and (coverage >= nominal - margin).all()),
        "coverage": coverage[worst],
        "coverage_mcse": np.sqrt(coverage * (1 - coverage) / trials)[worst],
        "worst_truth": rows["truth"][worst],
        "power": power.mean(),
        "power_mcse": np.sqrt((power * (1 - power) / trials).sum()) / len(rows),
    }


def _ties(rows: pd.DataFrame, measure: str) -> Iterator[pd.DataFrame]:
    """Groups from best to worst: each is a leader with all that cannot be told from it."""
    rows = rows.sort_values(measure, ascending=False, kind="stable")
    while len(rows):
        value, error = rows[measure], rows[f"{measure}_mcse"]
        tied = (value.iloc[0] - value <= _TIE * np.hypot(error, error.iloc[0])).cummin()
        yield rows[tied]
        rows = rows[~tied]


def ranked(results: pd.DataFrame, nominal: float) -> pd.DataFrame:
    """By worst coverage, where more than nominal earns nothing, and then by mean power."""
    methods, truths = results.groupby(_METHOD, sort=False), results["truth"].nunique()
    columns = ["holds", "coverage", "coverage_mcse", "worst_truth", "power", "power_mcse", "failed"]
    table = pd.DataFrame(
        [
            dict(zip(_METHOD, key, strict=True)) | _overall(rows, nominal, truths)
            for key, rows in methods
        ],
        columns=[*_METHOD, *columns],
    )
    undefined = table["coverage"].isna()
    tiers = [table[table["holds"]], *_ties(table[~table["holds"] & ~undefined], "coverage")]
    groups, place = [], 1
    for group in (group for tier in tiers for group in _ties(tier, "power")):
        groups.append(group.assign(rank=place, tied=len(group) > 1))
        place += len(group)
    if undefined.any():
        groups.append(table[undefined].assign(rank=np.nan, tied=False))
    return pd.concat(groups, ignore_index=True)[["rank", "tied", *table.columns]]


def method_name(model: str, se: str, df: str) -> str:
    error = "the model-based SE" if se == "model" else se
    return f"{model} with {error} on {'normal theory' if df == 'normal' else f'{df} df'}"


def ranking_finding(ranking: Ranking) -> str:
    table, truths = ranking.table.dropna(subset="rank"), ranking.results["truth"].nunique()
    if table.empty:
        return "No method has a result under every truth."
    if ranking.nominal - ranking.pass_mark > min(_WIDEST_MARGIN, 1 - ranking.nominal):
        return (
            f"With {ranking.replicates:,} trials, a coverage of {max(ranking.pass_mark, 0):.1%} "
            f"would pass for {100 * ranking.nominal:g}%. Simulate more before choosing a method."
        )
    # Among equals in power, the one that leans least on Monte Carlo error to pass. Coverage
    # above nominal is no merit.
    first = table[table["rank"] == 1]
    best = first.loc[first["coverage"].clip(upper=ranking.nominal).idxmax()]
    promise = f"{100 * ranking.nominal:g}% coverage under "
    lead = (
        f"{table['holds'].sum()} of {len(table)} methods are not shown to fall short of {promise}"
        f"{f'any of {truths} truths' if truths > 1 else 'this truth'}; Monte Carlo error lets "
        f"{ranking.pass_mark:.1%} pass."
        if best["holds"]
        else f"None of {len(table)} methods keeps {promise}"
        f"{f'all {truths} truths' if truths > 1 else 'this truth'}."
    )
    place = f"Of {len(first)} tied for first, the safest is" if len(first) > 1 else "First is"
    sentence = (
        f"{lead} {place} {method_name(*best[_METHOD])}: worst coverage "
        f"{percent(best['coverage'])}, mean power {percent(best['power'])}."
    )
    if best["failed"]:
        sentence += (
            f" Both count as misses the trials where it fails, up to {percent(best['failed'])}."
        )
    if len(first) > 1 and not 1 - ranking.nominal < best["power"] < 0.99:
        way = "high" if best["power"] >= 0.99 else "low"
        sentence += f" Power is too {way} at this effect to tell the methods apart."
    return sentence
