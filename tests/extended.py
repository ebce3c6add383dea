"""Paste the definitions of docs/extending.md where it says, and use what they add.

The source is patched as it is imported, so run this as a script and never import it.
"""

import re
from importlib.machinery import SourceFileLoader
from pathlib import Path

import numpy as np
import pytest

MANUAL = (Path(__file__).parents[1] / "docs" / "extending.md").read_text("utf-8")
PASTED = [
    *re.findall(r"```python\n(.*?)\n```", MANUAL, re.DOTALL),
    # Beyond the manual's: a pattern that has a shape and depends on the treatment.
    """Component("fading", "the fading variance",
        lambda times, treatment, nesting, rate: pairs(treatment) * rate ** lags(times),
        ("f", "f", "fading effect"), key="fading_sd",
        shape=Shape("rate", "the fading rate", "fading_rate", (0.0, 1.0), (0.5,)))""",
    'Structure("FADING", "Fading", "It fades.", ("cluster", "fading", "rate"))',
]
HOMES = {
    "swcore.scenario.variances": ("_DECLARED = (\n", "Component("),
    "swcore.correlation.structures": ("_BASES = (\n", "Structure("),
    "swcore.fitting.estimators": ("_DECLARED: tuple[Estimator, ...] = (\n", "Direct("),
    "swcore.departures.declared": ("_DECLARED = (\n", "Departure("),
    "swcore.inference.methods": ("_ERRORS = (\n", "StandardError("),
}
unpatched = SourceFileLoader.get_code


def patched(loader, name):
    if name not in HOMES:
        return unpatched(loader, name)
    opening, kind = HOMES[name]
    before, after = loader.get_source(name).split(opening)
    if kind == "Direct(":
        before += "from swcore.fitting.direct.estimator import Direct\n"
    added = "".join(f"{code},\n" for code in PASTED if code.startswith(kind))
    return compile(before + opening + after.replace("\n)\n", f"\n{added})\n", 1), name, "exec")


def use(name, truth, covariance, fitted, sampling="cross_sectional"):
    """`covariance(x)` is that of a cluster's period means, written out from the definition."""
    import swcore
    from swcore.correlation.resolved import resolve
    from swcore.large_sample.misspecification import settled_components
    from swcore.study.parameters import parameters
    from tests.app.driving import open_page, ran

    size, pattern = 6, np.triu(np.ones((4, 5)), 1)
    design = {"clusters": 40, "sequences": 4, "size": size, "sampling": sampling}
    scenario = {
        "design": design,
        "truth": {"structure": name, "effect": 0.3} | truth,
        "analysis": [{"model": name}],
    }

    columns = [np.column_stack([x, np.eye(5)]) for x in pattern]
    information = sum(10 * z.T @ np.linalg.solve(covariance(z[:, 0]), z) for z in columns)
    variance = np.linalg.inv(information)[0, 0]
    assert swcore.power(scenario).values["variance"] == pytest.approx(variance, rel=1e-9)

    loaded = swcore.load_scenario(scenario)
    settled = settled_components(loaded, loaded.analysis[0]).present()
    assert settled == pytest.approx(resolve(loaded).components.present(), rel=1e-4)

    table = swcore.simulate(scenario, replicates=200, workers=1).table.set_index("measure")
    for measure, wanted in (("coverage", 0.95), ("empirical_se", variance**0.5)):
        assert abs(table.value[measure] - wanted) < 4 * table.mcse[measure], measure

    large = swcore.load_scenario(scenario | {"design": design | {"clusters": 2000}})
    assert set(truth) <= set(parameters(large))
    trial = swcore.draw(large).drop(columns="exposure")
    cells = trial.groupby(["cluster", "period"]).outcome.mean().to_numpy()
    for x, means in zip(pattern, cells.reshape(4, 500, 5), strict=True):
        wanted = covariance(x)
        error = np.sqrt((wanted**2 + np.outer(wanted.diagonal(), wanted.diagonal())) / 500)
        assert (np.abs(np.cov(means.T) - wanted) < 4 * error).all()
    found = swcore.analyse(trial, models=[name]).table.set_index("quantity").value
    assert {key: found[key] for key in fitted} == pytest.approx(fitted, rel=0.15)

    app = open_page("simulate", draft=scenario | {"truth": {"icc": 0.1}, "analysis": [{}]})
    ran(next(box for box in app.selectbox if box.label == "Correlation structure").select(name))
    assert swcore.load_scenario(app.session_state["draft"]).truth.structure == name
    models = next(box for box in app.selectbox if box.label == "Working model")
    assert any(option.endswith(f"({name}-RI)") for option in models.options)
    controls = " ".join(control.key for control in (*app.number_input, *app.slider))
    assert all(f"truth.{key}" in controls for key in truth if not key.startswith("cluster"))
    print(name)


