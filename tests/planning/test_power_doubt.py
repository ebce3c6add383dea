"""Power under a prior, and for the analysis that will really be run."""

import re

import numpy as np
import pytest
from scipy import stats

import swcore
from swcore.cli.main import main
from swcore.sizing.beliefs import beliefs
from swcore.sizing.power import power_grid
from swcore.sizing.prior import NEEDED
from tests.planning.scenarios import WEDGE, scenario
from tests.planning.test_power_mixed import REFERENCE, Z

DECAY = {"structure": "DTD", "icc": 0.05, "cac": 0.8, "total_sd": 1, "effect": 0.3}
DOUBT = {"icc": {"upper": 0.15}, "cac": {"lower": 0.4}, "effect_sd": 0.1}
PRIORS = REFERENCE[REFERENCE["file_or_scenario"].str.contains("Beta")]


@pytest.mark.parametrize(("text", "rows"), list(PRIORS.groupby("file_or_scenario")), ids=range(3))
def test_the_four_quantities_are_the_reference_values(text, rows):
    given = dict(re.findall(r"(\w+)=([\w.]+)", text))
    shapes = {key: [int(a), int(b)] for key, a, b in re.findall(r"(\w+)~Beta\((\d+),(\d+)", text)}
    count = int(given["sequences"])
    design = {"sequences": count, "clusters": 12, "size": int(given["size"])}
    prior = {key: {"beta": pair} for key, pair in shapes.items()} | {"effect_sd": 0.1}
    truth = {"structure": given["structure"], "total_sd": 1, "effect": float(given["effect"])}
    study = scenario(design, Z | {"prior": prior}, **truth, **dict.fromkeys(shapes, 0.3))
    values, wanted = (
        swcore.power(study).values,
        dict(zip(rows["quantity"], rows["value"], strict=True)),
    )
    for own, theirs, tolerance in [
        ("expected_power", "expected_power", 1e-8),
        ("power_at_prior_means", "power_at_prior_means", 1e-8),
        ("assurance", "assurance_effect_sd_0.1", 1e-8),
        ("chance_of_target", "chance_power_at_least_0.8", 1e-3),
        ("power_10th_percentile", "power_10th_percentile", 1e-3),
    ]:
        assert values[own] == pytest.approx(wanted[theirs], abs=tolerance), own
    needed = wanted["clusters_per_sequence_for_expected_power_0.8"]
    assert values["clusters_needed_expected_power"] == count * needed


@pytest.mark.parametrize(
    ("belief", "levels", "values"),
    [
        ({"upper": 0.15}, [0.5, 0.95], [0.05, 0.15]),
        ({"likely": 0.001, "upper": 0.6}, [0.5, 0.95], [0.001, 0.6]),
        ({"lower": 0.01, "upper": 0.1}, [0.05, 0.95], [0.01, 0.1]),
        ({"likely": 0.9, "lower": 0.89}, [0.05, 0.5], [0.89, 0.9]),
        ({"likely": 1, "lower": 0}, [0.05, 0.5], [0.001, 0.999]),
    ],
)
def test_a_belief_has_the_percentiles_that_were_typed(belief, levels, values):
    found = beliefs(scenario(power={"prior": {"icc": belief}}, **DECAY))["icc"]
    assert stats.beta.ppf(levels, found.a, found.b) == pytest.approx(values, rel=1e-6)


def test_a_t_test_under_doubt_agrees_with_random_draws():
    study = scenario(WEDGE | {"clusters": 14}, {"prior": DOUBT}, **DECAY)
    values, rng, draws = swcore.power(study).values, np.random.default_rng(1), 10_000
    drawn = {key: rng.beta(each.a, each.b, draws) for key, each in beliefs(study).items()}
    found = power_grid(study, drawn)
    error = np.sqrt(found["variance"])
    estimates = rng.normal(rng.normal(0.3, 0.1, (20, draws)), error)
    statistics = estimates / error / np.sqrt(rng.chisquare(12, (20, draws)) / 12)
    for name, sample in {
        "expected_power": found["power"],
        "chance_of_target": found["power"] >= 0.8,
        "assurance": (statistics > stats.t.ppf(0.975, 12)).mean(0),
    }.items():
        assert abs(values[name] - sample.mean()) < 3 * sample.std() / np.sqrt(draws), name
    assert (found["power"] < values["power_10th_percentile"]).mean() == pytest.approx(
        0.1, abs=0.009
    )


@pytest.mark.slow
def test_each_number_of_clusters_is_the_first_that_reaches_its_aim():
    def planned(clusters):
        return swcore.power(
            scenario(WEDGE | {"clusters": clusters}, {"prior": DOUBT}, **DECAY)
        ).values

    values = planned(14)
    for name, needed in NEEDED.items():
        assert planned(int(values[needed]) - 4)[name] < 0.8 <= planned(int(values[needed]))[name]


def test_impossible_values_are_left_out_and_counted():
    truth = {"outcome": "binary", "p_control": 0.3, "p_treated": 0.45, "structure": "EXCH-RI"}
    prior = {"prior": {"icc": {"beta": [2, 38]}}}
    result = swcore.power(scenario(power=prior, **truth, icc=0.05, icc_treated=0.1))
    share = result.values["prior_impossible_share"]
    assert share == pytest.approx(stats.beta.sf(0.1, 2, 38), abs=1e-3)
    assert any(note.startswith(f"{share:.1%} of the prior") for note in result.notes)


