"""Basten et al. (2026): ageing in cohort stepped wedge trials."""

from functools import cache
from itertools import product
from math import sqrt
from typing import Any

from swcore.published.conclusions import Conclusion, Mark, every, some
from swcore.published.paper import Cell, Discrepancy, Paper, read_published
from swcore.published.probes import Probe, Setting
from swcore.published.sources import SimulatedCell

_ANALYSES = {
    "Equation 1": {"model": "COHORT", "time": "none", "covariate": "current"},
    "Equation 2": {"model": "COHORT"},
    "Equation 3": {"model": "COHORT", "covariate": "baseline"},
    "Equation 4": {"model": "COHORT", "covariate": "current"},
}
_OPEN = {"sampling": "open_cohort", "attrition": 0.15, "leaver_count": "binomial"}
_COHORTS: dict[str, dict[str, Any]] = {
    "closed cohort": {"sampling": "closed_cohort"},
    "random leavers": _OPEN,
    "oldest leave": _OPEN | {"leavers": "oldest"},
}
_AGEING = {"linear": {}, "nonlinear": {"scale": 32, "exponent": 4}}
_GRID = tuple(product((8, 16, 32), (4, 8), (10, 100)))
_CLOSED_PANELS = {ageing: f"Closed cohort, {ageing} ageing" for ageing in _AGEING}
_OPEN_PANELS = {
    ageing: f"Open cohort (oldest leave, 8 clusters), {ageing} ageing" for ageing in _AGEING
}
_FIT = ["cohort", "covariate", "clusters", "sequences", "size", "equation"]

ATTRITION = Discrepancy(
    "Who leaves the open cohort",
    "The text has 15% leave at random at each step. That gives Equation 1 a negative bias under "
    "nonlinear ageing, where a large positive one is printed. The printed values reproduce when "
    "the oldest leave, in a binomial number.",
)
OPTIMISER = Discrepancy(
    "Failed fits belong to an optimiser",
    "The printed rates count lme4's warnings, which appear to include singular fits. swcore has "
    "its own optimiser, so its rate is shown but not compared.",
    comparable=False,
)
SINGULAR = Discrepancy(
    "Share of singular fits",
    "Fewer singular fits are printed than a rerun finds. In closed cohorts with linear ageing the "
    "share has an exact formula, and swcore and lme4 both follow it. Counting only the fits "
    "that lme4 ends at exactly zero lowers it about as much; the paper does not give its rule. For "
    "open cohorts, the other reading has the oldest leave.",
)


@cache
def setting(
    cohort: str,
    ageing: str,
    clusters: int,
    sequences: int,
    size: int,
    effect: float = 0,
    long_run: bool = False,
) -> Setting:
    name = (
        f"{cohort}, {ageing} ageing, {clusters} clusters, {sequences} steps, size {size}, "
        f"effect {effect:g}{', long run' if long_run else ''}"
    )
    closed = cohort == "closed cohort"
    ages = {"start": [18, 102], "coefficient": -2} | ({} if closed else {"joiners": [18, 96]})
    data = {
        "design": {"clusters": clusters, "sequences": sequences, "size": size} | _COHORTS[cohort],
        "truth": {
            "structure": "COHORT",
            "cluster_sd": sqrt(10),
            "person_sd": sqrt(10),
            "residual_sd": sqrt(20),
            "effect": effect,
            "covariate": ages | _AGEING[ageing],
        },
    }
    affordable = 800 // sequences  # An open cohort takes about ten times as long to fit.
    return Setting(name, data, _ANALYSES, 1000 if closed else 500 if long_run else affordable)


@cache
def _failed() -> dict[tuple[Any, ...], float]:
    """The printed share of fits that failed, and that the other tables therefore leave out."""
    rows = read_published("basten2026").query("measure == 'not_converged'")
    return rows.set_index(_FIT)["value"].to_dict()


def _test_df(se: str, measure: str) -> str:
    """The paper's "Satterthwaite" is lmerTest's for one error, and clubSandwich's for the rest."""
    if measure != "rejection":
        return "clusters-2"  # Unused by the measure, and the quickest.
    return "satterthwaite" if se == "model" else "BM"


def _cell(row: Any) -> Cell:
    se = row.se or "model"
    df = _test_df(se, row.measure)

    def source(cohort: str) -> SimulatedCell:
        where = setting(cohort, row.covariate, row.clusters, row.sequences, row.size, row.effect)
        return SimulatedCell(Probe(where, f"Equation {row.equation}", row.measure, se, df))

    known = {"not_converged": OPTIMISER, "singular": SINGULAR}.get(row.measure)
    dropped = 0 if known else _failed()[tuple(getattr(row, key) for key in _FIT)]
    if row.cohort == "closed":
        return Cell(source("closed cohort"), 3, known, dropped=dropped)
    return Cell(source("random leavers"), 3, known or ATTRITION, source("oldest leave"), dropped)


