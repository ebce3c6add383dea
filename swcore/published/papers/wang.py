"""Wang et al. (2022): GEE for four-level cluster randomised trials."""

from functools import cache
from itertools import product
from typing import Any

import pandas as pd

from swcore.published.conclusions import Conclusion, Mark, every, some
from swcore.published.paper import Cell, Discrepancy, Paper, read_published
from swcore.published.probes import Probe, Setting
from swcore.published.sources import CalculatedCell, SimulatedCell

_ANALYSES = {name: {"model": name} for name in ("GEE-independence", "GEE-nested")}
_SHAPE = ["N", "M", "K", "L"]
_ALPHAS = ["alpha0", "alpha1", "alpha2"]
_MANY_DROPPED = 950  # Fewer trials than this were kept, of 1,000.
_SERIES = {"Model-based": "model", "CR0 (BC0)": "CR0", "KC (BC1)": "KC", "CR3 (BC2)": "CR3"}

DROPPED_FITS = Discrepancy(
    "Fits that the program dropped",
    "In these rows the authors' iteration failed in over 5% of trials, which were left out. swcore "
    "solves the same equations in most of them, and rejects more often. The printed values "
    "reproduce when the trials on which that iteration would fail are left out here too.",
)


def _design(shape: tuple[int, ...]) -> dict[str, Any]:
    keys = ("clusters", "divisions", "providers", "size")
    return {"kind": "four_level", **dict(zip(keys, map(int, shape), strict=True))}


@cache
def setting(
    shape: tuple[int, ...], alphas: tuple[float, ...], risks: tuple[float, float], size_cv: float
) -> Setting:
    name = (
        f"{' × '.join(map(str, shape))}, correlations {' '.join(f'{a:g}' for a in alphas)}, "
        f"risks {risks[0]:g} and {risks[1]:g}, CV {size_cv:g}"
    )
    truth = {"outcome": "binary", "structure": "FOUR-LEVEL", "correlations": list(alphas)}
    data = {
        "design": _design(shape) | {"size_cv": size_cv},
        "truth": truth | {"p_control": risks[0], "p_treated": risks[1]},
    }
    return Setting(name, data, _ANALYSES, 1000)


def _read() -> list[pd.DataFrame]:
    """Tables 20 and 21 print two results a row; here each has its own."""
    sizes = read_published("wang2022_sample_size").rename(columns={"power": "value"})
    needed = sizes.assign(measure="clusters_needed", value=sizes["N"])
    both = pd.concat([needed, sizes.assign(measure="predicted_power")]).sort_index(kind="stable")
    first = [column for column in both if column not in ("measure", "value")]
    planned = both[[*first, "measure", "value"]].assign(replicates=pd.NA)
    return [read_published("wang2022"), planned.astype({"replicates": "Int64"})]


def _planned(row: Any, shape: tuple[int, ...], alphas: tuple[float, ...]) -> Cell:
    example = row.table in ("20", "21")
    truth: dict[str, Any] = {"structure": "FOUR-LEVEL", "correlations": list(alphas)}
    if example and row.family == "continuous":
        truth |= {"total_sd": 1, "effect": row.effect}
    else:
        risks = {"p_control": row.p_control, "p_treated": row.p_treated}
        truth |= {"outcome": "binary", "link": row.link if example else "logit", **risks}
    data = {
        "design": _design(shape) | {"randomised_level": int(row.level) if example else 4},
        "truth": truth,
        "analysis": [{"model": "GEE-nested", "se": ["KC"]}],
        "power": {"test": "shifted_t"},
    }
    decimals = 0 if row.measure == "clusters_needed" else 4 if example else 3
    return Cell(CalculatedCell(data, row.measure), decimals)


def _cell(row: Any) -> Cell:
    shape = tuple(int(getattr(row, name)) for name in _SHAPE)
    alphas = tuple(getattr(row, name) for name in _ALPHAS)
    if row.measure != "rejection":
        return _planned(row, shape, alphas)
    where = setting(shape, alphas, (row.p_control, row.p_treated), row.size_cv)
    probe = Probe(where, row.model, "rejection", row.se)
    if row.replicates < _MANY_DROPPED:
        programmed = SimulatedCell(probe._replace(kept="programmed"))
        return Cell(SimulatedCell(probe), 3, DROPPED_FITS, programmed)
    return Cell(SimulatedCell(probe), 3)


def _type_one(model: str) -> list[Mark]:
    rows = read_published("wang2022").query("table == '2' and se == 'model'")
    marks = []
    for (_, row), size_cv in product(rows.iterrows(), (0.0, 0.25, 0.5, 0.75, 1.0)):
        risks = (row["p_control"], row["p_control"])
        where = setting(tuple(map(int, row[_SHAPE])), tuple(row[_ALPHAS]), risks, size_cv)
        for series, se in _SERIES.items():
            marks.append(Mark(Probe(where, model, "rejection", se), model, series, f"{size_cv:g}"))
    return marks


def _conclusions() -> list[Conclusion]:
    liberal = some("CR0 can reject over 6.4%", low=0.064, series=["CR0 (BC0)"])
    safe = every("CR3 rejects at most 6.4%", high=0.064, series=["CR3 (BC2)"])
    figure = ("Web Figures 1, 3, 5 and 7", "Type I error", "CV of the providers' sizes")
    nested = Conclusion(
        "The nested GEE keeps its size under imbalance",
        "With the nested working correlation, the uncorrected sandwich rejects too often. The "
        "Kauermann-Carroll correction brings the type I error near 5%, however unequal the "
        "providers' sizes are.",
        *figure,
        _type_one("GEE-nested"),
        (liberal, every("KC rejects at most 6.4%", high=0.064, series=["KC (BC1)"]), safe),
    )
    independence = Conclusion(
        "Working independence needs a stronger correction",
        "Under working independence the model-based test fails badly. The Kauermann-Carroll "
        "correction is enough for equal sizes, but rejects more often as they grow unequal; "
        "Mancl and DeRouen's (CR3) stays safe.",
        *figure,
        _type_one("GEE-independence"),
        (
            some("The model-based test can reject over 20%", low=0.2, series=["Model-based"]),
            every(
                "With equal sizes, KC rejects at most 6.4%",
                high=0.064,
                series=["KC (BC1)"],
                x=["0"],
            ),
            some(
                "At a CV of 1, KC can reject more than 5%", low=0.05, series=["KC (BC1)"], x=["1"]
            ),
            safe,
        ),
    )
    return [nested, independence]


def _tables() -> dict[str, str]:
    runs = [("independence", 0)] + [
        (model, cv) for model in ("nested", "independence") for cv in (0.25, 0.5, 0.75, 1)
    ]
    titles = [
        f"{result}, {model} GEE, {f'sizes with CV {cv}' if cv else 'equal sizes'}"
        for (model, cv), result in product(runs, ("Type I error", "Power"))
    ]
    legible = {str(n): title for n, title in enumerate(titles, 2) if n not in (15, 19)}
    return legible | {
        "20": "Sample size of the RESHAPE trial",
        "21": "Sample size of the HALI trial",
    }


PAPER = Paper(
    "wang2022",
    "Wang 2022",
    "GEE for four-level trials",
    "Wang X et al. (2022). Power considerations for generalized estimating equations analyses of "
    "four-level cluster randomized trials. Web Tables of the Supporting Information.",
    _tables(),
    _read,
    _cell,
    _conclusions,
)
