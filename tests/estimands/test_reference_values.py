"""Estimates, weights and variances against the authors' programs, lme4 and dense R code."""

import re
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

import swcore
from swcore.design.estimand import BETWEEN_ARMS, estimand_of
from swcore.large_sample.misspecification import settled_weights
from swcore.scenario.model import AnalysisSpec
from swcore.sizing.grid import Grid, schedule_of
from swcore.sizing.variance import PlannedFit

FOLDER = Path(__file__).parents[1] / "reference"
ROWS = pd.read_csv(FOLDER / "estimands.csv")
SHORT = dict(zip(("h-iATE", "h-cATE", "v-iATE", "v-cATE"), BETWEEN_ARMS, strict=True))


def cases(pattern):
    rows = ROWS[ROWS["method"].str.contains(pattern)]
    return [
        pytest.param(*key, dict(zip(group["quantity"], group["value"], strict=True)), id=str(n))
        for n, (key, group) in enumerate(rows.groupby(["file_or_scenario", "method"]))
    ]


def analysed(file, model, **options):
    table = swcore.analyse(FOLDER / "trials" / file, models=model, **options).table
    return dict(zip(table["quantity"], table["value"], strict=True))


@pytest.mark.parametrize(("file", "method", "wanted"), cases("^standardisation"))
def test_standardisation(file, method, wanted):
    options = {
        "log odds": {"family": "binomial"},
        "log(size)": {"size_adjustment": "log"},
        "+age": {"covariates": ["age"]},
    }
    chosen = {k: v for word, more in options.items() if word in method for k, v in more.items()}
    found = analysed(file, "standardised", **chosen)
    for name, value in wanted.items():
        own = re.sub(r".-.ATE", lambda short: SHORT[short[0]].name, name)
        assert found[own] == pytest.approx(value, rel=1e-5 if "REML" in method else 1e-8), name
    assert found["se_jackknife"] == pytest.approx(found["se_jackknife_person-average"])


def test_the_chosen_estimand_is_the_estimate():
    for estimand in BETWEEN_ARMS:
        found = analysed("unequal_incomplete.csv", "standardised", estimand=estimand.name)
        for kind in ("estimate", "se_jackknife"):
            assert found[kind] == pytest.approx(found[f"{kind}_{estimand.name}"])


@pytest.mark.parametrize(("file", "method", "wanted"), cases("^EXCH"))
def test_effect_models_and_fitted_weights(file, method, wanted):
    effects = {"calendar": "calendar", "spline": "spline", "own effect": "wash-in"}
    effect = next((e for word, e in effects.items() if word in method), "general")
    found = analysed(file, "EXCH", effect="constant" if "weights" in method else effect)
    # The likelihood ratio version needs maximum likelihood fits, and swcore fits by REML.
    for name in wanted.keys() - {"equal_effects_lrt_ml"}:
        own = re.sub(r"(equal_effects)_(\w+)", r"\2_\1", name)
        own = f"weight_{own}" if "weights" in method else own
        assert found[own] == pytest.approx(wanted[name], rel=1e-5, abs=1e-6), name


@cache
def scenario_of(text):
    keys = dict(pair.split("=") for pair in text.split("; "))
    design = {key: int(keys.pop(key)) for key in ("sequences", "clusters_per_sequence", "size")}
    truth = {key: value if key == "structure" else float(value) for key, value in keys.items()}
    return swcore.load_scenario({"design": design, "truth": truth})


@pytest.mark.parametrize(("text", "method", "wanted"), cases("GLS: weight"))
def test_weights_of_a_design(text, method, wanted):
    effect = {"constant": "constant", "exposure": "general", "calendar": "calendar"}
    spec = AnalysisSpec(model="true", effect=effect[method.split("-")[0]])
    weights = settled_weights(scenario_of(text), spec).weights
    schedule = weights.schedule
    found = {f"exposure_{k}": w for k, w in weights.by_exposure.items()}
    found |= {f"period_{k}": w for k, w in weights.by_period.items()}
    for row, sequence in zip(weights.cells, schedule.sequence, strict=True):
        found |= {f"sequence{sequence + 1}_period{j + 1}": w for j, w in enumerate(row)}
    for lead in (1, 2):
        found[f"anticipation_{lead}_periods"] = weights.cells[schedule.anticipating(lead)].sum()
    for name in wanted.keys() - {"phi"}:
        assert found[name] == pytest.approx(wanted[name], abs=1e-7), name


@pytest.mark.parametrize(("text", "method", "wanted"), cases("GLS variance"))
def test_planned_variances(text, method, wanted):
    changes = {
        "constant": ({}, {}),
        "exposure_time_average": ({}, {"effect": "general"}),
        "calendar_time_average": ({"calendar_slope": 0.1}, {}),
        "constant_with_anticipation_term": ({"anticipation": 0.1}, {}),
    }
    for name, value in wanted.items():
        data, (truth, power) = scenario_of(text).to_dict(), changes[name]
        found = swcore.power(data | {"truth": data["truth"] | truth, "power": power})
        assert found.values["variance"] == pytest.approx(value, rel=1e-8), name


@pytest.mark.parametrize(("text", "method", "wanted"), cases("informative size"))
def test_limits_under_informative_size(text, method, wanted):
    wedge = text.startswith("stepped")
    periods, sequences = (5, 4) if wedge else (1, 2)
    design = {"sequences": 4} if wedge else {"kind": "parallel"}
    design |= {"clusters": 2 * sequences, "sizes": [[10] * periods, [100] * periods] * sequences}
    found = {}
    for name, truth in {
        "OLS": {"icc": 0},
        "EXCH": {"icc": 0.05},
        "NE": {"structure": "NE", "icc": 0.05, "cac": 0.8},
    }.items():
        truth |= {"effect": 0.4, "size_effect": 0.2, "size_baseline": 3}
        scenario = swcore.load_scenario({"design": design, "truth": truth})
        grid = Grid(scenario, schedule_of(scenario.design), {})
        found[f"limit_{name}"] = PlannedFit(grid, AnalysisSpec()).expectation()[0]
    found["participant_average"] = grid.true_value(estimand_of("person-average"))[0]
    found["cluster_average"] = grid.true_value(estimand_of("cluster-average"))[0]
    assert {name: found[name] for name in wanted} == pytest.approx(wanted, abs=1e-8)
