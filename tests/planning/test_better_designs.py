import tomllib
from functools import cache
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import pytest

import swcore
from swcore.cli.main import main
from swcore.correlation.resolved import schedule_of
from swcore.designs import clusters, people
from swcore.designs.allocations import luck_of_the_draw
from swcore.designs.information import Sequences
from swcore.designs.layout import Layout
from swcore.report.sentences import designs
from swcore.sizing.power import power_grid

REFERENCE = pd.read_csv(Path(__file__).parents[1] / "reference" / "better_designs.csv")
COSTS = {"cost_cluster": 2000, "cost_period": 300, "cost_person": 20}


def wedge(design=(), truth=(), **more):
    data = {
        "design": {"sequences": 4, "clusters": 12, "size": 20} | dict(design),
        "truth": {"structure": "DTD", "icc": 0.05, "cac": 0.8, "total_sd": 1, "effect": 0.4},
    }
    data["truth"] |= dict(truth)
    return {
        part: {k: v for k, v in keys.items() if v is not None} for part, keys in data.items()
    } | more


@cache
def priced():
    return swcore.optimise(wedge(power=COSTS))


def dense(scenario, cac=0.8, first=1.0):
    """Generalised least squares on cell means under decay: the variance, and the estimate's mean
    when the first treated period has `first` of an effect of 1."""
    schedule = schedule_of(scenario.design)
    times, information, score = np.arange(schedule.periods), 0, 0
    for sizes, treated in zip(schedule.sizes, schedule.treatment, strict=True):
        on = sizes > 0
        columns = np.column_stack([treated, np.eye(len(times))])[on]
        covariance = 0.05 * cac ** np.abs(times[on, None] - times[on]) + np.diag(0.95 / sizes[on])
        weighted = np.linalg.solve(covariance, columns).T
        effects = np.where(treated.cumsum() == 1, first, 1) * treated
        information, score = information + weighted @ columns, score + weighted @ effects[on]
    inverse = np.linalg.pinv(information, 1e-12)
    return inverse[0, 0], inverse[0] @ score


@pytest.mark.parametrize("typed", REFERENCE["file_or_scenario"].str.partition(" ; ")[0].unique())
def test_the_reference_values(typed):
    keys = dict(pair.split("=") for pair in typed.split("; "))
    truth = {key: float(keys.pop(key)) for key in ("icc", "cac", "total_sd")}
    truth["structure"] = keys.pop("structure")
    scenario = swcore.load_scenario(
        {"design": {k: int(v) for k, v in keys.items()}, "truth": truth}
    )
    values = swcore.optimise(scenario).values
    sizes = people.best_sizes(scenario, Sequences.of(scenario), Layout.of(scenario.design)).shares
    rows = REFERENCE[REFERENCE["file_or_scenario"].str.partition(" ; ")[0] == typed]
    for method, quantity, value in zip(
        rows["method"], rows["quantity"], rows["value"], strict=True
    ):
        name = "hybrid" if "always" in method else "sizes" if "people" in method else "allocation"
        if quantity.startswith("share_"):
            ours = sizes[int(quantity[14]) - 1, int(quantity[-1]) - 1]
            assert ours == pytest.approx(value, abs=2e-5), quantity
        elif quantity == "variance":
            ours = values[f"variance_best_{name.replace('allocation', 'shares')}"]
            assert ours == pytest.approx(value, rel=1e-6), method
        elif quantity.startswith("variance"):
            assert values[quantity] == pytest.approx(value, rel=1e-8), quantity
        else:
            assert values[f"share_{name}_{quantity}"] == pytest.approx(value, abs=1e-5), quantity


def test_each_proposal_agrees_with_a_dense_computation():
    result = priced()
    values = result.values
    assert result.scenarios["allocation"].design.clusters_per_sequence == (4, 2, 2, 4)
    assert len(result.scenarios) == 7 and values["people_sizes"] <= values["people_planned"]
    for name, scenario in result.scenarios.items():
        variance, found = dense(scenario, first=0.5)
        assert values[f"variance_{name}"] == pytest.approx(variance)
        assert values[f"share_{name}_under_delay"] == pytest.approx(found)
        assert values[f"variance_{name}_under_EXCH"] == pytest.approx(dense(scenario, cac=1)[0])
    for step in range(result.path.steps + 1):
        assert values[f"variance_after_{step}_pairs"] == pytest.approx(dense(result.after(step))[0])
    last = int(values["pairs_removed"])
    assert result.powers[last] >= 0.8 > result.powers[last + 1]


def test_the_cheapest_design_on_the_same_grid_is_that_of_a_full_search():
    values = priced().values
    count, size = np.meshgrid(np.arange(4, 60), np.arange(1, 120))
    power = power_grid(priced().scenario, {"clusters": count, "size": size})["power"]
    costs = count * (2000 + 5 * 300 + 5 * 20 * size)
    assert values["cost_cheapest_same_grid"] == costs[power >= 0.8].min()
    assert values["cost_cheapest"] < values["cost_cheapest_same_grid"]
    assert values["power_cheapest"] >= 0.8


def test_moving_one_cluster_at_a_time_finds_the_best_split_here(monkeypatch):
    monkeypatch.setattr(clusters, "_ENUMERATED_NUMBERS", 0)
    scenario = priced().scenario
    found = clusters.best_hybrid(scenario, Layout.of(scenario.design))
    assert not found.certain
    variance = dense(found.layout.scenario(scenario))[0]
    assert variance == pytest.approx(priced().values["variance_hybrid"])