def use_estimator_and_error():
    import swcore
    from swcore.robustness.stress.candidates import applicable_models
    from tests.app.driving import open_page

    analyses = [{"model": "arm-difference", "permutations": 19}, {"se": ["CR0", "INFLATED"]}]
    design = {"clusters": 32, "sequences": 4, "size": 5}
    data = {"design": design, "truth": {"icc": 0.1, "trend": 1}, "analysis": analyses}
    scenario = swcore.load_scenario(data | {"replicates": 400, "alpha": 0.1})
    result = swcore.simulate(scenario)
    table = result.table.set_index(["se", "measure"])
    for row, wanted in ((("jackknife", "coverage"), 0.9), (("permutation", "rejection"), 0.1)):
        assert abs(table.value[row] - wanted) < 4 * table.mcse[row], row
    first = result.estimates().query("replicate == 1").set_index("se")

    def by_hand(trial):
        arms = trial.groupby(["period", "treated"]).outcome.mean().unstack().dropna()
        return (arms[1] - arms[0]).mean()

    trial = swcore.draw(scenario)
    without = [by_hand(trial[trial.cluster != left]) for left in range(1, 33)]
    expected = pytest.approx([by_hand(trial), np.sqrt(31 * np.var(without))])
    analysed = swcore.analyse(trial, models=["arm-difference", "EXCH"])
    found = analysed.table.set_index(["model", "quantity"]).value
    assert list(found["arm-difference"][["estimate", "se_jackknife"]]) == expected
    assert list(first.loc["jackknife", ["estimate", "standard_error"]]) == expected
    assert analysed.intervals().query("se == 'jackknife'").p_value.notna().all()
    inflated = pytest.approx(found["EXCH", "se_CR0"] * 32 / 30)
    assert [found["EXCH", "se_INFLATED"], first.standard_error["INFLATED"]] == [inflated] * 2
    assert "arm-difference" in applicable_models(scenario)

    app = open_page("simulate", draft=data)
    offered = " ".join(
        option for box in (*app.selectbox, *app.multiselect) for option in box.options
    )
    assert all(name in offered for name in ("arm-difference", "INFLATED", "ackknife over"))
    print("arm-difference INFLATED")


def use_departure():
    import swcore
    from swcore.departures.declared import DOUBTS
    from swcore.report.figures.tipping_points import tipping_points
    from swcore.report.sentences.tipping_points import review_paragraph
    from swcore.robustness.tipping_points import Reported, find_tipping_points

    design = {"clusters": 24, "sequences": 4, "size": 50}
    data = {"design": design, "truth": {"icc": 0.05, "effect": 1}, "analysis": [{}]}
    plan = swcore.load_scenario(data | {"replicates": 100})
    others = [name for name in DOUBTS if name != "anticipation"]
    first = swcore.rank(plan, rule_out=others, models="EXCH").results
    met = first.query("truth == '50% of the effect before the switch' and se == 'model'")
    assert met.query("effect == 'constant'")["coverage"].max() < 0.1

    tips = find_tipping_points(plan, plan.analysis[0], Reported(1, 0.9, 1.1))
    assert 0 < tips.coverage_tip("anticipation") < 0.25
    assert "of the effect before the switch" in review_paragraph(tips)
    assert tipping_points(tips).layout.xaxis4.title.text == "Anticipation"

    check = swcore.analyse(swcore.draw(plan), models="EXCH").trust()
    assert "does worst if there is 25% of the effect before the switch" in check.verdict
    assert "power_planned_under_anticipation" in swcore.optimise(plan).values

    parallel = data | {"design": {"kind": "parallel", "clusters": 12, "size": 5}}
    absent = "Not tried, since nobody switches: anticipation."
    assert absent in swcore.analyse(swcore.draw(parallel), models="EXCH").trust().notes
    assert absent in swcore.rank(parallel, models="OLS", replicates=20, quick=True).notes
    print("anticipation")


if __name__ == "__main__":
    SourceFileLoader.get_code = patched
    use_departure()
    use_estimator_and_error()
    apart = np.abs(np.arange(5)[:, None] - np.arange(5))
    noise = np.eye(5) / 6
    use(
        "BLOCK-DTD",
        {"icc": 0.5, "cac": 0.7, "lasting_share": 0.6, "iac": 0.5},
        lambda _: 1.2 * 0.7**apart + 0.8 * np.eye(5) + 1 / 6 + noise,
        {"var_decaying": 1.2, "var_cluster_period": 0.8, "var_person": 1, "decay": 0.7},
        "closed_cohort",
    )
    use(
        "WAVE",
        {"icc": 0.2, "wave_sd": 0.6},
        lambda _: 0.25 + 0.36 * np.cos(np.pi / 2 * apart) + noise,
        {"var_cluster": 0.25, "var_wave": 0.36},
    )
    use(
        "FADING",
        {"icc": 0.2, "fading_sd": 0.8, "fading_rate": 0.6},
        lambda x: 0.25 + 0.64 * np.outer(x, x) * 0.6**apart + noise,
        {"var_fading": 0.64, "fading_rate": 0.6},
    )