def _closed_cohorts() -> list[tuple[str, Setting]]:
    """Each setting, after its panel."""
    return [
        (panel, setting("closed cohort", ageing, *point))
        for (ageing, panel), point in product(_CLOSED_PANELS.items(), _GRID)
    ]


def _bias() -> Conclusion:
    marks = [
        Mark(Probe(where, model, "bias"), panel, model, str(where.data["design"]["clusters"]))
        for (panel, where), model in product(_closed_cohorts(), _ANALYSES)
    ]
    linear, nonlinear = _CLOSED_PANELS.values()
    first, *others = _ANALYSES
    return Conclusion(
        "Period effects remove the bias of ageing",
        "A model with a linear age term and no period effects (Equation 1) is biased when age "
        "acts nonlinearly. Models with period effects (Equations 2 to 4) are unbiased, whether or "
        "not they adjust for age. The figure has closed cohorts; Table S1 adds open ones, where "
        "the printed bias has the other sign.",
        "Figure 2",
        "Bias",
        "Clusters",
        marks,
        (
            every(
                "Under nonlinear ageing, Equation 1's bias here is below −0.5",
                high=-0.5,
                series=[first],
                panel=[nonlinear],
            ),
            every(
                "Under linear ageing, Equation 1's bias is within ±0.25",
                -0.25,
                0.25,
                series=[first],
                panel=[linear],
            ),
            every("With period effects, the bias is within ±0.25", -0.25, 0.25, series=others),
        ),
    )


def _by_error(measure: str) -> list[Mark]:
    """Equation 2 with each standard error. Open cohorts are slow, so they have 8 clusters only."""
    places = _closed_cohorts() + [
        (panel, setting("oldest leave", ageing, *point, long_run=True))
        for (ageing, panel), point in product(_OPEN_PANELS.items(), _GRID)
        if point[0] == 8
    ]
    marks = []
    for (panel, where), se in product(places, ("model", "CR0", "CR2", "CR3")):
        probe = Probe(where, "Equation 2", measure, se, _test_df(se, measure))
        steps = str(where.data["design"]["sequences"])
        marks.append(Mark(probe, panel, se.replace("model", "Model-based"), steps))
    return marks


def _conclusions() -> list[Conclusion]:
    linear, nonlinear = ([_CLOSED_PANELS[ageing], _OPEN_PANELS[ageing]] for ageing in _AGEING)
    errors = Conclusion(
        "Nonlinear ageing spoils the model-based error",
        "With period effects alone (Equation 2), the model-based standard error is right under "
        "linear ageing, and can be far out under nonlinear ageing. CR0 runs small, and CR2 comes "
        "closest.",
        "Figure 3",
        "Error in the claimed SE (%)",
        "Steps",
        _by_error("se_error_pct"),
        (
            every(
                "Under linear ageing, the model-based SE is within 10% of the truth",
                -10,
                10,
                series=["Model-based"],
                panel=linear,
            ),
            some(
                "Under nonlinear ageing, it can be over 10% too large",
                low=10,
                series=["Model-based"],
                panel=nonlinear,
            ),
            every("CR0 is too small", high=0, series=["CR0"]),
            every("CR2 is within 10% of the truth", -10, 10, series=["CR2"]),
        ),
    )
    tests = Conclusion(
        "CR3 controls the type I error",
        "CR0 rejects too often, and so can the model-based test when ageing is nonlinear and the "
        "trial is long. CR3 keeps the type I error in every setting, at the price of being "
        "conservative with few clusters.",
        "Figure 4",
        "Type I error",
        "Steps",
        _by_error("rejection"),
        (
            some("CR0 can reject over 6.4%", low=0.064, series=["CR0"]),
            some(
                "With 8 steps, the model-based test can reject over 6.4%",
                low=0.064,
                series=["Model-based"],
                x=["8"],
            ),
            every("CR3 rejects at most 6.4%", high=0.064, series=["CR3"]),
        ),
    )
    return [_bias(), errors, tests]


PAPER = Paper(
    "basten2026",
    "Basten 2026",
    "ageing in cohort trials",
    "Basten J, Ickstadt K, Timmesfeld N (2026). Guidance for addressing individual time effects in "
    "cohort stepped wedge cluster randomized trials: a simulation study. Preprint, 21 January.",
    {
        "S1": "Bias",
        "S2": "Error in the standard error, linear ageing",
        "S3": "Error in the standard error, nonlinear ageing",
        "S4": "Type I error and power, linear ageing",
        "S5": "Type I error and power, nonlinear ageing",
    }
    | {f"S{5 + n}": f"Singular and failed fits of Equation {n}" for n in range(1, 5)},
    lambda: [read_published("basten2026")],
    _cell,
    _conclusions,
)
