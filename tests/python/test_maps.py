import numpy as np
import pytest

import swcore
from swcore.fitting.estimators import ESTIMATORS
from swcore.report.figures.smoothing import finer, smoothed, smoothed_rate
from swcore.report.sentences.maps import MEASURES, extremes, map_headline
from tests.sentences.faults import fault

WEDGE = {
    "replicates": 60,
    "design": {"clusters": 8, "sequences": 4, "size": 20},
    "truth": {"structure": "DTD", "icc": 0.1, "cac": 0.5, "effect": 0.3},
}
BINARY = {
    "replicates": 60,
    "design": {"clusters": 6, "sequences": 3, "size": 20, "size_cv": 0.8},
    "truth": {"outcome": "binary", "p_control": 0.3, "odds_ratio": 1.5, "icc": 0.01},
    "analysis": [{"model": "GEE-exchangeable", "se": ["KC", "FG"], "df": "FG"}],
}


@pytest.mark.parametrize(
    ("name", "right", "formula"), [("map_parallel", 0.930, 0.986), ("map_wedge", 0.922, 0.952)]
)
def test_few_clusters_get_the_coverage_that_the_formula_overstates(name, right, formula):
    (row,) = swcore.misspecification_map(fault(name), clusters=[8]).table.itertuples()
    assert abs(row.coverage - right) < 2 * row.coverage_mcse < 0.01
    approximate = swcore.misspecification_map(fault(name), method="formula")
    assert approximate.table.coverage[0] == pytest.approx(formula, abs=1e-3)
    assert "optimistic" in approximate.notes[0]


@pytest.mark.parametrize(
    ("scenario", "options", "analysis", "second"),
    [
        (WEDGE, {}, [{"se": ["model", "CR3"]}], "se == 'CR3'"),
        (BINARY, {}, BINARY["analysis"], "se == 'FG'"),
        (
            WEDGE,
            {"model": "NE", "se": "KR", "df": "KR", "versus": {"model": "DTD"}},
            [{"model": model, "se": "KR", "df": "KR"} for model in ("NE", "DTD")],
            "model == 'DTD'",
        ),
    ],
)
def test_each_point_is_what_simulate_gives_there(scenario, options, analysis, second):
    axes = {"icc": [0.05, 0.02], "size": [10, 30]}
    table = swcore.misspecification_map(scenario, **options, **axes).table
    swept = swcore.simulate(scenario | {"analysis": analysis, "sweep": axes}).table
    swept = swept[~swept["model"].str.contains("else")]
    assert table[["icc", "size"]].to_numpy().tolist() == [
        [i, s] for i in axes["icc"] for s in (10, 30)
    ]
    for prefix, rows in (("", swept.query(f"not {second}")), ("versus_", swept.query(second))):
        for measure in ("coverage", "se_error_pct", "rejection", "bias"):
            wanted = rows.query("measure == @measure")
            assert list(table[prefix + measure]) == pytest.approx(list(wanted["value"]))
            assert list(table[f"{prefix}{measure}_mcse"]) == pytest.approx(list(wanted["mcse"]))
        used = rows.query("measure == 'coverage'")["replicates"]
        assert list(table[f"{prefix}failed"]) == pytest.approx(list(1 - used / 60))


@pytest.mark.parametrize("model", ESTIMATORS)
def test_every_estimator_is_mapped_as_it_is_simulated(model):
    scenario = WEDGE | {"replicates": 4, "analysis": [{"model": model}]}
    try:
        wanted = swcore.simulate(scenario).table.query("measure == 'rejection'").iloc[0]
    except swcore.InputError:
        with pytest.raises(swcore.InputError):
            swcore.misspecification_map(scenario)
        return
    result = swcore.misspecification_map(scenario)
    assert (*result.methods[0].se, *result.methods[0].df) == (wanted["se"], wanted["df"])
    assert result.table.rejection[0] == pytest.approx(wanted["value"], nan_ok=True)
    assert model in result.headline