BINARY = {"outcome": "binary", "total_sd": None, "p_control": 0.3, "effect": 0.7}
OTHERS = {
    "cohort": wedge({"sampling": "closed_cohort"}, {"structure": "BLOCK", "iac": 0.4}),
    "open": wedge({"sampling": "open_cohort", "attrition": 0.2}, {"structure": "PD"}),
    "binary": wedge(truth=BINARY),
    "mixed": wedge(
        truth=BINARY | {"structure": "EXCH", "icc": None, "cac": None, "cluster_sd": 0.4}
    ),
    "unequal": wedge({"size_cv": 0.6, "sequences": 3}),
    "continuous time": wedge(truth={"structure": "CTD"}),
    "varying effect": wedge(truth={"structure": "NE-RI", "icc_treated": 0.1}),
    "linear": wedge(truth={"effect_shape": "linear", "effect_slope": 0.05}),
    "general": wedge(
        truth={"effect_shape": "general", "effect_values": [0.3, 0.4, 0.5], "effect": None}
    ),
    "transition": wedge({"transition_periods": 1}),
    "batches": wedge({"sequences": 3, "batches": 2}),
    "staircase": wedge({"kind": "staircase"}),
    "parallel": wedge({"kind": "parallel", "sequences": None}),
    "crossover": wedge({"kind": "crossover", "sequences": None, "periods": 4}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_power_confirms_every_proposal_for_other_trials(name):
    result = swcore.optimise(OTHERS[name] | {"power": COSTS})
    values = result.values
    for proposal, scenario in result.scenarios.items():
        found = power_grid(swcore.load_scenario(tomllib.loads(scenario.to_toml())))
        assert values[f"power_{proposal}"] == pytest.approx(found["power"])
        assert found["effect"] == pytest.approx(result.effect)
    for step, variance in enumerate(result.path.variances):
        assert power_grid(result.after(step))["variance"] == pytest.approx(variance)
    assert values["variance_best_shares"] <= values["variance_allocation"] * (1 + 1e-6)
    assert values["variance_allocation"] <= values["variance"] * (1 + 1e-9)
    assert values["power_cheapest"] >= 0.8 and values["power_cheapest_same_grid"] >= 0.8
    assert ("sizes" in result.proposals) != any("People are not" in n for n in result.notes)
    assert "nan" not in result._repr_html_().lower()


def test_the_luck_of_the_draw():
    sizes = [[size] * 4 for size in (5, 10, 15, 20, 40, 90)]
    design = {"sequences": 3, "clusters": 6, "size": None, "sizes": sizes}
    result = swcore.optimise(wedge(design, {"structure": "EXCH", "cac": None}, power={"test": "z"}))
    found = [result.values[f"power_{name}_draw"] for name in ("worst", "mean", "best")]
    assert found == pytest.approx([0.658, 0.775, 0.838], abs=5e-4) and result.values["draws"] == 90
    assert swcore.power(result.scenarios["draw"]).values["power"] == pytest.approx(found[2])


def test_each_draw_has_its_own_bias_under_a_wrong_effect_model():
    def study(sizes):
        design = {"sequences": 3, "clusters": 3, "size": None, "sizes": [[n] * 4 for n in sizes]}
        truth = {"effect": 0.4, "effect_shape": "linear", "effect_slope": 0.3}
        return swcore.load_scenario(wedge(design, truth, power={"test": "z", "effect": "constant"}))

    each = [swcore.power(study(sizes)).values["power"] for sizes in permutations((5, 20, 90))]
    assert sorted(luck_of_the_draw(study((5, 20, 90))).powers) == pytest.approx(sorted(each))


def test_what_cannot_be_done_is_explained():
    with pytest.raises(swcore.InputError, match="Optimise for a constant effect"):
        swcore.optimise(wedge(truth={"calendar_slope": 0.1}))
    for effect, note in ((0, "Set an effect"), (1e-5, "No design tried reaches")):
        result = swcore.optimise(wedge({"sequences": 2}, {"effect": effect}, power=COSTS))
        assert note in " ".join(result.notes) and "cheapest" not in result.proposals
    with pytest.raises(swcore.InputError, match="the path has"):
        priced().after(99)


def test_the_sentences_and_figures():
    result, values = priced(), priced().values
    gain = 1 - values["variance_sizes"] / values["variance"]
    assert f"moving people between cells lowers the variance by {gain:.1%}" in result.headline
    assert f"costs {values['cost_cheapest']:,.0f}, against 66,000" in result.headline
    said = designs.describe(result, result.proposals["allocation"])
    assert said.startswith(
        "12 clusters in 4 sequences (4, 2, 2, 4), measured in 60 cluster-periods"
    )
    for name in (None, "path", *result.proposals):
        assert go.Figure(result.plot(name).to_dict()).data


def test_the_command_prints_the_table_or_a_proposal(tmp_path, capsys):
    path = tmp_path / "plan.toml"
    path.write_text(swcore.load_scenario(wedge()).to_toml(), "utf-8")
    assert main(["optimise", str(path)]) == 0
    assert capsys.readouterr().out.splitlines()[0] == "quantity,value"
    assert main(["optimise", str(path), "--proposal", "hybrid"]) == 0
    saved = swcore.power(tomllib.loads(capsys.readouterr().out))
    assert saved.values["power"] == priced().values["power_hybrid"]
    assert main(["optimise", str(path), "--proposal", "best"]) == 2
    assert "Choose from: planned, allocation" in capsys.readouterr().err


@pytest.mark.slow
def test_the_report_has_the_proposals():
    assert priced().headline in swcore.power(priced().scenario).report()
