import ast
import json
import threading

import numpy as np
import pandas as pd
import pytest

import swcore
from swcore.resources import APP_ROOT

ALONE = {
    "replicates": 12,
    "design": {"kind": "parallel", "clusters": 8, "size": 5},
    "truth": {"icc": 0.2, "effect": 0.4},
}
SCENARIO = ALONE | {"analysis": [{"model": "OLS", "se": ["CR2"]}]}


def t_test(trial):
    """With equal arms, this is least squares with CR2 on clusters − 2 df."""
    control, treated = (
        trial.outcome.to_numpy()
        .reshape(2, 4, -1)
        .mean(2)[np.argsort(trial.treated.iloc[[0, -1]].to_numpy())]
    )
    se = np.sqrt((control.var(ddof=1) + treated.var(ddof=1)) / 4)
    return treated.mean() - control.mean(), se, 6


def rows(result, model):
    return result.table.query("model == @model").drop(columns=["model", "se", "df"])


@pytest.mark.parametrize("sweep", [{}, {"icc": [0.3, 0.1], "size": [5, 3]}])
def test_a_copy_of_a_built_in_method_gets_its_every_number(sweep):
    scenario, counts = SCENARIO | {"sweep": sweep}, []
    result = swcore.simulate(
        scenario, estimators={"mine": t_test}, progress=lambda *count: counts.append(count)
    )
    np.testing.assert_allclose(*(rows(result, m).drop(columns="measure") for m in ("mine", "OLS")))
    assert rows(result, "OLS").to_csv(index=False) == (
        rows(swcore.simulate(scenario), "OLS").to_csv(index=False)
    )
    assert list(result.table["model"][[0, 12]]) == ["OLS", "mine"]
    assert counts == sorted(counts) and counts[-1] == (48 if sweep else 12,) * 2
    assert "mine" in result.plot("bias").to_json()


def test_it_is_in_the_estimates_and_figures_without_any_built_in_analysis():
    seen = []

    def spoiler(trial):
        seen.append(trial.copy())
        trial["outcome"] = 0
        return 1, 2

    result = swcore.simulate(ALONE, estimators={"spoiler": spoiler, "mine": t_test})
    pd.testing.assert_frame_equal(pd.concat(seen, ignore_index=True), swcore.draw(ALONE, 12))
    first = result.estimates().query("replicate == 1").set_index("model")
    assert first.estimate["mine"] == t_test(seen[0])[0]
    assert list(first.degrees_of_freedom) == [np.inf, 6] and set(first.true_value) == {0.4}
    for name in ("coverage", "spread", "effect"):
        assert "mine" in result.plot(name).to_json()
    assert result.plot("zip").data


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (lambda: 1 / 0, "ZeroDivisionError: division by zero"),
        (lambda: (np.nan, 1), "an estimate of nan"),
        (lambda: (1, 0), "a standard error of 0"),
        (lambda: (1, 1, -2), "degrees of freedom of -2"),
        (lambda: 0.3, "and returned 0.3"),
        (lambda: None, "and returned None"),
        (lambda: ("1", "2"), "must return (estimate, se)"),
        (lambda: (1, 2, 3, 4), "must return (estimate, se)"),
        (lambda: (np.ones(2), 1), "must return (estimate, se)"),
    ],
)
def test_a_failure_is_counted_and_the_first_is_shown(bad, words):
    def mine(trial):
        return t_test(trial) if trial.replicate[0] % 4 else bad()

    result = swcore.simulate(ALONE, estimators={"mine": mine})
    table = result.table.set_index("measure")
    assert (table.value["not_converged"], table.replicates["coverage"]) == (0.25, 9)
    assert "3 of 12 fits failed" in result.notes[-2]
    assert "trial 4" in result.notes[-1] and words in result.notes[-1]


@pytest.mark.parametrize(
    ("estimators", "words"),
    [
        ({"OLS": t_test}, "has this name"),
        ({"": t_test}, "a name is"),
        ({3: t_test}, "a name is"),
        ({"mine": 3}, "must be a function"),
        ([t_test], "dictionary"),
    ],
)
def test_what_cannot_run_is_refused(estimators, words):
    with pytest.raises(swcore.InputError, match=words):
        swcore.simulate(SCENARIO, estimators=estimators)


def test_a_function_may_name_its_scale():
    def difference(trial):
        return t_test(trial)

    binary = ALONE | {
        "truth": {"outcome": "binary", "icc": 0.1, "p_control": 0.2, "p_treated": 0.5}
    }
    difference.link = "identity"
    result = swcore.simulate(binary, estimators={"odds": t_test, "risks": difference})
    targets = result.estimates().groupby("model").true_value.first()
    assert list(targets) == pytest.approx([np.log(4), 0.3])
    difference.link = "probit"
    with pytest.raises(swcore.InputError, match="'probit' is not offered"):
        swcore.simulate(binary, estimators={"risks": difference})


def test_a_folder_never_gives_back_an_earlier_function(tmp_path):
    swcore.simulate(SCENARIO, estimators={"mine": t_test}, output=tmp_path)
    again = swcore.simulate(SCENARIO, estimators={"mine": lambda _: (1.4, 1)}, output=tmp_path)
    assert rows(again, "mine").set_index("measure").value["bias"] == pytest.approx(1)
    assert set(pd.read_csv(tmp_path / "summary.csv").model) == {"OLS", "mine"}
    assert set(swcore.simulate(SCENARIO, output=tmp_path).table.model) == {"OLS"}


@pytest.mark.slow
def test_workers_give_the_same_table_or_say_why_not():
    mine, lock = {"mine": lambda trial: (trial.outcome.mean(), 1)}, threading.Lock()
    one, two = (swcore.simulate(SCENARIO, estimators=mine, workers=n).table for n in (1, 2))
    pd.testing.assert_frame_equal(one, two)
    with pytest.raises(swcore.InputError, match="cannot be sent to other processes"):
        swcore.simulate(SCENARIO, estimators={"mine": lambda _: lock}, workers=2)


@pytest.mark.slow
def test_the_notebook_runs():
    cells = json.loads((APP_ROOT / "docs/own-estimator.ipynb").read_text("utf-8"))["cells"]
    names, shown = {}, []
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        *statements, last = map(ast.unparse, ast.parse("".join(cell["source"])).body)
        exec("\n".join(statements), names)
        shown.append(eval(last, names))
    assert "statsmodels OLS" in shown[1]._repr_html_() and "statsmodels" in shown[2].to_json()
    # statsmodels' sandwich is Stata's.
    same = names["scenario"] | {"analysis": [{"model": "OLS", "se": "CR1S", "df": "normal"}]}
    found = rows(names["result"], "statsmodels OLS"), rows(swcore.simulate(same), "OLS")
    np.testing.assert_allclose(*(part["value"] for part in found), rtol=1e-8)
