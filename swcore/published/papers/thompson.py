"""Thompson et al. (2021): small-sample corrections for GEE in stepped wedge trials.

The tables are regressions of each measure on the factors of a grid of settings.
"""

from functools import cache
from itertools import product
from math import log
from typing import Any

import pandas as pd

from swcore.published.conclusions import Conclusion, Mark, every
from swcore.published.paper import Cell, Discrepancy, Paper, read_published
from swcore.published.probes import PROGRAMMED_PW, Probe, Setting
from swcore.published.sources import Coefficient, Regression

_MODELS = ("GEE-independence", "GEE-exchangeable")
_CORRELATIONS: dict[str, dict[str, Any]] = {
    "exchangeable": {"structure": "EXCH"},
    "decay 0.6": {"structure": "DTD", "cac": 0.6},
    "decay 0.8": {"structure": "DTD", "cac": 0.8},
    "decay 0.8 and arms 0.5": {"structure": "DTD", "cac": 0.8, "across_arms": 0.5},
}
# The first level of each factor is the reference.
_PHASE_TWO: dict[str, tuple[Any, ...]] = {
    "clusters": (54, 48, 42, 24, 18, 12, 6),
    "correlation": tuple(_CORRELATIONS),
    "icc": (0.01, 0.05, 0.1),
    "cluster_size": (24, 60, 300),
    "sequences": (3, 6),
    "size_cv": (0, 0.4),
}
_PHASE_ONE = _PHASE_TWO | {"clusters": (18,), "icc": (0.01, 0.1), "cluster_size": (24, 60)}
_PHASES = {1: _PHASE_ONE, 2: _PHASE_TWO}
_OCCASIONS = 6

KC_PROGRAM = Discrepancy(
    "Kauermann-Carroll with an exchangeable GEE",
    "The authors' program, adapted from geesmv, takes a matrix root as if the matrix were "
    "symmetric, which inflates this standard error; their supplement warns of it. That root "
    "depends on rounding inside the linear algebra, so only the definition is run here.",
)
IMPOSSIBLE_FITS = Discrepancy(
    "Exchangeable fits without a valid solution",
    "With a small ICC and unequal sizes, the estimated correlation can be too negative for the "
    "largest cluster. swcore counts that fit as failed. geepack returns a result, often with a "
    "very large FG or CR3 error, and the printed values keep those below 5. Such results depend on "
    "where its iteration stops, so they are not run here.",
)
PW_PROGRAM = Discrepancy(
    "Pan-Wall degrees of freedom",
    "The authors' program divides by the variance of the intercept-treatment covariance, where "
    "the definition has that of the treatment variance. The printed values reproduce with the "
    "program's divisor.",
)


def _grid(phase: int) -> list[tuple[Any, ...]]:
    return [
        (clusters, correlation, icc, size, sequences, cv)
        for clusters, correlation, icc, size, sequences, cv in product(*_PHASES[phase].values())
        if size < 300 or (correlation == "exchangeable" and not cv and clusters in (12, 24, 42))
    ]


@cache
def setting(
    phase: int, clusters: int, correlation: str, icc: float, size: int, sequences: int, cv: float
) -> Setting:
    name = (
        f"phase {phase}, {clusters} clusters, {correlation}, ICC {icc:g}, cluster size {size}, "
        f"{sequences} sequences, CV {cv:g}"
    )
    step = _OCCASIONS // sequences
    pattern = [
        ",".join("0" * start + "1" * (_OCCASIONS - start)) for start in range(0, _OCCASIONS, step)
    ]
    design = {
        "kind": "custom",
        "pattern": pattern,
        "clusters": clusters,
        "size": size // _OCCASIONS,
    }
    varying = {"size_cv": cv, "size_distribution": "negative_binomial"} if cv else {}
    truth = {"outcome": "binary", "p_control": 0.3, "odds_ratio": 1.3, "trend": log(1.05)}
    return Setting(
        name,
        {"design": design | varying, "truth": truth | {"icc": icc} | _CORRELATIONS[correlation]},
        {model: {"model": model, "merge_periods": step} for model in _MODELS},
        1000,
        largest_se=5,
        df_range=(1, 1000),
    )


