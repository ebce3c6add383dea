"""Hundreds of pairs or strata, against an indicator for each."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import swcore
from swcore.fitting import record
from swcore.fitting.linear.estimator import LinearMixed
from swcore.io import rows

from .test_shapes import close, found


def pairs(count, periods=1):
    rng = np.random.default_rng(2)
    cluster, period, _ = np.indices((2 * count, periods, 6)).reshape(3, -1)
    frame = pd.DataFrame({"cluster": cluster, "period": period, "pair": cluster // 2})
    frame["treated"] = cluster % 2 * (period == periods - 1)
    frame["outcome"] = rng.normal(size=len(frame)) + rng.normal(size=2 * count)[cluster] * 0.7
    frame = frame.assign(age=rng.normal(size=len(frame)), region=frame.pair % 2)
    return frame[rng.random(len(frame)) < 0.9]


def stepped(family, cohort=False):
    """Strata of one to four clusters, with a missing cell and a covariate of whole strata."""
    rng = np.random.default_rng(3)
    cluster, period, person = np.indices((26, 4, 7)).reshape(3, -1)
    stratum = np.repeat(np.arange(9), [3, 3, 4, 2, 3, 1, 3, 4, 3])[cluster]
    frame = pd.DataFrame({"cluster": cluster, "period": period, "pair": stratum})
    frame["treated"] = 1 * (period > cluster % 3)
    level = rng.normal(0, 0.6, 26)[cluster] + rng.normal(0, 0.4, (26, 4))[cluster, period]
    level += rng.normal(0, 0.6, (26, 7))[cluster, person] * cohort
    frame["outcome"] = {
        "gaussian": level + rng.normal(size=len(level)),
        "binomial": 1 * (level + rng.logistic(size=len(level)) > 0),
        "poisson": rng.poisson(np.exp(level / 2)),
    }[family]
    frame = frame.assign(age=rng.normal(size=len(frame)), urban=stratum % 2, ward=cluster % 7)
    frame = frame.assign(person=person) if cohort else frame
    return frame[(rng.random(len(frame)) < 0.9) & ((cluster != 7) | (period != 1))]


def both_ways(monkeypatch, *arguments, **options):
    wanted = found(*arguments, **options)
    monkeypatch.setattr(rows, "_MANY_GROUPS", 5)
    ours = found(*arguments, **options)
    # Only as columns of the cells are pairs known to be between-cluster terms.
    assert ours.pop("df_between-within") > wanted.pop("df_between-within")
    return ours, wanted


@pytest.mark.parametrize(
    ("model", "family"),
    [("NE", "gaussian"), ("EXCH", "binomial"), ("GEE-exchangeable", "binomial")],
)
def test_many_pairs_give_what_indicators_do(model, family, monkeypatch):
    frame = pairs(12, 2)
    if family == "binomial":
        frame["outcome"] = (frame.outcome > 0) & (frame.pair != 3)
    options = {"strata": "pair", "covariates": "age", "family": family}
    ours, wanted = both_ways(monkeypatch, frame, model, **options)
    assert ours == close(wanted, 1e-5)


@pytest.mark.parametrize(
    ("model", "family", "options"),
    [
        ("OLS", "gaussian", {}),
        ("DTD", "gaussian", {"effect": "general", "covariates": "age"}),
        ("BLOCK", "gaussian", {"covariates": "age"}),
        ("PD", "gaussian", {}),
        ("NE", "binomial", {}),
        ("EXCH", "binomial", {"quadrature": 7}),
        ("COHORT", "poisson", {"covariates": "age"}),
        ("GEE-independence", "poisson", {"covariates": "age"}),
        ("GEE-nested", "gaussian", {"effect": "general"}),
        ("GEE-decay", "binomial", {}),
        ("GEE-block", "binomial", {"covariates": "age"}),
    ],
)
def test_so_do_strata_of_any_size(model, family, options, monkeypatch):
    frame = stepped(family, cohort=model in ("BLOCK", "PD", "COHORT", "GEE-block"))
    ours, wanted = both_ways(monkeypatch, frame, model, factors="pair", family=family, **options)
    assert ours == close(wanted, 1e-4)


@pytest.mark.parametrize("absorbed", [True, False])
def test_a_second_factor_and_a_covariate_of_whole_strata(absorbed, monkeypatch):
    monkeypatch.setattr(LinearMixed, "takes_blocks", absorbed)
    monkeypatch.setattr(record, "_MANY_COLUMNS", 5)
    options = {"factors": ["pair", "ward"], "covariates": "urban"}
    ours, wanted = both_ways(monkeypatch, stepped("gaussian"), "NE", **options)
    for name in ("se_FG", "df_FG", "reml_loglik", "aic", "bic"):  # These depend on the coding.
        del ours[name], wanted[name]
    assert ours == close(wanted, 1e-5)


def test_permutations_keep_each_place_in_its_stratum(monkeypatch):
    options = {"strata": "pair", "permutations": 60}
    ours, wanted = both_ways(monkeypatch, stepped("gaussian"), "EXCH", **options)
    assert ours == close(wanted, 1e-3)


def test_hundreds_of_pairs_are_the_paired_t_test():
    frame = pairs(250).groupby("cluster").head(3)
    frame = frame[frame.groupby("pair").pair.transform("size") == 6]
    means = frame.groupby(["pair", "treated"]).outcome.mean().unstack()
    differences = means[1] - means[0]
    ours = found(frame.assign(pair=frame.pair.map("P{}".format)), covariates=["pair", "region"])
    assert [ours["estimate"], ours["se_model"], ours["df_satterthwaite"]] == close(
        [differences.mean(), differences.sem(), len(differences) - 1], 1e-5
    )
    with pytest.raises(swcore.InputError, match="does not vary within the levels of 'pair'"):
        found(frame.assign(treated=frame.pair % 2), factors="pair")


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_memory_grows_with_the_rows(family):
    def peak(count):
        frame = pairs(count)
        frame["outcome"] = frame.outcome if family == "gaussian" else frame.outcome > 0
        tracemalloc.start()
        result = swcore.analyse(frame, factors="pair", models=["EXCH", "GEE-exchangeable"])
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert not result.failures
        return most

    peak(50)
    assert peak(800) < 5 * peak(200)
