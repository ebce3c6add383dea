"""Ouyang et al. (2024): robust variances for mixed models with the wrong random effects."""

from functools import cache
from itertools import product
from typing import Any

from swcore.published.conclusions import Conclusion, Mark, every, some
from swcore.published.paper import Cell, Discrepancy, Paper, read_published
from swcore.published.probes import Probe, Setting
from swcore.published.sources import SimulatedCell

TRUTHS = ("DTD-RI", "NE-RI")
ERRORS = ("model", "CR0", "CR1", "CR1P", "CR1S", "CR2", "CR3")

_ICCS = ((0.01, 0.05), (0.05, 0.10), (0.05, 0.15))
_GRID = tuple(product((8, 16, 32), (4, 8), (10, 100), _ICCS))
_ANALYSES: dict[str, dict[str, Any]] = {
    name: {"model": name} for name in ("EXCH", "NE", "true", "GEE-independence", "GEE-exchangeable")
} | {"permutation": {"model": "EXCH", "permutations": 1000}}

MODEL_DF = Discrepancy(
    "Degrees of freedom of the model-based columns",
    "The caption gives clusters − 2 df. The printed model-based columns for EXCH and NE equal "
    "those of Table S4, and reproduce on Satterthwaite df.",
)
TRUE_POWER = Discrepancy(
    "Power of the true model",
    "With 8 clusters, the printed power is a few points below a rerun that keeps every fit. It "
    "reproduces when singular fits are left out. The paper says that it left out failed fits, but "
    "not that it counted singular ones among them.",
)
KC_PROGRAM = Discrepancy(
    "Kauermann-Carroll with an exchangeable GEE",
    "The printed coverage is higher than the correction's definition gives. The R package geesmv "
    "takes its matrix root in a way that has this effect; the paper does not name its program. "
    "That root depends on rounding inside the linear algebra, so it is not offered here.",
)
OPTIMISER = Discrepancy(
    "Failed fits belong to an optimiser",
    "The printed rates count the warnings of lme4 and glmmTMB. swcore has its own optimiser, and "
    "counts a variance at zero as a singular fit, so its rate is shown but not compared.",
    comparable=False,
)


@cache
def setting(
    truth: str,
    clusters: int,
    sequences: int,
    size: int,
    iccs: tuple[float, float],
    effect: float = 0,
    permuted: bool = False,
) -> Setting:
    name = (
        f"{truth}, {clusters} clusters, {sequences} sequences, size {size}, "
        f"ICC {iccs[0]:g} and {iccs[1]:g}, effect {effect:g}{', permuted' if permuted else ''}"
    )
    data = {
        "design": {"clusters": clusters, "sequences": sequences, "size": size},
        "truth": {
            "structure": truth,
            "icc": iccs[0],
            "icc_treated": iccs[1],
            "cac": 0.8,
            "residual_sd": 1,
            "trend": 1,
            "effect": effect,
        },
    }
    return Setting(name, data, _ANALYSES, 500 if permuted else 2000)


def main_study(*, true_model: bool = True) -> list[Probe]:
    """Every method and measure of the 72 scenarios, including rows that the scan lost."""
    methods = [*product(("EXCH", "NE"), ERRORS)]
    if true_model:
        methods.append(("true", "model"))
    measures = ("bias", "empirical_se", "mean_se", "se_error_pct", "coverage")
    return [
        Probe(setting(truth, *point), model, measure, se)
        for truth, point, (model, se) in product(TRUTHS, _GRID, methods)
        for measure in (*measures, "singular", "not_converged")
    ]


@cache
def _failed() -> dict[tuple[Any, ...], float]:
    """The printed share of true-model fits that failed, with the optimiser of the main results."""
    rows = read_published("ouyang2024").query("table == '5' and model != 'true (bobyqa)'")
    keys = ["truth", "clusters", "sequences", "size", "icc", "icc_treated"]
    return rows.set_index(keys)["value"].to_dict()