@cache
def regression(phase: int, model: str, measure: str, se: str, df: str) -> Regression:
    grid, levels = _grid(phase), _PHASES[phase]
    factors = {
        name: pd.Categorical(map(str, column), list(map(str, levels[name])))
        for name, column in zip(levels, zip(*grid, strict=True), strict=True)
    }
    probes = tuple(Probe(setting(phase, *point), model, measure, se, df) for point in grid)
    return Regression(probes, pd.DataFrame(factors))


def _cell(row: Any) -> Cell:
    def source(df: str) -> Coefficient:
        phase = 1 if row.table in ("2", "3") else 2
        fitted = regression(phase, row.model, row.measure, row.se, df or "clusters-p")
        return Coefficient(fitted, row.term, row.level)

    decimals = 3 if row.measure == "coverage" else 1
    if row.df == "PW":
        return Cell(source("PW"), decimals, PW_PROGRAM, source(PROGRAMMED_PW))
    known = None
    if row.model == "GEE-exchangeable" and row.se == "KC":
        known = KC_PROGRAM
    elif row.model == "GEE-exchangeable" and row.se in ("FG", "CR3") and row.measure != "coverage":
        known = IMPOSSIBLE_FITS  # A few extreme errors move a mean, but hardly a coverage.
    return Cell(source(row.df), decimals, known)


def _marks(measure: str, methods: dict[str, tuple[str, str]]) -> list[Mark]:
    """Working independence at an ICC of 0.05 and clusters of 60: a slice of the second phase."""
    chosen = sorted(point for point in _grid(2) if point[2:4] == (0.05, 60))
    model = _MODELS[0]
    return [
        Mark(Probe(setting(2, *point), model, measure, *method), model, name, str(point[0]))
        for point, (name, method) in product(chosen, methods.items())
    ]


def _conclusions() -> list[Conclusion]:
    errors = Conclusion(
        "KC and FG repair the sandwich",
        "The uncorrected sandwich grows too small as clusters get fewer. The Kauermann-Carroll "
        "and Fay-Graubard corrections stay near the truth.",
        "Supplementary Table 6",
        "Error in the root-mean-square SE (%)",
        "Clusters",
        _marks("rms_se_error_pct", {se: (se, "clusters-p") for se in ("CR0", "KC", "FG")}),
        (
            every("With 6 clusters, CR0 is over 10% too small", high=-10, series=["CR0"], x=["6"]),
            *(
                every(f"{se} is within 10% of the truth", -10, 10, series=[se])
                for se in ("KC", "FG")
            ),
        ),
    )
    own, counted = "FG on Fay-Graubard df", "FG on clusters − p df"
    coverage = Conclusion(
        "Counted df are too cautious with six clusters",
        "With the Fay-Graubard correction, intervals reach their coverage on either df. With six "
        "clusters, clusters minus parameters makes them far too wide; Fay and Graubard's own df "
        "much less so.",
        "Supplementary Table 7",
        "Coverage of the 95% interval",
        "Clusters",
        _marks("coverage", {own: ("FG", "FG"), counted: ("FG", "clusters-p")}),
        (
            every("Both cover at least 93%", low=0.93),
            every(
                "With 6 clusters, clusters − p covers over 99%", low=0.99, series=[counted], x=["6"]
            ),
            every(
                "With 6 clusters, Fay-Graubard df cover under 99%", high=0.99, series=[own], x=["6"]
            ),
        ),
    )
    return [errors, coverage]


PAPER = Paper(
    "thompson2021",
    "Thompson 2021",
    "corrections for GEE",
    "Thompson J et al. (2021). Comparison of small-sample standard-error corrections for "
    "generalised estimating equations in stepped wedge cluster randomised trials with a binary "
    "outcome: a simulation study. doi:10.1177/0962280220958735. Supplementary Tables.",
    {
        "2": "Regression of the error in the standard error, 18 clusters",
        "3": "Regression of the mean df, 18 clusters",
        "6": "Regression of the error in the standard error, 6 to 54 clusters",
        "7": "Regression of coverage, 6 to 54 clusters",
    },
    lambda: [read_published("thompson2021")],
    _cell,
    _conclusions,
)
