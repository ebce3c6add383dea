"""Power against reference values, closed forms and published tables."""

import numpy as np
import pandas as pd
import pytest

import swcore
from swcore.sizing.power import power_grid
from swcore.sizing.solve import clusters_needed
from tests.planning.scenarios import ROOT, scenario, wedge

REFERENCE = pd.read_csv(ROOT / "tests/reference/power.csv")


def published(name):
    return pd.read_csv(ROOT / "data/published" / name)


@pytest.mark.parametrize(
    "row", list(REFERENCE.itertuples()), ids=lambda r: f"{r.Index}-{r.structure}"
)
def test_reference_power(row):
    sampling = {0: "closed_cohort", 1: "cross_sectional"}.get(row.churn, "open_cohort")
    design = {"kind": "custom", "pattern": row.pattern.split(";"), "sampling": sampling}
    design |= {key: getattr(row, key) for key in ("clusters_per_sequence", "size", "churn")}
    keys = ("structure", "icc", "cac", "iac", "treatment_sd", "total_sd", "effect")
    found = power_grid(scenario(design, {"test": "z"}, **{k: getattr(row, k) for k in keys}))
    assert found["variance"] == pytest.approx(row.variance, rel=1e-7)
    assert found["power"] == pytest.approx(row.power_z, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "expected"),
    [  # From each file's opening comment.
        ("four_level", {"power": "0.8265", "clusters_needed": "22"}),
        ("incomplete", {"variance": "0.027876", "power": "0.4353"}),
        ("open_cohort", {"variance": "0.013206", "power": "0.7424"}),
    ],
)
def test_example_scenarios(name, expected):
    values = swcore.power(ROOT / f"data/scenarios/power_{name}.toml").values
    for quantity, printed in expected.items():
        assert f"{values[quantity]:.{len(printed.partition('.')[2])}f}" == printed


class TestLi2021:
    """The symbols are the paper's: I clusters, J periods, N people and design constants U to Q."""

    X = np.repeat(wedge(4, 1), [3, 1, 2, 4], axis=0)
    CLUSTERS, J = X.shape
    U, W, V = X.sum(), (X.sum(0) ** 2).sum(), (X.sum(1) ** 2).sum()
    N, TOTAL = 17, 2.5**2

    def general(self, design=None, changes=None, **truth):
        design = {"clusters_per_sequence": [3, 1, 2, 4], "size": self.N} | (design or {})
        return power_grid(scenario(design, total_sd=2.5, **truth), changes)["variance"]

    def equation_7(self, first, second):
        i, j, u, v, w = self.CLUSTERS, self.J, self.U, self.V, self.W
        below = (u**2 + i * j * u - j * w - i * v) * second - (u**2 - i * v) * first
        return self.TOTAL / self.N * i * j * first * second / below

    @pytest.mark.parametrize(("icc", "cac"), [(0, 1), (0.07, 1), (0.07, 0.6), (0.5, 0)])
    def test_equation_7(self, icc, cac):
        n, between = self.N, icc * cac
        level = 1 + (n - 1) * icc
        expected = self.equation_7(level - n * between, level + n * (self.J - 1) * between)
        structure = "EXCH" if cac == 1 else "NE"
        assert self.general(structure=structure, icc=icc, cac=cac) == pytest.approx(expected)

    def test_equation_17(self):
        i, within, between = self.CLUSTERS, 0.07, 0.042
        both = within + (self.J - 1) * between
        below = (i * self.U - self.W) * both + (self.U**2 - i * self.V) * between
        limit = self.general(changes={"size": 1e10}, structure="NE", icc=0.07, cac=0.6)
        assert limit == pytest.approx(self.TOTAL * i * (within - between) * both / below)

    @pytest.mark.parametrize("r", [0, 0.4, 0.95])
    def test_equation_28(self, r):
        i, x = self.CLUSTERS, self.X
        p, q = (x[:, :-1] * x[:, 1:]).sum(), x.sum(0)[:-1] @ x.sum(0)[1:]
        below = (i * self.U - self.W) * (1 + r**2) - 2 * (i * p - q) * r
        expected = self.TOTAL / self.N * i * (1 - r**2) * (1 + (self.N - 1) * 0.07) / below
        found = self.general({"sampling": "closed_cohort"}, structure="PD", icc=0.07, cac=r)
        assert found == pytest.approx(expected)

    @pytest.mark.parametrize("churn", [0, 0.35, 1])
    def test_equation_31(self, churn):
        n, j, within, between = self.N, self.J, 0.07, 0.042
        own = between + 0.3 * (1 - within)
        first = 1 + (n - 1) * (within - between) - own
        second = 1 + (n - 1) * within + (j - 1) * ((n - 1) * between + own)
        lost = churn * (own - between)
        design = {"sampling": "open_cohort", "churn": churn}
        found = self.general(design, structure="BLOCK", icc=0.07, cac=0.6, iac=0.3)
        assert found == pytest.approx(self.equation_7(first + lost, second - (j - 1) * lost))


def four_level(row, level=4, **truth):
    design = {"kind": "four_level", "clusters": row.N, "divisions": row.M, "providers": row.K}
    return scenario(
        design | {"size": row.L, "randomised_level": level},
        {"test": "shifted_t"},
        structure="FOUR-LEVEL",
        correlations=[row.alpha0, row.alpha1, row.alpha2],
        **truth,
    )


def test_wang_sample_sizes():
    rows = list(published("wang2022_sample_size.csv").itertuples())
    assert {row.level for row in rows} == {1, 2, 3, 4}
    for row in rows:
        truth = {"p_control": row.p_control, "p_treated": row.p_treated}
        truth = truth if row.family == "binary" else {"effect": row.effect, "total_sd": 1}
        values = swcore.power(
            four_level(row, row.level, outcome=row.family, link=row.link, **truth)
        ).values
        assert (values["clusters_needed"], round(values["power"], 4)) == (row.N, row.power), row


def test_wang_predicted_powers():
    rows = list(published("wang2022.csv").query("measure == 'predicted_power'").itertuples())
    assert len(rows) == 30
    for row in rows:
        study = four_level(row, outcome="binary", p_control=row.p_control, p_treated=row.p_treated)
        assert round(float(power_grid(study)["power"]), 3) == row.value, row
        assert clusters_needed(study) == row.N, row
