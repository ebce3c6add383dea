"""A fitted trial becomes a scenario that loads, and that holds the truth behind the data."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import swcore
from swcore.analysis.as_truth import scenario_from_fit
from swcore.analysis.result import models_of
from swcore.fitting.estimators import ESTIMATORS
from tests.reading.files import ROOT


def carried(frame, model, **options):
    data, _ = scenario_from_fit(models_of(swcore.analyse(frame, models=model, **options))[model])
    return swcore.load_scenario(data)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("closed_cohort", {"models": list(ESTIMATORS)}),
        ("open_cohort", {"covariates": "age"}),
        ("no_clustering", {"effect": "general"}),
        ("unequal_incomplete", {}),
        ("binary_unequal", {"family": "binomial"}),
        ("binary_unequal", {"family": "binomial", "link": "log"}),
        ("binary_balanced", {"family": "binomial", "link": "identity"}),
        ("count_unequal", {"family": "poisson"}),
        ("four_level", {}),
        ("four_level", {"family": "binomial"}),
        ("four_level", {"family": "poisson"}),
    ],
)
def test_every_fit_becomes_a_scenario_that_runs(name, options):
    result = swcore.analyse(ROOT / f"tests/reference/trials/{name}.csv", **options)
    # GEE-nested fixes the scale at 1, which the overdispersed counts do not allow.
    levels = {"THREE-LEVEL", "FOUR-LEVEL"}
    assert set(result.failures) <= ({"GEE-nested"} if name == "count_unequal" else levels)
    for model in (m for m in models_of(result).values() if m.fitter.models_mean):
        data, _ = scenario_from_fit(model)
        study = swcore.load_scenario(data)
        assert study.truth.effect == pytest.approx(model.fit.estimate[0], rel=1e-3)
        analysis = [{"model": "GEE-independence"}]
        assert not swcore.simulate(data | {"analysis": analysis}, replicates=2).table.empty


def wedge(clusters, size, periods=(1, 2, 3, 4, 5)):
    cluster, step, person = np.indices((clusters, len(periods), size)).reshape(3, -1)
    treated = (step > cluster % (len(periods) - 1)).astype(int)
    columns = {"cluster": cluster, "period": np.array(periods)[step], "treated": treated}
    return pd.DataFrame(columns), cluster, step, person


# With 1,000 clusters, each tolerance below is about four standard errors.


def test_a_decay_is_recovered_across_a_gap():
    rng, times = np.random.default_rng(1), np.array([1, 2, 4, 5, 6])
    frame, cluster, step, _ = wedge(1000, 20, times)
    shared = rng.multivariate_normal(np.zeros(5), 0.2 * 0.7 ** np.abs(times[:, None] - times), 1000)
    noise = shared[cluster, step] + rng.normal(0, 0.8**0.5, len(frame))
    study = carried(frame.assign(outcome=3 * noise + frame["treated"] + step), "DTD")
    truth, design = study.truth, study.design
    assert design.pattern == ("0,1,,1,1,1", "0,0,,1,1,1", "0,0,,0,1,1", "0,0,,0,0,1")
    assert (design.clusters_per_sequence, design.size, design.size_cv) == ((250,) * 4, 20, 0)
    assert [truth.icc, truth.cac] == pytest.approx([0.2, 0.7], abs=0.04)
    assert [truth.total_sd, truth.effect] == pytest.approx([3, 1], abs=0.2)


def test_an_open_cohort_is_recovered():
    rng = np.random.default_rng(2)
    frame, cluster, step, person = wedge(1000, 8)
    person = person + 2 * step
    outcome = rng.normal(0, 0.1**0.5, 1000)[cluster] + rng.normal(0, 0.54**0.5, len(frame))
    outcome += rng.normal(0, 0.6, (1000, 16))[cluster, person]
    study = carried(frame.assign(person=person, outcome=outcome), "COHORT")
    assert (study.design.sampling, study.design.attrition) == ("open_cohort", 0.25)
    assert [study.truth.icc, study.truth.iac] == pytest.approx([0.1, 0.4], abs=0.03)


def test_a_logistic_truth_is_recovered_on_each_scale():
    rng = np.random.default_rng(3)
    frame, cluster, _, _ = wedge(1000, 1)
    # Every sequence has the same cluster effects, so that their spread adds no noise.
    effects = special.ndtri((np.arange(250) + 0.5) / 250)[cluster // 4]
    control = special.expit(special.logit(0.1) + effects)
    risks = special.expit(special.logit(control) + 0.2 * frame["treated"])
    frame = frame.assign(outcome=rng.binomial(50, risks), n=50)
    mixed, marginal = (carried(frame, m, trials="n").truth for m in ("EXCH", "GEE-exchangeable"))
    assert mixed.p_control == pytest.approx(0.1, abs=0.005)
    assert [mixed.cluster_sd, mixed.effect] == pytest.approx([1, 0.2], abs=0.08)
    mean = control.mean()
    assert marginal.p_control == pytest.approx(mean, abs=0.005)
    assert marginal.icc == pytest.approx(control.var() / (mean * (1 - mean)), abs=0.02)


@pytest.mark.parametrize("level", [1, 2, 3, 4])
def test_a_four_level_layout_is_recovered(level):
    units = np.indices((8, 4, 4, 4)).reshape(4, -1)
    frame = pd.DataFrame(dict(zip(("cluster", "division", "provider"), units, strict=False)))
    frame["treated"] = (units[4 - level] % 4 > 0).astype(int)
    frame["outcome"] = np.random.default_rng(4).normal(size=len(frame))
    design = carried(frame, "FOUR-LEVEL").design
    shape = (design.clusters, design.divisions, design.providers, design.size)
    assert (*shape, design.randomised_level, design.control_share) == (8, 4, 4, 4, level, 0.25)
