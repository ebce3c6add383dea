import subprocess
import sys

import numpy as np
import plotly.graph_objects as go
import pytest

import swcore

HOSTILE = "<img src=x> & co"
SCENARIO = {
    "replicates": 20,
    "design": {"clusters": 8, "sequences": 4, "size": 10},
    "truth": {"structure": "DTD", "icc": 0.1, "cac": 0.5, "effect": 0.4},
    "analysis": [{"label": HOSTILE}],
}
TWO = {"icc": [0.2, 0.1], "cac": [0.5, 0.7, 0.9]}
RESULTS = {
    "simulate": lambda: swcore.simulate(SCENARIO),
    "sweep": lambda: swcore.simulate(SCENARIO | {"sweep": TWO}),
    "power": lambda: swcore.power(SCENARIO),
    "analyse": lambda: swcore.analyse(
        swcore.draw(SCENARIO).rename(columns={"outcome": HOSTILE}), outcome=HOSTILE, models="NE"
    ),
    "check": lambda: swcore.check("ouyang2024", table="S6", replicates=4),
    "point": lambda: swcore.power_grid(SCENARIO),
    "curve": lambda: swcore.power_grid(SCENARIO, clusters=None, icc=0.05),
    "panels": lambda: swcore.power_grid(SCENARIO, **TWO, size=[10, 20]),
    "matrices": lambda: swcore.correlation_matrices(SCENARIO),
    "map": lambda: swcore.misspecification_map(SCENARIO, **TWO),
    "map of one point": lambda: swcore.misspecification_map(SCENARIO),
    "map of a line": lambda: swcore.misspecification_map(SCENARIO, size=[5, 10]),
    "formula": lambda: swcore.misspecification_map(SCENARIO, method="formula", **TWO),
}


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_shows_itself(name):
    result = RESULTS[name]()
    assert len(result.table) and go.Figure(result.plot().to_dict()).data
    assert len(repr(result)) < 270 and result.headline[:20] in repr(result)
    page = result._repr_html_()
    assert "<table" in page and "<img" not in page and "<img" not in str(result.plot().to_dict())
    assert ("&lt;img src=x&gt; &amp; co" in page) == (name in ("simulate", "sweep", "analyse"))
    with pytest.raises(swcore.InputError, match="no figure 'pie'"):
        result.plot("pie")


def test_each_row_of_a_power_grid_is_that_scenarios_power():
    table = swcore.power_grid(SCENARIO, icc=[0.2, 0.01], clusters=[8, 10], sequences=[2, 4]).table
    assert list(table.columns[:3]) == ["icc", "clusters", "sequences"] and len(table) == 8
    for row in table.itertuples():
        design = SCENARIO["design"] | {"clusters": row.clusters, "sequences": row.sequences}
        alone = SCENARIO | {"design": design, "truth": SCENARIO["truth"] | {"icc": row.icc}}
        assert row.power == pytest.approx(swcore.power(alone).values["power"], rel=1e-9)


def test_an_impossible_point_is_blank_and_explained():
    grid = swcore.power_grid(SCENARIO, icc=[0.1, 1.5])
    assert list(grid.table["power"].isna()) == [False, True]
    assert "1 of 2 points" in grid.notes[0] and "ICC 1.5" in grid.notes[0]


@pytest.mark.parametrize("function", ["power_grid", "misspecification_map"])
@pytest.mark.parametrize(
    ("axes", "words"),
    [
        ({"ic": [0.1]}, "Did you mean 'icc'"),
        ({"icc": []}, "list of finite numbers"),
        ({"icc": "0.1"}, "list of finite numbers"),
        ({"icc": [np.nan]}, "list of finite numbers"),
        ({"icc": [0.1, 0.1]}, "each value once"),
        ({"clusters": [8.5]}, "whole numbers"),
        ({"clusters": range(4, 1000), "size": range(1, 1000)}, "limit"),
    ],
)
def test_bad_axes_are_refused(function, axes, words):
    with pytest.raises(swcore.InputError, match=words):
        getattr(swcore, function)(SCENARIO, **axes)


def test_the_matrices_hold_the_truth_and_where_the_model_settles():
    lags = np.abs(np.subtract.outer(range(5), range(5)))
    result = swcore.correlation_matrices(SCENARIO, sequence=4)
    np.testing.assert_allclose(result.matrices["Truth"], 0.1 * 0.5**lags)
    assert np.ptp(result.matrices["EXCH"].to_numpy()) < 1e-12 and len(result.table) == 25
    assert swcore.correlation_matrices(SCENARIO, model="true").table.difference.abs().max() < 1e-5
    for wrong in ({"sequence": 0}, {"model": "EXHC"}):
        with pytest.raises(swcore.InputError, match=next(iter(wrong))):
            swcore.correlation_matrices(SCENARIO, **wrong)


def test_nothing_is_imported_before_it_is_needed():
    script = f"""
import sys, swcore
assert "numpy" not in sys.modules
result = swcore.power({SCENARIO})
assert not {{"plotly", "statsmodels", "scipy.interpolate"}} & set(sys.modules)
result.plot(), result._repr_html_()
assert "streamlit" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