def test_failed_fits_are_said_and_marked():
    result = swcore.misspecification_map(BINARY, icc=[0.005, 0.02], size=[10, 30])
    failed = result.own["failed"].max()
    assert f"leaves out the {failed:.1%} of trials" in result.headline and failed > 0
    assert "gave no interval" in result.notes[0]
    assert any(trace.name and "fits fail" in trace.name for trace in result.plot().data)


def test_the_sentences_give_the_maps_own_numbers():
    result = swcore.misspecification_map(WEDGE, icc=[0, 0.1, 0.3], cac=[0.1, 0.5], replicates=300)
    own, table = result.table.query("icc == 0.1 and cac == 0.5").iloc[0], result.table
    assert f"{own.coverage:.1%} of trials (fails) with the model's own" in result.headline
    assert (
        f"{own.versus_coverage:.1%} (holds) with a robust standard error (CR3)" in result.headline
    )
    assert f"{-own.se_error_pct:.0f}% too small" in map_headline(result, "se_error_pct")
    worst = table.loc[table.coverage.idxmin()]
    assert (
        f"{worst.coverage:.1%} to {table.coverage.max():.1%}, worst at ICC {worst.icc:g} and CAC "
        f"{worst.cac:g}."
    ) in extremes(result, "coverage")
    (line,) = (trace for trace in result.plot().data if trace.name == "Holds from 93%")
    assert line.contours.start == pytest.approx(0.93) and line.xaxis == "x"
    assert all(result.plot(m).data for m in MEASURES if m in result.values)


def test_impossible_points_and_undefined_methods_are_blank_and_explained():
    truth = {"structure": "EXCH-RI", "icc": 0.05, "icc_treated": 0.1}
    result = swcore.misspecification_map(WEDGE | {"truth": truth}, icc=[0.05, 0.2], size=[5, 9])
    assert list(result.table.coverage.isna()) == [False, False, True, True]
    assert "2 of 4 points" in result.notes[0] and "icc_treated" in result.notes[0]
    assert "Not possible" in [trace.name for trace in result.plot().data]
    result = swcore.misspecification_map(BINARY, versus="KR", icc=[0.01, 0.02], size=[9, 20])
    assert result.table.versus_coverage.isna().all() and "there is no result" in result.headline
    assert "No result" in [trace.name for trace in result.plot().data]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "formulas"}, "Did you mean 'formula'"),
        ({"method": "formula", "se": "CR2"}, "model-based standard error only"),
        ({"se": "CR9"}, "'CR9' is not offered"),
        ({"versus": {"modle": "NE"}}, "modle"),
        ({"versus": 3}, "versus: give"),
        ({"icc": [2, 3]}, "No point"),
    ],
)
def test_what_cannot_be_mapped_is_refused(options, words):
    with pytest.raises(swcore.InputError, match=words):
        swcore.misspecification_map(WEDGE, **options)


PLACES = finer(np.arange(7))


def test_smoothing_removes_noise_and_stays_within_the_error():
    rng, (y, x) = np.random.default_rng(1), np.mgrid[:7, :7] / 6
    true, raw, smooth = 0.95 - 0.2 * x * y, [], []
    for _ in range(10):
        rates = rng.binomial(500, true) / 500
        surface = smoothed_rate(rates, np.full((7, 7), 500), PLACES, PLACES)[::6, ::6]
        gaps = np.arcsin(np.sqrt(surface)) - np.arcsin(np.sqrt(rates))
        assert np.abs(gaps).max() <= 0.5 / np.sqrt(500) + 1e-12
        raw.append(rates - true), smooth.append(surface - true)
    assert np.std(smooth) < np.std(raw)


def test_smoothing_keeps_a_cliff_and_a_hole():
    values = np.where(np.arange(7) < 3, 1.0, 0.0) * np.ones((7, 1))
    values[6, 6] = np.nan
    surface = smoothed(values, np.full((7, 7), 0.01), PLACES, PLACES)
    assert surface[:, :13].min() >= 0.99 and np.nanmax(np.abs(surface[:, 18:])) <= 0.01
    assert np.isnan(surface[-3:, -3:]).all() and np.isfinite(surface[:30]).all()