def test_without_doubt_a_mixed_model_has_its_own_power():
    truth = {"outcome": "count", "rate_control": 1, "rate_ratio": 0.7, "cluster_sd": 0.3}
    values = swcore.power(scenario(power={"prior": {}}, **truth)).values
    for name in ("expected_power", "power_10th_percentile", "assurance"):
        assert values[name] == pytest.approx(values["power"], abs=1e-4)


def test_assurance_out_of_reach_gives_its_ceiling():
    result = swcore.power(scenario(power={"prior": {"effect_sd": 0.5}}, **DECAY))
    assert np.isnan(result.values["clusters_needed_assurance"])
    assert result.values["expected_power"] == pytest.approx(result.values["power"])
    assert any(f"tends to {stats.norm.cdf(0.6):.1%}" in note for note in result.notes)


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ({"icc": {"upper": 0.01}}, r"upper \(0.01\) cannot be below likely \(0.05\)"),
        ({"icc": {"likely": 0.05}}, "one limit"),
        ({"icc": {"uper": 0.1}}, "power.prior.icc.uper.*upper"),
        ({"icc": {"beta": [2]}}, "power.prior.icc.beta"),
        ({"icc": 0.1}, "power.prior.icc"),
        ({"cac": {"lower": 0.5}}, "not typed with cac"),
    ],
)
def test_a_bad_prior_is_named(prior, words):
    with pytest.raises(swcore.InputError, match=words):
        swcore.power(scenario(power={"prior": prior}, icc=0.05, effect=0.3))


@pytest.mark.parametrize("key", ["clusters", "size"])
def test_simulation_finds_the_trial_that_an_exact_t_test_needs(key):
    """With one period and equal sizes, the formula is exact for this analysis."""
    design = {"kind": "parallel", "clusters": 16, "size": 10}
    top = {"analysis": [{"model": "OLS", "se": "CR2"}], "replicates": 1000}
    values = swcore.power(scenario(design, top=top, icc=0.05, effect=0.5), simulate=key).values
    needed = f"simulated_{key}_needed"
    assert values[f"{needed}_lower"] <= values[f"{key}_needed"] <= values[f"{needed}_upper"]
    assert values["simulated_power_at_needed"] >= 0.8
    assert abs(values["simulated_power"] - values["power"]) < 3 * np.sqrt(0.25 / 1000)
    assert abs(values["type_1_error"] - 0.05) < 3 * np.sqrt(0.0475 / 1000)


def test_the_power_of_an_invalid_test_comes_with_a_warning():
    top = {"analysis": [{"model": "EXCH"}], "replicates": 300}
    study = scenario(WEDGE | {"size": 100}, top=top, **DECAY | {"icc": 0.1, "cac": 0.5})
    result = swcore.power(study, simulate="power")
    table = swcore.simulate(study).table.set_index("measure")
    assert result.values["simulated_power"] == pytest.approx(table.loc["rejection", "value"])
    assert f"type I error is {result.values['type_1_error']:.1%}" in result.headline
    assert "not valid" in result.headline


def test_a_size_out_of_reach_says_what_was_tried():
    top = {"analysis": [{"model": "NE"}], "replicates": 50}
    study = scenario(top=top, structure="NE", icc=0.2, cac=0.5, effect=0.1)
    result = swcore.power(study, simulate="size")
    assert np.isnan(result.values["simulated_size_needed"])
    assert "the most tried" in result.headline and "Try more clusters" in result.headline
    assert any("clusters of the present size" in note for note in result.notes)


def test_a_truth_without_a_formula_is_simulated():
    truth = {"icc": 0.05, "effect": 0.4, "size_effect": 0.1}
    study = scenario(WEDGE | {"size_cv": 0.5}, top={"replicates": 50}, **truth)
    with pytest.raises(swcore.InputError, match=r"power\.simulate"):
        swcore.power(study)
    result = swcore.power(study, simulate="clusters")
    assert result.values["simulated_clusters_needed"] >= 8
    assert result.plot().data and "Your analysis" in result.report()


def test_the_command_takes_it_all_from_a_file_and_writes_the_report(tmp_path, capsys):
    top = {"title": "<b>Mine</b>", "replicates": 20}
    study = scenario(power={"prior": DOUBT, "simulate": "power"}, top=top, **DECAY)
    (tmp_path / "plan.toml").write_text(study.to_toml(), "utf-8")
    assert (
        main(["power", str(tmp_path / "plan.toml"), "--report", str(tmp_path / "plan.html")]) == 0
    )
    printed = dict(line.split(",") for line in capsys.readouterr().out.splitlines())
    report = (tmp_path / "plan.html").read_text("utf-8").partition("<body>")[2]
    for name in ("expected_power", "assurance", "simulated_power"):
        assert f"{float(printed[name]):.1%}" in report
    assert "<b>Mine" not in report and "&lt;b&gt;Mine" in report
