"""The compiled GEE step against the NumPy one, which `test_core_glm` holds to the dense fit."""

import numpy as np
import pytest

import swcore
from swcore import kernels
from swcore.fitting.gee import fit as fitting
from swcore.fitting.gee import marginal
from swcore.fitting.gee.compiled import CompiledEquations
from swcore.study.prepare import prepare

WEDGE = {"kind": "stepped_wedge", "clusters": 9, "sequences": 4, "size": 12, "size_cv": 0.6}
BINARY = {"outcome": "binary", "structure": "NE", "icc": 0.05, "cac": 0.7, "p_control": 0.3}
GAPS = {"kind": "custom", "pattern": ["0,1,1,", "0,0,,1", ",0,0,1"], "clusters": 9, "size": 15}
FOUR_LEVEL = {"kind": "four_level", "clusters": 8, "divisions": 2, "providers": 3, "size": 5}
LEVELS = {"structure": "FOUR-LEVEL", "correlations": [0.1, 0.03, 0.01]}
CASES = {
    "logit": (WEDGE, BINARY, {}),
    "log": (WEDGE, BINARY, {"link": "log", "effect": "general"}),
    "identity": (WEDGE, BINARY, {"link": "identity", "time": "linear"}),
    "count": (WEDGE, {"outcome": "count", "rate_control": 2, "cluster_sd": 0.2}, {}),
    "continuous": (WEDGE, {"icc": 0.1}, {}),
    "gaps": (GAPS | {"size_cv": 0.4}, BINARY, {}),
    "equal sizes": (WEDGE | {"size_cv": 0}, BINARY, {}),
    "failures": (WEDGE | {"clusters": 6, "size": 6}, BINARY | {"icc": 0.005}, {}),
    "four levels": (
        FOUR_LEVEL | {"size_cv": 0.5},
        {"outcome": "binary", "p_control": 0.3} | LEVELS,
        {},
    ),
}


@pytest.mark.parametrize(
    "model", ["GEE-independence", "GEE-exchangeable", "GEE-nested", "GEE-decay"]
)
@pytest.mark.parametrize("case", CASES)
def test_the_kernel_gives_the_same_fits_and_failures(case, model, monkeypatch):
    design, truth, analysis = CASES[case]
    if model == "GEE-decay" and case == "four levels":
        design, truth = WEDGE | {"sequences": 9}, BINARY | {"structure": "DTD"}
    scenario = {"design": design, "truth": truth, "analysis": [analysis | {"model": model}]}
    study = prepare(swcore.load_scenario(scenario))
    (working,), data = study.models, study.generator.draw(0, 21).units()
    used, choose = [], fitting._equations
    monkeypatch.setattr(fitting, "_equations", lambda *a: used.append(choose(*a)) or used[-1])
    fits = []
    for use in (False, True):
        with kernels.enabled(use):
            fits.append(working.fitter.fit(data, study.schedule, working.mean))
    pooled = case == "equal sizes" and not fits[0].model.correlation.adjusted
    assert [isinstance(own, CompiledEquations) for _, own in used] == [False, not pooled]
    assert fits[0].converged.any()
    for name in ("coefficients", "alpha", "scale"):
        np.testing.assert_allclose(*(getattr(fit, name) for fit in fits), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("use", [False, True])
@pytest.mark.parametrize("model", ["GEE-nested", "GEE-decay"])
def test_a_period_that_one_cluster_alone_measures_costs_no_fits(model, use, monkeypatch):
    design = {"kind": "custom", "pattern": ["0,1,1,", "0,0,1,", "0,0,0,1"], "size": 30}
    design |= {"clusters_per_sequence": [7, 7, 1], "size_cv": 0.3}
    scenario = {"design": design, "truth": BINARY | {"icc": 0.1}, "analysis": [{"model": model}]}
    study = prepare(swcore.load_scenario(scenario))
    (working,), data = study.models, study.generator.draw(0, 60).units()
    with kernels.enabled(use):
        found = working.fitter.fit(data, study.schedule, working.mean).converged
    # So far from singular, only an impossible correlation fails.
    monkeypatch.setattr(marginal, "EXCESS", 1.001)
    with kernels.enabled(False):
        assert (found == working.fitter.fit(data, study.schedule, working.mean).converged).all()
    assert found.mean() > 0.95
