"""Values from R, frozen in peer_values.csv by peer_values.R, at the reference tolerances."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import swcore
from swcore.analysis.result import models_of
from swcore.inference.wald import Wald

from .core_helpers import REFERENCE, quantities

PEERS = pd.read_csv(Path(__file__).with_name("peer_values.csv")).fillna("")


def cases(option):
    groups = PEERS[PEERS.option == option].groupby(["file", "model"])
    return pytest.mark.parametrize(
        ("trial", "model", "expected"),
        [
            pytest.param(
                REFERENCE / "trials" / file,
                model,
                dict(zip(rows.quantity, rows.value, strict=True)),
                id=f"{file}-{model}",
            )
            for (file, model), rows in groups
        ],
    )


@cases("general")
def test_global_tests(trial, model, expected):
    fit = models_of(swcore.analyse(trial, models=model, effect="general"))[model].fit
    joint = Wald(fit, joint=True)
    assert fit.estimate[0] == pytest.approx(expected["estimate"], rel=1e-5)
    for rule, se in (("KR", "KR"), ("satterthwaite", "model"), ("BM", "CR2")):
        assert joint.df(rule, se)[0] == pytest.approx(expected[f"df_{rule}"], rel=1e-3)
        assert joint.p_value(rule, se)[0] == pytest.approx(expected[f"p_{rule}"], rel=1e-3)


@cases("")
def test_correlated_random_effects(trial, model, expected):
    found = quantities(trial, model)
    for name, value in expected.items():
        assert found[name] == pytest.approx(value, rel=1e-3 if "df" in name else 1e-5), name


@cases("wave")
def test_binary_and_count_models_with_a_covariate(trial, model, expected):
    data = pd.read_csv(trial)
    data["wave"] = np.arange(1, len(data) + 1) * 7 % 11 / 5
    family = "poisson" if "count" in trial.name else "binomial"
    found = quantities(data, model, family=family, covariates="wave")
    tolerance = {"rel": 1e-6} if model.startswith("GEE") else {"abs": 1e-3}
    assert {name: found[name] for name in expected} == pytest.approx(expected, **tolerance)
