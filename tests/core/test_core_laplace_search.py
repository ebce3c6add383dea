"""Simulated trials on which a Laplace search is easily lost, with the values of lme4 1.1-31.

Most are drawn by benchmarks/laplace_against_glmer.py. `glmer` stops its searches early, which is
what the tolerances allow for.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from swcore.correlation.structures import WORKING_MODELS
from swcore.design.mean_model import build_mean_model
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.families import FAMILIES
from swcore.fitting.glmm.laplace import fit_laplace
from swcore.scenario.model import AnalysisSpec

from .core_helpers import quantities

AWKWARD = Path(__file__).with_name("awkward")


@pytest.mark.parametrize(
    ("name", "family", "model", "estimate", "se"),
    [
        ("laplace_pairs_fails", "binomial", "EXCH", -0.24985, 0.792),
        ("poisson_ne_fails", "poisson", "NE", 0.35029, 0.32547),
        ("billions_of_events", "poisson", "EXCH", 1.60167, 1.21516),
        ("large_binary_variances", "binomial", "NE", -1.63335, 2.21731),
        ("large_count_variance", "poisson", "EXCH", -5.29447, 2.83345),
        ("large_cell_variance", "binomial", "NE", 0.33784, 1.56212),
        ("nearly_all_or_none", "binomial", "EXCH", -7.47702, 6.22724),
        # A lower peak has the estimate -0.151.
        ("peaks_of_unequal_clusters", "poisson", "NE", -0.05958, 0.21269),
        # glmmTMB's values; glmer stops just short. A spurious peak is 0.046 higher.
        ("far_peak", "binomial", "EXCH", 1.039744, 1.049055),
    ],
)
def test_glmer_on_awkward_trials(name, family, model, estimate, se):
    trial = pd.read_csv(AWKWARD / f"{name}.csv")
    columns = {"outcome": "y"} if "y" in trial else {"outcome": "events", "trials": "size"}
    found = quantities(trial, model, family=family, **columns)
    assert found["estimate"] == pytest.approx(estimate, abs=1e-3)
    assert found["se_model"] == pytest.approx(se, rel=0.01)


def test_separation_on_treatment_fails_and_spoils_no_other_trial():
    events = np.array([[0, 9, 1, 10, 0, 0, 0, 0], [0, 9, 1, 10, 0, 10, 0, 3]])[..., None, None]
    sizes = np.full((1, 8, 1, 1), 10.0)
    schedule = Schedule(np.array([[0.0], [1.0]]), np.arange(8) // 4, sizes[0, ..., 0], np.ones(1))
    mean = build_mean_model(schedule, AnalysisSpec(), "average")

    def fit(events):
        trials = UnitTrials(sizes, events / 10, events * (1 - events / 10), ())
        return fit_laplace(trials, schedule, mean, WORKING_MODELS["EXCH"], FAMILIES["binomial"])

    both, alone = fit(events), fit(events[1:])
    assert both.converged.tolist() == [False, True]
    assert np.isnan(both.values[0]).all()
    assert both.values[1] == pytest.approx(alone.values[0], rel=1e-9)