def _cell(row: Any) -> Cell:
    model, permuted = row.model.split(" (")[0], row.model == "permutation"
    iccs = (row.icc, row.icc_treated)
    where = setting(row.truth, row.clusters, row.sequences, row.size, iccs, row.effect, permuted)
    se = "permutation" if permuted else row.se or "model"
    probe = Probe(where, model, row.measure, se, row.df or "clusters-2")
    if row.table == "S4" and model == "true":
        probe = probe._replace(df="normal")  # As the table's footnote says.
    decimals = 1 if row.measure == "se_error_pct" else 3
    if row.table == "5":
        return Cell(SimulatedCell(probe), decimals, OPTIMISER)
    if model == "true":
        failed = _failed().get((row.truth, row.clusters, row.sequences, row.size, *iccs), 0)
        if row.table != "S5":
            return Cell(SimulatedCell(probe), decimals, dropped=failed)
        other = SimulatedCell(probe._replace(kept="regular"))
        return Cell(SimulatedCell(probe), decimals, TRUE_POWER, other, failed)
    if row.table == "S2" and se == "model":
        other = SimulatedCell(probe._replace(df="satterthwaite"))
        return Cell(SimulatedCell(probe), decimals, MODEL_DF, other)
    faulty = (model, se) == ("GEE-exchangeable", "KC")
    return Cell(SimulatedCell(probe), decimals, KC_PROGRAM if faulty else None)


def _coverage(truth: str, title: str, figure: str) -> Conclusion:
    errors = {"Model-based": "model", "CR0": "CR0", "CR3": "CR3"}
    marks = []
    for model, point in product(("EXCH", "NE"), _GRID):
        where, panel = setting(truth, *point), f"Working model {model}"
        probes = {series: Probe(where, model, "coverage", se) for series, se in errors.items()}
        probes["True model"] = Probe(where, "true", "coverage")
        marks += [Mark(probe, panel, series, str(point[0])) for series, probe in probes.items()]
    return Conclusion(
        title,
        f"When the truth is {truth}, a simpler mixed model gives intervals that are much too "
        "narrow. The plain sandwich repairs this only with many clusters; CR3 on clusters − 2 df "
        "repairs it with as few as eight.",
        figure,
        "Coverage of the 95% interval",
        "Clusters",
        marks,
        (
            some("Model-based intervals can cover 80% or less", high=0.8, series=["Model-based"]),
            every("With 8 clusters, CR0 covers at most 94%", high=0.94, series=["CR0"], x=["8"]),
            every("CR3 covers at least 94%", low=0.94, series=["CR3"]),
        ),
    )


def _conclusions() -> list[Conclusion]:
    marks = [
        Mark(Probe(setting(truth, *point), model, "bias"), f"Truth {truth}", model, str(point[0]))
        for truth, point, model in product(TRUTHS, _GRID, ("EXCH", "NE"))
    ]
    unbiased = Conclusion(
        "The estimate stays unbiased",
        "The wrong random effects spoil the standard error, but not the estimate of the effect.",
        "Table S1",
        "Bias (residual SD 1)",
        "Clusters",
        marks,
        [every(f"{m}'s bias is within ±0.02", -0.02, 0.02, series=[m]) for m in ("EXCH", "NE")],
    )
    return [
        _coverage("DTD-RI", "CR3 restores coverage under decay", "Figure 2"),
        _coverage("NE-RI", "CR3 restores coverage under nesting", "Figure 3"),
        unbiased,
    ]


PAPER = Paper(
    "ouyang2024",
    "Ouyang 2024",
    "robust errors for mixed models",
    "Ouyang Y, Taljaard M, Forbes AB, Li F (2024). Maintaining the validity of inference from "
    "linear mixed models in stepped-wedge cluster randomized trials under misspecified "
    "random-effects structures.",
    {
        "S2": "Coverage, on clusters − 2 df",
        "S1": "Bias",
        "S3": "Error in the standard error",
        "S4": "Coverage, on Satterthwaite df",
        "S5": "Power",
        "S6": "Coverage of GEE",
        "S7": "Type I error of the permutation test",
        "5": "Failed fits of the true model",
    },
    lambda: [read_published("ouyang2024")],
    _cell,
    _conclusions,
)
